"""The changes that a history shows, from one row to a later one."""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.records.history import History

# Rows that are more than this many usual steps apart have a gap between them.
_LONGEST_STEP = 3.5
# A change over longer than this says nothing of the minutes after a snapshot.
_LONGEST_HOURS = 8
# Memory and time are bounded by taking no more changes than make this many values.
_MOST_VALUES = 12_000_000


@dataclass(frozen=True, eq=False)
class Changes:
    """Injections are every node's net Mvar, and then its net MW. Each array has a row for each change."""

    before_mw: Array  # every node's net injection at the start
    hours: Array
    # A random walk's variance grows with the time, so each change is divided by √hours. That makes it an hour's.
    hourly: Array

    def __len__(self) -> int:
        return len(self.hours)


def successive(hours: Array, rows_apart: int = 1) -> Array:
    """Return each row from which the one that is `rows_apart` later follows with no gap between them."""
    steps = np.diff(hours)
    if len(steps) < rows_apart or not (steps > 0).any():
        return np.empty(0, int)
    longest_hours = min(_LONGEST_STEP * float(np.median(steps[steps > 0])), _LONGEST_HOURS)
    is_gap = (steps <= 0) | (steps > longest_hours)
    gaps_so_far = np.r_[0, np.cumsum(is_gap)]
    return np.flatnonzero(gaps_so_far[rows_apart:] == gaps_so_far[:-rows_apart])


def recorded_injections(history: History) -> Array:
    """Return (3, nodes): whose Mvar, load and generation the history has from records. The rest is only modelled."""
    if history.times_ns is None or history.assumed is None:
        return np.zeros((3, history.injections.load_p_mw.shape[1]), dtype=bool)
    lacking_loads = False if history.lacking_loads is None else history.lacking_loads
    lacks_reactive, lacks_generation = history.assumed
    return ~np.array(np.broadcast_arrays(lacks_reactive, lacking_loads, lacks_generation))


def steps_in(hours: Array, age_minutes: float) -> int:
    """Return how many usual steps of these times are nearest to an age. Coarser times give a single step."""
    steps = np.diff(np.unique(hours))
    return max(round(age_minutes / 60 / np.median(steps)), 1) if len(steps) else 1


def changes_in(history: History, rows: Array, rows_apart: int) -> Changes:
    """Return the changes that begin and end in these rows, as far as the history has them from records."""
    injections = history.injections
    starts = successive(history.hours, rows_apart)
    starts = starts[np.isin(starts, rows) & np.isin(starts + rows_apart, rows)]
    starts = starts[:: 1 + 2 * len(starts) * injections.load_p_mw.shape[1] // _MOST_VALUES]
    before = injections[starts]
    after = injections[starts + rows_apart]
    _, has_load, has_generation = recorded_injections(history)

    # Mvar that the history lacks follow their load, which is a fair guess at how they move.
    reactive = (before.load_q_mvar - after.load_q_mvar) * has_load
    active = (before.load_p_mw - after.load_p_mw) * has_load + (after.gen_p_mw - before.gen_p_mw) * has_generation
    # The plants that it lacks make up the balance, in proportion to their output.
    output = np.maximum(before.gen_p_mw, 0) * ~has_generation
    shares = output / np.maximum(output.sum(axis=1, keepdims=True), 1e-9)
    active -= shares * active.sum(axis=1, keepdims=True)

    hours = history.hours[starts + rows_apart] - history.hours[starts]
    hourly = np.hstack([reactive, active]) / np.sqrt(hours)[:, None]
    return Changes(before.gen_p_mw - before.load_p_mw, hours, hourly.astype(np.float32))
