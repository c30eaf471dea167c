"""The names under which results are logged. Each ends in its unit."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dense_ml.estimation.evaluation import Evaluation
from dense_ml.models.curves import Epoch
from dense_ml.models.metrics import Errors
from dense_ml.scoring.trials import Score

if TYPE_CHECKING:
    from dense_ml.scoring.anchored.scores import AnchoredScore

_ANCHORED_ERRORS = {"vm_error": "vm_mape_pct", "va_error": "va_mae_rad", "mw_error": "mae_mw", "mvar_error": "mae_mvar"}
_ANCHORED_SHARES = {f"{kind}_covered": f"{kind}_coverage_95_pct" for kind in ("vm", "va", "mw")} | {
    "events": "events_pct"
}


def error_metrics(prefix: str, errors: Errors) -> dict[str, float]:
    return {f"{prefix}/vm_mape_pct": errors.vm_mape_pct, f"{prefix}/va_mae_rad": errors.va_mae_rad}


def epoch_metrics(epoch: Epoch) -> dict[str, float]:
    scores = {"validation/ratio_to_linear": epoch.score, **error_metrics("validation", epoch.validation)}
    return scores if epoch.train_loss is None else scores | {"train/loss": epoch.train_loss}


def evaluation_metrics(evaluation: Evaluation, baselines: Mapping[str, Errors]) -> dict[str, float]:
    metrics = {
        "test/va_coverage_95_pct": 100 * evaluation.va_coverage,
        "test/vm_coverage_95_pct": 100 * evaluation.vm_coverage,
        "test/false_alarms_pct": 100 * evaluation.false_alarms,
    }
    errors = {"test": evaluation.clean, "bad_data": evaluation.bad_data, "pmu_loss": evaluation.pmu_loss, **baselines}
    for prefix, pair in errors.items():
        metrics |= error_metrics(prefix, pair)
    return metrics


def score_figures(score: Score) -> dict[str, float]:
    """NaN for what was not measured."""
    coverage = zip(("vm", "va"), score.coverage or (), strict=False)
    return vars(score.errors) | {f"{part}_coverage_95_pct": 100 * share for part, share in coverage}


def field_metrics(scores: Mapping[str, Score], main: str) -> dict[str, float]:
    """The `main` one's come without its name too, so that runs of every kind share those columns."""
    prefixes = [("field", main), *((f"field/{name.replace(' ', '_')}", name) for name in scores)]
    figures = {
        f"{prefix}/{key}": value for prefix, name in prefixes for key, value in score_figures(scores[name]).items()
    }
    return {name: value for name, value in figures.items() if math.isfinite(value)}


def flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, object]:
    """Nested settings under the dotted names that `--set` takes."""
    flat: dict[str, object] = {}
    for key, value in settings.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def anchored_figures(score: "AnchoredScore") -> dict[str, float]:
    """Return those that were measured."""
    figures = score.figures
    errors = {name: figures[key] for key, name in _ANCHORED_ERRORS.items() if key in figures}
    return errors | {name: 100 * figures[key] for key, name in _ANCHORED_SHARES.items() if key in figures}


def anchored_metrics(scores: Mapping[str, "AnchoredScore"], main: str) -> dict[str, float]:
    """The `main` one's come without its name, so that runs of every kind share those columns."""
    metrics: dict[str, float] = {}
    for name, score in scores.items():
        prefix = "anchored" if name == main else f"anchored/{name.replace(' ', '_')}"
        metrics |= {f"{prefix}/{key}": value for key, value in anchored_figures(score).items()}
    return metrics
