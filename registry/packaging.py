"""An estimator as an MLflow model, with a signature and an input example."""

import tempfile
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import pandas as pd
from mlflow.models import Model, ModelSignature
from mlflow.pyfunc import save_model
from mlflow.types.schema import ColSpec, ParamSchema, ParamSpec, Schema

from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.storage import FOLDER_IN_MLFLOW_MODEL, save_estimator
from dense_ml.estimator import Estimator
from dense_ml.settings import ModelSettings
from registry import pyfunc

# DeNSE itself is installed from its repository. Naming it here would fetch a stranger's package from the index.
_REQUIREMENTS = (
    *("cachetools", "mlflow", "networkx", "numba", "numpy", "pandas", "pyarrow", "pydantic", "rich"),
    *("safetensors", "scikit-learn", "scipy", "threadpoolctl"),
)
# It brings KLU, for which SciPy stands in. It has no wheel for Linux on ARM.
_OPTIONAL = {"lightsim2grid": "sys_platform != 'linux' or platform_machine == 'x86_64'"}


def pip_requirements(settings: ModelSettings) -> list[str]:
    """Return what a logged model needs, at the versions that are installed here."""
    names = (*_REQUIREMENTS, "onnxruntime") if settings.is_own else _REQUIREMENTS
    pinned = [f"{name}=={metadata.version(name)}" for name in names]
    for name, marker in _OPTIONAL.items():
        with suppress(metadata.PackageNotFoundError):
            pinned.append(f"{name}=={metadata.version(name)}; {marker}")
    return pinned


def package_model(estimator: PmuEstimator, example: pd.DataFrame, folder: Path, run_id: str, model_id: str) -> None:
    """Write into a new folder. `example` is a few frames, without timestamps."""
    outputs = Estimator.of(estimator).estimate(example)
    timestamp = ColSpec("string", "timestamp", required=False)
    defaults = {"bddc": estimator.bad_data.method, "topology": estimator.placement.topology_name, "output": "states"}
    signature = ModelSignature(
        # MLflow has no input type that takes both a CSV file and a column of integers. The estimator checks its input
        # itself, and the example shows the channels.
        None,
        Schema(
            [
                timestamp,
                *(ColSpec("string" if kind == "O" else "double", name) for name, kind in outputs.dtypes.items()),
            ]
        ),
        ParamSchema([ParamSpec(name, "string", default) for name, default in defaults.items()]),
    )
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch, FOLDER_IN_MLFLOW_MODEL.name)
        save_estimator(estimator, data)
        save_model(
            str(folder),
            loader_module=pyfunc.__name__,
            data_path=str(data),
            mlflow_model=Model(run_id=run_id, model_id=model_id),
            signature=signature,
            input_example=example,
            pip_requirements=pip_requirements(estimator.network.settings),
        )
