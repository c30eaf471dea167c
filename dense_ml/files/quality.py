"""A historian's marks of quality, in columns beside its values."""

import json
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.names import clean
from dense_ml.files.numbers import MISSING
from dense_ml.files.tables import IGNORE, Chunk, Table
from dense_ml.files.vocabulary import names, words

_WORDS = r"(?P<word>quality|qualit[éä]t?|qual|status|flags?|valid)(?:_?(?:code|flag)s?)?"
_NAME = re.compile(rf"(?P<before>.*?)[-_.:(\[]*{_WORDS}[)\]]?(?:\.\d+|[-_.:]+(?P<after>.+))?")
# A name that begins with one of these speaks of the row's values, and of no other column.
_OF_THE_ROW = frozenset({"", "data", "tag", "point", "value", "opc", "se", "solution", "solver", "run", "convergence"})
_BAD = re.compile("|".join([*words("bad_within"), *(f"^{word}" for word in words("bad_beginning"))]))
# OPC's codes are good from 192 up.
OPC_GOOD = range(192, 256)


@dataclass(frozen=True)
class Quality:
    """Each column of marks, with the columns of values that it speaks for and its marks that disown them."""

    marks: dict[int, tuple[list[int], set[str]]]

    @classmethod
    def of(cls, table: Table, values: Sequence[int], *, but: Sequence[int] = ()) -> "Quality":
        """Find the columns of marks.

        One speaks for the value that it names. If it names none, it speaks for the whole row, unless there are several
        such among the values. Each is then of the column before it.
        """
        position = {table.keys[column]: column for column in values}
        taken = {*values, *but}
        subjects = {
            c: subject
            for c in range(len(table.keys))
            if c not in taken and (subject := subject_of(table, c)) is not None
        }
        unnamed = [column for column, subject in subjects.items() if not subject]
        is_among_values = any(min(values, default=0) < column < max(values, default=0) for column in unnamed)
        owners = {}
        for column, subject in subjects.items():
            if subject:
                owners[column] = [position[key] for key in position if subject in (key, re.split(r"_?[(\[]", key)[0])]
            elif len(unnamed) > 1 and (is_among_values or table.keys.count(table.keys[column]) > 1):
                owners[column] = [column - 1] * (column - 1 in values)
            else:
                owners[column] = list(values)
        seen: dict[int, set[str]] = {column: set() for column in owners if owners[column]}
        for chunk in table.chunks() if seen else ():
            for column, marks in seen.items():
                marks.update(chunk.text(column))
        return cls({c: (owners[c], _bad_marks(table, c, marks)) for c, marks in seen.items()})

    @property
    def roles(self) -> dict[int, str]:
        return dict.fromkeys(self.marks, "quality")

    def disowned(self, chunk: Chunk, columns: Sequence[int]) -> Array:
        """Return which cells (rows, columns) are marked as bad."""
        is_bad = np.zeros((len(chunk), len(columns)), dtype=bool)
        for column, (owners, bad) in self.marks.items():
            if bad:
                is_bad |= np.outer([mark in bad for mark in chunk.text(column)], np.isin(columns, owners))
        return is_bad


def subject_of(table: Table, column: int) -> str | None:
    """Return the key of what a column of marks names: empty if nothing, and None if it is no such column."""
    key = table.keys[column]
    if key in (*names("is_good"), *names("is_bad")):
        return ""
    if not (name := _NAME.fullmatch(key)):
        return None
    subject = name["before"] or name["after"] or ""
    return "" if subject in _OF_THE_ROW else re.sub(r"_?data$", "", subject)


def verdict_of(word: str) -> str | None:
    """Return `good` or `bad` for a word that is known to say so."""
    if word in words("good") or word in words("bad"):
        return "good" if word in words("good") else "bad"
    # OPC writes a reason after its verdict, as in GoodLocalOverride.
    return "bad" if _BAD.search(word) else "good" if word.startswith("good") else None


def _bad_marks(table: Table, column: int, marks: set[str]) -> set[str]:
    """Return those of a column's marks that disown a value. Raises InputError if some could mean either."""
    word_of = {mark: table.word(mark) for mark in marks}
    word_of = {
        mark: word for mark, word in word_of.items() if clean(mark).casefold() not in MISSING or verdict_of(word)
    }
    key = table.keys[column]
    if key in (*names("is_good"), *names("is_bad")) and not table.reading.good_quality:
        word_of = {mark: {"t": "true", "f": "false"}.get(word, word) for mark, word in word_of.items()}
    given = set(word_of.values())
    if stated := table.reading.good_quality:
        bad = given - {table.word(str(mark)) for mark in stated}
    elif given <= words("yes") | words("no") and (key in names("is_bad") or key in names("is_good") or "valid" in key):
        bad = given & words("yes" if key in names("is_bad") else "no")
    elif all(word.isdecimal() and int(word) < 256 for word in given) and any(int(word) in OPC_GOOD for word in given):
        bad = {word for word in given if int(word) not in OPC_GOOD}
    else:
        bad = {word for word in given if verdict_of(word) == "bad"}
        unknown = sorted({clean(mark) for mark, word in word_of.items() if not verdict_of(word)})
        has_blanks = len(word_of) < len(marks)
        if unknown and len(given) + has_blanks > 1:
            good = sorted({clean(mark) for mark, word in word_of.items() if verdict_of(word) == "good"})
            setting = shlex.quote(f"reading.good_quality={json.dumps([*good, unknown[0]], ensure_ascii=False)}")
            raise InputError(
                f"{table.path}: '{table.label(column)}' has quality codes whose meaning is not known: "
                f"{listing(unknown, 6)}. Name those that are good, as in --set {setting}, or "
                f"pass the column over with {table.setting(column, IGNORE)}. {table.inspect_hint}"
            )
    return {mark for mark, word in word_of.items() if word in bad}
