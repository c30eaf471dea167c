"""Answering frames while events have cut off a part of the grid that the believed topology still has."""

from dataclasses import dataclass, replace

import numpy as np

from dense_ml.engine.belief import Belief
from dense_ml.estimation.estimates import Estimates
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import bus_of


@dataclass(frozen=True)
class Cut:
    pmus: tuple[int, ...]  # those that run at another frequency
    unseen: tuple[int, ...]

    @classmethod
    def of(cls, belief: Belief) -> "Cut | None":
        pmus = belief.island.pmus if belief.island else ()
        return cls(pmus, tuple(bus for bus in belief.unseen if bus not in pmus)) if pmus or belief.unseen else None

    def of_the_main_part(self, frames: Frames) -> Frames:
        """Return the frames without the readings from what is cut off, which say nothing of the rest."""
        is_cut_off = np.isin([bus_of(name) for name in frames.channels], self.pmus + self.unseen)
        return replace(frames, polar=np.where(is_cut_off, np.nan, frames.polar))

    def marked(self, frames: Frames, estimates: Estimates) -> Estimates:
        """Return the estimates with nothing for the unseen buses, and with what each PMU in an island reads."""
        placement = estimates.placement
        for bus in set(self.pmus) & set(placement.buses):
            position = placement.buses.index(bus)
            estimates.states[:, position :: len(placement.buses)] = frames.select([f"V_{bus}_mag", f"V_{bus}_ang"])
        if self.pmus:
            # The model is of one whole grid.
            estimates.mark_stale()
        is_cut_off = np.isin([bus_of(name) for name in placement.channels], self.pmus + self.unseen)
        unseen = tuple(sorted({*self.unseen, *(estimates.unseen or ())}))
        return replace(estimates, flagged=estimates.flagged & ~is_cut_off, unseen=unseen or None)
