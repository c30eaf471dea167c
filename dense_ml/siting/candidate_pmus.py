"""Scenarios as every possible PMU would see them, in the reference of the present ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, random_stream, rectangular
from dense_ml.dataset.data import Split
from dense_ml.dataset.generation import instrument_errors, solve_everywhere
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.dataset.warm_start import SolvedCache
from dense_ml.executor import Executor
from dense_ml.field.past_states import mending
from dense_ml.grid.topology import apply_topology
from dense_ml.models.linear import noise_blocks
from dense_ml.models.reference import AngleReference
from dense_ml.pmu.noise import add_noise, noise_moments
from dense_ml.pmu.placement import bus_of, phasor_positions


@dataclass(frozen=True, eq=False)
class CandidatePmus:
    """A table's columns are the states, and then the rectangular phasors, PMU by PMU, the present ones first."""

    train: Array  # without noise
    validation: Array  # held-out time, with noise, as is the test
    test: Array
    noise: Array  # (phasors, 3): each one's xx, xy and yy
    state_count: int
    present: list[int]
    columns: dict[int, slice]  # by bus

    @classmethod
    def of(
        cls, spec: DatasetSpec, candidates: Sequence[int], executor: Executor, cache: SolvedCache
    ) -> "CandidatePmus":
        grid = apply_topology(spec.grid, spec.topology)
        present, others = ([bus for bus in each if bus not in grid.dead_buses] for each in (spec.pmus, candidates))
        names, _, positions = phasor_positions(spec.grid, present + others, spec.topology)
        place_of = {bus: place for place, bus in enumerate(present + others)}
        owners = np.array([place_of[bus_of(name)] for name in names])
        order, spread = np.argsort(owners, kind="stable"), instrument_errors(spec, len(place_of), len(names))
        bias, variances = noise_moments(spec.noise, spread)
        tables, reference = [], None
        mend = mending(spec.seen_everywhere, executor)
        for split, flows in solve_everywhere(spec, ("train", "validation", "test"), executor, cache, mend).items():
            if split in ("validation", "test"):
                phasors = add_noise(
                    flows.phasors[:, positions], spec.noise, random_stream(spec.seed, f"{split} siting"), spread
                )
            else:
                phasors = flows.phasors[:, positions] * (1 + bias[0]) * np.exp(1j * bias[1])
            at_buses = flows.voltages[:, grid.live_bus_nodes]
            states = np.hstack([np.abs(at_buses), np.angle(at_buses)])
            reference = reference or AngleReference.fit(Split(phasors, phasors, states), len(present))
            features, states = reference.pair(phasors, states)
            if split == "train":
                noise = noise_blocks(features.view(complex), *variances)[order]
            tables.append(np.hstack([states, rectangular(features.view(complex)[:, order])]))
        edges = (states.shape[1] + 2 * np.r_[0, np.cumsum(np.bincount(owners))]).tolist()
        columns = {bus: slice(edges[place], edges[place + 1]) for bus, place in place_of.items()}
        return cls(tables[0], tables[1], tables[2], noise, states.shape[1], present, columns)

    def noise_root(self, columns: slice) -> Array:
        """A lower triangular L, for which L L' is the covariance of these columns' noise."""
        xx, xy, yy = self.noise[(columns.start - self.state_count) // 2 : (columns.stop - self.state_count) // 2].T
        root, real = np.zeros((2 * len(xx),) * 2), np.arange(0, 2 * len(xx), 2)
        root[real, real], root[real + 1, real] = np.sqrt(xx), xy / np.sqrt(xx)
        root[real + 1, real + 1] = np.sqrt(yy - xy**2 / xx)
        return root
