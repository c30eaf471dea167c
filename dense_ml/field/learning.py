"""From an archive's frames alone to a calibration."""

import math

import numpy as np

from dense_ml.arrays import Array, from_polar
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.bad_data.fitting import fit_test
from dense_ml.errors import InputError
from dense_ml.field.archive import Archive
from dense_ml.field.calibration import Calibration
from dense_ml.field.checks import Checks
from dense_ml.field.faults import describe_faults
from dense_ml.field.instruments import learn_fixed_errors, learn_noise
from dense_ml.field.ordinary import learn_ordinary
from dense_ml.field.wiring import find_wiring
from dense_ml.models.problem import Problem, with_instruments
from dense_ml.pmu.noise import noise_moments
from dense_ml.settings import BadDataSettings

SHORTEST_S = 60
_FEWEST_FRAMES = (45, 300)  # two for each channel, within this range
_FROZEN_FRAMES = 4
# What is not learned of a fixed error shows only as a phasor moves from its mean: a little with the load, and wholly
# in another topology.
_FIXED_SHARES_LEFT = (0.35, 0.8)


def learn_from_frames(
    problem: Problem, archive: Archive, fixed: Array, transformers: frozenset[str], settings: BadDataSettings
) -> tuple[Calibration, Checks]:
    """`fixed` (phasors, 2) is how large a sound instrument's fixed errors are."""
    placement = problem.dataset.placement
    assumed = np.sqrt(noise_moments(problem.dataset.noise)[1]) * np.ones_like(fixed)
    rough = fit_test(with_instruments(problem, np.hypot(assumed, fixed)), settings)
    _refuse_if_short(archive, rough)
    checks = Checks(placement, rough.ordinary, transformers)
    readings, frozen = _readings(archive.learning.frames.select(placement.channels), rough)
    wiring = find_wiring(rough, checks, readings)

    distrust, doubts = np.zeros_like(fixed), np.zeros(len(fixed), dtype=complex)
    for miss in wiring.unexplained:
        distrust[list(miss.phasors)] = min(miss.scatter, 1)
    for miss in wiring.doubtful:
        doubts[list(miss.phasors)] = 1 / miss.factor - 1
    ordinary = learn_ordinary(rough, readings * wiring.gains)
    noise = learn_noise(ordinary, archive.jitter, assumed, checks)
    spread, elsewhere = (np.sqrt(noise**2 + (share * fixed) ** 2 + distrust**2) for share in _FIXED_SHARES_LEFT)

    # A doubtful phasor must not pass its miss on to its neighbours, and one that is filled in shows nothing.
    silent = (doubts != 0) | (ordinary.replaced.mean(axis=0) > 0.5)
    judge = with_instruments(problem, np.where(silent[:, None], 1, spread)).linear.widened(ordinary.excess)
    gains = wiring.gains * learn_fixed_errors(judge, ordinary.phasors, fixed * ~silent[:, None], checks.vouched)
    ordinary = learn_ordinary(fit_test(with_instruments(problem, spread), settings), readings * gains)
    states = 2 * len(placement.buses)
    calibration = Calibration(
        source=archive.name,
        phasors=placement.phasors,
        faults=describe_faults(wiring, checks, frozen),
        gains=gains,
        noise=noise,
        spread=spread,
        spread_elsewhere=elsewhere,
        doubts=doubts,
        shift=ordinary.shift,
        excess=ordinary.excess,
        state_offset=np.zeros(states),
        slope_in=np.zeros((2 * len(gains), 0)),
        slope_out=np.zeros((0, states)),
    )
    return calibration, checks


def _refuse_if_short(archive: Archive, test: ConditionalTest) -> None:
    readings = _readings(archive.frames.polar, test)[0]
    present, voltages = ~np.isnan(readings), len(test.reference.usual_pmu_rad)
    usable = int(np.sum(present[:, :voltages].any(axis=1) & (present.sum(axis=1) >= test.fewest_good)))
    needed = int(np.clip(4 * present.shape[1], *_FEWEST_FRAMES))
    if usable < needed or archive.span_s < SHORTEST_S:
        raise InputError(
            f"{archive.name} is too short to learn from: it has {usable:,} usable frames over "
            f"{math.floor(archive.span_s):,} s, and this model needs {needed} over {SHORTEST_S} s. A frame is usable "
            f"with a voltage and {test.fewest_good} phasors that are not missing or frozen. Export a day or more."
        )


def _readings(polar: Array, test: ConditionalTest) -> tuple[Array, list[int]]:
    """Complex frames with NaN for what is missing or frozen, and the phasors that are mostly frozen."""
    phasors = from_polar(np.where(test.find_missing(polar), np.nan, polar))
    rows = np.arange(len(phasors))[:, None]
    repeats = (phasors == np.roll(phasors, 1, axis=0)) & (phasors != 0)
    frozen = rows - np.maximum.accumulate(np.where(repeats, 0, rows)) >= _FROZEN_FRAMES
    return np.where(frozen, np.nan, phasors), np.flatnonzero(frozen.mean(axis=0) > 0.5).tolist()
