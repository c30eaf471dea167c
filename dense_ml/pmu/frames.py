"""Frames of phasors in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.files.numbers import NO_DATA_CODES

# By channel: how many cells held text, and where the first was.
TextCells = dict[str, tuple[int, str]]


def without_codes(values: Array) -> Array:
    return np.where(np.isin(values, NO_DATA_CODES), np.nan, values)


def in_radians(values: Array) -> Array:
    """A user's (frames, channels) in per unit and degrees, as an estimator takes them."""
    polar = without_codes(values)
    polar[:, 1::2] = np.deg2rad(polar[:, 1::2])
    return polar


@lru_cache(maxsize=256)
def _positions(wanted: tuple[str, ...], available: tuple[str, ...]) -> Array:
    return pd.Index(available).get_indexer(list(wanted))


@dataclass(frozen=True)
class Frames:
    channels: Sequence[str]
    times_ns: Array  # since 1970 in UTC, or since the recording's zero
    polar: Array  # (frames, channels) in per unit and radians, NaN where missing
    from_zero: bool = False
    share_read: float = 1.0
    text_cells: TextCells = field(default_factory=dict)

    @classmethod
    def evenly_spaced(cls, channels: Sequence[str], polar: Array, rate_hz: float = 30) -> "Frames":
        """Simulated frames, stamped from the start of 2026."""
        offsets_us = np.round(np.arange(len(polar)) * 1e6 / rate_hz).astype(np.int64)
        return cls(channels, pd.Timestamp("2026-01-01").value + 1000 * offsets_us, polar)

    @classmethod
    def joined(cls, parts: Sequence["Frames"]) -> "Frames":
        """All must have the same channels."""
        times_ns, polar = np.concatenate([part.times_ns for part in parts]), np.vstack([part.polar for part in parts])
        return cls(parts[0].channels, times_ns, polar, parts[0].from_zero)

    def __getitem__(self, rows: Array | slice) -> "Frames":
        return Frames(self.channels, self.times_ns[rows], self.polar[rows], self.from_zero)

    def __len__(self) -> int:
        return len(self.times_ns)

    def select(self, channels: Sequence[str]) -> Array:
        """The values (frames, channels) in another order; a channel that the frames lack is NaN."""
        if channels == self.channels:
            return self.polar
        positions = _positions(tuple(channels), tuple(self.channels))
        return np.where(positions >= 0, self.polar[:, positions], np.nan)

    def timestamps(self) -> Array | pd.DatetimeIndex:
        return self.times_ns / 1e9 if self.from_zero else pd.to_datetime(self.times_ns, utc=True)

    def table(self) -> pd.DataFrame:
        """As a frames file holds them: per unit and degrees."""
        in_degrees = [name.endswith("_ang") for name in self.channels]
        table = pd.DataFrame(np.where(in_degrees, np.rad2deg(self.polar), self.polar).round(7), columns=self.channels)
        table.insert(0, "timestamp", self.timestamps())
        return table
