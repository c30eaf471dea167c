"""From frames of phasors to states: test, repair, estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import get_args

import numpy as np
import pandas as pd

from dense_ml.arrays import Array, compact, from_polar, rectangular, to_polar
from dense_ml.bad_data.conditional import Screened
from dense_ml.bad_data.envelope import Envelope
from dense_ml.bad_data.paper import excused_channels
from dense_ml.bad_data.widening import Widening
from dense_ml.errors import InputError, listing
from dense_ml.estimation.estimates import CORRECTED, DERIVED, EXTREME, OK, UNRELIABLE, Estimates
from dense_ml.estimation.parts import Parts
from dense_ml.estimation.serving import Derivations
from dense_ml.estimation.storage import load_parts
from dense_ml.estimation.tables import estimate_table
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import bus_of
from dense_ml.settings import BadDataMethod

_STATUS_BY_CODE = np.array([OK, CORRECTED, EXTREME, UNRELIABLE], dtype=object)
# What is left of a frame must fit its prior: a chi-square this many times its degrees of freedom does not.
_WORST_FIT = 5.0
# The wide prior can take in a few bad phasors as well, so with fewer kept an event may be only corruption.
_GOOD_SHARE_IN_AN_EVENT = 0.6


@dataclass(frozen=True, eq=False)
class Estimator(Parts):
    """One topology's model, with everything that it needs to estimate and to judge its input."""

    @staticmethod
    def load(folder: str | PathLike[str]) -> "Estimator":
        """Read a saved estimator, or the folder of a downloaded MLflow model."""
        return Estimator(**vars(load_parts(folder)))

    def estimate(
        self,
        frames: pd.DataFrame,
        *,
        bddc: BadDataMethod | None = None,
        anchor: pd.DataFrame | None = None,
        topology: str | None = None,
        switching: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """States for frames with columns such as `V_8_mag` and `V_8_ang`, in per unit and degrees.

        The result has a row for each frame, with its index, and its `timestamp` if it has one. A channel with no
        column counts as missing and is flagged. `bddc` overrides the model's bad-data method.

        `topology` is a name such as `open-26-30_75-77`; by default it is the model's own. `switching` is a log with
        the columns `timestamp`, `branch` and `state`, which changes it from there. An estimator for each topology is
        derived on first use. Where none can be, the rows are `stale` and a warning is logged.

        `anchor` holds snapshots, as `vm_<bus>` and `va_<bus>`. Each frame is then corrected by the last one at or
        before it. The result gains `anchor_age_s`, and its `attrs["snapshots"]` counts what became of them. Those that
        are refused are logged as warnings.

        With either table, the frames need a `timestamp` or an index of times. Raises InputError for unusable input.
        """
        return estimate_table(self, frames, bddc, anchor, topology, switching)

    def run(self, polar: Array, bddc: BadDataMethod | None = None) -> Estimates:
        """As `estimate`, on an array (frames, channels) in the placement's order, in per unit and radians."""
        method = bddc or self.bad_data.method
        if method not in get_args(BadDataMethod):
            raise InputError(f"bddc: '{method}' is no method. Choose one of {listing(get_args(BadDataMethod))}.")
        polar = self.readings(polar)
        if method in ("paper", "nearest", "mean"):
            screened, flagged, extreme = self._screen_as_paper(polar, method)
        else:
            screened = (self.test.screen if method == "conditional" else self.test.fill)(from_polar(polar))
            flagged, extreme = np.repeat(screened.replaced, 2, axis=1), screened.event
        states, variance, doubt, outside = self._predict(
            screened, self.test.envelope if method == "conditional" else None
        )

        good = ~screened.replaced
        good_count = good.sum(axis=1)
        unreferenced = ~good[:, : len(self.placement.pmus)].any(axis=1)
        unreliable = (good_count < self.test.fewest_good) | unreferenced
        if method == "conditional":
            unreliable |= screened.chi_square > _WORST_FIT * 2 * good_count + 50
            present = ~(np.isnan(polar[:, 0::2]) | np.isnan(polar[:, 1::2]))
            unreliable |= extreme & (good_count < _GOOD_SHARE_IN_AN_EVENT * present.sum(axis=1))
        if unreliable.any():
            variance[unreliable] += self.test.wide.state_spread**2
            # With no good voltage, nothing ties the angles to the input's reference.
            angles = np.s_[unreferenced, len(self.placement.buses) :]
            states[angles] = variance[angles] = np.nan
        codes = np.maximum(np.maximum(flagged.any(axis=1), 2 * (extreme | outside)), 3 * unreliable)
        status, misfit = _STATUS_BY_CODE[codes], screened.chi_square - 2 * good_count
        unmoved, states = (
            (states, states + self.corrections.of(screened, self.test)) if self.corrections else (None, states)
        )
        placement = self.placement
        return Estimates(
            *(placement, placement.topology_name, states, np.sqrt(variance), status, flagged, misfit),
            dead=placement.dead_buses or None,
            unseen=placement.unseen_buses or None,
            answered_by=self.origin + DERIVED * self.is_derived,
            doubt=np.maximum(doubt, extreme),
            unmoved=unmoved,
            phasors=screened.phasors,
            reference_rad=screened.reference_rad,
        )

    def run_for(self, frames: Frames, topology: Topology, bddc: BadDataMethod | None = None) -> Estimates:
        """As `run`. If `topology` is not this model's, its open branches are ignored and the estimates are stale."""
        polar = frames.select(self.placement.channels)
        if topology == self.placement.switching:
            return self.run(polar, bddc)
        opened = np.isin(self.placement.channel_branches, list(topology.switched ^ self.placement.switching.switched))
        estimates = self.run(np.where(opened, np.nan, polar), bddc)
        estimates.mark_stale()
        return replace(estimates, topology=topology.name, flagged=estimates.flagged & ~opened, dead=None, unseen=None)

    def readings(self, polar: Array) -> Array:
        """The frames as the calibration corrects them, with NaN for every value that is no measurement."""
        polar = np.where(self.test.find_missing(polar), np.nan, polar)
        polar = self.calibration.corrected(polar) if self.calibration else polar
        if self.test.envelope:
            # Only now, since a wrong unit makes a reading faint too.
            polar[:, 0::2][polar[:, 0::2] < self.test.faintest] = np.nan
        return polar

    def as_read(self, polar: Array) -> Array:
        """Frames as this model's instruments would give them, with the faults that it corrects."""
        return self.calibration.uncorrected(polar) if self.calibration else polar

    def screen(self, polar: Array) -> Screened:
        return self.test.screen(from_polar(self.readings(polar)))

    @property
    def gains(self) -> Array:
        return self.calibration.gains if self.calibration else np.ones(len(self.placement.phasors))

    @property
    def usual_frame(self) -> Array:
        """One ordinary frame, as the instruments would give it."""
        return self.as_read(to_polar(self.test.usual_phasors[None]))

    @property
    def usual_states(self) -> Array:
        return self.test.ordinary.state_mean if not self.corrections else self.run(self.usual_frame, "off").states[0]

    @cached_property
    def derivations(self) -> Derivations:
        return Derivations()

    @cached_property
    def _widenings(self) -> list[Widening]:
        owners = list(map(bus_of, self.placement.phasors))
        ordinary, wide, envelope = self.test.ordinary, self.test.wide, self.test.envelope
        gain = compact(np.hstack([ordinary.gain, envelope.axes])) if envelope else ordinary.compact_gain
        return [Widening(ordinary.precision, gain, owners), Widening(wide.precision, wide.compact_gain, owners)]

    def _predict(self, screened: Screened, envelope: Envelope | None) -> tuple[Array, Array, Array, Array]:
        """States and their variances; then by frame, as `Envelope.doubt` gives them."""
        features, event, test = rectangular(screened.phasors), screened.event, self.test
        states = self.network.predict(features, test.ordinary)
        added = self._widenings[0].added_variance(screened.replaced & ~event[:, None])
        variance, doubt, outside = self.ordinary_std**2 + added[:, : states.shape[1]], 1.0 * event, event
        if event.any():
            # The network has seen ordinary operation only.
            states[event] = test.wide.predict(features[event])
        if envelope:
            doubt, outside = envelope.doubt(features - test.ordinary.feature_mean, added[:, states.shape[1] :])
            doubt[event] = 1
            envelope.tie(states, screened.phasors, screened.replaced)
        if (rows := doubt > 0).any():
            in_event = self.event_std**2 + self._widenings[1].added_variance(screened.replaced[rows])
            growth = doubt[rows, None] * (in_event - variance[rows])
            variance[rows] += np.maximum(growth, 0) if envelope else growth
        states[:, len(self.placement.buses) :] += screened.reference_rad[:, None]
        return states, variance, doubt, outside

    def _screen_as_paper(self, polar: Array, method: str) -> tuple[Screened, Array, Array]:
        """The repaired frames, the channels replaced, and the frames in which the extreme-scenario filter acted."""
        reference = self.test.first_references(from_polar(polar))
        turned = polar.copy()
        turned[:, 1::2] -= reference[:, None]
        bad = self.training_frames.wald_test(turned, self.bad_data.alpha)
        excused = np.zeros_like(bad)
        if method == "paper":
            excused = excused_channels(bad & ~np.isnan(polar), self.placement)
            bad &= ~excused
        if method == "mean":
            turned = self.training_frames.replace_by_mean(turned, bad)
        else:
            turned = self.training_frames.replace_by_nearest(turned, bad)
        screened = self.test.fill(from_polar(turned))
        replaced = bad[:, 0::2] | bad[:, 1::2]
        screened = replace(screened, reference_rad=screened.reference_rad + reference, replaced=replaced)
        return screened, bad, excused.sum(axis=1) > 0
