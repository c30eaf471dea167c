"""The PMU-only estimator: test a frame's phasors, repair them, and estimate the states."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, get_args

import numpy as np

from dense_ml.arrays import Array, compact, from_polar, to_polar
from dense_ml.bad_data.conditional import Screened
from dense_ml.bad_data.envelope import Envelope
from dense_ml.bad_data.paper import excused_channels
from dense_ml.bad_data.widening import Widening
from dense_ml.errors import InputError, listing
from dense_ml.estimation.estimates import CORRECTED, DERIVED, EXTREME, OK, UNRELIABLE, Estimates
from dense_ml.estimation.frame_loops import corrected, judged
from dense_ml.estimation.parts import Parts
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import bus_of
from dense_ml.settings import BadDataMethod

_STATUS_BY_CODE = np.array([OK, CORRECTED, EXTREME, UNRELIABLE], dtype=object)
_METHODS = get_args(BadDataMethod)


class _Tested(NamedTuple):
    """What the bad-data test made of some frames."""

    screened: Screened
    flagged: Array  # by frame and channel
    is_extreme: Array  # by frame: whether it was taken for an event, and not for bad data


class _Bands(NamedTuple):
    variance: Array  # (frames, states)
    doubt: Array  # by frame: how far its variance has gone towards an event's, from 0 to 1
    is_outside: Array  # by frame: whether it is outside the range that the model was trained on


@dataclass(frozen=True, eq=False)
class PmuEstimator(Parts):
    """One topology's model. It estimates each frame by itself, and keeps no state between frames."""

    def run(self, polar: Array, bddc: BadDataMethod | None = None) -> Estimates:
        """Estimate frames from their phasors alone.

        Args:
            polar: (frames, channels) in the placement's order, in per unit and radians.
            bddc: The method of bad-data detection and correction, in place of the model's own.
        """
        estimates = self.test_frames(polar, bddc)
        self.fill_in_states(estimates)
        return estimates

    def test_frames(self, polar: Array, bddc: BadDataMethod | None = None) -> Estimates:
        """Return all that `run` does but the states, which are NaN until `fill_in_states` is called."""
        method = bddc or self.bad_data.method
        if method not in _METHODS:
            raise InputError(f"bddc: '{method}' is no method. Choose one of {listing(_METHODS)}.")
        placement = self.placement
        test = self.test
        is_conditional = method == "conditional"
        envelope = test.envelope if is_conditional else None

        # 1. Take out the instruments' fixed errors, and blank what is no measurement.
        polar, phasors = corrected(polar, *self._limits_and_gains)
        # 2. Find the bad phasors, and replace them.
        screened, flagged, is_extreme = self._test(polar, phasors, method)
        # 3. Widen the bands for what was replaced, and for frames that are unlike those of the training.
        variance, doubt, is_outside = self._bands(screened, envelope)
        # 4. Give each frame its status.
        findings = screened.replaced, flagged, screened.chi_square, is_extreme, is_outside
        codes, misfit, has_no_voltage = judged(
            phasors, *findings, len(placement.pmus), test.fewest_good, is_conditional
        )
        status = _STATUS_BY_CODE[codes]
        if UNRELIABLE in status.tolist():
            variance[status == UNRELIABLE] += test.wide.state_spread**2
            # With no good voltage, nothing ties the angles to the input's reference.
            variance[has_no_voltage, len(placement.buses) :] = np.nan

        std = np.sqrt(variance)
        return Estimates(
            placement=placement,
            topology=placement.topology_name,
            states=std * np.nan,
            std=std,
            status=status,
            flagged=flagged,
            misfit=misfit,
            dead=placement.dead_buses or None,
            unseen=placement.unseen_buses or None,
            answered_by=self.origin + DERIVED * self.is_derived,
            doubt=doubt if is_conditional else 1.0 * is_extreme,
            unmoved=std * np.nan if self.corrections else None,
            phasors=screened.phasors,
            reference_rad=screened.reference_rad,
            replaced=screened.replaced if envelope else None,
            is_event=screened.event,
        )

    def fill_in_states(self, estimates: Estimates, rows: Array | slice = slice(None)) -> None:
        """Estimate the states of these rows of what `test_frames` gave, from their repaired phasors."""
        assert estimates.phasors is not None and estimates.reference_rad is not None and estimates.is_event is not None
        test = self.test
        phasors = estimates.phasors[rows]
        features = phasors.view(np.float64)
        is_event = estimates.is_event[rows]

        states = self.network.predict(features, test.ordinary)
        if True in is_event.tolist():
            # The network has seen ordinary operation only, so the wide prior's linear model answers these.
            states[is_event] = test.wide.predict(features[is_event])
        if test.envelope and estimates.replaced is not None:
            test.envelope.keep_near_readings(states, phasors, estimates.replaced[rows])
        states[:, len(self.placement.buses) :] += estimates.reference_rad[rows, None]
        if UNRELIABLE in estimates.status[rows].tolist():
            states[np.isnan(estimates.std[rows])] = np.nan
        if self.corrections and estimates.unmoved is not None:
            estimates.unmoved[rows] = states
            states = states + self.corrections.of(phasors, is_event, test)
        estimates.states[rows] = states

    def run_for(self, frames: Frames, topology: Topology, bddc: BadDataMethod | None = None) -> Estimates:
        """As `run`. If `topology` is not this model's, its open branches are ignored and the estimates are stale."""
        estimates = self.test_frames_for(frames, topology, bddc)
        self.fill_in_states(estimates)
        return estimates

    def test_frames_for(self, frames: Frames, topology: Topology, bddc: BadDataMethod | None = None) -> Estimates:
        """Return all that `run_for` does but the states."""
        polar = frames.select(self.placement.channels)
        if topology == self.placement.switching:
            return self.test_frames(polar, bddc)
        opened = np.isin(self.placement.channel_branches, list(topology.switched ^ self.placement.switching.switched))
        estimates = self.test_frames(np.where(opened, np.nan, polar), bddc)
        estimates.mark_stale()
        return replace(estimates, topology=topology.name, flagged=estimates.flagged & ~opened, dead=None, unseen=None)

    def readings(self, polar: Array) -> Array:
        """The frames as the calibration corrects them, with NaN for every value that is no measurement."""
        return corrected(polar, *self._limits_and_gains)[0]

    def without_missing(self, polar: Array) -> Array:
        """The frames (frames, channels) as they are, but with NaN for every value that is no measurement."""
        return np.where(np.isnan(self.readings(polar)), np.nan, polar)

    def as_simulated(self) -> Self:
        """For frames that have none of the instruments' errors which a calibration corrects."""
        if not self.calibration:
            return self
        return replace(self, calibration=None, corrections=None, test=replace(self.test, shift=0.0))

    def as_read(self, polar: Array) -> Array:
        """Frames as this model's instruments would give them, with the faults that it corrects."""
        return self.calibration.uncorrected(polar) if self.calibration else polar

    def screen(self, polar: Array) -> Screened:
        """The bad-data test alone: the repaired phasors, those that were replaced, and each frame's reference."""
        return self.test.screen(corrected(polar, *self._limits_and_gains)[1])

    @property
    def gains(self) -> Array:
        """By phasor, the complex factor with which a calibration corrects its readings."""
        return self.calibration.gains if self.calibration else np.ones(len(self.placement.phasors))

    @property
    def usual_frame(self) -> Array:
        """One ordinary frame, as the instruments would give it."""
        return self.as_read(to_polar(self.test.usual_phasors[None]))

    @property
    def usual_states(self) -> Array:
        """The mean state of its scenarios: every magnitude in per unit, then every angle in radians."""
        return self.test.ordinary.state_mean if not self.corrections else self.run(self.usual_frame, "off").states[0]

    @cached_property
    def _limits_and_gains(self) -> tuple[Array, ...]:
        return self.test.least_magnitudes, np.abs(self.gains), np.angle(self.gains), self.test.faintest

    @cached_property
    def _ordinary_variance(self) -> Array:
        return self.ordinary_std[None] ** 2

    @cached_property
    def _nothing_added(self) -> Array:
        return self._widenings[0].added_variance(np.zeros((1, len(self.placement.phasors)), dtype=bool))

    @cached_property
    def _widenings(self) -> list[Widening]:
        owners = list(map(bus_of, self.placement.phasors))
        ordinary = self.test.ordinary
        wide = self.test.wide
        envelope = self.test.envelope
        gain = compact(np.hstack([ordinary.gain, envelope.axes])) if envelope else ordinary.compact_gain
        return [Widening(ordinary.precision, gain, owners), Widening(wide.precision, wide.compact_gain, owners)]

    def _test(self, polar: Array, phasors: Array, method: str) -> _Tested:
        if method in ("paper", "nearest", "mean"):
            return self._test_as_paper(polar, method)
        screened = self.test.screen(phasors) if method == "conditional" else self.test.fill(phasors)
        return _Tested(screened, screened.replaced.repeat(2, axis=1), screened.event)

    def _bands(self, screened: Screened, envelope: Envelope | None) -> _Bands:
        is_event = screened.event
        has_event = True in is_event.tolist()
        ordinary_widening, event_widening = self._widenings
        state_count = len(self.ordinary_std)

        # Each phasor that was replaced adds variance: to the states, and then along the envelope's axes.
        replaced = screened.replaced & ~is_event[:, None] if has_event else screened.replaced
        is_clean_frame = len(replaced) == 1 and not np.count_nonzero(replaced)
        added = self._nothing_added if is_clean_frame else ordinary_widening.added_variance(replaced)
        variance = self._ordinary_variance + added[:, :state_count]

        if envelope:
            usual = self.test.ordinary.feature_mean
            doubt, is_outside = envelope.judge(screened.phasors, usual, added[:, state_count:])
        else:
            doubt = np.zeros(len(is_event))
            is_outside = is_event
        if has_event:
            doubt[is_event] = 1
        if any(doubt.tolist()):
            # σ² = σ²_ordinary + doubt (σ²_event − σ²_ordinary)
            rows = doubt > 0
            in_event = self.event_std**2 + event_widening.added_variance(screened.replaced[rows])
            growth = doubt[rows, None] * (in_event - variance[rows])
            variance[rows] += np.maximum(growth, 0) if envelope else growth
        return _Bands(variance, doubt, is_outside)

    def _test_as_paper(self, polar: Array, method: str) -> _Tested:
        """Run the paper's Wald test. A frame is extreme if its extreme-scenario filter has excused any channel."""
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
        return _Tested(screened, bad, excused.sum(axis=1) > 0)
