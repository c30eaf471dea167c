"""Noticing an outage that nobody reported: frames that persistently fit another topology far better."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, from_polar
from dense_ml.estimation.estimates import EXTREME, Estimates
from dense_ml.estimation.estimator import Estimator
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import branch_of

WINDOW_FRAMES = 30
_FEWEST_FRAMES = 10
# In -2 log likelihood, for the median frame. Successive frames are near copies, so their evidence is not added up.
# One ordinary frame favours any of 200 wrong topologies this much less than once in a hundred times.
_DECISIVE = 20.0
_ALIKE = 6.0
_LONGEST_PAUSE_WINDOWS = 64
_IDLE_PU = 0.01


@dataclass(frozen=True)
class Suspicion:
    """`topologies` are the likeliest first; several are named where the PMUs cannot tell them apart."""

    topologies: tuple[Topology, ...]
    registered: bool  # False where the only evidence is that a branch's currents read zero at both ends

    def __str__(self) -> str:
        first, *others = self.topologies
        if not self.registered:
            return f"both ends of a branch read no current, which suggests the topology {first.name}"
        alike = f" ({', '.join(other.name for other in others[:3])} would look much the same)" if others else ""
        return f"the frames fit {first.name}{alike} far better than the topology in force"


def diagnose(frames: Frames, in_force: Estimator, others: Iterable[Estimator]) -> Suspicion | None:
    """Which other topology explains these frames, if any does so decisively."""
    own_costs: dict[frozenset[str], Array] = {}
    advantages = {}
    for other in others:
        # A branch that is open in both may still read its charging current, or anything at all.
        if _carries_current(frames, set(other.placement.opened_phasors) & set(in_force.placement.phasors)):
            continue
        # Likelihoods compare only over the same channels.
        unshared = frozenset(in_force.placement.phasors) ^ frozenset(other.placement.phasors)
        if unshared not in own_costs:
            own_costs[unshared] = _costs(frames, in_force, unshared, allow_events=True)
        costs = _costs(frames, other, unshared, allow_events=False)
        advantages[other.placement.switching] = float(np.median(own_costs[unshared] - costs))
    best = max(advantages.values(), default=0)
    if best >= _DECISIVE:
        alike = [topology for topology, advantage in advantages.items() if advantage >= best - _ALIKE]
        return Suspicion(tuple(sorted(alike, key=lambda topology: -advantages[topology])), registered=True)
    if idle := _idle_branches(frames, in_force):
        return Suspicion((in_force.placement.switching.opening(idle),), registered=False)
    return None


def _costs(frames: Frames, estimator: Estimator, without: frozenset[str], *, allow_events: bool) -> Array:
    phasors = from_polar(estimator.readings(frames.select(estimator.placement.channels)))
    phasors[:, np.isin(estimator.placement.phasors, list(without))] = np.nan
    return estimator.test.screen(phasors, allow_events=allow_events).cost


def _magnitudes(frames: Frames, phasors: Iterable[str]) -> Array:
    return frames.select([f"{name}_mag" for name in phasors])


def _carries_current(frames: Frames, phasors: Iterable[str]) -> bool:
    return bool((np.mean(_magnitudes(frames, phasors) > 5 * _IDLE_PU, axis=0) > 0.5).any())


def _idle_branches(frames: Frames, estimator: Estimator) -> list[str]:
    """Branches that usually carry current, and read none at two PMUs. One dead channel alone proves nothing."""
    phasors = estimator.placement.phasors
    usually_live = estimator.test.ordinary.typical_size() > 10 * _IDLE_PU
    usually_live[list(estimator.test.at_times_idle)] = False
    idle = usually_live & (np.mean(np.abs(_magnitudes(frames, phasors)) < _IDLE_PU, axis=0) > 0.9)
    dead_pmus = {name[2:] for name in np.array(phasors)[idle] if name.startswith("V")}
    ends = [str(branch_of(n)) for n in np.array(phasors)[idle] if n[0] == "I" and n.split("_")[1] not in dead_pmus]
    return [branch for branch in dict.fromkeys(ends) if ends.count(branch) == 2]


@dataclass(frozen=True)
class _Symptoms:
    """What persists in a window. Bad values that come and go leave no trace here."""

    flagged: frozenset[int] = frozenset()
    extreme: bool = False
    misfit: float = 0.0

    @classmethod
    def of(cls, estimates: Estimates, rows: slice) -> "_Symptoms":
        flagged = np.flatnonzero(estimates.flagged[rows].mean(axis=0) > 0.8)
        extreme = np.mean(estimates.status[rows] == EXTREME) > 0.5
        return cls(frozenset(flagged.tolist()), bool(extreme), max(float(np.median(estimates.misfit[rows])), 0))

    def resembles(self, other: "_Symptoms") -> bool:
        close = abs(self.misfit - other.misfit) < max(_DECISIVE, other.misfit) / 2
        return close and (self.flagged, self.extreme) == (other.flagged, other.extreme)


class OutageWatch:
    """Follows one topology's frames, window by window.

    Comparing topologies means running every registered model. So it does that only where frames fit badly, and ever
    more rarely while the symptoms stay the same.
    """

    def __init__(self, in_force: Estimator, load_others: Callable[[], Iterable[Estimator]]) -> None:
        self._in_force, self._load_others = in_force, load_others
        self._symptoms, self._windows_alike = _Symptoms(), 0
        self.suspicion: Suspicion | None = None

    def observe(self, frames: Frames, estimates: Estimates) -> list[tuple[slice, Suspicion]]:
        """The windows of these frames that are under suspicion."""
        found = []
        edges = np.linspace(0, len(frames), max(len(frames) // WINDOW_FRAMES, 1) + 1).astype(int)
        for rows in map(slice, edges[:-1], edges[1:]):
            if rows.stop - rows.start >= _FEWEST_FRAMES:
                self._judge(frames[rows], _Symptoms.of(estimates, rows))
            if self.suspicion:
                found.append((rows, self.suspicion))
        return found

    def _judge(self, frames: Frames, symptoms: _Symptoms) -> None:
        if symptoms.resembles(_Symptoms()):
            self._symptoms, self.suspicion = _Symptoms(), None
            return
        self._windows_alike = self._windows_alike + 1 if symptoms.resembles(self._symptoms) else 1
        if self._windows_alike.bit_count() == 1 or self._windows_alike % _LONGEST_PAUSE_WINDOWS == 0:
            self.suspicion = diagnose(frames[::2], self._in_force, self._load_others())
            self._symptoms = symptoms
