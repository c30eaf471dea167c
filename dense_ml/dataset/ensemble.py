"""The scenarios that a model keeps, with its case, so that it can solve them again in any topology."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dense_ml.arrays import Array, random_stream, wrap
from dense_ml.dataset.data import SPLITS, Dataset
from dense_ml.dataset.generation import Mend, Splits, instrument_errors, measure
from dense_ml.dataset.local_frame import LocalFrame
from dense_ml.dataset.solving import Flows, Setting, Shard, order_of_load, solve_shards
from dense_ml.dataset.spec import DatasetSpec, Simulation
from dense_ml.dataset.warm_start import SolvedCache
from dense_ml.errors import CheckError
from dense_ml.executor import Executor
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.sections import origins
from dense_ml.grid.topology import BASE, Topology, apply_topology
from dense_ml.pmu.placement import currents_at, place_pmus
from dense_ml.scenarios.uncertainty import carried_over

# On a grid with more nodes, finding which generators are on their limits is most of a flow's time. So a scenario takes
# those of a neighbour in load, which costs a few per cent of accuracy. Events always do, and the test's never.
EXACT_UP_TO_NODES, _SETTLE_EVERY = 500, 20
# Deriving takes time in proportion to these. The fit needs more where frames are wide.
_MOST_KEPT, _KEPT_A_PHASOR = {"train": 2000, "validation": 600, "test": 120, "events": 500}, 4
_FLOWS_IN_A_SHARD = 400
_TRIED_FIRST = 24
# These give a derived estimator its bands, and then its flows theirs.
_SOLVED_TWICE = "validation", "events"
_MOST_REMEMBERED = 6
# The grid is seen to run in the topology, so the scenarios that solve there are the ones that matter, if enough do.
_FEWEST_SOLVED = {"train": 0.5, "validation": 0.5, "test": 0.5, "events": 0.1}


@dataclass(frozen=True, eq=False)
class ByteTable:
    """A table in a byte a value. Zero stays zero, so a plant that is off stays off."""

    lowest: Array
    step: Array
    steps: Array  # of the columns that vary

    @classmethod
    def of(cls, table: Array) -> "ByteTable":
        lowest, step = table.min(axis=0), np.ptp(table, axis=0) / 254
        varies = step > 0
        lowest[varies] = np.floor(lowest[varies] / step[varies]) * step[varies]
        return cls(lowest, step, np.rint((table - lowest)[:, varies] / step[varies]).clip(0, 255).astype(np.uint8))

    def values(self) -> Array:
        table, varies = np.tile(self.lowest, (len(self.steps), 1)), self.step > 0
        table[:, varies] += self.steps * self.step[varies]
        return table


@dataclass(frozen=True, eq=False)
class Mending:
    """What past states changed in each scenario's flow, in a `LocalFrame` with the currents at `positions`."""

    positions: Array
    changes: ByteTable


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Equipment is not kept. Each scenario draws the same again, in every topology."""

    simulation: Simulation  # in the case's own topology
    scenarios: dict[str, ByteTable]  # by split: loads' MW, their Mvar, then generation
    mending: dict[str, Mending]  # by split; empty without past states

    @classmethod
    def of(cls, spec: DatasetSpec, executor: Executor | None, cache: SolvedCache) -> "Ensemble":
        """`spec` is of the case's own topology, and has the counts."""
        source, scenarios = Splits(spec, executor, cache), {}
        counts = _MOST_KEPT | {"train": max(_MOST_KEPT["train"], _KEPT_A_PHASOR * len(spec.positions))}
        for split in SPLITS:
            solvable = source.solvable(split)[: counts[split]]
            scenarios[split] = ByteTable.of(np.hstack(list(vars(solvable).values())))
        return cls(spec.simulation, scenarios, {})

    @property
    def grid(self) -> Grid:
        return self.simulation.grid

    def injections(self, split: str) -> Injections:
        return Injections(*np.hsplit(self.scenarios[split].values(), 3))

    def dataset(self, topology: Topology, executor: Executor | None = None) -> Dataset:
        """Raises CheckError if too few of the flows solve in this topology."""
        simulation = replace(self.simulation, topology=topology)
        placement = place_pmus(self.grid, simulation.pmus, topology)[0]
        # Failing is slow, so a few are tried before the rest.
        tried = self._solve(simulation, "test", self.injections("test")[:_TRIED_FIRST], executor)
        _check_solved(tried, "test", topology, _FEWEST_SOLVED["test"] / 2)
        splits, failed = dict[str, Any](), {}
        for split in SPLITS:
            flows = self.flows(simulation, split, executor)
            _check_solved(flows, split, topology, _FEWEST_SOLVED[split])
            splits[split] = replace(measure(simulation, split, flows), scenarios=np.flatnonzero(flows.solved))
            failed[split] = int(np.sum(~flows.solved))
        spread = instrument_errors(simulation, len(placement.pmus), len(placement.phasors))
        return Dataset("", placement, simulation.noise, failed, **splits, error_spread=spread)

    def flows(self, simulation: Simulation, split: str, executor: Executor | None = None) -> Flows:
        """`simulation` is this one's, in some topology, and may be `seen_everywhere` for all splits but `train`."""
        flows = self._solve(simulation, split, self.injections(split), executor)
        if not (mending := self.mending.get(split)):
            return flows
        grid = apply_topology(self.grid, simulation.topology)
        positions = np.array(simulation.positions)
        frame = LocalFrame(grid, positions)
        # The changes are by the case's nodes. A busbar's new section takes those of the busbar.
        count = self.grid.node_count
        ends = positions[positions >= grid.node_count] - grid.node_count
        currents = 2 * (count + np.searchsorted(mending.positions, count + ends))
        columns = np.r_[origins(grid), count + origins(grid), np.c_[currents, currents + 1].ravel()]
        return frame.flows(frame.vectors(flows) + mending.changes.values()[:, columns])

    def _solve(self, simulation: Simulation, split: str, scenarios: Injections, executor: Executor | None) -> Flows:
        is_exact = split == "test" or (split != "events" and self.grid.node_count <= EXACT_UP_TO_NODES)
        setting = replace(Setting.of(simulation, f"kept {split}"), settle_every=1 if is_exact else _SETTLE_EVERY)
        parts = np.array_split(order_of_load(scenarios), 2 * math.ceil(len(scenarios) / 2 / _FLOWS_IN_A_SHARD))
        key = simulation.topology, split
        last = self._last_solved.get(key)
        solved = [None if last is None else last[rows] for rows in parts]
        shards = [
            _DrawnForTheCase(setting, i, scenarios[rows], solved=solved[i], case=self.grid)
            for i, rows in enumerate(parts)
        ]
        flows = solve_shards(shards, parts, executor)
        if split in _SOLVED_TWICE and self.grid.node_count <= EXACT_UP_TO_NODES:
            self._last_solved[key] = flows.voltages.copy()
            for oldest in list(self._last_solved)[:-_MOST_REMEMBERED]:
                self._last_solved.pop(oldest, None)
        return flows

    @cached_property
    def _last_solved(self) -> dict[tuple[Topology, str], Array]:
        """The voltages of the latest splits that were solved, by topology and split."""
        return {}

    def mended(self, mend: Mend, executor: Executor | None) -> "Ensemble":
        """`mend` must be for flows that are `seen_everywhere`."""
        everywhere = self.simulation.seen_everywhere
        nodes, branches = self.grid.node_count, len(self.grid.branches.ratio)
        frame = LocalFrame(self.grid, np.array(everywhere.positions))
        at_pmus = sorted(side * branches + index for index, side in currents_at(self.grid, everywhere.pmus).values())
        mending = {}
        for split in SPLITS:
            drawn = self.flows(everywhere, split, executor)
            mended = mend(split, self.injections(split), drawn)
            changes = np.nan_to_num(frame.vectors(mended) - frame.vectors(drawn))
            changes[:, nodes : 2 * nodes] = wrap(changes[:, nodes : 2 * nodes])
            # Every branch's current is needed only where the errors of flows are measured.
            ends = np.array(at_pmus, dtype=int) if split == "train" else np.arange(2 * branches)
            columns = np.r_[: 2 * nodes, 2 * nodes + np.c_[2 * ends, 2 * ends + 1].ravel()]
            mending[split] = Mending(nodes + ends, ByteTable.of(changes[:, columns].astype(np.float32)))
        return replace(self, mending=mending)


@dataclass(frozen=True, kw_only=True)
class _DrawnForTheCase(Shard):
    case: Grid

    def equipment(self) -> Equipment:
        setting = self.setting
        random = random_stream(setting.seed, f"{setting.split} closed taps {self.number}")
        drawn = setting.draw_equipment(self.case, self.injections, self.number)
        return carried_over(drawn, setting.grid, setting.uncertainty, random)


def _check_solved(flows: Flows, split: str, topology: Topology, fewest: float) -> None:
    if (share := flows.solved.mean()) < fewest:
        where = f"with {topology.description}" if topology != BASE else "in the case's own topology"
        kind = "events" if split == "events" else "scenarios"
        raise CheckError(f"Only {share:.0%} of the model's {kind} have a power flow {where}.")
