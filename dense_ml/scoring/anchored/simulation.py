"""Windows that are simulated from a history, for a user who has no archive of frames and snapshots.

A window starts at one of a model's own scenarios, so the grid and the instruments are as wrong as that model expects.
It then changes as the history does from the row that is most like that scenario. The instruments' errors stay fixed
within a window, and only a little random noise comes on top.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dense_ml.arrays import Array, from_polar, random_stream, to_polar, wrap
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.dataset.world import WorldSizes, between_rows
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.field.calibration import Calibration
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.flows.simulated import simulate
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.flows import flows_of
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, expected_equipment, solve_power_flows
from dense_ml.grid.topology import apply_topology
from dense_ml.models.drift.changes import recorded_injections, successive
from dense_ml.models.drift.settings import DriftSettings
from dense_ml.pmu.placement import Placement, bus_of, phasor_positions
from dense_ml.records.history import History
from dense_ml.records.snapshots import snapshot_errors
from dense_ml.scenarios.sampling import redispatched
from dense_ml.scenarios.uncertainty import draw_equipment
from dense_ml.scoring.anchored.windows import FEWEST_WINDOWS, Instant, Windows
from dense_ml.settings import SnapshotSettings, UncertaintySettings

# As many as the engine needs to see the noise, and to look for a trip.
_FRAMES = 3


@dataclass(frozen=True, eq=False)
class Simulator:
    """With a `calibration`, the grid and the instruments are as that found them."""

    history: History
    ensemble: Ensemble
    placement: Placement
    calibration: Calibration | None
    snapshots: SnapshotSettings
    ages_minutes: Sequence[float]

    @classmethod
    def of(cls, model: PmuEstimator, history: History, ages_minutes: Sequence[float]) -> "Simulator":
        """Return the simulator of the grid as this model knows it."""
        assert model.ensemble
        snapshots = model.drift.snapshots(model.snapshots)
        return cls(history, model.ensemble, model.placement, model.calibration, snapshots, ages_minutes)

    def windows(self, split: str, count: int, rows: Array | None = None) -> Windows | None:
        """Return up to `count` windows in a split of the history's time. None if it has too few from records.

        Args:
            rows: Those of the split that may be used; by default all. An age that is too long for them is left out.
        """
        history = self.history
        if not recorded_injections(history).any():
            return None
        rows = history.rows_of(split) if rows is None else rows
        starts_by_age = {age: starts for age in self.ages_minutes if len(starts := start_rows(history, rows, age))}
        if not starts_by_age:
            return None
        random = random_stream(self.ensemble.simulation.seed, f"{split} windows")
        kept_split = "test" if split == "test" else "validation"
        scenarios = simulate(
            self.ensemble, self.placement, self.calibration, kept_split, ThreadExecutor(usable_cores())
        )
        if not len(chosen := random.permutation(len(scenarios.polar))[:count]):
            return None
        injections = self.ensemble.injections(kept_split)[scenarios.is_solved][chosen]
        ages_minutes = np.resize(list(starts_by_age), len(chosen))
        rows = np.empty(len(chosen), int)
        for age, starts in starts_by_age.items():
            rows[ages_minutes == age] = starts[_nearest(injections[ages_minutes == age], history.injections[starts])]
        ages_hours = ages_minutes / 60

        grid = apply_topology(self.ensemble.grid, self.placement.switching)
        before, after = self._solved(grid, rows, ages_hours, random)
        start = Instant(scenarios.polar[chosen, None], scenarios.states[chosen], scenarios.flows[chosen])
        end = self._changed(grid, start, before, after)
        windows = Windows(
            grid=grid,
            placement=self.placement,
            is_measured=False,
            start_ns=np.round(history.hours[rows] * NS_PER_HOUR).astype(np.int64),
            age_ns=np.round(ages_hours * NS_PER_HOUR).astype(np.int64),
            snapshots=start.states + self._snapshot_errors(grid, start.states, random),
            start=self._with_noise(start, random),
            end=self._with_noise(end, random),
        )
        solved = np.flatnonzero(np.isfinite(end.states).all(axis=1))
        return windows[solved[np.argsort(rows[solved], kind="stable")]] if len(solved) >= FEWEST_WINDOWS else None

    def _solved(self, grid: Grid, rows: Array, ages_hours: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Return every phasor at these rows and an age later. Each window has equipment of its own, which drifts."""
        simulation = self.ensemble.simulation
        history = self.history
        positions = np.interp(history.hours[rows] + ages_hours, history.hours, np.arange(len(history.hours)))
        first = redispatched(grid, history.injections[rows].placed_in(grid))
        later = Injections(*(between_rows(each, positions) for each in vars(history.injections).values()))
        later = redispatched(grid, later.placed_in(grid))

        equipment = draw_equipment(grid, first, simulation.power_flow, simulation.uncertainty, random)
        # These are the defaults and not the config's, so that no search can make its own trial easier.
        assumed = DriftSettings()
        hourly = UncertaintySettings(set_points_pct=assumed.set_point_pct, taps_pct=assumed.tap_pct)
        moved = draw_equipment(grid, first, simulation.power_flow, hourly, random)
        as_case = Equipment.of_case(grid)
        share = np.sqrt(ages_hours)[:, None]
        shunts = [expected_equipment(grid, each, simulation.power_flow).shunt_pu for each in (first, later)]
        drifted = replace(
            equipment,
            set_point_pu=equipment.set_point_pu * np.abs(moved.set_point_pu / as_case.set_point_pu) ** share,
            ratio=equipment.ratio * np.abs(moved.ratio / as_case.ratio) ** share,
            shunt_pu=equipment.shunt_pu + shunts[1] - shunts[0],
        )
        everywhere = simulation.seen_everywhere.positions
        before = solve_power_flows(grid, first, simulation.power_flow, equipment)
        after = solve_power_flows(grid, later, simulation.power_flow, drifted)
        return equipment.phasors(before, everywhere), drifted.phasors(after, everywhere)

    def _changed(self, grid: Grid, start: Instant, before: Array, after: Array) -> Instant:
        """Return the start, changed as the phasors have from `before` to `after`."""
        placement = self.placement
        nodes = grid.live_bus_nodes
        turns = np.angle(after[:, nodes] * before[:, nodes].conj())
        states = start.states + np.hstack([np.abs(after[:, nodes]) - np.abs(before[:, nodes]), turns])

        # Each phasor changes as seen from its own bus's angle, and then turns with that.
        own = [placement.buses.index(bus_of(name)) for name in placement.phasors]
        positions = phasor_positions(self.ensemble.grid, self.ensemble.simulation.pmus, placement.switching)[2]
        first, second = (each[:, positions] * np.exp(-1j * np.angle(each[:, nodes[own]])) for each in (before, after))
        gains = self.calibration.gains if self.calibration else 1
        change = (second - first) / gains * np.exp(1j * np.hsplit(start.states, 2)[1][:, own])
        phasors = (from_polar(start.polar[:, 0]) + change) * np.exp(1j * turns[:, own])
        return Instant(to_polar(phasors)[:, None], states, start.flows + flows_of(grid, after) - flows_of(grid, before))

    def _with_noise(self, instant: Instant, random: np.random.Generator) -> Instant:
        is_current = np.arange(len(self.placement.phasors)) >= len(self.placement.pmus)
        noise_std = np.take(WorldSizes().noise, is_current).repeat(2)
        polar = instant.polar.repeat(_FRAMES, axis=1)
        noise = noise_std * random.standard_normal(polar.shape)
        polar[..., 0::2] *= 1 + noise[..., 0::2]
        polar[..., 1::2] = wrap(polar[..., 1::2] + noise[..., 1::2])
        return replace(instant, polar=polar)

    def _snapshot_errors(self, grid: Grid, states: Array, random: np.random.Generator) -> Array:
        """Return errors of the configured size that electrical neighbours share, as a state estimator's are."""
        admittances = 1 / np.abs(grid.branches.impedance_pu[grid.branches.in_service])
        laplacian = grid.incidence.T.multiply(admittances) @ grid.incidence
        # The small diagonal sets how many branches away an error has faded.
        smoothing = splu(sparse.csc_array(laplacian + np.median(admittances) / 100 * sparse.eye_array(grid.node_count)))
        errors = smoothing.solve(random.standard_normal((grid.node_count, 2 * len(states))))[grid.live_bus_nodes]
        magnitudes, angles = np.hsplit(errors, 2)
        # What all angles share is no error, but only another reference.
        angles = angles - angles.mean(axis=0)
        standard = np.hstack([each.T / (each.std() + 1e-30) for each in (magnitudes, angles)])
        return standard * snapshot_errors(self.snapshots, states.mean(axis=0))


def start_rows(history: History, rows: Array, age_minutes: float) -> Array:
    """Return those of the rows from which this age passes with no gap, and within them."""
    hours = history.hours
    goes_on = np.isin(np.arange(len(hours)), np.intersect1d(successive(hours), np.intersect1d(rows, rows - 1)))
    breaks_so_far = np.r_[0, np.cumsum(~goes_on)]
    ends = np.searchsorted(hours, hours[rows] + age_minutes / 60 - 1e-9)
    return rows[breaks_so_far[ends] == breaks_so_far[rows]]


def _nearest(scenarios: Injections, rows: Injections) -> Array:
    """Return the row whose net injections are nearest to each scenario's."""
    wanted, candidates = (each.gen_p_mw - each.load_p_mw for each in (scenarios, rows))
    # |a − b|² = |a|² − 2 a·b + |b|², and |a|² is the same for every row.
    return np.argmin(np.sum(candidates**2, axis=1) - 2 * wanted @ candidates.T, axis=1)
