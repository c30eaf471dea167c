"""Reducing any number of frames, in one pass, to the two small tables that the suite judges."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from dense_ml.arrays import Array, from_polar, wrap
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import Placement

# The checks that need the other channels' prediction look at this many frames of a chunk.
_SAMPLED_FRAMES = 24
_FULL_TURN_READ_AS_DEGREES = np.deg2rad(2 * np.pi + 1e-3)
_ANGLE_MATCH_RAD = 0.5
_LOWEST_CURRENT_LEVEL = 0.25
# In -2 log likelihood: how much better a frame must fit with all its angles taken as radians.
_DECISIVE = 20.0


class Profile:
    def __init__(
        self,
        placement: Placement,
        suite: dict[str, Any],
        test: ConditionalTest,
        absent: Collection[str],
        gains: Array | float = 1.0,
    ) -> None:
        """`gains` are a calibration's, so that a fault which it corrects is none."""
        self._gains = gains
        self._placement, self._test = placement, test
        limits = pd.DataFrame(suite["magnitudes_pu"]).T.loc[list(placement.phasors)]
        self._low, self._typical, self._high = (limits[name].to_numpy() for name in ("low", "typical", "high"))
        self._present = ~np.isin(placement.channels, list(absent))
        self._is_voltage = np.arange(len(placement.phasors)) < len(placement.pmus)
        self._frames_sampled = self._frames_in_radians = 0
        width = len(placement.channels)
        self.frame_count = 0
        self.text_cells: dict[str, tuple[int, str]] = {}
        self._times: list[Array] = []
        self._usable, self._outside, self._sampled, self._reversed, self._in_radians = np.zeros((5, width))
        self._largest, self._total, self._run, self._longest_run = np.zeros((4, width))
        self._last = np.full(width, np.nan)

    def add(self, frames: Frames) -> None:
        polar = frames.select(self._placement.channels).copy()
        magnitudes = polar[:, 0::2]
        magnitudes *= np.abs(self._gains)
        self._outside[0::2] += (((magnitudes < self._low) | (magnitudes > self._high)) & _is_reading(magnitudes)).sum(
            axis=0
        )
        # An export whose angles are relative to one PMU holds exactly zero for that one.
        is_origin = (polar[:, 1::2] == 0) & _is_reading(magnitudes) & self._is_voltage
        self._usable += _is_reading(polar).sum(axis=0)
        self._usable[1::2] += is_origin.sum(axis=0)
        self._total += np.where(_is_reading(polar), polar, 0).sum(axis=0)
        self._largest = np.maximum(self._largest, np.where(_is_reading(polar), np.abs(polar), 0).max(axis=0))
        missing = self._test.find_missing(polar)
        # The angle of a dead phasor means nothing.
        missing[:, 1::2] |= magnitudes == 0
        self._compare_with_predictions(np.where(missing, np.nan, polar)[:: 1 + len(polar) // _SAMPLED_FRAMES])
        missing[:, 1::2] |= is_origin
        self._count_runs(np.where(missing, np.nan, polar))
        for channel, (count, example) in frames.text_cells.items():
            earlier, first_example = self.text_cells.get(channel, (0, example))
            self.text_cells[channel] = earlier + count, first_example
        self._times.append(frames.times_ns)
        self.frame_count += len(frames)

    def channel_table(self) -> pd.DataFrame:
        """A figure that an earlier column explains is left empty, so that each fault is named once."""
        channels = self._placement.channels
        other_unit = self._share_in_other_unit()
        explained = ~self._present | (other_unit > 0.5)
        # A branch that never carries current rightly reads zero, and so may one that feeds a plant.
        idle = np.repeat((self._typical < 1e-3) | np.isin(np.arange(len(self._typical)), self._test.at_times_idle), 2)
        table = {
            "present": self._present,
            "text_cells": [self.text_cells.get(channel, (0, ""))[0] for channel in channels],
            "share_in_other_unit": other_unit,
            "values_out_of_range": np.where(explained, np.nan, self._outside),
            "share_missing": np.where(explained | idle, np.nan, 1 - self._usable / self.frame_count),
            "longest_unchanged_frames": np.where(explained | idle, np.nan, self._longest_run),
            "share_reversed": np.where(explained | idle, np.nan, self._reversed / np.maximum(self._sampled, 1)),
            "mean": self._total / np.maximum(self._usable, 1),
        }
        return pd.DataFrame(table, index=channels)

    def time_table(self) -> pd.DataFrame:
        """Indexed by frame number, from 1."""
        times = np.concatenate(self._times) // 1000
        steps = np.diff(times, prepend=times[0]) / 1e6
        # Gaps are sought in order of time, so that a frame out of its place does not make two of them.
        order = np.argsort(times, kind="stable")
        since_previous = np.empty(len(times))
        since_previous[order] = np.diff(times[order], prepend=times.min()) / 1e6
        period = np.median(since_previous[since_previous > 0]) if since_previous.any() else 1
        table = {"microseconds": times, "step_s": steps, "gap_s": since_previous}
        return pd.DataFrame(table | {"step_in_frame_periods": since_previous / period}, index=np.arange(len(times)) + 1)

    def _count_runs(self, polar: Array) -> None:
        rows = np.arange(1, len(polar) + 1)[:, None]
        changed = polar != np.vstack([self._last, polar[:-1]])
        started = np.maximum.accumulate(np.where(changed, rows, 0))
        runs = np.where(started > 0, rows - started + 1, rows + self._run)
        self._longest_run = np.maximum(self._longest_run, runs.max(axis=0))
        self._run, self._last = runs[-1], polar[-1]

    def _compare_with_predictions(self, polar: Array) -> None:
        turns = np.exp(1j * np.angle(self._gains))
        screened = self._test.screen(from_polar(polar) * turns)
        predicted = screened.phasors * np.exp(1j * screened.reference_rad)[:, None] / turns
        angles = np.where(np.isnan(polar[:, 0::2]), np.nan, polar[:, 1::2])
        rejected = screened.replaced
        self._sampled[1::2] += (~np.isnan(angles)).sum(axis=0)
        miss = np.abs(wrap(angles - np.angle(predicted)))
        for counts, reading in ((self._reversed, angles + np.pi), (self._in_radians, np.rad2deg(angles))):
            # An angle near zero is much the same in either unit, so the other reading must be far the better.
            other_miss = np.abs(wrap(reading - np.angle(predicted)))
            counts[1::2] += (rejected & (other_miss < np.minimum(_ANGLE_MATCH_RAD, miss / 3))).sum(axis=0)
        if not (np.abs(angles) > _FULL_TURN_READ_AS_DEGREES).any():
            as_radians = self._test.screen(polar[:, 0::2] * np.exp(1j * np.rad2deg(angles)) * turns)
            self._frames_in_radians += int(np.sum(as_radians.cost < screened.cost - _DECISIVE))
        self._frames_sampled += len(polar)

    def _share_in_other_unit(self) -> Array:
        share, read = self._outside / np.maximum(self._usable, 1), self._usable > 0
        levels = (self._total / np.maximum(self._usable, 1))[0::2] / np.maximum(self._typical, 1e-3)
        currents = read[0::2] & ~self._is_voltage
        # Any one current can be small, but not most of them at once: those are kiloamperes.
        if currents.sum() >= 5 and np.median(levels[currents]) < _LOWEST_CURRENT_LEVEL:
            share[0::2][currents] = 1
        narrow = read[1::2] & (self._largest[1::2] <= _FULL_TURN_READ_AS_DEGREES)
        by_channel = (self._in_radians / np.maximum(self._sampled, 1))[1::2]
        share[1::2] = narrow * np.maximum(by_channel, self._frames_in_radians / max(self._frames_sampled, 1))
        return share


def _is_reading(values: Array) -> Array:
    return np.isfinite(values) & (values != 0)
