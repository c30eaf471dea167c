"""The training loop: fresh noise in every epoch, a falling rate, and early stopping on the validation split."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from dense_ml.arrays import Array, random_stream
from dense_ml.dataset.data import Dataset
from dense_ml.errors import DivergedError, InputError
from dense_ml.models.families import FAMILIES, StateModel
from dense_ml.models.linear import LinearModel
from dense_ml.models.metrics import Errors
from dense_ml.models.network import Network
from dense_ml.models.problem import Problem
from dense_ml.pmu.noise import add_noise
from dense_ml.progress import progress
from dense_ml.settings import ModelSettings, TrainingSettings


@dataclass(frozen=True)
class Epoch:
    number: int
    train_loss: float
    validation: Errors
    score: float  # the validation errors as a ratio to the linear estimator's


@dataclass(frozen=True)
class Parent:
    """A trained network to start from, and the phasors that it reads."""

    network: Network
    phasors: tuple[str, ...]


@dataclass(frozen=True)
class Trained:
    network: Network
    best: Epoch
    epochs: list[Epoch]


def train_network(
    problem: Problem,
    model_settings: ModelSettings,
    settings: TrainingSettings,
    *,
    seed: int,
    parent: Parent | None = None,
    on_epoch: Callable[[Epoch], None] | None = None,
) -> Trained:
    """Train, and return the weights of the best epoch. It never sees the test split.

    Epoch 0 is the untrained model, so a residual model never ends worse than linear on the validation split.
    """
    device = _device(settings.device)
    torch.set_num_threads(settings.threads)
    torch.manual_seed(seed)
    dataset, linear = problem.dataset, problem.linear
    train = dataset.train
    model: StateModel = FAMILIES[model_settings.family](
        model_settings, linear, *problem.reference.pair(train.measured, train.states)
    )
    if parent:
        model.inherit(parent.network, parent.phasors, dataset.placement.phasors)
    model.to(device)

    def centred(features: Array, states: Array) -> list[torch.Tensor]:
        pair = features - linear.feature_mean, states - linear.state_mean
        return [torch.tensor(part, dtype=torch.float32, device=device) for part in pair]

    features, states = problem.validation
    validation_inputs, validation_targets = centred(features, states)
    baseline = Errors.of(linear.predict(features), states)

    def assess(number: int, train_loss: float | None) -> Epoch:
        with torch.no_grad():
            predicted = model.eval()(validation_inputs)
        if train_loss is None:
            train_loss = model.loss(predicted - validation_targets).item()
        if not (math.isfinite(train_loss) and predicted.isfinite().all()):
            raise DivergedError(f"Training diverged in epoch {number}. Lower training.learning_rate.")
        errors = Errors.of(predicted.cpu().numpy() + linear.state_mean, states)
        return Epoch(number, train_loss, errors, errors.score(baseline, settings.angle_weight))

    batches = max(len(train) // settings.batch_size, 1)
    optimiser = torch.optim.AdamW(
        model.parameters(), lr=settings.learning_rate, weight_decay=settings.weight_decay, fused=True
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.epochs * batches)
    random = random_stream(seed, "training noise")
    epochs = [assess(0, None)]
    best, best_weights = epochs[0], copy.deepcopy(model.state_dict())
    with progress("Training", settings.epochs) as report:
        for number in range(1, settings.epochs + 1):
            inputs, targets = centred(
                *problem.reference.pair(add_noise(train.true, dataset.noise, random), train.states)
            )
            model.train()
            losses = []
            for rows in torch.randperm(len(train)).tensor_split(batches):
                loss = model.loss(model(inputs[rows]) - targets[rows])
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                schedule.step()
                losses.append(loss.item())
            epochs.append(assess(number, float(np.mean(losses))))
            if epochs[-1].score < best.score:
                best, best_weights = epochs[-1], copy.deepcopy(model.state_dict())
            if on_epoch:
                on_epoch(epochs[-1])
            report(number)
            if number - best.number >= settings.patience:
                break
    model.load_state_dict(best_weights)
    return Trained(model.export(), best, epochs)


def _device(choice: str) -> torch.device:
    if choice == "cuda" and not torch.cuda.is_available():
        raise InputError("training.device is cuda, but PyTorch finds no CUDA device. Set it to cpu or auto.")
    return torch.device("cuda" if choice != "cpu" and torch.cuda.is_available() else "cpu")
