"""Fitting the conditional test to a dataset."""

import math
from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array, from_polar, random_stream, to_polar
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.bad_data.envelope import Envelope
from dense_ml.bad_data.injection import inject_gross_errors
from dense_ml.bad_data.second_look import SecondLook
from dense_ml.dataset.data import Dataset
from dense_ml.models.linear import LinearModel
from dense_ml.models.problem import Problem
from dense_ml.pmu.noise import noise_moments
from dense_ml.settings import BadDataSettings

# One event is all at a few buses, where the average over all events has little variance.
_EVENT_WIDENING = 3.0
# A current is idle below this share of its usual size, and is so at times if it is in this share of the frames.
_IDLE_SHARE = 0.005
_IDLE_FRAMES = 0.005
# Spoiling this share of the values of so many phasors gives about 1,000 rejections, and so a share to within 0.02.
_SPOILT_SHARE = 0.1
_SPOILT_PHASORS = 5000


def fit_test(problem: Problem, settings: BadDataSettings) -> ConditionalTest:
    """Fit both priors, and set the thresholds on the validation frames."""
    dataset = problem.dataset
    idle = np.abs(dataset.train.true) < _IDLE_SHARE * problem.linear.typical_size()
    test = ConditionalTest(
        ordinary=problem.linear,
        wide=LinearModel.fit(dataset.events, problem.reference, dataset.noise, _EVENT_WIDENING, dataset.error_spread),
        reference=problem.reference,
        noise_per_square=noise_moments(dataset.noise, dataset.error_spread)[1].mean(axis=0),
        threshold=math.inf,
        fewest_good=math.ceil(settings.min_good_share * len(dataset.placement.phasors)),
        at_times_idle=tuple(np.flatnonzero(idle.mean(axis=0) > _IDLE_FRAMES).tolist()),
        envelope=Envelope.fit(problem),
    )
    return _with_thresholds(test, dataset, settings.false_alarm_rate)


def _with_thresholds(test: ConditionalTest, dataset: Dataset, false_alarm_rate: float) -> ConditionalTest:
    """Return the test with the threshold that flags at most this share of the validation frames.

    That is the Gaussian threshold, unless their tails are heavier. The Gaussian one then serves for a second look.
    """
    clean = dataset.validation.measured
    # A Wald statistic is χ² with two degrees of freedom, so P(any of n > t) ≤ n exp(−t / 2).
    gaussian = float(-2 * np.log(false_alarm_rate / clean.shape[1]))
    measured = float(np.quantile(test.fill(clean).largest_statistic, 1 - false_alarm_rate))
    strict = replace(test, threshold=gaussian)
    if measured <= gaussian:
        return strict
    in_events = test.screen_as_event(dataset.events.measured[: len(clean)]).largest_statistic
    second_look = SecondLook(
        threshold=gaussian,
        event_threshold=max(gaussian, float(np.quantile(in_events, 1 - false_alarm_rate))),
        confirmed_share=_confirmed_share(strict, clean),
        significance=false_alarm_rate,
    )
    return replace(test, threshold=measured, second_look=second_look)


def _confirmed_share(test: ConditionalTest, clean: Array) -> float:
    """Spoil some `clean` frames, and return the share of the ordinary prior's rejections that the wide one confirms."""
    sample = to_polar(clean[: math.ceil(_SPOILT_PHASORS / clean.shape[1])])
    spoilt = from_polar(inject_gross_errors(sample, _SPOILT_SHARE, random_stream(0, "confirmed share")))
    rejected = test.screen(spoilt, allow_events=False).replaced
    confirmed = rejected & test.screen_as_event(spoilt).replaced
    # Laplace's rule of succession keeps the share away from 0 and 1, where one phasor would decide the binomial test.
    return float((confirmed.sum() + 1) / (rejected.sum() + 2))
