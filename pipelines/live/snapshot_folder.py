"""Watching a folder into which a control centre exports its snapshots: tables, or save cases."""

import logging
import os
import re
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dense_ml.errors import InputError
from dense_ml.files.text import MB
from dense_ml.records.snapshot_file import read_snapshots
from dense_ml.save_cases.files import is_case_name
from pipelines.common.project import Project
from pipelines.live.anchor import MAX_WAITING, LiveAnchor
from pipelines.live.case_watch import CaseWatch

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 20 * MB
POLL_S = 0.5

_TABLE_NAME = re.compile(r"[^.~].*\.(csv|tsv|txt|gz|parquet|xlsx)", re.IGNORECASE)
_FILES_AT_ONCE = 20
# A file that cannot be read may only be half written, so it is a problem once it has stayed so for this long.
_PATIENCE_S = 10
_PACKED = (b"\x1f\x8b", b"PK", b"PAR1")


class SnapshotFolder:
    """A file is read when its size and time have stood still for one look, and again whenever it changes."""

    def __init__(self, folder: Path, anchor: LiveAnchor, buses: Sequence[int], project: Project) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Make it, or name the one that snapshots are exported to.")
        self._folder = folder
        self._anchor = anchor
        self._buses = buses
        self._project = project
        self._cases = CaseWatch(folder, project)
        self._looks: dict[str, tuple[int, int]] = {}
        self._read: dict[str, tuple[int, int]] = {}
        self._failure: tuple[str, float, str] | None = None  # of the last file read: its name, when, and why

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(POLL_S):
            try:
                self._look()
                failure = self._failure
                problem = failure[2] if failure and time.monotonic() - failure[1] > _PATIENCE_S else None
            except Exception as error:  # whatever is wrong with the folder, it is looked at again
                problem = f"{self._folder} cannot be read: {error}"
            if problem and problem != self._anchor.folder_problem:
                log.warning("%s", problem)
            self._anchor.folder_problem = problem

    def _look(self) -> None:
        before, self._looks = self._looks, {}
        may_have_cases = False
        for entry in os.scandir(self._folder):
            may_have_cases = may_have_cases or is_case_name(entry.name) or entry.is_dir()
            if _TABLE_NAME.fullmatch(entry.name) and entry.is_file():
                try:
                    self._looks[entry.name] = entry.stat().st_mtime_ns, entry.stat().st_size
                except FileNotFoundError:
                    continue
        still = {name: look for name, look in self._looks.items() if look == before.get(name)}
        due = sorted((look, name) for name, look in still.items() if look != self._read.get(name))
        self._read = still
        if self._failure and not (self._folder / self._failure[0]).exists():
            self._failure = None
        for (_, size), name in due[-_FILES_AT_ONCE:]:
            with self._noting_failure(name):
                self._offer(self._folder / name, size)
        for file in self._cases.due() if may_have_cases else ():
            with self._noting_failure(file.name):
                self._anchor.offer(self._cases.snapshot(file))

    @contextmanager
    def _noting_failure(self, name: str) -> Iterator[None]:
        try:
            yield
            self._failure = None
        except (InputError, OSError) as error:
            self._failure = name, time.monotonic(), str(error)

    def _offer(self, path: Path, size: int) -> None:
        if size > MAX_FILE_BYTES:
            raise InputError(f"{path} is over {MAX_FILE_BYTES // MB} MB. Export only the latest snapshots.")
        with tempfile.TemporaryDirectory() as scratch:
            copy = Path(scratch, path.name)
            copy.write_bytes(_without_unfinished_cell(path.read_bytes()))
            try:
                snapshots = read_snapshots(copy, self._buses, self._project.config.reading, self._project.revisions)
            except InputError as error:
                raise InputError(str(error).replace(str(copy), str(path))) from error
        if snapshots.from_zero:
            raise InputError(f"{path} counts seconds from zero, and a stream has dates. Export it with dates.")
        for row in range(max(len(snapshots) - MAX_WAITING, 0), len(snapshots)):
            self._anchor.offer(snapshots[row : row + 1])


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
