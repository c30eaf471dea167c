"""The anchored estimate's part in a search: the drift's settings, their score, and the gain on held-out time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from dense_ml.arrays import Array
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.archive import Archive
from dense_ml.scoring.anchored.baselines import held
from dense_ml.scoring.anchored.scores import AnchoredScore
from dense_ml.scoring.anchored.trial import AnchoredTrial
from dense_ml.scoring.crps import HeldOutGain, PairedScores, crps
from dense_ml.scoring.trials import Trial
from pipelines.common.config import Config
from pipelines.common.project import Project
from pipelines.common.served import completed, drift_learner
from registry.reporting import anchored_metrics, flattened
from tuning.space import with_params

# A search picks the best of many, so it runs this many times the windows that training does.
THOROUGHNESS = 2

# Each range is stretched to hold the config's value.
_RANGES = {
    "shrinkage": (0.005, 0.6),
    "assumed_share": (0.001, 0.5),
    "least_level": (0.01, 1.0),
    "set_point_pct": (0.02, 1.5),
    "tap_pct": (0.05, 2.0),
    "case_error_pct": (1.0, 25.0),
}
_NEURONS = (0, 64)
_MOST_CLIPPED = 0.8
# Each is a factor on the config's value.
_HUNCHES = {"set_point_pct": 5, "case_error_pct": 0.4, "least_level": 4, "tap_pct": 2.5, "assumed_share": 10}


@dataclass(frozen=True)
class DriftSpace:
    """The settings of the drift that a search varies, by their dotted names."""

    config: Config
    is_measured: bool

    @property
    def distributions(self) -> dict[str, BaseDistribution]:
        now = self.config.drift
        space: dict[str, BaseDistribution] = {}
        for key, (low, high) in _RANGES.items():
            value = getattr(now, key)
            # A simulation only assumes how the equipment moves, so it cannot show that it moves less.
            if key in ("set_point_pct", "tap_pct") and not self.is_measured:
                low = value
            space[f"drift.{key}"] = FloatDistribution(min(low, value), max(high, value), log=min(low, value) > 0)
        space["drift.clipped_share"] = FloatDistribution(0, max(_MOST_CLIPPED, now.clipped_share))
        space["drift.neurons"] = IntDistribution(_NEURONS[0], max(_NEURONS[1], now.neurons))
        return space

    @property
    def hunches(self) -> list[dict[str, Any]]:
        now = self.config.drift
        values = {key: factor * getattr(now, key) for key, factor in _HUNCHES.items()}
        return [{f"drift.{key}": value} for key, value in values.items() if _RANGES[key][0] <= value <= _RANGES[key][1]]


def values_in(config: Config, names: Iterable[str]) -> dict[str, Any]:
    """Return the config's values of the settings with these dotted names."""
    settings = flattened(config.shareable())
    return {name: settings[name] for name in names}


def with_trial_params(project: Project, params: dict[str, Any]) -> Project:
    """Return the project with a trial's settings. A further one is named as `--set` names it."""
    model, training = with_params(params, project.config.training)
    changes: dict[str, Any] = {"model": model, "training": training}
    for section, _, key in (name.partition(".") for name in params if "." in name):
        settings = changes.get(section, getattr(project.config, section))
        changes[section] = settings.model_copy(update={key: params[f"{section}.{key}"]})
    return project.with_config(**changes)


def anchored_validation(model: PmuEstimator, project: Project, archive: Archive | None) -> dict[str, float] | None:
    """Learn the drift, and return the metrics on the validation time. None if that has no windows.

    `anchored/ratio_to_held` is the CRPS over the held snapshot's error.
    """
    learner = replace(drift_learner(completed(model, project), project, archive), thoroughness=THOROUGHNESS)
    if (windows := learner.validation) is None:
        return None
    score = AnchoredScore.of(replace(learner.model, drift=learner.choose()), windows)
    assert score.crps is not None
    of_held = AnchoredScore.of_baseline(held(windows), windows).errors
    ratio = PairedScores(score.crps, of_held, _anchored_weights(project.config)).ratio
    return anchored_metrics({"": score}, "") | {"anchored/ratio_to_held": ratio}


def served_score(pmu_only: float, anchored: dict[str, float] | None, config: Config) -> float:
    """Return the weighted geometric mean of the two estimates' scores."""
    if anchored is None:
        return pmu_only
    weight = config.tuning.anchored_weight
    return math.pow(pmu_only, 1 - weight) * math.pow(anchored["anchored/ratio_to_held"], weight)


def served_gain(
    ours: PmuEstimator, theirs: PmuEstimator, pmu_only: Trial, anchored: AnchoredTrial | None, config: Config
) -> HeldOutGain:
    """Return one model's gain over another in CRPS, with both estimates weighed as in a trial's score."""
    alone = PairedScores(crps(pmu_only, ours), crps(pmu_only, theirs), state_weights(config))
    weight = config.tuning.anchored_weight
    if anchored is None or not weight:
        return HeldOutGain.of((1.0, alone))
    of_ours, of_theirs = (AnchoredScore.of(model, anchored.windows).crps for model in (ours, theirs))
    assert of_ours is not None and of_theirs is not None
    return HeldOutGain.of((1 - weight, alone), (weight, PairedScores(of_ours, of_theirs, _anchored_weights(config))))


def gain_metrics(gain: HeldOutGain) -> dict[str, float]:
    return {"gain_pct": 100 * gain.share, "gain_low_pct": 100 * gain.low, "gain_high_pct": 100 * gain.high}


def state_weights(config: Config) -> Array:
    """Return the weights of magnitudes and angles."""
    return np.array([1 - config.training.angle_weight, config.training.angle_weight])


def _anchored_weights(config: Config) -> Array:
    """Return those of magnitudes, angles, MW and Mvar. MW go with the angles, and Mvar with the magnitudes."""
    return state_weights(config)[[0, 1, 1, 0]]
