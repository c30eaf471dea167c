"""Taking the common angle out of a frame.

PMU angles follow GPS time, so all of them turn whenever the frequency is off nominal. Models see and predict angles
from the frame's own reference: the mean of how far each PMU's voltage angle is from its usual one.
"""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, by_blocks, rectangular, wrap
from dense_ml.dataset.data import Split

_FRAMES_TO_CENTRE_ON = 1000


@dataclass(frozen=True, eq=False)
class AngleReference:
    usual_pmu_rad: Array  # (PMUs,)
    usual_bus_rad: Array  # (buses,): where each bus's angle is centred, so that none wraps around
    spread_rad: Array  # (PMUs,): how far each voltage angle usually is from the reference

    @classmethod
    def fit(cls, train: Split, pmu_count: int) -> "AngleReference":
        voltages, bus_angles = train.measured[:, :pmu_count], np.hsplit(train.states[:_FRAMES_TO_CENTRE_ON], 2)[1]
        usual = np.angle(voltages.mean(axis=0))
        common = _common_angle(voltages, usual)[:, None]
        spread = wrap(np.angle(voltages) - usual - common).std(axis=0)
        return cls(usual, np.angle(np.exp(1j * (bus_angles - common[: len(bus_angles)])).mean(axis=0)), spread)

    def of(self, phasors: Array) -> Array:
        """The reference angle (frames,) of complex frames whose voltages are all good."""
        return _common_angle(phasors[:, : len(self.usual_pmu_rad)], self.usual_pmu_rad)

    def features(self, phasors: Array) -> tuple[Array, Array]:
        """Rectangular phasors (frames, 2 * phasors) turned back by their reference, and that reference."""
        common = self.of(phasors)
        return rectangular(phasors * np.exp(-1j * common)[:, None]), common

    def pair(self, phasors: Array, states: Array) -> tuple[Array, Array]:
        """A model's inputs and its targets, both in the frames' own reference."""
        features, common = self.features(phasors)

        def turned(rows: slice) -> Array:
            magnitudes, angles = np.hsplit(states[rows], 2)
            return np.hstack([magnitudes, self.usual_bus_rad + wrap(angles - common[rows, None] - self.usual_bus_rad)])

        return features, by_blocks(turned, states, states.dtype)


def _common_angle(voltages: Array, usual_rad: Array) -> Array:
    turned = voltages * np.exp(-1j * usual_rad)
    rough = np.angle(turned.sum(axis=1))
    return rough + wrap(np.angle(turned) - rough[:, None]).mean(axis=1)
