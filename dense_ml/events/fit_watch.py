"""Watching for frames that persistently fit the model of another topology far better. It needs no anchor."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, from_polar
from dense_ml.estimation.estimates import EXTREME, Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.revised import serves_alike
from dense_ml.events.current_watch import carries_current
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames

WINDOW_FRAMES = 30
# The first is shorter, since a wrong topology is likeliest at the start of a file, and just after switching.
_FIRST_WINDOW_FRAMES = 10
# In -2 log likelihood, for the median frame. Successive frames are near copies, so their evidence is not added up.
# One ordinary frame favours any of 200 wrong topologies this much less than once in a hundred times.
_DECISIVE = 20.0
_ALIKE = 6.0
_LONGEST_PAUSE_WINDOWS = 64


@dataclass(frozen=True)
class Suspicion:
    """`topologies` are the likeliest first. Several are named where the PMUs cannot tell them apart."""

    topologies: tuple[Topology, ...]
    is_from_currents: bool = False  # and not from a comparison of models

    def __str__(self) -> str:
        first, *others = self.topologies
        if self.is_from_currents:
            return f"both ends of a branch read no current, which suggests the topology {first.name}"
        alike = f" ({', '.join(other.name for other in others[:3])} would look much the same)" if others else ""
        return f"the frames fit {first.name}{alike} far better than the topology in force"


def diagnose(frames: Frames, in_force: PmuEstimator, others: Iterable[PmuEstimator]) -> Suspicion | None:
    """Return the other topologies that explain these frames, if any does so decisively."""
    own_costs: dict[frozenset[str], Array] = {}
    advantages = {}
    for other in others:
        if not serves_alike(other, in_force):
            continue
        opened = set(other.placement.opened_phasors) & set(in_force.placement.phasors)
        if carries_current(frames, sorted(opened)).mean() > 0.5:
            continue
        # Likelihoods compare only over the same channels.
        unshared = frozenset(in_force.placement.phasors) ^ frozenset(other.placement.phasors)
        if unshared not in own_costs:
            own_costs[unshared] = _costs(frames, in_force, unshared, allow_events=True)
        costs = _costs(frames, other, unshared, allow_events=False)
        advantages[other.placement.switching] = float(np.median(own_costs[unshared] - costs))
    best = max(advantages.values(), default=0)
    if best < _DECISIVE:
        return None
    alike = [topology for topology, advantage in advantages.items() if advantage >= best - _ALIKE]
    return Suspicion(tuple(sorted(alike, key=lambda topology: -advantages[topology])))


def _costs(frames: Frames, model: PmuEstimator, without: frozenset[str], *, allow_events: bool) -> Array:
    """Return each frame's -2 log likelihood under the model, leaving out these phasors."""
    phasors = from_polar(model.readings(frames.select(model.placement.channels)))
    phasors[:, np.isin(model.placement.phasors, list(without))] = np.nan
    return model.test.screen(phasors, allow_events=allow_events).cost


@dataclass(frozen=True)
class _Symptoms:
    """What persists in a window. Bad values that come and go leave no trace here."""

    flagged: frozenset[int] = frozenset()
    extreme: bool = False
    misfit: float = 0.0

    @classmethod
    def of(cls, flagged: list[Array], statuses: list[str], misfits: list[float]) -> "_Symptoms":
        mostly_flagged = np.flatnonzero(np.concatenate(flagged).sum(axis=0) > 0.8 * len(statuses))
        is_extreme = statuses.count(EXTREME) > len(statuses) / 2
        return cls(frozenset(mostly_flagged.tolist()), is_extreme, max(statistics.median(misfits), 0))

    def resembles(self, other: "_Symptoms") -> bool:
        is_close = abs(self.misfit - other.misfit) < max(_DECISIVE, other.misfit) / 2
        return is_close and (self.flagged, self.extreme) == (other.flagged, other.extreme)


@dataclass(frozen=True, eq=False)
class Window:
    frames: Frames
    fits_well: bool  # if not, it is worth a diagnosis


class FitWatch:
    """Follows the frames of one believed topology, window by window.

    A diagnosis runs every neighbouring topology's model. So one is asked for only where frames fit badly, and ever more
    rarely while the symptoms stay the same.
    """

    def __init__(self) -> None:
        self._frames: list[Frames] = []
        self._flagged: list[Array] = []
        self._statuses: list[str] = []
        self._misfits: list[float] = []
        self._room = _FIRST_WINDOW_FRAMES
        self._symptoms = _Symptoms()
        self._windows_alike = 0

    def observe(
        self, frames: Frames, estimates: Estimates, count: int, *, is_suspect: bool
    ) -> tuple[int, Window] | None:
        """Look at up to `count` frames. If a window is worth acting on, return how many frames that took, and it.

        Args:
            is_suspect: Whether the topology is in doubt. A window that fits well is then worth acting on too.
        """
        start = 0
        while start < count:
            stop = min(start + self._room, count)
            self._frames.append(frames if stop - start == len(frames) else frames[start:stop])
            self._flagged.append(estimates.flagged[start:stop])
            self._statuses += estimates.status[start:stop].tolist()
            self._misfits += estimates.misfit[start:stop].tolist()
            self._room -= stop - start
            start = stop
            if not self._room and (window := self._close_window(is_suspect)):
                return start, window
        return None

    def _close_window(self, is_suspect: bool) -> Window | None:
        symptoms = _Symptoms.of(self._flagged, self._statuses, self._misfits)
        frames = self._frames
        self._frames = []
        self._flagged = []
        self._statuses = []
        self._misfits = []
        self._room = WINDOW_FRAMES
        if symptoms.resembles(_Symptoms()):
            has_recovered = is_suspect or self._windows_alike > 0
            self._symptoms = _Symptoms()
            self._windows_alike = 0
            return Window(Frames.joined(frames), fits_well=True) if has_recovered else None
        self._windows_alike = self._windows_alike + 1 if symptoms.resembles(self._symptoms) else 1
        if self._windows_alike.bit_count() > 1 and self._windows_alike % _LONGEST_PAUSE_WINDOWS:
            return None
        self._symptoms = symptoms
        return Window(Frames.joined(frames), fits_well=False)
