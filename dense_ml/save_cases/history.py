"""Save cases as a history, and as a switching log."""

import logging
from pathlib import Path

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.switching import Switching
from dense_ml.records.history import MIN_ROWS, History, following_dispatch, modelled_variation
from dense_ml.records.snapshot_file import sound_snapshots
from dense_ml.records.snapshots import Snapshots
from dense_ml.scenarios.sampling import rebalanced

log = logging.getLogger(__name__)


def history_of(every: Snapshots, case: Grid) -> History:
    """Return the history that some save cases make. A bus that one lacks, or has dead, gets a modelled load there."""
    snapshots = sound_snapshots(every, case.buses.tolist())
    if len(snapshots) < MIN_ROWS:
        raise InputError(
            f"{every.source} has {len(snapshots)} usable save cases, and a history needs {MIN_ROWS}. Give more."
        )
    assert snapshots.cases is not None
    names = ("load_p_mw", "load_q_mvar", "gen_p_mw")
    load_p, load_q, gen_p = (np.array([getattr(each, name) for each in snapshots.cases], float) for name in names)
    is_lacking = np.isnan(load_p)
    levels = np.nansum(load_p, axis=1) / np.maximum(~is_lacking @ case.load_p_mw, 1e-9)
    factors = levels[:, None] * modelled_variation(load_p.shape, "lacking buses")
    load_p = np.where(is_lacking, case.load_p_mw * factors, load_p)
    load_q = np.where(is_lacking, case.load_q_mvar * factors, load_q)
    gen_p = np.where(is_lacking, following_dispatch(case, load_p), gen_p)
    injections = rebalanced(Injections(load_p, load_q, gen_p), np.sum((load_p - gen_p) * is_lacking, axis=1))
    history = History(
        hours=(snapshots.times_ns - snapshots.times_ns[0]) / NS_PER_HOUR,
        injections=injections.lean(),
        source=Path(every.source).name,
        times_ns=snapshots.times_ns,
        snapshots=snapshots,
        assumed=np.tile(is_lacking.all(axis=0), (2, 1)),
        lacking_loads=is_lacking.all(axis=0),
        switching=switching_of(snapshots),
    )
    log.info("%s: %s.", every.source, history.span)
    return history


def switching_of(snapshots: Snapshots) -> Switching:
    """Return the save cases' topologies. Nothing says when one gave way to the next, so it is taken to be halfway."""
    assert snapshots.cases is not None
    rows = _rows_before_changes(snapshots)
    halfway_ns = snapshots.times_ns[rows] + np.diff(snapshots.times_ns)[rows] // 2
    return Switching(halfway_ns, [each.topology for each in snapshots.cases[np.r_[0, rows + 1]]])


def is_between_topologies(snapshots: Snapshots, times_ns: Array, margin_ns: int) -> Array:
    """Say of each time whether it lies between two save cases whose topologies differ, and near neither."""
    before, after = (np.searchsorted(snapshots.times_ns, times_ns + shift) for shift in (-margin_ns, margin_ns + 1))
    return (before == after) & np.isin(before - 1, _rows_before_changes(snapshots))


def _rows_before_changes(snapshots: Snapshots) -> Array:
    assert snapshots.cases is not None
    pairs = zip(snapshots.cases[:-1], snapshots.cases[1:], strict=True)
    return np.flatnonzero([first.topology != second.topology for first, second in pairs])
