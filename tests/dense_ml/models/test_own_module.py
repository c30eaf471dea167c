"""A user's own module: what is refused, and how it is carried to other inputs. The model contract has the rest."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from dense_ml import InputError
from dense_ml.models.graph import COLUMNS, GRAPH, Graph
from dense_ml.models.module_file import run_file, source_digest
from dense_ml.models.own_module import OwnModule
from dense_ml.models.training import check_new
from dense_ml.settings import ModelSettings, TrainingSettings

SOURCE = """import torch
from torch import nn

class Net(nn.Module):
    def __init__(self, {arguments}):
        super().__init__()
        self.layer = nn.Linear(inputs, width)
        {more}

    def forward(self, x):
        return {signals}
"""
NET = ModelSettings(family="Net", width=4)


def write(signals="self.layer(x).tanh()", arguments="inputs, width", more="pass"):
    Path("net.py").write_text(SOURCE.format(signals=signals, arguments=arguments, more=more))
    return str(Path("net.py").resolve())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"signals": "x +"}, r"line 11: the file cannot be run \(SyntaxError"),
        ({"arguments": "size, width"}, "does not take its arguments .* must take inputs and width"),
        ({"arguments": "inputs, width, heads"}, "'heads'.* Give any other a default"),
        ({"more": "assert width > 4"}, "line 8: Net cannot be built with .*'width': 4"),
        ({"signals": "self.layer(x.T)"}, r"line 11: Net fails on features of shape \(64, 6\)"),
        ({"signals": "x"}, r"returns torch.float32 of shape \(64, 6\).* here \(64, 4\)"),
        ({"signals": "self.layer(x), x"}, "returns a tuple"),
        ({"signals": "self.layer(x.log())"}, "gives NaN"),
        ({"signals": "self.layer(x).detach()"}, "has no gradient"),
        ({"signals": "self.layer(x if x.sum() > 0 else -x)"}, "line 11: Net cannot be exported to ONNX .*torch.where"),
        ({"signals": "self.layer(x.view(len(x), -1))"}, r"number of frames has become a constant.*x\.shape\[0\]"),
        ({"signals": "self.layer(x + torch.randn_like(x))"}, "other signals once it is exported"),
        ({"signals": "self.layer(x - x.mean(0))"}, "treat each frame by itself"),
        ({"signals": "self.layer(x * self.mix)", "more": "self.mix = torch.randn(inputs)"}, "parameters or buffers"),
    ],
)
def test_a_module_that_breaks_a_rule_is_refused_in_one_line(parts, message, capfd):
    file = write(**parts)
    with pytest.raises(InputError, match=message) as refusal:
        check_new(NET, TrainingSettings(module_file=file), inputs=6)
    assert str(refusal.value).startswith(file) and "\n" not in str(refusal.value)
    assert capfd.readouterr() == ("", "")


def test_a_missing_file_or_class_is_named():
    with pytest.raises(InputError, match=r"absent\.py cannot be read .* Set training\.module_file"):
        OwnModule.load(NET, "absent.py")
    with pytest.raises(InputError, match=r"named 'Nets'\. Did you mean 'Net'"):
        OwnModule.load(ModelSettings(family="Nets"), write())


def test_only_a_class_that_computes_the_same_may_train_a_version_further():
    own = OwnModule.load(NET, write(more="self.register_buffer('steps', torch.ones(2))"))
    weights = own.stored(own.build(6), np.arange(6))
    OwnModule.load(NET, write(more="self.register_buffer('steps', torch.ones(2))  # a remark")).restored(weights)
    for edit in ({}, {"signals": "self.layer(x).relu()", "more": "self.register_buffer('steps', torch.ones(2))"}):
        with pytest.raises(InputError, match="no longer computes what it did"):
            OwnModule.load(NET, write(**edit)).restored(weights)


def test_the_graph_follows_its_phasors_and_holds_no_path():
    own = OwnModule.load(NET, write())
    module = own.build(6)
    weights = own.stored(module, np.arange(6)) | {"input_scale": np.ones(6)}
    assert b"net.py" not in weights[GRAPH].tobytes() and os.environ["ORT_DISABLE_TELEMETRY"] == "1"

    # The last phasor comes first, then a new one, and then the first. The middle one is gone.
    moved = Graph(weights | Graph(weights).reading(np.array([2, -1, 0])))
    assert list(moved.weights[COLUMNS]) == [4, 5, -1, -1, 0, 1]
    features = np.array([[0.1, 0.2, 9.0, 9.0, 0.3, 0.4]])
    expected = module(torch.tensor([[0.3, 0.4, 0, 0, 0.1, 0.2]])).detach()
    np.testing.assert_allclose(moved.signals(features), expected, atol=1e-6)
    assert moved.signals(features[:0]).shape == (0, 4)
    # As it is sent to a worker process.
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(moved)).signals(features), moved.signals(features))


def test_an_edit_to_a_file_that_it_imports_is_seen():
    path = Path("net.py").resolve()
    path.write_text("from own_blocks import SIZE")
    Path("own_blocks.py").write_text("from own_sizes import SIZE")
    digests = set()
    for size in (1, 20):
        Path("own_sizes.py").write_text(f"SIZE = {size}")
        assert size == run_file(path).SIZE
        digests.add(source_digest(path))
    Path("unrelated.py").touch()
    assert len(digests) == 2 and source_digest(path) in digests
