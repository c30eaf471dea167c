"""The prior: an archive moves the scenarios, and everything is then fitted to those.

Frames show how the phasors vary, and each scenario's states follow its phasors. Pairs show the errors of the estimate,
and the update gives each scenario one like them. Whatever the archive leaves open stays in the scenarios' scatter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array, random_stream, rectangular, wrap
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.dataset.data import Split
from dense_ml.field.ordinary import Ordinary
from dense_ml.field.snapshot_update import SnapshotUpdate
from dense_ml.field.update import either_way, main_patterns
from dense_ml.models.problem import Problem

_FRAMES_TO_FIT = 6000
_RARE = 0.1  # so many of an archive's frames may be peaks and events


@dataclass(frozen=True, eq=False)
class Prior:
    problem: Problem  # read by the calibrated instruments
    predict: Callable[[Array], Array]  # states from features, by a model of that problem
    unsure: Array  # (any, states): patterns of error that frames cannot settle
    shift: Array | float = 0.0  # complex: what every scenario's phasors gain
    directions: Array | None = None  # complex (any, phasors), in which they vary further
    snapshots: SnapshotUpdate | None = None

    def unsure_of(self, patterns: Array) -> "Prior":
        return replace(self, unsure=np.vstack([self.unsure, patterns]))

    def with_frames(self, ordinary: Ordinary, test: ConditionalTest, unfamiliar: float) -> "Prior":
        """The share that is `unfamiliar` will now seem ordinary, but its states are as little known as an event's."""
        # A short archive's mean is partly that of its hours. So as far as operation could explain it, it only widens
        # the scenarios. Room for a larger lasting miss would let bad values of its size pass.
        mean, events = rectangular(ordinary.shift), self.problem.dataset.events
        operating = min(1, np.sqrt(len(mean) / max(mean @ test.ordinary.precision @ mean, 1e-9)))
        features, states = self.problem.reference.pair(events.measured, events.states)
        in_events = np.sqrt(max(unfamiliar - _RARE, 0) / (1 - _RARE)) * main_patterns(
            states - test.wide.predict(features)
        )
        return replace(
            self.unsure_of(in_events),
            shift=(1 - operating) * ordinary.shift,
            directions=np.vstack([ordinary.excess, operating * ordinary.shift]),
        )

    def moved(self, name: str, split: Split) -> Split:
        """Only its true phasors are moved."""
        random, further = random_stream(0, f"{name} prior"), np.zeros_like(split.true) + self.shift
        if self.directions is not None:
            further += either_way(self.directions, len(split), random)
        added = either_way(self.unsure, len(split), random)
        if self.snapshots and name == "events":
            # An event's error is mostly its own, and no archive has seen its like.
            added += self.snapshots.lasting
        elif self.snapshots:
            features, errors = self._errors(split)
            added += self.snapshots.moves(features + rectangular(further), errors + added, random)
        states = split.states + rectangular(further) @ self.problem.linear.gain + added
        true = split.true + further * np.exp(1j * self.problem.reference.of(split.true))[:, None]
        return replace(split, true=true, states=states.astype(split.states.dtype))

    @cached_property
    def errors(self) -> Array:
        """The model's on training scenarios, as they are before any snapshot is learned from."""
        errors = self._errors(self.problem.dataset.train[:_FRAMES_TO_FIT])[1]
        return errors + either_way(self.unsure, len(errors), random_stream(0, "assumed errors"))

    def _errors(self, split: Split) -> tuple[Array, Array]:
        """Features, and the states less their prediction."""
        features, states = self.problem.reference.pair(split.true, split.states)
        return features, wrap(states - self.predict(features))
