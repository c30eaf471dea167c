"""Numbers as people write them."""

import re

import numpy as np

from dense_ml.arrays import Array
from dense_ml.files.names import clean

MISSING = frozenset(
    [
        "",
        ".",
        "-",
        "--",
        "—",
        "–",
        "?",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "null",
        "none",
        "nil",
        "<na>",
        "\\n",
        "missing",
        "no data",
        "bad",
        "bad input",
        "i/o timeout",
        "comm fail",
        "#n/a",
        "#value!",
        "#div/0!",
        "#num!",
        "#ref!",
        "#name?",
        "#null!",
        "-1.#ind",
        "1.#qnan",
    ]
)
# What historians write for no data. No load, magnitude or angle is exactly one of these.
NO_DATA_CODES = (-999, -9999, -99999, -32768)
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}
_PLAIN = {mark: re.compile(rf"[-+]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity)") for mark in ".,"}


def markless(value: float) -> str:
    """A typed cell as text that reads the same under either decimal mark: 1.25 is 125e-2."""
    digits, _, exponent = repr(value).removesuffix(".0").partition("e")
    whole, _, fraction = digits.partition(".")
    return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}" if fraction or exponent else whole


def parse_number(text: str, mark: str) -> float | None:
    """The number, NaN if the text says that there is none, or None if it is something else."""
    text = clean(text).casefold().replace("−", "-").replace("∞", "inf")
    if text in MISSING:
        return np.nan
    # As accountants' tools write a negative number.
    text = re.sub(r"^(?:\((\d[^()]*)\)|(\d[^-]*)-)$", r"-\1\2", text)
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[{_OTHER_MARK[mark]} '’]", "", text)
    return float(text.replace(",", ".")) if _PLAIN[mark].fullmatch(text) else None


def decimal_evidence(cells: Array) -> tuple[str | None, int | None]:
    """The decimal mark that most cells need, and the flat index of a cell that means something else with each."""
    votes, ambiguous = {".": 0, ",": 0}, None
    for index, text in enumerate(cells.flat):
        if "." in text or "," in text:
            point, comma = parse_number(text, "."), parse_number(text, ",")
            if (point is None) != (comma is None):
                votes["," if point is None else "."] += 1
            elif ambiguous is None and point is not None and not np.isnan(point):
                ambiguous = index
            if max(votes.values()) >= 200:
                break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None, ambiguous


def parse_numbers(cells: Array, mark: str) -> tuple[Array, Array]:
    """Text cells (rows, columns) as numbers, and which of them hold other text. Those are NaN."""
    values, unreadable = np.empty(cells.shape), np.zeros(cells.shape, dtype=bool)
    for column, texts in enumerate(cells.T.tolist()):
        try:
            values[:, column] = _parse_plain(texts, mark)
        except ValueError:
            parsed = {text: parse_number(text, mark) for text in set(texts)}
            unreadable[:, column] = [parsed[text] is None for text in texts]
            values[:, column] = [np.nan if parsed[text] is None else parsed[text] for text in texts]
    return values, unreadable


def _parse_plain(texts: list[str], mark: str) -> list[float]:
    joined = "".join(texts)
    if _OTHER_MARK[mark] in joined or "_" in joined:
        raise ValueError
    if mark == ",":
        texts = [text.replace(",", ".") for text in texts]
    return [float(text or "nan") for text in texts]
