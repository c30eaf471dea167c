"""Learned state estimation for power grids. The Python API is what `__all__` lists; the rest may change."""

from typing import TYPE_CHECKING, Any

from dense_ml.errors import CheckError, DenseError, InputError

if TYPE_CHECKING:
    from dense_ml.estimator import Estimator

__all__ = ["CheckError", "DenseError", "Estimator", "InputError"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts without NumPy.
    if name == "Estimator":
        from dense_ml.estimator import Estimator

        return Estimator
    raise AttributeError(f"module 'dense_ml' has no attribute '{name}'")
