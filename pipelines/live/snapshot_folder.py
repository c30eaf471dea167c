"""Watching a folder into which a control centre exports its snapshots: tables, or save cases."""

import os
from collections.abc import Sequence
from pathlib import Path

from dense_ml.records.snapshot_file import read_snapshots
from dense_ml.save_cases.files import is_case_name
from pipelines.common.project import Project
from pipelines.live.anchor import MAX_WAITING, LiveAnchor
from pipelines.live.case_watch import CaseWatch
from pipelines.live.watched_files import WatchedFolder, refuse_seconds


class SnapshotFolder(WatchedFolder):
    def __init__(self, folder: Path, anchor: LiveAnchor, buses: Sequence[int], project: Project) -> None:
        super().__init__(folder, "snapshots")
        self._anchor = anchor
        self._buses = buses
        self._project = project
        self._cases = CaseWatch(folder, project)

    def _look(self, entries: list[os.DirEntry[str]]) -> None:
        super()._look(entries)
        if any(is_case_name(entry.name) or entry.is_dir() for entry in entries):
            for file in self._cases.due():
                with self._noting_failure(file.name):
                    self._anchor.offer(self._cases.snapshot(file))

    def _take(self, table: Path) -> None:
        snapshots = read_snapshots(table, self._buses, self._project.config.reading, self._project.revisions)
        refuse_seconds(table, from_zero=snapshots.from_zero)
        for row in range(max(len(snapshots) - MAX_WAITING, 0), len(snapshots)):
            self._anchor.offer(snapshots[row : row + 1])
