"""The breakers in SCADA's telemetry, as switching."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from dense_ml.errors import InputError
from dense_ml.grid.reports import BranchReport
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import Topology
from dense_ml.records.telemetry import Telemetry


def with_breakers(switching: Switching, telemetry: Telemetry) -> Switching:
    """Return a log's switching with that of the telemetry's breakers."""
    try:
        return switching.with_reports(telemetry.points.case, BreakerPositions().changes(telemetry, switching.at))
    except InputError as error:
        raise InputError(f"{telemetry.source}, its breakers: {error}") from None


class BreakerPositions:
    """The last position of each breaker. Only a change is switching, so that a stuck one cannot undo a later report."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[int, bool]] = {}  # by branch: since when, and whether it is open

    def changes(self, telemetry: Telemetry, reported_at: Callable[[int], Topology]) -> list[tuple[int, BranchReport]]:
        """Return the time and the report of each change. A first position counts if it is not the reported one."""
        case = telemetry.points.case
        first = telemetry.points.spans["closed"].start
        changes = []
        for column in np.flatnonzero(telemetry.positions >= first).tolist():
            branch = case.branches.names[telemetry.positions[column] - first]
            values = telemetry.values[:, column]
            rows = np.flatnonzero(~np.isnan(values))
            for row in rows[np.diff(values[rows], prepend=-1) != 0].tolist():
                time_ns = int(telemetry.times_ns[row])
                is_open = not values[row]
                since_ns, was_open = self._last.get(branch) or (time_ns, reported_at(time_ns).is_open(branch, case))
                if time_ns >= since_ns:
                    self._last[branch] = time_ns, is_open
                    changes += [(time_ns, BranchReport(branch, is_open))] * (is_open != was_open)
        return sorted(changes, key=lambda change: change[0])

    def report_now(self, telemetry: Telemetry, reported: Topology, switch: Callable[[str, str], None]) -> list[str]:
        """Report each branch that ends these rows otherwise than it began them, and return why any was refused.

        What opened and closed again within the rows is past. A refused position is tried again when it is next sent.
        """
        reports = [report for _, report in self.changes(telemetry, lambda _: reported)]
        counts = Counter(report.branch for report in reports)
        refusals = []
        for branch, report in {report.branch: report for report in reports if counts[report.branch] % 2}.items():
            try:
                switch(branch, "open" if report.is_open else "closed")
            except InputError as error:
                del self._last[branch]
                refusals.append(f"closed_{branch}: {error}")
        return refusals

    def rewind(self, time_ns: int) -> None:
        """Let any later row follow a position that is from after this time, since a clock was wrong."""
        self._last = {branch: (0 if since > time_ns else since, was) for branch, (since, was) in self._last.items()}
