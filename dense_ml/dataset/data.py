"""A dataset in memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dense_ml.arrays import Array
from dense_ml.pmu.noise import add_noise
from dense_ml.pmu.placement import Placement
from dense_ml.settings import NoiseSettings

SPLITS = ("train", "validation", "test", "events")


@dataclass(frozen=True, eq=False)
class Split:
    """Solved scenarios in per unit and radians, with angles from the grid's slack."""

    measured: Array  # complex (frames, phasors), with noise
    true: Array  # the same without noise
    states: Array  # (frames, 2 * buses): every magnitude, then every angle
    scenarios: Array | None = None  # which of an ensemble's each row is, if it comes from one

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: Any) -> "Split":
        scenarios = None if self.scenarios is None else self.scenarios[rows]
        return Split(self.measured[rows], self.true[rows], self.states[rows], scenarios)


@dataclass(frozen=True, eq=False)
class Dataset:
    digest: str
    placement: Placement
    noise: NoiseSettings
    failed_flows: dict[str, int]
    train: Split
    validation: Split
    test: Split
    events: Split  # large steps at random buses, from the training weeks
    # Standard deviations (phasors, 2) of what each instrument adds to `noise`; None if they add nothing.
    error_spread: Array | None = None
    warning: str = ""  # what the user must know of the flows that failed

    def read(self, true: Array, random: np.random.Generator) -> Array:
        """True phasors as instruments like this dataset's would report them, each frame with others."""
        return add_noise(true, self.noise, random, self.error_spread)

    @property
    def splits(self) -> dict[str, Split]:
        return {name: getattr(self, name) for name in SPLITS}

    def voltage_range_pu(self) -> tuple[float, float]:
        """The lowest and highest magnitude in ordinary operation."""
        magnitudes = np.hsplit(self.train.states, 2)[0]
        return float(magnitudes.min()), float(magnitudes.max())
