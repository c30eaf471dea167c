"""The lists of synonyms in `vocabulary.toml`."""

import re
import tomllib
from functools import cache, lru_cache
from pathlib import Path

from dense_ml.files.names import clean

_SECTIONS: dict[str, dict[str, str]] = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def section(name: str) -> dict[str, list[str]]:
    """Return a section's lists, as they are written."""
    return {key: text.split() for key, text in _SECTIONS[name].items()}


@cache
def names(role: str) -> tuple[str, ...]:
    """Return the keys of the columns that have a role: each with its underscores, and as CamelCase gives it."""
    listed = _SECTIONS["columns"][role].split()
    return tuple(dict.fromkeys(form for name in listed for form in (name, name.replace("_", ""))))


@cache
def words(meaning: str) -> frozenset[str]:
    """Return the words that have a meaning, as `squeezed` gives them."""
    return frozenset(map(squeezed, _SECTIONS["words"][meaning].split()))


@lru_cache(maxsize=4096)
def squeezed(text: str) -> str:
    """Return only a text's letters and digits, in lower case. A whole number loses a spreadsheet's `.0`."""
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\d)\.0*$", "", clean(text).casefold()))


def words_in(name: str) -> list[str]:
    """Return the words of a name in lower case, whether spaces, marks or capitals part them."""
    return re.findall(
        r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", clean(name)).casefold()
    )
