"""From a PyTorch module to the bytes of an ONNX graph."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr

import numpy as np
import torch
from torch import Tensor, nn

from dense_ml.arrays import Array
from dense_ml.models.graph import INPUT, quiet_runtime


def export_graph(module: nn.Module, example: Tensor) -> Array:
    """Return the graph as uint8, weights included. It takes any number of rows like the `example`'s."""
    # If the exporter is the first to import the runtime, its telemetry stays on.
    quiet_runtime()
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass

    with _hushed():
        program = torch.onnx.export(
            module,
            (example,),
            input_names=[INPUT],
            dynamic_shapes=({0: torch.export.Dim("frames")},),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    # Each node carries its stack trace, which would put the user's paths and source lines in the version.
    ClearMetadataAndDocStringPass()(program.model)
    exported = program.model_proto
    # The exporter gives up the variable size without a word if the module turns it into a Python number.
    if exported.graph.input[0].type.tensor_type.shape.dim[0].HasField("dim_value"):
        raise ValueError("the number of frames has become a constant")
    return np.frombuffer(exported.SerializeToString(), np.uint8).copy()


@contextmanager
def _hushed() -> Iterator[None]:
    """Keep back the exporter's remarks on its own workings, and the partial graph that it prints when it fails."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)
