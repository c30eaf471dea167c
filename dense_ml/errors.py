"""The errors that a user can act on. Each message names the cause, the place and the cure."""

import difflib
from collections.abc import Iterable


class DenseError(Exception):
    """Base of every error that a user can act on. The command line prints its message, and ends with `exit_code`."""

    exit_code = 2


class InputError(DenseError):
    """Bad usage, or input that cannot be read as what it should be. The message names the place and the cure."""


class CheckError(DenseError):
    """The input could be read, but a check said no: the gate, the expectation suite, or too many failed flows."""

    exit_code = 1


class DivergedError(CheckError):
    """Training gave no finite result."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or nothing if none is near."""
    nearest = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more
