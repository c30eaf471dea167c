"""What an archive of measurements taught a model, in the form in which estimating uses it."""

from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array, rectangular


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
class Calibration:
    """Arrays run over `phasors`, unless they say otherwise."""

    source: str  # the archive's name
    phasors: tuple[str, ...]
    faults: tuple[Fault, ...]
    gains: Array  # complex: a reading times its gain is the best guess at the truth
    noise: Array  # (phasors, 2): the standard deviation of random noise in magnitude and angle
    spread: Array  # the same, with what is left of the fixed errors while flows are like the archive's
    spread_elsewhere: Array  # and when they are not
    doubts: Array  # complex: the share by which a phasor would change if its instrument were at fault and not the case
    shift: Array  # complex: how far the archive's mean is from the simulation's
    excess: Array  # complex (directions, phasors): how the archive varies beyond the simulation
    state_offset: Array  # by state
    # The states' correction for a frame's distance from the archive's mean, as a product of low rank.
    slope_in: Array  # (features, rank)
    slope_out: Array  # (rank, states)

    def corrected(self, polar: Array) -> Array:
        fixed = polar.copy()
        fixed[:, 0::2] *= np.abs(self.gains)
        fixed[:, 1::2] += np.angle(self.gains)
        return fixed

    def state_correction(self, deviations: Array) -> Array:
        """From features' deviations from the simulation's mean."""
        return self.state_offset + (deviations - rectangular(self.shift)) @ self.slope_in @ self.slope_out

    def carried_to(self, phasors: tuple[str, ...], states: Array) -> "Calibration":
        """For another topology. Instruments stay as they are, but a mean or a slope holds only where it was learned.

        `states` says where each of that topology's is among this one's, with -1 for none.
        """
        known = np.isin(phasors, self.phasors)
        index = [self.phasors.index(name) if name in self.phasors else 0 for name in phasors]
        noise, spread = (
            np.where(known[:, None], part[index], part.max(axis=0)) for part in (self.noise, self.spread_elsewhere)
        )
        return replace(
            self,
            phasors=phasors,
            gains=np.where(known, self.gains[index], 1),
            noise=noise,
            spread=spread,
            spread_elsewhere=spread,
            doubts=self.doubts[index] * known,
            shift=np.zeros(len(phasors), dtype=complex),
            excess=np.vstack([self.excess, self.shift])[:, index] * known,
            slope_in=np.zeros((2 * len(phasors), 0)),
            slope_out=np.zeros((0, len(states))),
            state_offset=self.state_offset[states] * (states >= 0),
        )
