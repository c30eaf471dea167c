"""Turning bytes into text: the one place that knows of encodings and size limits."""

import codecs
from pathlib import Path

from dense_ml.errors import InputError

MB = 1_000_000

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


# Numbers and dates are ASCII in every code page, so a wrong guess can garble a name but never a value.
FALLBACK = "dense-windows-1252"
codecs.register_error(FALLBACK, _as_windows_1252)


def check_file(path: Path, *, max_bytes: int) -> None:
    """Refuse a file that is absent, empty or too large, before any of it is read."""
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Check the path.")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path} is empty. Save or export it again.")
    if size > max_bytes:
        raise InputError(
            f"{path} holds {size / MB:,.0f} MB, and the limit for this kind of file is {max_bytes / MB:,.0f} MB. "
            "Check that it is the right file, or cut it down."
        )


def detect_encoding(head: bytes, chosen: str | None = None) -> str:
    """The encoding that the file's first bytes show; failing that the user's choice, or UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 and min(even, odd) < 3:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        return codecs.lookup(chosen or "utf-8").name
    except LookupError:
        raise InputError(f"reading.encoding: '{chosen}' is unknown. Use a name such as cp1252 or utf-8.") from None


def is_guesswork(head: bytes, chosen: str | None) -> bool:
    """Whether these first bytes are read through the fallback."""
    try:
        codecs.getincrementaldecoder(detect_encoding(head, chosen))().decode(head)
    except UnicodeError:
        return True
    return False


def read_text(path: Path, *, max_bytes: int) -> str:
    """A small file's whole text, with Unix line ends."""
    check_file(path, max_bytes=max_bytes)
    data = path.read_bytes()
    text = data.decode(detect_encoding(data), FALLBACK)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
