"""What an archive's frames show of each channel's wiring, fixed error and noise."""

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

# The part of a fixed error that was not learned shows only when a phasor moves away from its mean, as it does in
# another topology. So more of the error is taken to be left there.
_FIXED_SHARE_ELSEWHERE = 0.8
# With the events' variance this many times over, little is left of a prior but the network's equations.
_ANY_OPERATION = 30.0
_FRAMES_TRIED = 200
MOSTLY = 0.5


@dataclass(frozen=True, eq=False)
class LearnedInstruments:
    """What was learned of the instruments, and how far the archive could show it.

    Attributes:
        spread_unlearned: The calibration's `spread`, had nothing been learned of the fixed errors.
        ambiguous_errors: By phasor, a complex share. It is not zero where a mismatch may be the instrument's fault or
            the case's, and is the change that the reading would need if it were the instrument's.
        left_out: The phasors that are too erratic to learn from.
        shows_operation: Whether the archive is long and varied enough to show how the grid moves.
        unfamiliar_share: The share of its frames that are outside the scenarios' operating range.
    """

    calibration: Calibration
    checks: Checks
    spread_unlearned: Array
    ambiguous_errors: Array
    left_out: list[int]
    shows_operation: bool
    unfamiliar_share: float

    def corrected(self, polar: Array, test: ConditionalTest) -> Array:
        """Return the frames as corrected complex phasors, with NaN for all that is no measurement."""
        phasors = Readings.of(polar, test).phasors * self.calibration.gains
        phasors[:, self.left_out] = np.nan
        return phasors


def learn_instruments(
    problem: Problem,
    archive: Archive,
    *,
    fixed_std: Array,
    transformers: frozenset[str],
    settings: BadDataSettings,
    share_left: float,
) -> LearnedInstruments:
    """Learn each channel's wiring, then its noise, and then its small fixed error.

    Args:
        fixed_std: (phasors, 2): the size of a sound instrument's fixed errors, in magnitude and in angle.
        transformers: The branches whose ratio the case may have wrong.
        share_left: The share of a fixed error that is taken to remain once it has been learned.
    """
    placement = problem.dataset.placement
    assumed_noise = np.sqrt(noise_moments(problem.dataset.noise)[1]) * np.ones_like(fixed_std)
    uncalibrated = with_instruments(problem, np.hypot(assumed_noise, fixed_std))
    test = fit_test(uncalibrated, settings)
    refuse_if_short(archive, test, placement.phasors)
    readings = Readings.of(archive.learning.frames.select(placement.channels), test)
    checks = Checks(placement, test.ordinary, transformers)
    shortcoming = why_it_tells_little(archive, readings.phasors, problem.dataset.train.true, len(placement.pmus))

    # 1. Wiring: reversed currents, wrong phases and wrong ratios.
    wiring = None if shortcoming else find_wiring(test, checks, readings.phasors)
    unfamiliar_share = _unfamiliar_share(test, readings.phasors * wiring.gains) if wiring else 0.0
    # At an operating point unlike any scenario, a correction may do no more than make the frames look like one.
    if wiring is None or unfamiliar_share > MOSTLY:
        _refuse_open_branches(archive.name, readings, checks, unfamiliar_share)
        wiring = _proven_wiring(uncalibrated, test, checks, readings.phasors)
    unexplained_std, ambiguous_errors = _unresolved(wiring, fixed_std.shape)
    left_out = [phasor for miss in wiring.erratic for phasor in miss.phasors]
    readings.phasors[:, left_out] = np.nan

    # 2. Noise.
    ordinary = learn_ordinary(test, readings.phasors * wiring.gains)
    noise = learn_noise(ordinary, archive.jitter, assumed_noise, checks)

    # 3. Fixed errors. A phasor that is mostly filled in from the others shows nothing of its own.
    is_unread = (ordinary.replaced.mean(axis=0) > MOSTLY)[:, None] | bool(shortcoming)

    def spread_with(share_of_fixed: float) -> Array:
        # σ² = noise² + (share × fixed error)² + unexplained²
        return np.sqrt(noise**2 + (np.where(is_unread, 1, share_of_fixed) * fixed_std) ** 2 + unexplained_std**2)

    gains = wiring.gains
    if not shortcoming:
        # An ambiguous phasor is left out too, or it would pass its mismatch on to its neighbours.
        is_ignored = is_unread | (ambiguous_errors != 0)[:, None]
        spread = np.where(is_ignored, 1, spread_with(share_left))
        prior = with_instruments(problem, spread).linear.widened(ordinary.excess)
        # Nothing checks a lone PMU's voltage but the scenarios' set-point, which is a guess. Pairs need no such guess.
        is_believed = checks.is_voltage[:, None] & (len(placement.pmus) == 1 and len(archive.paired) > 0)
        learnable_std = fixed_std * ~(is_ignored | is_believed)
        gains = gains * learn_fixed_errors(prior, ordinary.phasors, learnable_std, checks.vouched)

    calibration = Calibration(
        archive.name,
        placement.phasors,
        describe_faults(wiring, checks, readings),
        gains,
        noise,
        spread_with(share_left),
        spread_with(max(share_left, _FIXED_SHARE_ELSEWHERE)),
        moves=None,
        cautions=_cautions(archive.name, shortcoming, unfamiliar_share),
    )
    return LearnedInstruments(
        calibration=calibration,
        checks=checks,
        spread_unlearned=spread_with(1),
        ambiguous_errors=ambiguous_errors,
        left_out=left_out,
        shows_operation=not shortcoming,
        unfamiliar_share=unfamiliar_share,
    )


def _unresolved(wiring: Wiring, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the scatter (phasors, 2) that no wiring explains, and the `ambiguous_errors`."""
    unexplained_std = np.zeros(shape)
    for miss in wiring.unexplained:
        unexplained_std[list(miss.phasors)] = min(miss.scatter, 1)
    ambiguous_errors = np.zeros(shape[0], dtype=complex)
    for miss in wiring.doubtful:
        ambiguous_errors[list(miss.phasors)] = 1 / miss.factor - 1
    return unexplained_std, ambiguous_errors


def _unfamiliar_share(test: ConditionalTest, phasors: Array) -> float:
    """Return the share of a sample of the frames that the test takes for events, or finds outside its range."""
    assert test.envelope
    screened = test.screen(phasors[:: 1 + len(phasors) // _FRAMES_TRIED])
    distances = test.envelope.distance(rectangular(screened.phasors) - test.ordinary.feature_mean)
    return float(np.mean(screened.event | (distances > test.envelope.edge)))


def _refuse_open_branches(name: str, readings: Readings, checks: Checks, unfamiliar: float) -> None:
    """Refuse an archive of another topology. An outage changes the other flows, and a dead channel does not."""
    dead_pmus = checks.own_bus[[k for k in readings.dead if checks.is_voltage[k]]]
    idle = [checks.placement.phasors[k] for k in readings.dead if checks.own_bus[k] not in dead_pmus]
    if idle and unfamiliar > MOSTLY:
        raise InputError(
            f"{name} seems to be of another topology: most frames have no current in {listing(idle)}, and flows unlike "
            "the model's elsewhere. Give the config a switching log that has the outage, or name it with --open."
        )


def _proven_wiring(problem: Problem, test: ConditionalTest, checks: Checks, phasors: Array) -> Wiring:
    """Return only the faults that no operating point could explain."""
    dataset = problem.dataset
    laws = LinearModel.fit(dataset.events, problem.reference, dataset.noise, _ANY_OPERATION, dataset.error_spread)
    reference = replace(test.reference, spread_rad=np.sqrt(_ANY_OPERATION) * test.reference.spread_rad)
    return find_wiring(replace(test, ordinary=laws, reference=reference), checks, phasors)


def _cautions(name: str, shortcoming: str, unfamiliar: float) -> tuple[str, ...]:
    proven = "so only faults that no operating point could explain are named"
    if shortcoming:
        return (
            f"{name} is {shortcoming}. It cannot tell wiring from operation, {proven}, and nothing is learned of the "
            "grid. Export a day or more, and calibrate again.",
        )
    unlike = (
        f"{name} is mostly outside the operating range that was trained on, {proven}. Train with "
        "`uncertainty` on, and a history of that time that has the plants' output, and calibrate again."
    )
    return (unlike,) if unfamiliar > MOSTLY else ()
