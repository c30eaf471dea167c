"""A historian's marks of quality, in columns beside its values."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.names import clean
from dense_ml.files.numbers import MISSING
from dense_ml.files.tables import Chunk, Table

log = logging.getLogger(__name__)

_WORDS = r"(?:data_?)?(?P<word>quality|qualit[éä]t?|qual|status|flags?|valid)(?:_?(?:code|flag)s?)?"
_NAME = re.compile(rf"(?P<before>.*?)[-_.:(\[]*{_WORDS}[)\]]?(?:\.\d+|[-_.:]+(?P<after>.+))?")
_GOOD = re.compile(r"good.*|ok|valid|normal|g|gut|bon")
_BAD = re.compile(r"(bad|invalid|uncertain|suspect|questionable|fail|error|comm|no ?data|stale|not |ungültig).*|b")
# OPC's codes are good from 192 up.
_OPC_GOOD = range(192, 256)


@dataclass(frozen=True)
class Quality:
    """Each column of marks, with the columns of values that it speaks for and its marks that disown them."""

    marks: dict[int, tuple[list[int], set[str]]]

    @classmethod
    def of(cls, table: Table, values: Sequence[int], *, but: Sequence[int] = ()) -> "Quality":
        """A column speaks for the value that it names; a lone one for all; and any other for the one before it."""
        position, taken = {table.keys[column]: column for column in values}, {*values, *but}
        found = {c: name for c, key in enumerate(table.keys) if c not in taken and (name := _NAME.fullmatch(key))}
        owners = {}
        for column, name in found.items():
            if named := name["before"] or name["after"]:
                owners[column] = [position[key] for key in position if named in (key, re.split(r"_?[(\[]", key)[0])]
            else:
                owners[column] = list(values) if len(found) == 1 else [column - 1] * (column - 1 in values)
        seen: dict[int, set[str]] = {column: set() for column in owners if owners[column]}
        for chunk in table.chunks() if seen else ():
            for column, marks in seen.items():
                marks.update(chunk.text(column))
        return cls({c: (owners[c], _bad_marks(table, c, found[c]["word"], marks)) for c, marks in seen.items()})

    def disowned(self, chunk: Chunk, columns: Sequence[int]) -> Array:
        """(rows, columns)."""
        is_bad = np.zeros((len(chunk), len(columns)), dtype=bool)
        for column, (owners, bad) in self.marks.items():
            if bad:
                is_bad |= np.outer([mark in bad for mark in chunk.text(column)], np.isin(columns, owners))
        return is_bad


def _bad_marks(table: Table, column: int, word: str, marks: set[str]) -> set[str]:
    plain = {mark: re.sub(r"\.0*$", "", clean(mark).casefold()) for mark in marks}
    given = {text for text in plain.values() if text not in MISSING or text == "bad"}
    if stated := table.reading.good_quality:
        bad = given - {str(mark).casefold() for mark in stated}
    elif word == "valid" and given <= {"0", "1", "true", "false", "yes", "no"}:
        bad = given & {"0", "false", "no"}
    elif all(text.isdecimal() and int(text) < 256 for text in given) and any(int(t) in _OPC_GOOD for t in given):
        bad = {text for text in given if int(text) not in _OPC_GOOD}
    else:
        bad = set(filter(_BAD.fullmatch, given))
        unknown = sorted(text for text in given - bad if not _GOOD.fullmatch(text))
        if unknown and len(given) > 1:
            problem = (
                f"{table.path}: '{table.names[column]}' has quality codes whose meaning is not known: "
                f"{listing(unknown, 6)}. Name those that are good, as in --set reading.good_quality=[{unknown[0]}]"
            )
            # A status may be a market's word, such as Final.
            if word != "status" or any(text.lstrip("-").isdecimal() for text in unknown):
                raise InputError(problem)
            log.warning("%s. Until then they count as good.", problem)
    return {mark for mark, text in plain.items() if text in bad}
