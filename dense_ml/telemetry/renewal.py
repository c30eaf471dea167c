"""The grid at one scan: the most probable change since the base, given the points and the PMUs.

The PMUs alone have led to a followed state. The fit starts from there, with these rows:

    each point          its value, less its baseline
    each PMU reading    its change since the base
    each injection      as in the followed state, within the drift since the snapshot
    each e and s        as at the base, within the case's error

Any of them may be left out. If that is a point, it is bad. If it is a belief, the grid has jumped there.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dense_ml.anchoring.anchor import as_states
from dense_ml.anchoring.channels import LEAST_VOLTAGE_PU, in_parts
from dense_ml.arrays import Array, wrap
from dense_ml.telemetry.base import Base
from dense_ml.telemetry.grid_state import GridState
from dense_ml.telemetry.least_squares import Fit, Rows, fit_rows
from dense_ml.telemetry.measurements import Measurements
from dense_ml.telemetry.meters import AGREEING_DEVIATIONS, OF_A_LASTING_JUMP, Meters, penalty_of_a_belief

_MOST_ROUNDS = 5
# Gauss-Newton has converged once first order is right to this many of any row's standard deviations.
_LINEAR_ENOUGH = 1.0
_LEAST_STD_PU = 1e-4
# A PMU's ratio error shows in the change of its reading, by this share.
_RATIO_ERROR = 0.01
# What an event is computed to do to an injection may be wrong by this share.
_EVENT_ERROR = 0.1
# A bank is in or out for some hours. So this share of its size is an hour's drift, until a scan shows it to have gone.
_BANK_SHARE = 0.1


class PmuFrame(NamedTuple):
    """The frame that a scan is paired with."""

    readings: Array
    weights: Array  # 1 over the noise of each reading's change since the base
    followed: GridState  # where they have led from the base
    hours: float  # of drift that the grid may have had since the snapshot


@dataclass(frozen=True, eq=False)
class Renewal:
    state: GridState
    draws: Array  # (unknowns, draws): its random errors, beyond the base's own
    # By quantity.
    is_bad: Array
    is_contested: Array


def renewed(base: Base, frame: PmuFrame, measured: Measurements, meters: Meters, start: GridState) -> Renewal:
    """Fit one scan by Gauss-Newton, from the `start`. Raises RuntimeError if that fails."""
    problem = _Problem(base, frame, measured, meters)
    given = problem.given
    is_excluded = (meters.are_reversed(measured, start.quantities) | measured.is_held)[given]
    state = start
    blocks = problem.rows(state)
    is_left_out = np.pad(is_excluded, (0, sum(len(each.std) for each in blocks) - len(given)))
    for _ in range(_MOST_ROUNDS):
        # Far from the solution, sound rows may seem false. So each round judges them afresh.
        fit = fit_rows(blocks, is_left_out)
        state = state.moved(fit.change)
        if not np.isfinite(state.voltages).all():
            break
        if problem.is_linear(blocks, fit, state):
            is_bad = np.zeros(len(measured.values), dtype=bool)
            is_contested = is_bad.copy()
            is_agreeing = is_excluded & (fit.deviations[: len(given)] < AGREEING_DEVIATIONS)
            is_bad[given] = fit.is_left_out[: len(given)] & ~is_agreeing
            is_contested[given] = fit.is_contested[: len(given)]
            return Renewal(state, fit.draws, is_bad, is_contested)
        blocks = problem.rows(state)
    raise RuntimeError("it fits no state of the grid")


class _Problem:
    def __init__(self, base: Base, frame: PmuFrame, measured: Measurements, meters: Meters) -> None:
        self._base = base
        self._frame = frame
        self._measured = measured
        self._meters = meters
        self._penalty = penalty_of_a_belief(measured)
        self.given = np.flatnonzero(~np.isnan(measured.values))
        self._channels = base.anchor.known.channels
        self._parts = np.flatnonzero((frame.weights > 0) & ~np.isnan(frame.readings))

    def rows(self, state: GridState) -> list[Rows]:
        """Return all rows at this state, with the points first."""
        return [self._of_points(state), self._of_injections(state), self._of_pmus(state), self._of_unknowns(state)]

    def is_linear(self, blocks: list[Rows], fit: Fit, after: GridState) -> bool:
        """Say whether the points and the injections have moved as first order said that they would."""
        left = self._point_residuals(after), self._injection_residuals(after)
        errors = [
            (rows.residuals - rows.jacobian @ fit.change - now) / rows.std
            for rows, now in zip(blocks, left, strict=False)
        ]
        is_kept = ~fit.is_left_out[: sum(map(len, errors))]
        return bool(np.abs(np.concatenate(errors)[is_kept]).max(initial=0) < _LINEAR_ENOUGH)

    def _point_residuals(self, state: GridState) -> Array:
        return (self._measured.values - self._meters.offsets - state.quantities)[self.given]

    def _of_points(self, state: GridState) -> Rows:
        measured = self._measured
        # A baseline has the noise of one more value. Without one, the point's fixed error and the base's own count.
        of_offset = np.where(
            np.isnan(self._meters.baseline), measured.fixed_std**2 + self._base.variance, measured.noise_std**2
        )
        std = np.sqrt(measured.noise_std**2 + of_offset)
        penalties = self._meters.penalties(measured, self._frame.followed.quantities)
        return Rows(state.jacobian[self.given], self._point_residuals(state), std[self.given], penalties[self.given])

    def _injection_residuals(self, state: GridState) -> Array:
        followed = self._frame.followed
        powers = followed.injections - state.injections
        magnitudes = np.abs(followed.voltages) - np.abs(state.voltages)
        return np.r_[np.where(self._base.anchor.point.holds_voltage, magnitudes, powers.imag), powers.real]

    def _of_injections(self, state: GridState) -> Rows:
        base = self._base
        holds = base.anchor.point.holds_voltage
        of_powers = state.injection_jacobian
        first = sparse.diags_array(1.0 * holds) @ state.magnitude_jacobian
        first += sparse.diags_array(1.0 * ~holds) @ of_powers.imag
        least = np.r_[np.where(holds, _LEAST_STD_PU, base.least_std_mw), np.full(len(holds), base.least_std_mw)]
        by_events = _EVENT_ERROR * (base.state.injections - base.first_state.injections)
        of_events = np.r_[~holds * by_events.imag, by_events.real]
        std = np.sqrt(self._frame.hours * base.hourly_std.ravel() ** 2 + of_events**2 + least**2)
        jacobian = sparse.vstack([first, of_powers.real], format="csr")
        return Rows(jacobian, self._injection_residuals(state), std, self._penalty)

    def _of_pmus(self, state: GridState) -> Rows:
        anchor = self._base.anchor
        channels = self._channels
        grid = state.grid
        # Measured from its bus's angle, the current that carries e is e* / |V|.
        magnitudes = np.abs(state.voltages[channels.own_nodes(grid)]).clip(LEAST_VOLTAGE_PU)
        no_current = sparse.csr_array((channels.voltage_count, len(state.branch_errors)))
        carried = sparse.vstack([no_current, state.errors_at_ends[channels.ends]])
        carried = sparse.diags_array(1 / grid.base_mva / magnitudes) @ carried
        no_shunt = sparse.csr_array((len(magnitudes), grid.node_count))
        by_errors = in_parts(sparse.hstack([carried, -1j * carried, no_shunt], format="csr"))
        jacobian = sparse.hstack([channels.jacobian(grid, state.voltages), by_errors], format="csr")

        computed = channels.computed(grid, state.voltages) - channels.computed(grid, anchor.voltages)
        change = self._frame.readings - anchor.readings
        residuals = change - computed - by_errors @ (state.errors - self._base.state.errors)
        residuals[channels.angles] = wrap(residuals[channels.angles])
        change[channels.angles] = 0
        parts = self._parts
        std = np.hypot(1 / self._frame.weights[parts], _RATIO_ERROR * channels.sizes_of(np.nan_to_num(change))[parts])
        return Rows(jacobian[parts], residuals[parts], std, self._penalty)

    def _of_unknowns(self, state: GridState) -> Rows:
        """Return a row for each unknown. Those of the states are very loose, and only hold a node that nothing does."""
        base = self._base
        root_hours = math.sqrt(self._frame.hours)
        is_closed = state.grid.branches.in_service
        moved_mva = np.abs(state.end_powers - base.first_state.end_powers)[: len(is_closed)] * is_closed
        of_case = np.hypot(base.anchor.known.drift.settings.case_error_pct / 100 * moved_mva, base.least_std_mw)
        of_banks = np.hypot(_BANK_SHARE * root_hours * base.shunt_doubt_mvar, base.least_std_mw)
        of_states = np.ones(2 * state.grid.node_count)
        std = np.r_[of_states, of_case, np.hypot(of_case, root_hours * base.hourly_tap_mvar), of_banks]
        of_voltages = wrap(as_states(self._frame.followed.voltages) - as_states(state.voltages))
        residuals = np.r_[of_voltages, base.state.errors - state.errors]
        penalties = np.r_[np.inf * of_states, np.full(len(state.errors), self._penalty)]
        # Only a tap moves a branch's Mvar and not its MW. So at a line, a meter that has jumped is the likelier.
        first_mvar = len(of_states) + len(of_case)
        penalties[first_mvar : first_mvar + len(of_case)] += OF_A_LASTING_JUMP * (base.hourly_tap_mvar == 0)
        return Rows(sparse.eye_array(len(std), format="csr"), residuals, std, penalties)
