"""The prior: an archive moves the scenarios, and everything is then fitted to those.

Frames show how the phasors vary, and each scenario's states follow its phasors. Pairs show the errors of the estimate,
and the update gives each scenario one like them. Whatever the archive leaves open stays in the scenarios' scatter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from dense_ml.arrays import Array, random_stream, rectangular, wrap
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.dataset.data import Split
from dense_ml.field.operating_range import Ordinary
from dense_ml.field.snapshot_update import SnapshotUpdate
from dense_ml.field.update import either_way, main_patterns
from dense_ml.models.problem import Problem

_FRAMES_TO_FIT = 6000
_LEAST_SIGNAL = 0.1  # of the noise's variance; the trend is stretched no more where the phasors vary less
_RARE = 0.1  # so many of an archive's frames may be peaks and events


@dataclass(frozen=True, eq=False)
class Prior:
    problem: Problem  # read by the calibrated instruments
    predict: Callable[[Array], Array]  # states from features, by a model of that problem
    unsure: Array  # (any, states): patterns of error that frames cannot settle
    lone_voltages: tuple[int, ...] = ()  # among the PMUs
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
        added = (
            self._for_the_fit(split, further) if name == "train" else self._for_the_bands(name, split, further, random)
        )
        states = split.states + self._following(split, further) + added
        true = split.true + further * np.exp(1j * self.problem.reference.of(split.true))[:, None]
        return replace(split, true=true, states=states.astype(split.states.dtype))

    def _following(self, split: Split, further: Array) -> Array:
        """The states' change with the phasors. A voltage that nothing can check is believed over the case."""
        features, placement = self.problem.reference.features(split.true)[0], self.problem.dataset.placement
        change = self.predict(features + rectangular(further)) - self.predict(features)
        for pmu in self.lone_voltages:
            voltage = features.view(np.complex128)[:, pmu]
            change[:, placement.buses.index(placement.pmus[pmu])] = np.abs(voltage + further[:, pmu]) - np.abs(voltage)
        return change

    def _for_the_fit(self, split: Split, further: Array) -> Array | float:
        """What nothing predicts would only be noise in a fit, so these get the trend alone.

        The fit allows for the instruments' noise, and shrinks its slopes for that. The trend was learned from frames
        that have it already, so it is stretched by as much.
        """
        if not self.snapshots:
            return 0.0
        features = self.problem.reference.features(split.true)[0] + rectangular(further)
        centred, noise = features - features.mean(axis=0), np.repeat(self.problem.linear.noise_variance, 2)
        covariance = centred.T @ centred / len(centred) + np.diag(_LEAST_SIGNAL * noise)
        return self.snapshots.trend_at(features + centred @ linalg.solve(covariance, np.diag(noise), assume_a="pos"))

    def _for_the_bands(self, name: str, split: Split, further: Array, random: np.random.Generator) -> Array:
        added, snapshots = either_way(self.unsure, len(split), random), self.snapshots
        if snapshots is None:
            return added
        if name == "events":
            # An event's error is mostly its own, and no archive has seen its like.
            return added + snapshots.lasting
        features, errors = self._errors(split)
        return (
            added + snapshots.trend_at(features + rectangular(further)) + snapshots.rescattered(errors + added, random)
        )

    @cached_property
    def errors(self) -> Array:
        """The model's on training scenarios, as they are before any snapshot is learned from."""
        errors = self._errors(self.problem.dataset.train[:_FRAMES_TO_FIT])[1]
        return errors + either_way(self.unsure, len(errors), random_stream(0, "assumed errors"))

    def _errors(self, split: Split) -> tuple[Array, Array]:
        """Features, and the states less their prediction."""
        features, states = self.problem.reference.pair(split.true, split.states)
        return features, wrap(states - self.predict(features))
