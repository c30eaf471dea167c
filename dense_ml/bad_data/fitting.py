"""Fitting the conditional test to a dataset."""

import math

import numpy as np

from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.bad_data.envelope import Envelope
from dense_ml.models.linear import LinearModel
from dense_ml.models.problem import Problem
from dense_ml.pmu.noise import noise_moments
from dense_ml.settings import BadDataSettings

# One event is all at a few buses, where the average over all events has little variance.
_EVENT_WIDENING = 3.0
# A current is idle below this share of its usual size, and is so at times if it is in this share of the frames.
_IDLE_SHARE, _IDLE_FRAMES = 0.005, 0.005


def fit_test(problem: Problem, settings: BadDataSettings) -> ConditionalTest:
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
    return test.calibrated(dataset.validation.measured, settings.false_alarm_rate)
