"""The values that a channel map reads, in a file or a stream, and how they become a model's channels."""

import logging
from collections.abc import Sequence

import numpy as np

from dense_ml.arrays import Array, from_polar, to_polar
from dense_ml.errors import listing
from dense_ml.pmu.channel_map import PHASES, ChannelMap, Source, to_internal_units
from dense_ml.pmu.placement import Placement

log = logging.getLogger(__name__)

# Phase B lags A by a third of a turn, and C leads it.
_TO_PHASE_A = np.exp(2j * np.pi / 3 * np.arange(3))
# A phase below this share of the largest is dead, as behind a blown fuse: for a voltage, and for a current.
_DEAD_SHARE = {"V": 0.5, "I": 0.02}
_REVERSED_RATIO = 5


class Inputs:
    """One input for each channel, or one for each of its phases. Lists and arrays here run over inputs."""

    def __init__(self, channels: Sequence[str], placement: Placement, channel_map: ChannelMap) -> None:
        self._count, self._told = len(channels), set[str]()
        self._plain = [index for index, channel in enumerate(channels) if channel not in channel_map.phases]
        self._phased = [index for index, channel in enumerate(channels) if channel in channel_map.phases]
        self._phasors = [channels[index][:-4] for index in self._phased[0::2]]
        entries = [(channels[index], "", channel_map.source_of(channels[index])) for index in self._plain]
        cells = []
        for position, index in enumerate(self._phased):
            for phase, source in channel_map.phases[channels[index]].items():
                entries.append((channels[index], phase, source))
                cells.append(PHASES.index(phase) * len(self._phased) + position)
        self._cells = np.array(cells, dtype=int)
        self.channels = [channel for channel, _, _ in entries]
        self.sources: list[Source] = [source for _, _, source in entries]
        self.scale = np.array([to_internal_units(channel, source.unit, placement) for channel, _, source in entries])
        self.offset = np.array([channel_map.offset_rad(channel, phase) for channel, phase, _ in entries])

    def reduced(self, values: Array) -> Array:
        """From (rows, inputs) to (rows, channels), both in per unit and radians."""
        if not self._phased:
            return values
        polar, by_phase = np.empty((len(values), self._count)), np.full((len(values), 3 * len(self._phased)), np.nan)
        polar[:, self._plain], by_phase[:, self._cells] = np.hsplit(values, [len(self._plain)])
        usable = np.where(np.isfinite(by_phase), by_phase, np.nan).reshape(-1, len(self._phased))
        polar[:, self._phased] = to_polar(self._positive_sequence(from_polar(usable).reshape(len(values), 3, -1)))
        return polar

    def _positive_sequence(self, phases: Array) -> Array:
        """Of (rows, 3, phasors). Where a phase is missing, the others stand for it, as they do in balance."""
        sizes = np.nan_to_num(np.abs(phases))
        floor = sizes.max(axis=1, keepdims=True) * np.array([_DEAD_SHARE[name[0]] for name in self._phasors])
        live = ~np.isnan(phases) & (sizes >= floor)
        count, known = live.sum(axis=1), np.where(live, phases, 0)
        positive, negative = (np.einsum("p,rpk->rk", turns, known) for turns in (_TO_PHASE_A, _TO_PHASE_A.conj()))
        backwards = (count == 3) & (np.abs(negative) > _REVERSED_RATIO * np.abs(positive))
        if untold := {self._phasors[k] for k in np.flatnonzero(backwards.mean(axis=0) > 0.5)} - self._told:
            self._told |= untold
            log.warning(
                "The phases of %s turn backwards, so they count as missing. Swap B and C in the channel map.",
                listing(sorted(untold)),
            )
        return np.where((count > 0) & ~backwards, positive / np.maximum(count, 1), np.nan)
