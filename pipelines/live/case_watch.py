"""The save cases that come into the watched folder. They are listed and read in another process."""

import logging
from collections.abc import Iterator
from pathlib import Path

from dense_ml.errors import InputError
from dense_ml.records.snapshots import Snapshots
from dense_ml.save_cases.files import CaseFile, list_cases
from dense_ml.save_cases.reading import as_snapshots, describe_unmatched
from dense_ml.save_cases.translation import translate
from pipelines.common.project import Project
from pipelines.live.helper_process import Helper

log = logging.getLogger(__name__)

# A folder may hold weeks of cases, of which only the last can still become the anchor.
_NEWEST = 3


def _newest_cases(folder: Path) -> list[CaseFile]:
    def written_ns(file: CaseFile) -> int:
        return int(file.mark.split()[-1])

    return sorted(list_cases(folder), key=written_ns)[-_NEWEST:]


class CaseWatch:
    def __init__(self, folder: Path, project: Project) -> None:
        self._folder = folder
        self._project = project
        self._helper = Helper()
        self._seen: list[CaseFile] = []
        self._read: list[CaseFile] = []
        self._told: set[tuple[tuple[str, ...], ...]] = set()

    def due(self) -> Iterator[CaseFile]:
        """Yield each of the newest cases once, when it has stood still for one look."""
        before = self._seen
        self._seen = self._helper.call(_newest_cases, self._folder)
        new = [file for file in self._seen if file in before and file not in self._read]
        self._read = [*self._read, *new][-10 * _NEWEST :]
        yield from new

    def snapshot(self, file: CaseFile) -> Snapshots:
        read = self._helper.call(translate, self._project.grid, self._project.config.reading.timezone, file)
        if isinstance(read, str):
            raise InputError(f"{self._folder / file.name} is passed over: {read}")
        if (unmatched := describe_unmatched([read])) and (read.strangers, read.lacking) not in self._told:
            self._told.add((read.strangers, read.lacking))
            log.warning("%s: %s", self._folder / file.name, unmatched)
        return as_snapshots([read], str(self._folder))
