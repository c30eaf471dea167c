"""What every model family must do."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from dense_ml import Estimator, InputError
from dense_ml.arrays import to_polar, wrap
from dense_ml.errors import DivergedError
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.estimation.storage import save_estimator
from dense_ml.models.families import FAMILIES
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from dense_ml.models.transfer import rescaled
from dense_ml.settings import BadDataSettings, ModelSettings, TrainingSettings
from tests.fixtures.support import ROOT

SHAPES = {
    "residual": ModelSettings(width=32),
    "paper": ModelSettings(family="paper", width=64, activation="relu", dropout=0.1, batch_norm=True),
    "own": ModelSettings(family="Gated", width=32, dropout=0.1),
}
settings_with = partial(TrainingSettings, module_file=str(ROOT / "tests/fixtures/own_module.py"))
TRAINING = settings_with(epochs=10, learning_rate=0.01)


@pytest.fixture(scope="module", params=[*FAMILIES, "own"])
def shape(request):
    return SHAPES[request.param]


@pytest.fixture(scope="module")
def trained(problem, shape):
    return train_network(problem, shape, TRAINING, seed=0)


@pytest.fixture(scope="module")
def model(problem, trained):
    return assemble_estimator(problem, trained.network, BadDataSettings())


def test_it_beats_the_constant_and_its_error_bars_are_calibrated(model, held_out):
    result = held_out.evaluate(model)
    assert result.clean.score(held_out.baselines["constant"]) < 0.4
    assert 0.92 < result.va_coverage < 0.98
    assert 0.92 < result.vm_coverage < 0.98


def test_estimates_turn_with_the_reference_and_change_in_nothing_else(model, held_out):
    measured = held_out.test.measured
    turn = np.random.default_rng(0).uniform(-np.pi, np.pi, (len(measured), 1))
    still, turned = (model.run(to_polar(frames)).states for frames in (measured, measured * np.exp(1j * turn)))
    np.testing.assert_allclose(turned[:, :118], still[:, :118], atol=1e-9)
    np.testing.assert_allclose(wrap(turned[:, 118:] - still[:, 118:] - turn), 0, atol=1e-9)


@pytest.mark.slow
def test_the_seed_decides_the_weights_and_the_test_split_does_not(problem, shape, trained):
    blind = Problem(replace(problem.dataset, test=None))
    same, other = (train_network(blind, shape, TRAINING, seed=seed).network.weights for seed in (0, 1))
    for name, weights in trained.network.weights.items():
        np.testing.assert_array_equal(weights, same[name])
    assert not np.array_equal(same["output.weight"], other["output.weight"])


@pytest.mark.parametrize("activation", ["relu", "silu", "tanh"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_exported_network_computes_what_pytorch_does(problem, family, activation):
    features, states = problem.validation
    shape = SHAPES[family].model_copy(update={"activation": activation})
    network = train_network(problem, shape, TrainingSettings(epochs=2), seed=0).network
    module = FAMILIES[shape.family](shape, problem.linear, features, states)
    module.load_state_dict({name: torch.tensor(value) for name, value in network.weights.items()})
    expected = module.eval()(torch.tensor(features - problem.linear.feature_mean, dtype=torch.float32)).detach().numpy()
    np.testing.assert_allclose(
        network.predict(features, problem.linear), expected + problem.linear.state_mean, atol=1e-5
    )


def test_it_stops_early_and_keeps_its_best_epoch(problem, shape):
    result = train_network(problem, shape, settings_with(epochs=300, patience=2, learning_rate=0.05), seed=0)
    assert len(result.epochs) == result.best.number + 3 < 300
    features, states = problem.validation
    error = np.abs(result.network.predict(features, problem.linear) - states)[:, 118:].mean()
    assert error == pytest.approx(result.best.validation.va_mae_rad, rel=1e-3)


def test_fine_tuning_starts_where_the_parent_ended(problem, shape, trained):
    parent = rescaled(trained.network, problem.dataset.placement, problem)
    child = train_network(problem, shape, settings_with(epochs=1), seed=1, parent=parent)
    assert child.epochs[0].score == pytest.approx(trained.best.score, rel=1e-5)


def test_it_is_the_same_after_storage(model, frames, tmp_path):
    save_estimator(model, tmp_path / "model")
    assert {path.suffix for path in (tmp_path / "model").iterdir()} == {".json", ".safetensors"}
    for method in ("conditional", "paper"):
        assert (
            Estimator.load(tmp_path / "model")
            .estimate(frames, bddc=method)
            .equals(Estimator.of(model).estimate(frames, bddc=method))
        )


def test_divergence_is_an_error(problem, shape):
    with pytest.raises(DivergedError, match="learning_rate"):
        train_network(problem, shape, settings_with(learning_rate=1e30), seed=0)


def test_cuda_is_used_or_refused(problem, shape):
    settings = settings_with(epochs=1, device="cuda")
    if torch.cuda.is_available():
        assert len(train_network(problem, shape, settings, seed=0).epochs) == 2
    else:
        with pytest.raises(InputError, match="no CUDA device"):
            train_network(problem, shape, settings, seed=0)
