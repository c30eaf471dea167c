"""What a column looks like, by its name or by its cells, whether or not a reader has a use for it."""

import re
from collections.abc import Collection
from enum import Enum

from dense_ml.files.dates import is_stamp
from dense_ml.files.quality import OPC_GOOD
from dense_ml.files.tables import Table
from dense_ml.files.time_columns import NUMBER
from dense_ml.files.vocabulary import section, squeezed, words, words_in
from dense_ml.files.zones import is_zone

_STEMS = {look: frozenset(stems) for look, stems in section("looks_like").items()}
# A stem of this many letters is told even where words run together, as in OUTAGESTATUSCODE.
_LONG_STEM = 6
_MOST_CELLS = 200
# Most remarks can be passed over by their first letters.
_CALLED_OFF_STARTS = frozenset(word[:2] for word in words("cancelled"))
_CANCELLING = re.compile("|".join(_STEMS["cancellation"]), re.IGNORECASE)
_REMARKS = frozenset(map(squeezed, _STEMS["remark"]))
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?", re.IGNORECASE)
_DURATION = re.compile(r"([\d.,]+ ?(s|sec|min|m|h|hr|hour|d|day|minute|second)s? ?)+|P(\d+D)?(T([\d.]+[HMS])+)?", re.I)
# C37.118's status words that disown a frame, in hexadecimal and in decimal.
_BAD_STATUS_WORD = re.compile(r"(0x)?0*[2468ace]000|8192|16384|32768|49152")


class Look(Enum):
    """Each value is its key in the vocabulary."""

    ZONE = "time_zone"
    DURATION = "duration"
    TIME = "time"
    STATUS = "status"
    CIRCUIT = "circuit"
    FACTOR = "factor"
    BREAKER = "breaker"

    def __str__(self) -> str:
        return "a status or a quality" if self is Look.STATUS else f"a {self.value.replace('_', ' ')}"


def is_harmless(name: str) -> bool:
    """Say whether a name is of a column that tells how a row was handled, or what kind of day it was."""
    parts = words_in(name)
    is_revision = bool(_STEMS["revising"].intersection(parts[:-1])) and parts[-1] in _STEMS["revised"]
    return _has_stem(name, "harmless") and not is_revision


def is_remark(name: str) -> bool:
    """Say whether a name is of a column that only describes a row, unless a cell calls that off."""
    return squeezed(re.sub(r"[(\[].*", "", name)) in _REMARKS


def is_of_cancelling(name: str) -> bool:
    return _has_stem(name, "cancellation")


def look_of_name(name: str) -> Look | None:
    return next((look for look in Look if look.value in _STEMS and _has_stem(name, look.value)), None)


def look_of_cells(table: Table, cells: Collection[str]) -> Look | None:
    """Return what a column's distinct cells show it to be. They are tidied, and none is empty."""
    sample = list(cells)[:_MOST_CELLS]
    if not sample:
        return None
    if all(NUMBER.fullmatch(cell) for cell in sample):
        return Look.STATUS if len(sample) < _MOST_CELLS and _are_codes({squeezed(cell) for cell in sample}) else None
    if all(map(is_zone, sample)):
        return Look.ZONE
    if 2 * sum(map(is_time, sample)) >= len(sample):
        return Look.TIME
    if all(_DURATION.fullmatch(cell) and any(map(str.isdigit, cell)) for cell in sample):
        return Look.DURATION
    said = {table.word(cell) for cell in sample}
    # Among numbers, a word such as Bad is that column's own missing value.
    verdicts = said & (words("good") | words("bad"))
    is_verdict = (verdicts == said or any(len(word) > 1 for word in verdicts)) and not any(
        NUMBER.fullmatch(cell) for cell in sample
    )
    is_status = is_verdict or said <= words("yes") | words("no") or _are_codes(said)
    return Look.STATUS if is_status or any(may_call_off(table, cell) for cell in cells) else None


def is_time(cell: str) -> bool:
    return is_stamp(cell) or bool(_TIME_OF_DAY.fullmatch(cell))


def calls_off(table: Table, cell: str) -> bool:
    """Say whether a cell begins with a word such as `Cancelled`, and does not only ask for that."""
    if not (table.reading.words or cell[:2].casefold() in _CALLED_OFF_STARTS):
        return False
    word = table.word(cell)
    is_off = word.startswith(tuple(words("cancelled"))) or word in words("cancelled_if_alone")
    return is_off and not words("undecided") & set(words_in(cell))


def may_call_off(table: Table, cell: str) -> bool:
    """Say whether a remark calls its row off, or speaks of that anywhere."""
    return calls_off(table, cell.lstrip("([*-")) or bool(_CANCELLING.search(cell))


def _are_codes(said: set[str]) -> bool:
    """Say whether these are the quality codes of OPC or of C37.118."""
    if all(word.isdecimal() and int(word) < 256 and int(word) % 4 == 0 for word in said) and len(said) < 8:
        return str(OPC_GOOD.start) in said
    bad = set(filter(_BAD_STATUS_WORD.fullmatch, said))
    return bool(bad) and bad != said and all(re.fullmatch("(0x)?0+", word) for word in said - bad)


def _has_stem(name: str, look: str) -> bool:
    stems = _STEMS[look]
    return bool(stems & set(words_in(name))) or any(
        len(stem) >= _LONG_STEM and stem in squeezed(name) for stem in stems
    )
