"""Stepping through frames, snapshots, telemetry and switching as they come."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dense_ml.anchoring.snapshot_outcomes import WAITING
from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.engine.tables import CutOffColumns
from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.grid.reports import BUSBAR_STATES, BranchReport
from dense_ml.grid.switching import busbar_report, switch
from dense_ml.grid.topology import Topology, find_branch
from dense_ml.python_api.inputs import frames_of, snapshots_of, telemetry_of
from dense_ml.python_api.results import Results, Tabulator
from dense_ml.records.telemetry_breakers import BreakerPositions

Rows: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, Any]


class Session:
    """An engine that remembers its anchor, its topology and its events between calls. `Estimator.start` makes one.

    Rows may be a table, or one row as a series or a mapping. Each needs a `timestamp`.
    """

    def __init__(self, model: PmuEstimator, context: Context, start: Topology, *, flows: bool) -> None:
        self._model = model
        self._engine = Engine(context, start)
        self._tabulator = Tabulator(model, flows=flows)
        self._from_zero: bool | None = None
        self._breakers = BreakerPositions()

    @property
    def topology(self) -> str:
        """The name of the topology that is believed: the reported one, with the branches that were seen to switch."""
        return self._engine.belief.topology.name

    def add_frames(self, frames: Rows) -> Results:
        """Estimate the next frame, or the next few in order of time."""
        table = _as_table(frames)
        read = frames_of(table, self._model, needs_times=True)
        if not len(read):
            raise InputError("The table has no rows. Give one frame or more.")
        if self._from_zero not in (None, read.from_zero):
            raise InputError("A session's timestamps must all be times, or all be seconds.")
        self._from_zero = read.from_zero
        answers = self._engine.add_frames(read)
        self._engine.collect()
        rows = np.split(np.arange(len(read)), np.cumsum([len(answer) for answer in answers[:-1]], dtype=int))
        pairs = zip(answers, rows, strict=True)
        return self._tabulator.results(table, pairs, CutOffColumns(), self._engine.events.unreported)

    def add_snapshot(self, snapshot: Rows) -> str:
        """Take one snapshot, which may be up to 15 minutes late. Return `used`, `waiting`, or why it is not used."""
        read = snapshots_of(_as_table(snapshot), self._model, from_zero=self._from_zero)
        if len(read) > 1:
            raise InputError(f"The table has {len(read)} snapshots. Add them one at a time.")
        self._from_zero = read.from_zero
        self._engine.add_snapshot(read)
        return self._engine.snapshots.outcomes.of(read) or WAITING

    def add_telemetry(self, telemetry: Rows) -> None:
        """Take one scan of SCADA's measurements, or several. A breaker's change counts from the next frame."""
        read = telemetry_of(_as_table(telemetry), self._model, from_zero=self._from_zero)
        self._from_zero = read.from_zero
        if not self._engine.has_telemetry:
            read.warn_of_strangers()
        refusals = self._breakers.report_now(read, self._engine.belief.reported, self.switch)
        self._engine.add_telemetry(read)
        if refusals:
            raise InputError(f"{refusals[0]} The rest of the telemetry has been taken.")

    def switch(self, branch: str, state: str, bus: int | None = None) -> None:
        """Report switching from the next frame on, as a row of a log does. `closed` also withdraws a named trip."""
        if self._model.ensemble is None:
            raise InputError("This model was stored without its case, so it cannot follow switching. Train it again.")
        case = self._model.ensemble.grid
        reported = self._engine.belief.reported
        if state in BUSBAR_STATES:
            report = busbar_report(case, reported, state, "" if bus is None else str(bus), branch)
            self._engine.report(report.applied_to(reported), [report])
            return
        if state not in ("open", "closed"):
            raise InputError(f"'{state}' is not a state. Write open or closed, or for a busbar split or joined.")
        branch = find_branch(case, branch)
        is_open = state == "open"
        self._engine.report(switch(case, reported, branch, is_open), [BranchReport(branch, is_open)])


def _as_table(rows: Rows) -> pd.DataFrame:
    return rows if isinstance(rows, pd.DataFrame) else pd.DataFrame([dict(rows)])
