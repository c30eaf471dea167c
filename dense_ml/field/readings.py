"""An archive's readings without those that are no measurements, and whether enough are left to learn from."""

import math
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, from_polar, quietly, robust_spread
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.errors import InputError, listing
from dense_ml.field.archive import Archive
from dense_ml.records.history import MODELLED_VARIATION

SHORTEST_S = 60
_FEWEST_FRAMES = (45, 300)  # two for each channel, within this range
_FROZEN_FRAMES = 4
_FAINT_SHARE = 0.02  # of a phasor's usual size
# An archive shows how the grid moves if it is this long, and its currents vary by this share of the scenarios'.
_TELLING_S, _TELLING_VARIETY = 3600, 0.15
# One that is this long shows it too, however little it varies, as long as that is more than its noise.
_LONG_S = 6 * 3600


@dataclass(frozen=True, eq=False)
class Readings:
    phasors: Array  # complex frames, with NaN for what is missing, dead or frozen
    dead: list[int]  # the phasors that mostly are
    frozen: list[int]

    @classmethod
    def of(cls, polar: Array, test: ConditionalTest) -> "Readings":
        phasors = from_polar(np.where(test.find_missing(polar), np.nan, polar))
        dead = (np.isnan(phasors) & (polar[:, 0::2] == 0)) | _is_only_noise(phasors, test)
        rows = np.arange(len(phasors))[:, None]
        repeats = (phasors == np.roll(phasors, 1, axis=0)) & (phasors != 0) & ~dead
        frozen = rows - np.maximum.accumulate(np.where(repeats, 0, rows)) >= _FROZEN_FRAMES
        mostly = (np.flatnonzero(each.sum(axis=0) > len(each) / 2).tolist() for each in (dead, frozen))
        return cls(np.where(dead | frozen, np.nan, phasors), *mostly)


def _is_only_noise(phasors: Array, test: ConditionalTest) -> Array:
    """A channel with no input reads next to nothing, at any angle. One in a wrong unit keeps in step with the rest."""
    sizes, voltages = np.abs(phasors), len(test.reference.usual_pmu_rad)
    faint = sizes < _FAINT_SHARE * test.ordinary.typical_size()
    faint[:, list(test.at_times_idle)] = False
    strongest = phasors[:, np.nan_to_num(quietly(np.nanmedian, sizes[:, :voltages], axis=0)).argmax(), None]
    turns = np.where(faint, np.exp(2j * np.nan_to_num(np.angle(phasors) - np.angle(strongest))), np.nan)
    wanders = np.abs(quietly(np.nanmean, turns, axis=0)) < 0.5
    faint_sizes = np.where(faint, sizes, np.nan)[:, :voltages]
    wanders[:voltages] |= robust_spread(faint_sizes) > 0.2 * quietly(np.nanmedian, faint_sizes, axis=0)
    return faint & wanders


def refuse_if_short(archive: Archive, test: ConditionalTest, names: tuple[str, ...]) -> None:
    readings = Readings.of(archive.frames.polar, test)
    present, voltages = ~np.isnan(readings.phasors), len(test.reference.usual_pmu_rad)
    usable = int(np.sum(present[:, :voltages].any(axis=1) & (present.sum(axis=1) >= test.fewest_good)))
    needed = int(np.clip(4 * present.shape[1], *_FEWEST_FRAMES))
    if usable < needed or archive.span_s < SHORTEST_S:
        idle = listing(names[k] for k in (*readings.dead, *readings.frozen))
        raise InputError(
            f"{archive.name} is too short to learn from: it has {usable:,} usable frames over "
            f"{math.floor(archive.span_s):,} s, and this model needs {needed} over {SHORTEST_S} s. A frame is usable "
            f"with a voltage and {test.fewest_good} phasors that are not missing, zero or frozen. "
            + (f"Zero or frozen in most frames: {idle}. " if idle else "")
            + "Export a day or more."
        )


def why_it_tells_little(archive: Archive, phasors: Array, simulated: Array, voltages: int) -> str:
    """Empty if the archive's `phasors` show enough of how the grid moves to tell its operation from its instruments."""
    if archive.span_s < _TELLING_S:
        return "too short: it spans under an hour"
    if archive.span_s >= _LONG_S and _wanders(np.abs(phasors)):
        return ""
    # As shares of their size, so that a wrong ratio makes no difference.
    real, modelled = (_share_of_variation(np.abs(each[:, voltages:])) for each in (phasors, simulated))
    # Scenarios of a steady load vary by a modelled share, which no archive need match.
    of_history = np.sqrt(np.maximum(modelled**2 - MODELLED_VARIATION**2, 0))
    variety = quietly(np.nanmedian, real / (of_history + 1e-6))
    return "too alike: its frames are of nearly one operating point" if variety < _TELLING_VARIETY else ""


def _wanders(magnitudes: Array) -> bool:
    """Say whether any column varies in time by much more than noise would, by von Neumann's ratio."""
    # Noise alone makes successive differences √2 times as wide as the values, and a slow drift makes them narrower.
    return bool(np.any(robust_spread(np.diff(magnitudes, axis=0)) < robust_spread(magnitudes)))


def _share_of_variation(magnitudes: Array) -> Array:
    return robust_spread(magnitudes) / (quietly(np.nanmedian, magnitudes, axis=0) + 1e-6)
