"""Correcting a snapshot's flows by the points' own values, at the first scan after it.

A snapshot's flows go through the case's impedances, and meters know better. Only e and s move here, so this rests on
nothing but each bus's balance of power.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dense_ml.arrays import Array
from dense_ml.telemetry.base import Base
from dense_ml.telemetry.least_squares import Rows, fit_rows
from dense_ml.telemetry.measurements import Measurements
from dense_ml.telemetry.meters import Meters, penalty_of_a_belief, penalty_of_a_point
from dense_ml.telemetry.renewal import Renewal


def with_metered_flows(renewal: Renewal, base: Base, measured: Measurements, meters: Meters) -> tuple[Renewal, Array]:
    """Return the renewal with its flows drawn towards the points, and the variances (3, branches) of those flows."""
    state = renewal.state
    states = 2 * state.grid.node_count
    is_power = ~measured.points.are("vm")[: len(measured.values)]
    given = np.flatnonzero(is_power & ~np.isnan(measured.values) & ~renewal.is_bad & ~measured.is_held)
    # A point that has shown a fixed error beyond the assumed one counts for less.
    std = np.hypot(measured.noise_std, np.maximum(measured.fixed_std, np.abs(meters.fixed_errors)))
    penalty = penalty_of_a_belief(measured)
    of_points = Rows(
        state.jacobian[given][:, states:],
        (measured.values - state.quantities)[given],
        std[given],
        penalty_of_a_point(measured),
    )
    variance = np.r_[(base.flow_variance + state.flow_variance(renewal.draws)[:2]).ravel(), base.shunt_doubt_mvar**2]
    count = len(variance)
    of_errors = Rows(
        sparse.eye_array(count, format="csr"), np.zeros(count), np.sqrt(variance + base.least_std_mw**2), penalty
    )
    fit = fit_rows([of_points, of_errors], np.zeros(len(given) + count, dtype=bool))

    is_bad = renewal.is_bad.copy()
    is_bad[given] |= fit.is_left_out[: len(given)]
    # The banks' part goes into the points' baselines.
    change = np.pad(fit.change[: 2 * len(state.branch_errors)], (states, state.grid.node_count))
    flow_variance = state.flow_variance(np.pad(fit.draws, ((states, 0), (0, 0))))
    return replace(renewal, state=state.moved(change), is_bad=is_bad), flow_variance
