"""Noticing that another program has written a file, or has put tables into a folder."""

import logging
import os
import re
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from dense_ml.errors import InputError
from dense_ml.files.text import MB

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 20 * MB
POLL_S = 0.5

_TABLE_NAME = re.compile(r"[^.~].*\.(csv|tsv|txt|gz|parquet|xlsx)", re.IGNORECASE)
_FILES_AT_ONCE = 20
# A file that cannot be read may only be half written, so it is a problem once it has stayed so for this long.
_PATIENCE_S = 10
_PACKED = (b"\x1f\x8b", b"PK", b"PAR1")


class Mark(NamedTuple):
    """It changes whenever its file does."""

    changed_ns: int
    size: int


def mark_of(path: Path | None) -> Mark | None:
    try:
        return Mark((found := path.stat()).st_mtime_ns, found.st_size) if path else None
    except OSError:
        return None


class WatchedFolder(ABC):
    """A table is read when its mark has stood still for one look, and again whenever it changes."""

    def __init__(self, folder: Path, what: str) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Make it, or name the one that {what} are exported to.")
        self.problem: str | None = None
        self._folder = folder
        self._what = what
        self._marks: dict[str, Mark] = {}
        self._read: dict[str, Mark] = {}
        self._failure: tuple[str, float, str] | None = None  # of the last file read: its name, when, and why

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(POLL_S):
            try:
                self._look(list(os.scandir(self._folder)))
                failure = self._failure
                problem = failure[2] if failure and time.monotonic() - failure[1] > _PATIENCE_S else None
            except Exception as error:  # whatever is wrong with the folder, it is looked at again
                problem = f"{self._folder} cannot be read: {error}"
            if problem and problem != self.problem:
                log.warning("%s", problem)
            self.problem = problem

    @abstractmethod
    def _take(self, table: Path) -> None:
        """Read a copy of one table, and give what it has to the engine."""

    def _look(self, entries: list[os.DirEntry[str]]) -> None:
        before = self._marks
        tables = (entry for entry in entries if _TABLE_NAME.fullmatch(entry.name) and entry.is_file())
        self._marks = {entry.name: mark for entry in tables if (mark := mark_of(Path(entry.path)))}
        still = {name: mark for name, mark in self._marks.items() if mark == before.get(name)}
        due = sorted((mark, name) for name, mark in still.items() if mark != self._read.get(name))
        self._read = still
        if self._failure and not (self._folder / self._failure[0]).exists():
            self._failure = None
        for mark, name in due[-_FILES_AT_ONCE:]:
            with self._noting_failure(name):
                self._take_a_copy(self._folder / name, mark.size)

    @contextmanager
    def _noting_failure(self, name: str) -> Iterator[None]:
        try:
            yield
            self._failure = None
        except (InputError, OSError) as error:
            self._failure = name, time.monotonic(), str(error)

    def _take_a_copy(self, path: Path, size: int) -> None:
        if size > MAX_FILE_BYTES:
            raise InputError(f"{path} is over {MAX_FILE_BYTES // MB} MB. Export only the latest {self._what}.")
        with tempfile.TemporaryDirectory() as scratch:
            copy = Path(scratch, path.name)
            copy.write_bytes(_without_unfinished_cell(path.read_bytes()))
            try:
                self._take(copy)
            except InputError as error:
                raise InputError(str(error).replace(str(copy), str(path))) from error


def refuse_seconds(table: Path, *, from_zero: bool) -> None:
    if from_zero:
        raise InputError(f"{table} counts seconds from zero, and a stream has dates. Export it with dates.")


def _without_unfinished_cell(content: bytes) -> bytes:
    """A text that does not end its last line may be cut within a number, which would still read as one."""
    if content.startswith(_PACKED):
        return content
    marks = rb".," if re.search(rb"[;\t|]", content[content.rfind(b"\n") + 1 :]) else rb"."
    tail = content[-80:]
    # In UTF-16 each of these characters has a zero beside it, so an even number of bytes goes.
    cut = re.search(rb"(\x00?[-+\deE" + marks + rb"]\x00?)*\Z", tail)
    length = len(cut[0]) if cut else 0
    return content[: len(content) - (length - length % 2 if b"\x00" in tail else length)]
