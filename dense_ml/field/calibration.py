"""What an archive taught a model: its instruments' errors, and how its scenarios moved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dense_ml.arrays import Array, rectangular
from dense_ml.dataset.data import Dataset, Split
from dense_ml.models.problem import Problem, with_instruments
from dense_ml.pmu.placement import Placement, bus_of


@dataclass(frozen=True)
class Fault:
    phasors: tuple[str, ...]
    finding: str
    action: str  # the correction, or what is done for want of one
    check: str
    corrected: bool

    def __str__(self) -> str:
        return f"{', '.join(self.phasors)}: {self.finding}. {self.action}. Check {self.check}."


@dataclass(frozen=True, eq=False)
class Moves:
    """What each of an ensemble's scenarios gains, in a form that holds in any topology.

    A table's columns are the states, and then the rectangular phasors, each from its own bus's angle.
    """

    buses: tuple[int, ...]
    phasors: tuple[str, ...]
    tables: dict[str, Array]  # by split

    @classmethod
    def between(cls, before: Dataset, after: Mapping[str, Split]) -> "Moves":
        """Both are of an ensemble. A scenario that has no power flow in their topology gets the mean."""
        placement, tables = before.placement, {}
        for name, split in before.splits.items():
            local = (after[name].true - split.true) / _own_turns(placement, split.states)
            changes = np.hstack([after[name].states - split.states, rectangular(local)])
            tables[name] = np.tile(changes.mean(axis=0).astype(np.float16), (len(split) + before.failed_flows[name], 1))
            tables[name][split.scenarios] = changes
        return cls(placement.buses, placement.phasors, tables)

    def applied(self, name: str, split: Split, placement: Placement) -> Split:
        """Only its true phasors are moved. A bus or a phasor that was not there to be moved stays."""
        assert split.scenarios is not None
        table, states = self.tables[name], placement.states_among(self.buses)
        of_states, local = np.hsplit(table[split.scenarios % len(table)].astype(np.float64), [2 * len(self.buses)])
        phasors = _among(placement.phasors, self.phasors)
        changes = (local[:, 0::2] + 1j * local[:, 1::2])[:, phasors] * (phasors >= 0)
        true = split.true + changes * _own_turns(placement, split.states)
        return replace(split, true=true, states=split.states + of_states[:, states] * (states >= 0))


@dataclass(frozen=True, eq=False)
class Calibration:
    """Arrays run over `phasors`."""

    source: str  # the archive's name
    phasors: tuple[str, ...]
    faults: tuple[Fault, ...]
    gains: Array  # complex: a reading times its gain is the best guess at the truth
    noise: Array  # (phasors, 2): the standard deviation of random noise in magnitude and angle
    spread: Array  # the same, with what is left of the fixed errors while flows are like the archive's
    spread_elsewhere: Array  # and when they are not
    moves: Moves | None = None  # of the model's own ensemble
    cautions: tuple[str, ...] = ()  # what the archive could not tell, each with its cure

    def uncorrected(self, polar: Array) -> Array:
        return polar_times(polar, 1 / self.gains)

    def moved(self, name: str, split: Split, placement: Placement) -> Split:
        return self.moves.applied(name, split, placement) if self.moves else split

    def taught(self, dataset: Dataset) -> Problem:
        """The ensemble's dataset, moved, and read by these instruments once they are corrected."""
        splits: dict[str, Any] = {
            name: self.moved(name, split, dataset.placement) for name, split in dataset.splits.items()
        }
        return with_instruments(Problem(replace(dataset, **splits)), self.spread)

    def carried_to(self, phasors: tuple[str, ...]) -> "Calibration":
        """For another topology, which has these phasors."""
        index = _among(phasors, self.phasors)
        noise, spread = (np.vstack([part, part.max(axis=0)])[index] for part in (self.noise, self.spread_elsewhere))
        gains = np.r_[self.gains, 1][index]
        return replace(self, phasors=phasors, gains=gains, noise=noise, spread=spread, spread_elsewhere=spread)


def _among(names: tuple[str, ...], others: tuple[str, ...]) -> Array:
    """Where each is among the others; -1 if it is not."""
    position = {name: index for index, name in enumerate(others)}
    return np.array([position.get(name, -1) for name in names])


def _own_turns(placement: Placement, states: Array) -> Array:
    angles = np.hsplit(states, 2)[1]
    return np.exp(1j * angles[:, [placement.buses.index(bus_of(name)) for name in placement.phasors]])


def polar_times(polar: Array, gains: Array) -> Array:
    """Return the frames (frames, channels) with each phasor multiplied by its complex gain."""
    result = polar.copy()
    result[:, 0::2] *= np.abs(gains)
    result[:, 1::2] += np.angle(gains)
    return result
