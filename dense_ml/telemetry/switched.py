"""The branches that a scan shows to be open or closed, though they are believed not to be."""

from typing import NamedTuple

import numpy as np

from dense_ml.arrays import Array
from dense_ml.grid.flows import MW
from dense_ml.telemetry.base import Base
from dense_ml.telemetry.measurements import Measurements
from dense_ml.telemetry.renewal import Renewal

# In a point's standard deviations: a flow within the first of zero is none, and one beyond the second is plain.
IDLE_DEVIATIONS = 3.0
FLOWING_DEVIATIONS = 10.0


class Switched(NamedTuple):
    """Each has branches' indices."""

    opened: Array
    closed: Array


def switched_branches(renewal: Renewal, measured: Measurements, base: Base) -> Switched:
    """Return those whose own meter shows it, where the other rows bear that meter out."""
    state = renewal.state
    spans = measured.points.spans
    std = np.hypot(measured.noise_std, measured.fixed_std)
    is_sound = ~(np.isnan(measured.values) | renewal.is_bad | renewal.is_contested | measured.is_held)
    # Each is (2, branches), by end. A branch's MW decide, and its Mvar can only rule out that it is open.
    active, reactive = (
        np.where(is_sound, np.abs(measured.values) / np.where(is_sound, std, 1), np.nan)[spans[kind]].reshape(2, -1)
        for kind in ("p_mw", "q_mvar")
    )
    least_mw = FLOWING_DEVIATIONS * np.where(is_sound, std, 0)[spans["p_mw"]].reshape(2, -1).max(axis=0)
    is_closed = state.grid.branches.in_service
    is_idle = (active < IDLE_DEVIATIONS).any(axis=0) & ~(np.fmax(active, reactive) > IDLE_DEVIATIONS).any(axis=0)
    # The voltages across a branch that has opened would drive far more through it than a wrong impedance could hide.
    is_driven = np.abs(state.branch_errors.real - base.state.branch_errors.real) > np.maximum(
        least_mw, FLOWING_DEVIATIONS * np.sqrt(base.flow_variance[MW])
    )
    is_flowing = (active > FLOWING_DEVIATIONS).any(axis=0) & (np.abs(state.flows[MW]) > least_mw / 2)
    return Switched(np.flatnonzero(is_closed & is_idle & is_driven), np.flatnonzero(~is_closed & is_flowing))
