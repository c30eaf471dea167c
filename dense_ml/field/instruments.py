"""Instruments: what an archive's frames show of each channel's wiring, fixed error and noise."""

from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array, rectangular
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.bad_data.fitting import fit_test
from dense_ml.errors import InputError, listing
from dense_ml.field.archive import Archive
from dense_ml.field.calibration import Calibration
from dense_ml.field.checks import Checks
from dense_ml.field.faults import describe_faults
from dense_ml.field.instrument_errors import learn_fixed_errors, learn_noise
from dense_ml.field.operating_range import learn_ordinary
from dense_ml.field.readings import Readings, refuse_if_short, why_it_tells_little
from dense_ml.field.wiring import Wiring, find_wiring
from dense_ml.models.linear import LinearModel
from dense_ml.models.problem import Problem, with_instruments
from dense_ml.pmu.noise import noise_moments
from dense_ml.settings import BadDataSettings

# What is not learned of a fixed error shows only as a phasor moves from its mean, as it does in another topology.
_FIXED_SHARE_ELSEWHERE = 0.8
# With the events' variance this many times over, little is left of a prior but the network's laws.
_ANY_OPERATION = 30.0
_FRAMES_TRIED = 200
MOSTLY = 0.5


@dataclass(frozen=True, eq=False)
class Instruments:
    calibration: Calibration
    checks: Checks
    unlearned: Array  # the calibration's `spread`, had nothing been learned of the fixed errors
    doubts: Array  # complex: the share by which a phasor would change if its instrument were at fault and not the case
    left_out: list[int]  # phasors from which nothing can be learned
    is_telling: bool  # whether the archive shows how the grid moves
    unfamiliar: float  # the share of its frames that are outside the scenarios' operating range

    def corrected(self, polar: Array, test: ConditionalTest) -> Array:
        """Complex frames, with NaN for all that is no measurement."""
        phasors = Readings.of(polar, test).phasors * self.calibration.gains
        phasors[:, self.left_out] = np.nan
        return phasors


def learn_instruments(
    problem: Problem,
    archive: Archive,
    fixed: Array,
    transformers: frozenset[str],
    settings: BadDataSettings,
    left: float,
) -> Instruments:
    """`fixed` (phasors, 2) is how large a sound instrument's fixed errors are, and this share is `left` afterwards."""
    placement = problem.dataset.placement
    assumed = np.sqrt(noise_moments(problem.dataset.noise)[1]) * np.ones_like(fixed)
    blind = with_instruments(problem, np.hypot(assumed, fixed))
    rough = fit_test(blind, settings)
    refuse_if_short(archive, rough, placement.phasors)
    readings = Readings.of(archive.learning.frames.select(placement.channels), rough)
    checks = Checks(placement, rough.ordinary, transformers)
    little = why_it_tells_little(archive, readings.phasors, problem.dataset.train.true, len(placement.pmus))
    wiring = None if little else find_wiring(rough, checks, readings.phasors)
    unfamiliar = _unfamiliar_share(rough, readings.phasors * wiring.gains) if wiring else 0.0
    # At an operating point unlike any scenario, a correction may do no more than make the frames look like one.
    if wiring is None or unfamiliar > MOSTLY:
        _refuse_open_branches(archive.name, readings, checks, unfamiliar)
        wiring = _proven_wiring(blind, rough, checks, readings.phasors)

    distrust, doubts = np.zeros_like(fixed), np.zeros(len(fixed), dtype=complex)
    for miss in wiring.unexplained:
        distrust[list(miss.phasors)] = min(miss.scatter, 1)
    for miss in wiring.doubtful:
        doubts[list(miss.phasors)] = 1 / miss.factor - 1
    left_out = [k for miss in wiring.erratic for k in miss.phasors]
    readings.phasors[:, left_out] = np.nan
    ordinary = learn_ordinary(rough, readings.phasors * wiring.gains)
    noise = learn_noise(ordinary, archive.jitter, assumed, checks)

    # A doubtful phasor must not pass its miss on to its neighbours, and one that is filled in shows nothing.
    unread, gains = (ordinary.replaced.mean(axis=0) > 0.5)[:, None] | bool(little), wiring.gains
    silent = unread | (doubts != 0)[:, None]
    spread, elsewhere, unlearned = (
        np.sqrt(noise**2 + (np.where(unread, 1, share) * fixed) ** 2 + distrust**2)
        for share in (left, max(left, _FIXED_SHARE_ELSEWHERE), 1)
    )
    if not little:
        judge = with_instruments(problem, np.where(silent, 1, spread)).linear.widened(ordinary.excess)
        gains = gains * learn_fixed_errors(judge, ordinary.phasors, fixed * ~silent, checks.vouched)
    faults, cautions = describe_faults(wiring, checks, readings), _cautions(archive.name, little, unfamiliar)
    calibration = Calibration(archive.name, placement.phasors, faults, gains, noise, spread, elsewhere, None, cautions)
    return Instruments(calibration, checks, unlearned, doubts, left_out, not little, unfamiliar)


def _unfamiliar_share(test: ConditionalTest, phasors: Array) -> float:
    assert test.envelope
    screened = test.screen(phasors[:: 1 + len(phasors) // _FRAMES_TRIED])
    distances = test.envelope.distance(rectangular(screened.phasors) - test.ordinary.feature_mean)
    return float(np.mean(screened.event | (distances > test.envelope.edge)))


def _refuse_open_branches(name: str, readings: Readings, checks: Checks, unfamiliar: float) -> None:
    """A dead channel leaves the rest of the grid as it was. An open branch does not."""
    dead_pmus = checks.own_bus[[k for k in readings.dead if checks.is_voltage[k]]]
    idle = [checks.placement.phasors[k] for k in readings.dead if checks.own_bus[k] not in dead_pmus]
    if idle and unfamiliar > MOSTLY:
        raise InputError(
            f"{name} seems to be of another topology: most frames have no current in {listing(idle)}, and flows unlike "
            "the model's elsewhere. Give the config a switching log that has the outage, or name it with --open."
        )


def _proven_wiring(problem: Problem, test: ConditionalTest, checks: Checks, phasors: Array) -> Wiring:
    """Only the faults that no operating point could explain."""
    dataset = problem.dataset
    laws = LinearModel.fit(dataset.events, problem.reference, dataset.noise, _ANY_OPERATION, dataset.error_spread)
    reference = replace(test.reference, spread_rad=np.sqrt(_ANY_OPERATION) * test.reference.spread_rad)
    return find_wiring(replace(test, ordinary=laws, reference=reference), checks, phasors)


def _cautions(name: str, little: str, unfamiliar: float) -> tuple[str, ...]:
    proven = "so only faults that no operating point could explain are named"
    if little:
        return (
            f"{name} is {little}. It cannot tell wiring from operation, {proven}, and nothing is learned of the grid. "
            "Export a day or more, and calibrate again.",
        )
    unlike = (
        f"{name} is mostly outside the operating range that was trained on, {proven}. Train with "
        "`uncertainty` on, and a history of that time that has the plants' output, and calibrate again."
    )
    return (unlike,) if unfamiliar > MOSTLY else ()
