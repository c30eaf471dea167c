"""A user's own module as it is stored and served: an ONNX graph, which needs neither its class nor PyTorch."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError

# The names, among a network's weights, of the graph's bytes and of the feature that each of its inputs reads.
GRAPH = "module.graph"
COLUMNS = "module.columns"
INPUT = "features"

_FRAMES_AT_ONCE = 512
_FATAL_MESSAGES_ONLY = 4


@dataclass(frozen=True, eq=False)
class Graph:
    """A `network.Body` whose inputs are fixed when it is first trained.

    In another topology, an input whose phasor is gone has the column -1, and reads 0, which stands for its mean.
    """

    weights: dict[str, Array]

    def signals(self, centred: Array) -> Array:
        columns = self.weights[COLUMNS]
        scaled = centred / self.weights["input_scale"]
        return self.run(np.where(columns < 0, 0, scaled[:, columns]))

    def reading(self, phasors: Array) -> dict[str, Array]:
        new_column = {2 * old + part: 2 * new + part for new, old in enumerate(phasors) if old >= 0 for part in (0, 1)}
        return {COLUMNS: np.array([new_column.get(old, -1) for old in self.weights[COLUMNS]], np.int64)}

    def shortcut(self, features: Array, mean: Array, start: Array) -> None:
        return None

    def run(self, inputs: Array) -> Array:
        """Return the module's signals (frames, width) for its own inputs (frames, inputs)."""
        if not len(inputs):
            # Not every operator takes an empty table.
            return self.run(np.zeros((1, inputs.shape[1])))[:0]
        with np.errstate(over="ignore"):
            inputs = np.ascontiguousarray(inputs, np.float32)
        blocks = (inputs[start : start + _FRAMES_AT_ONCE] for start in range(0, len(inputs), _FRAMES_AT_ONCE))
        return np.concatenate([self._session.run(None, {INPUT: block})[0] for block in blocks], dtype=np.float64)

    @cached_property
    def _session(self) -> Any:
        return _open_session(self.weights[GRAPH].tobytes())

    def __reduce__(self) -> tuple[Callable[..., "Graph"], tuple[dict[str, Array]]]:
        """Leave the session behind, since it cannot be sent to a worker process."""
        return Graph, (self.weights,)


def quiet_runtime() -> ModuleType:
    """Import ONNX Runtime with its telemetry off."""
    # It reads this as it starts. The call below alone would come after its first report.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    try:
        import onnxruntime
    except ImportError as error:
        raise InputError(f"A module of your own needs ONNX Runtime ({error}). Run `pip install onnxruntime`.") from None
    onnxruntime.disable_telemetry_events()
    return onnxruntime


@lru_cache(maxsize=4)
def _open_session(graph: bytes) -> Any:
    """Return a session on one thread. The estimators that are derived from one model share it."""
    runtime = quiet_runtime()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.log_severity_level = _FATAL_MESSAGES_ONLY
    try:
        return runtime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its errors have no narrower base
        raise InputError(
            f"ONNX Runtime {runtime.__version__} cannot open the model's graph ({error}). Install the version in the "
            "model's requirements.txt, restore the model, or train again."
        ) from error
