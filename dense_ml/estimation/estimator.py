"""From frames of phasors to states: test, repair, estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import get_args

import numpy as np
import pandas as pd

from dense_ml.arrays import Array, compact, from_polar, to_polar
from dense_ml.bad_data.conditional import Screened
from dense_ml.bad_data.envelope import Envelope
from dense_ml.bad_data.paper import excused_channels
from dense_ml.bad_data.widening import Widening
from dense_ml.errors import InputError, listing
from dense_ml.estimation.estimates import CORRECTED, DERIVED, EXTREME, OK, UNRELIABLE, Estimates
from dense_ml.estimation.frame_loops import corrected, judged
from dense_ml.estimation.parts import Parts
from dense_ml.estimation.serving import Derivations
from dense_ml.estimation.storage import load_parts
from dense_ml.estimation.tables import estimate_table
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import bus_of
from dense_ml.settings import BadDataMethod

_STATUS_BY_CODE = np.array([OK, CORRECTED, EXTREME, UNRELIABLE], dtype=object)
_METHODS = get_args(BadDataMethod)


@dataclass(frozen=True, eq=False)
class Estimator(Parts):
    """One topology's model, with everything that it needs to estimate, to judge its input, and to serve others.

    Example:
        >>> states = Estimator.load("model").estimate(pandas.read_csv("frames.csv"))

    Attributes:
        placement: Its `buses`, `pmus` and `channels`, in the order of every array.
        origin: The registered version that it is or was derived from, if it was loaded from a registry.
    """

    @staticmethod
    def load(folder: str | PathLike[str]) -> "Estimator":
        """Read a saved estimator, or the folder of a downloaded MLflow model. No code in it is run.

        Raises:
            InputError: The folder holds no estimator, a damaged one, or one of a later release.
        """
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
        """Every bus's voltage, for each frame.

        Args:
            frames: Columns such as `V_8_mag` and `V_8_ang`, in per unit and degrees. A channel with no column counts
                as missing, and is flagged. With `anchor` or `switching`, it needs a `timestamp` or an index of times.
            bddc: The method of bad-data detection and correction, in place of the model's own.
            anchor: Snapshots, as `timestamp`, `vm_<bus>` and `va_<bus>`. Each frame is followed from the last one at
                or before it. Those that are refused are logged as warnings.
            topology: A name such as `open-26-30_75-77`; by default the model's own. An estimator for it is derived on
                first use. Where none can be, the rows are `stale` and a warning is logged.
            switching: A log with the columns `timestamp`, `branch` and `state`, which changes the topology from there.

        Returns:
            A row for each frame, with its index and any `timestamp`: `topology`, `status`, `flagged`, and by bus `vm`
            (per unit), `va` (degrees), `vm_std` and `va_std`. With `anchor` it gains `anchor_age_s`, and its
            `attrs["snapshots"]` counts what became of them.

        Raises:
            InputError: A table or a name cannot be used. Bad values raise nothing: they show in `status`.
        """
        return estimate_table(self, frames, bddc, anchor, topology, switching)

    def run(self, polar: Array, bddc: BadDataMethod | None = None) -> Estimates:
        """As `estimate`, on an array (frames, channels) in the placement's order, in per unit and radians."""
        method = bddc or self.bad_data.method
        if method not in _METHODS:
            raise InputError(f"bddc: '{method}' is no method. Choose one of {listing(_METHODS)}.")
        (polar, phasors), test, is_tested = (
            corrected(polar, *self._limits_and_gains),
            self.test,
            method == "conditional",
        )
        if method in ("paper", "nearest", "mean"):
            screened, flagged, extreme = self._screen_as_paper(polar, method)
        else:
            screened = test.screen(phasors) if is_tested else test.fill(phasors)
            flagged, extreme = screened.replaced.repeat(2, axis=1), screened.event
        states, variance, doubt, outside = self._predict(screened, test.envelope if is_tested else None)
        verdicts = screened.replaced, flagged, screened.chi_square, extreme, outside
        codes, misfit, unreferenced = judged(phasors, *verdicts, len(self.placement.pmus), test.fewest_good, is_tested)
        status = _STATUS_BY_CODE[codes]
        if 3 in codes.tolist():
            variance[status == UNRELIABLE] += test.wide.state_spread**2
            # With no good voltage, nothing ties the angles to the input's reference.
            angles = np.s_[unreferenced, len(self.placement.buses) :]
            states[angles] = variance[angles] = np.nan
        unmoved, states = (
            (states, states + self.corrections.of(screened, self.test)) if self.corrections else (None, states)
        )
        placement = self.placement
        return Estimates(
            *(placement, placement.topology_name, states, np.sqrt(variance), status, flagged, misfit),
            dead=placement.dead_buses or None,
            unseen=placement.unseen_buses or None,
            answered_by=self.origin + DERIVED * self.is_derived,
            doubt=doubt if is_tested else 1.0 * extreme,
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
        return corrected(polar, *self._limits_and_gains)[0]

    def without_missing(self, polar: Array) -> Array:
        """The frames (frames, channels) as they are, but with NaN for every value that is no measurement."""
        return np.where(np.isnan(self.readings(polar)), np.nan, polar)

    def as_simulated(self) -> "Estimator":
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
    def derivations(self) -> Derivations:
        return Derivations()

    @cached_property
    def _limits_and_gains(self) -> tuple[Array, ...]:
        return self.test.least_magnitudes, np.abs(self.gains), np.angle(self.gains), self.test.faintest

    @cached_property
    def _ordinary_variance(self) -> Array:
        return self.ordinary_std**2

    @cached_property
    def _widenings(self) -> list[Widening]:
        owners = list(map(bus_of, self.placement.phasors))
        ordinary, wide, envelope = self.test.ordinary, self.test.wide, self.test.envelope
        gain = compact(np.hstack([ordinary.gain, envelope.axes])) if envelope else ordinary.compact_gain
        return [Widening(ordinary.precision, gain, owners), Widening(wide.precision, wide.compact_gain, owners)]

    def _predict(self, screened: Screened, envelope: Envelope | None) -> tuple[Array, Array, Array, Array]:
        """States and their variances; then by frame, as `Envelope.judge` gives them."""
        features, event, test = screened.phasors.view(np.float64), screened.event, self.test
        states, has_event = self.network.predict(features, test.ordinary), True in event.tolist()
        added = self._widenings[0].added_variance(
            screened.replaced & ~event[:, None] if has_event else screened.replaced
        )
        variance = self._ordinary_variance + added[:, : states.shape[1]]
        if has_event:
            # The network has seen ordinary operation only.
            states[event] = test.wide.predict(features[event])
        if envelope:
            unseen = added[:, states.shape[1] :]
            doubt, outside = envelope.judge(
                states, screened.phasors, test.ordinary.feature_mean, screened.replaced, unseen
            )
        else:
            doubt, outside = np.zeros(len(event)), event
        if has_event:
            doubt[event] = 1
        if any(doubt.tolist()):
            rows = doubt > 0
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
