"""A modelled world that differs from its case in one lasting way, for experiments and demonstrations.

Training draws afresh in every scenario whatever is unknown. A real grid is one such draw that then stays, or drifts
slowly, and that is what this is. Its sizes are assumptions, and differ from the defaults that models are trained with.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dense_ml.arrays import Array, random_stream, to_polar, wrap
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.flows import flows_of
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, expected_equipment, solve_power_flows
from dense_ml.grid.rewiring import end_nodes
from dense_ml.grid.topology import BASE, Topology, apply_topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import channels_of, phasor_positions
from dense_ml.records.history import History
from dense_ml.records.snapshots import Snapshots
from dense_ml.scenarios.operated import START_NS
from dense_ml.scenarios.sampling import rebalanced, redispatched
from dense_ml.scenarios.uncertainty import draw_equipment
from dense_ml.settings import EXACT, PowerFlowSettings, UncertaintySettings

_WANDER_HOURS = 6


@dataclass(frozen=True)
class WorldSizes:
    """Standard deviations. Each pair is (voltages, currents), or for snapshots (magnitudes, angles in radians)."""

    lasting: UncertaintySettings = UncertaintySettings(set_points_pct=0.5, taps_pct=1.25, impedances_pct=4)  # noqa: RUF009
    wandering_set_points_pct: float = 0.3
    # Each bank is in above a load of its own, in this range. With None they switch as the config says, but
    # for the `lasting` share.
    capacitor_levels: tuple[float, float] | None = (0.3, 0.9)
    fixed_magnitude: tuple[float, float] = (0.0025, 0.007)
    fixed_rad: tuple[float, float] = (0.0035, 0.008)
    noise: tuple[float, float] = (0.0003, 0.002)
    snapshot_fixed: tuple[float, float] = (0.0008, 0.002)
    snapshot_noise: tuple[float, float] = (0.0005, 0.001)
    tripped_share: float = 0.5  # of the largest plant's output

    @classmethod
    def exact(cls) -> "WorldSizes":
        """A world that is its case, but for random noise and its snapshots' errors."""
        return cls(EXACT, 0, None, (0, 0), (0, 0))


@dataclass(frozen=True)
class Observed:
    """Instants whose flows solved. Angles share one reference, which turns from frame to frame."""

    frames: Frames
    states: Array  # the truth: (frames, 2 * buses), with a magnitude of 0 at a dead bus
    snapshots: Snapshots  # what a SCADA state estimator would have said, with its angles from the slack
    injections: Injections
    flows: Array  # the truth: (frames, 3, branches), as `flows_of` gives them


@dataclass(frozen=True, eq=False)
class World:
    grid: Grid
    history: History
    pmus: tuple[int, ...]
    power_flow: PowerFlowSettings
    seed: int = 0
    sizes: WorldSizes = WorldSizes()

    @property
    def largest_plant(self) -> int:
        """Its node."""
        return int(np.where(self.grid.is_infeed, 0, self.grid.gen_p_mw).argmax())

    def observe(self, hours: Array, topology: Topology = BASE, tripped: Array | None = None) -> Observed:
        """The world at these hours of its history. Where `tripped`, the largest plant loses output."""
        grid, injections, equipment, voltages = self._solved(hours, topology, tripped)
        names, _, positions = phasor_positions(self.grid, self.pmus, topology)
        random = random_stream(self.seed, f"world noise from {hours[0]:.6f}")
        is_current = (np.array(positions) >= grid.node_count).astype(int)
        noise = np.take(self.sizes.noise, is_current) * _complex_normal(random, (len(hours), len(names)))
        turn = random.uniform(-np.pi, np.pi, (len(hours), 1))
        everything = equipment.phasors(voltages, range(len(self._instruments)))
        phasors = (everything * self._instruments)[:, positions] * np.exp(noise + 1j * turn)

        magnitudes, angles = np.abs(voltages[:, grid.bus_nodes]), np.angle(voltages[:, grid.bus_nodes])
        errors = self._snapshot_errors(random_stream(self.seed, "world snapshots"), 1, self.sizes.snapshot_fixed)
        errors = errors + self._snapshot_errors(random, len(hours), self.sizes.snapshot_noise)
        reported = np.where(np.tile(magnitudes == 0, 2), np.nan, np.hstack([magnitudes, angles]) + errors)
        solved = np.isfinite(voltages[:, 0])
        times_ns = times_ns_of(hours)
        return Observed(
            Frames(channels_of(names), times_ns[solved], to_polar(phasors[solved])),
            np.hstack([magnitudes, wrap(angles + turn)])[solved],
            Snapshots(times_ns, reported, "the modelled world")[solved],
            injections[solved],
            flows_of(grid, everything[solved]),
        )

    def quantities(self, hours: Array, topology: Topology = BASE, tripped: Array | None = None) -> Array:
        """Return what exact meters would read at these hours, in the order of `Points`. NaN where no flow solves."""
        grid, _, equipment, voltages = self._solved(hours, topology, tripped)
        ends = np.maximum(end_nodes(grid).ravel(), 0)
        currents = equipment.phasors(voltages, range(grid.node_count, grid.node_count + len(ends)))
        # S = V I*
        at_ends = grid.base_mva * voltages[:, ends] * currents.conj()
        injected = grid.base_mva * np.abs(voltages) ** 2 * equipment.shunt_pu.conj()
        np.add.at(injected.T, ends, at_ends.T)
        at_buses = injected[:, grid.bus_nodes]
        return np.hstack(
            [np.abs(voltages[:, grid.bus_nodes]), at_buses.real, at_buses.imag, at_ends.real, at_ends.imag]
        )

    def _solved(
        self, hours: Array, topology: Topology, tripped: Array | None
    ) -> tuple[Grid, Injections, Equipment, Array]:
        grid = apply_topology(self.grid, topology)
        injections = redispatched(grid, self.injections(hours, tripped))
        equipment = self.equipment(grid, hours, injections)
        return grid, injections, equipment, solve_power_flows(grid, injections, self.power_flow, equipment)

    def injections(self, hours: Array, tripped: Array | None = None) -> Injections:
        position = np.interp(hours, self.history.hours, np.arange(len(self.history.hours)))
        parts = (between_rows(values, position) for values in vars(self.history.injections).values())
        injections = Injections(*parts)
        if tripped is None:
            return injections
        lost = injections.gen_p_mw[:, self.largest_plant] * self.sizes.tripped_share * tripped
        injections.gen_p_mw[:, self.largest_plant] -= lost
        return rebalanced(injections, lost)

    def equipment(self, grid: Grid, hours: Array, injections: Injections) -> Equipment:
        unswitched = self.power_flow.model_copy(update={"switch_shunts": False})

        def drawn(settings: UncertaintySettings, count: int, purpose: str) -> Equipment:
            at_case, random = Injections.of_case(self.grid)[[0] * count], random_stream(self.seed, purpose)
            return draw_equipment(self.grid, at_case, unswitched, settings, random)

        wander = UncertaintySettings(set_points_pct=self.sizes.wandering_set_points_pct)
        lasting, knots = drawn(self.sizes.lasting, 1, "world"), hours / _WANDER_HOURS
        moves = np.vstack([drawn(wander, 1, f"wander {knot}").set_point_pu for knot in _around(knots)])
        moves = between_rows(moves / grid.voltage_pu, np.interp(knots, _around(knots), np.arange(len(moves))))
        shunts = expected_equipment(grid, injections, self.power_flow).shunt_pu
        shunts = shunts + np.where(shunts == grid.shunt_pu, 1, -1) * (lasting.shunt_pu - self.grid.shunt_pu)
        if levels := self.sizes.capacitor_levels:
            thresholds = random_stream(self.seed, "world banks").uniform(*levels, grid.node_count)
            shunts = grid.shunt_pu - 1j * grid.capacitor_pu * (injections.level(grid)[:, None] < thresholds)
        return replace(lasting, grid=grid, set_point_pu=lasting.set_point_pu * moves, shunt_pu=shunts)

    @cached_property
    def _instruments(self) -> Array:
        """Each instrument's fixed gain, in the order of `Equipment.phasors`."""
        is_current = np.repeat([0, 1], [self.grid.node_count, 2 * len(self.grid.branches.ratio)])
        errors = _complex_normal(random_stream(self.seed, "world instruments"), is_current.shape)
        magnitude, angle = (np.take(sizes, is_current) for sizes in (self.sizes.fixed_magnitude, self.sizes.fixed_rad))
        return np.exp(magnitude * errors.real + 1j * angle * errors.imag)

    def _snapshot_errors(self, random: np.random.Generator, count: int, sizes: tuple[float, float]) -> Array:
        """Errors (count, 2 * buses) that neighbours share, as a state estimator's are."""
        incidence, nodes = self.grid.incidence, self.grid.node_count
        smooth = splu(sparse.csc_array(incidence.T @ incidence + 0.5 * sparse.eye_array(nodes))).solve
        typical = smooth(random_stream(0, "smoothing").standard_normal((nodes, 50))).std()
        parts = (size / typical * smooth(random.standard_normal((nodes, count))).T for size in sizes)
        return np.hstack([part[:, self.grid.bus_nodes] for part in parts])


def times_ns_of(hours: Array) -> Array:
    return START_NS + np.round(hours * 3600e6).astype(np.int64) * 1000


def hours_of(times_ns: Array) -> Array:
    """A world's hours, from its frames' times."""
    return (times_ns - START_NS) / (3600 * NS_PER_SECOND)


def _around(positions: Array) -> Array:
    return np.union1d(np.floor(positions), np.floor(positions) + 1).astype(int)


def between_rows(values: Array, position: Array) -> Array:
    """Return the rows at these fractional positions, by linear interpolation."""
    before = np.minimum(position.astype(int), len(values) - 2)
    return values[before] + (position - before)[:, None] * (values[before + 1] - values[before])


def _complex_normal(random: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)
