"""Comparing names the way that people do."""

import re
import unicodedata
from functools import lru_cache

_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_INVISIBLE = re.compile("[\x00\u200b\ufeff]")
_SPACING = re.compile(r"[\s_]+")


def clean(text: str) -> str:
    """Without invisible characters, odd spaces, or the apostrophe that keeps a spreadsheet cell as text."""
    text = _INVISIBLE.sub("", _COLOUR_CODE.sub("", unicodedata.normalize("NFKC", text)))
    return " ".join(text.split()).removeprefix("'")


@lru_cache(maxsize=2**16)
def name_key(text: str) -> str:
    """Equal for names that differ only in letter case, spaces and underscores."""
    return _SPACING.sub("_", clean(text).casefold()).strip("_")


def as_spreadsheet_text(text: str) -> str:
    """A cell that no spreadsheet will run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
