"""Estimating tables that are all known beforehand."""

from os import PathLike

import numpy as np
import pandas as pd

from dense_ml.engine.answer import Answer
from dense_ml.engine.changes.change import Context
from dense_ml.engine.playback import Playback
from dense_ml.engine.tables import CutOffColumns
from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import Topology
from dense_ml.python_api.inputs import frames_of, save_cases_of, snapshots_of, switching_of, telemetry_of
from dense_ml.python_api.results import Results, Tabulator
from dense_ml.records.telemetry_breakers import with_breakers


def follow_tables(
    model: PmuEstimator,
    context: Context,
    start: Topology,
    table: pd.DataFrame,
    *,
    anchor: pd.DataFrame | str | PathLike[str] | None,
    switching_log: pd.DataFrame | None,
    telemetry_table: pd.DataFrame | None,
    flows: bool,
) -> Results:
    """Do the work of `Estimator.follow`."""
    tabulator = Tabulator(model, flows=flows)
    frames = frames_of(table, model, needs_times=anchor is not None or switching_log is not None)
    snapshots = None
    if anchor is not None:
        read = snapshots_of if isinstance(anchor, pd.DataFrame) else save_cases_of
        snapshots = read(anchor, model, from_zero=frames.from_zero)
    switching = Switching.never(start)
    if switching_log is not None:
        switching = switching_of(switching_log, model, start, from_zero=frames.from_zero)
    telemetry = None
    if telemetry_table is not None:
        if snapshots is None:
            raise InputError(
                "Telemetry renews an anchor, so it needs one. Pass at least the last snapshot as `anchor`."
            )
        telemetry = telemetry_of(telemetry_table, model, from_zero=frames.from_zero)
        telemetry.warn_of_strangers()
        switching = with_breakers(switching, telemetry)
    columns = CutOffColumns.of(switching, snapshots, model.ensemble.grid) if model.ensemble else CutOffColumns()

    playback = Playback(context, switching, snapshots, telemetry)
    answers = playback.play(frames)
    if not len(frames):
        # A table with no rows still gets its columns.
        served = context.models.served(start)
        estimates = served.run(frames, context.bddc)
        estimates.anchor_age_s = None if snapshots is None else np.empty(0)
        estimates.bad_points = None if telemetry is None else np.empty(0, dtype=object)
        answers = iter([(Answer(frames, estimates, served, start, []), np.arange(0))])
    results = tabulator.results(table, answers, columns, lambda: playback.events)
    if snapshots is not None:
        results.states.attrs["snapshots"] = dict(playback.outcomes().counts)
    if telemetry is not None:
        results.states.attrs["scans"] = dict(playback.scans().outcomes)
    return results
