"""The config's switching log, while another program adds to it."""

import logging
import time
from pathlib import Path

from dense_ml.grid.topology import BASE, Topology
from pipelines.common.project import Project
from pipelines.live.watched_files import mark_of

log = logging.getLogger(__name__)

# A log that cannot be read may only be half written.
_PATIENCE_S = 2


class GrowingLog:
    """One that loses its oldest entries, as when it is rotated, goes on from the topology that those had led to."""

    def __init__(self, project: Project, first_ns: int | None, start: Topology, last: Topology) -> None:
        """The other arguments are an earlier server's."""
        source = project.config.switching
        self._project, self._path = project, Path(source) if source and source != "operated" else None
        self.first_ns, self.start = (first_ns, start) if self._path else (None, BASE)
        self._seen = self._was_read = mark_of(self._path)
        self._failure: tuple[float, str] | None = None
        self._read(last)

    @property
    def problem(self) -> str | None:
        failure = self._failure
        return failure[1] if failure and time.monotonic() - failure[0] > _PATIENCE_S else None

    def poll(self, last: Topology) -> None:
        """It is read once it has stood still for one look. `last` is what it has in force now."""
        before, self._seen = self._seen, mark_of(self._path)
        if self._seen != before or self._seen == self._was_read:
            return
        self._was_read = self._seen
        try:
            self._read(last)
            self._failure = None
        except Exception as error:  # whatever is wrong with it, frames must go on being answered
            self._failure = time.monotonic(), f"the switching log's new entries are not followed: {error}"

    def _read(self, last: Topology) -> None:
        switching = self._project.switching(start := self.start)
        first_ns = int(switching.times_ns[0]) if len(switching.times_ns) else None
        if self.first_ns is not None and first_ns != self.first_ns:
            start = last if first_ns is None or first_ns > self.first_ns else BASE
            switching = self._project.switching(start)
            if start not in (BASE, self.start):
                log.info("%s has lost its oldest entries, and goes on from %s.", self._path, start.description)
        self.switching, self.start = switching, start
        self.first_ns = self.first_ns if first_ns is None else first_ns
