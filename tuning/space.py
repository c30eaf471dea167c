"""Between Optuna's flat parameters and the config's model and training sections."""

import math
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from dense_ml.settings import ModelSettings, TrainingSettings
from tuning.settings import SearchSpace

_ON_LOG_SCALE = ("width", "learning_rate", "batch_size", "weight_decay", "epochs")


def params_of(model: ModelSettings, training: TrainingSettings) -> dict[str, Any]:
    values = model.model_dump() | training.model_dump()
    return {name: values[name] for name in SearchSpace.model_fields}


def with_params(params: dict[str, Any], training: TrainingSettings) -> tuple[ModelSettings, TrainingSettings]:
    model = ModelSettings(**{name: params[name] for name in ModelSettings.model_fields})
    changes = {name: value for name, value in params.items() if name in TrainingSettings.model_fields}
    # Otherwise a long schedule would be stopped while its rate is still high.
    changes["patience"] = math.ceil(training.patience * changes.get("epochs", training.epochs) / training.epochs)
    return model, training.model_copy(update=changes)


def distributions(space: SearchSpace, current: dict[str, Any]) -> dict[str, BaseDistribution]:
    """The space, stretched where needed to hold the current config, which is always the first trial."""
    result: dict[str, BaseDistribution] = {}
    for name, values in dict(space, epochs=space.epochs or (current["epochs"], 3 * current["epochs"])).items():
        if isinstance(values, list):
            result[name] = CategoricalDistribution(list(dict.fromkeys([*values, current[name]])))
        else:
            low, high = min(values[0], current[name]), max(values[1], current[name])
            kind: Any = IntDistribution if isinstance(low, int) else FloatDistribution
            result[name] = kind(low, high, log=name in _ON_LOG_SCALE and low > 0)
    return result
