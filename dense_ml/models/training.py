"""The training loop: fresh noise in every epoch, a falling rate, and early stopping on the validation split."""

import math
import threading
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial

import numpy as np
import torch

from dense_ml.arrays import Array, random_stream, wrap
from dense_ml.errors import DivergedError, InputError
from dense_ml.executor import one_blas_thread
from dense_ml.models.curves import Epoch, Trained
from dense_ml.models.families import FAMILIES, StateModel
from dense_ml.models.metrics import Errors
from dense_ml.models.network import Network
from dense_ml.models.own_family import OwnModel
from dense_ml.models.own_module import OwnModule
from dense_ml.models.problem import Problem
from dense_ml.progress import progress
from dense_ml.settings import ModelSettings, TrainingSettings

# PyTorch's seed and thread count belong to the whole process, so trainings in one process take turns.
_turn = threading.Lock()


def train_network(
    problem: Problem,
    model_settings: ModelSettings,
    settings: TrainingSettings,
    *,
    seed: int,
    parent: Network | None = None,
    on_epoch: Callable[[Epoch], None] = lambda epoch: None,
) -> Trained:
    """Train, and return the weights of the best epoch. It never sees the test split.

    Epoch 0 is the untrained model, so a new residual model never ends worse than linear on the validation split.
    """
    device, train = _device(settings.device), problem.dataset.train
    with _turn, one_blas_thread(), progress("Training", settings.epochs) as report:
        torch.set_num_threads(settings.threads)
        # The user's file may set a seed of its own as it is run.
        family = _family(model_settings, settings)
        torch.manual_seed(seed)
        features, states = problem.reference.pair(train.measured, train.states)
        model = family(model_settings, problem.linear, features, states)
        states -= problem.linear.state_mean
        if parent:
            model.inherit(parent)
        epochs: list[Epoch] = []
        for epoch in _epochs(model.to(device), problem, states, settings, seed):
            if not epochs or epoch.score < min(earlier.score for earlier in epochs):
                best_state = deepcopy(model.state_dict())
                best_number = epoch.number
            epochs.append(epoch)
            on_epoch(epoch)
            report(epoch.number)
            if epoch.number - best_number >= settings.patience:
                break
        model.load_state_dict(best_state)
        return Trained(model.export(), epochs)


def check_new(model_settings: ModelSettings, settings: TrainingSettings, inputs: int) -> None:
    """Raise InputError if the family is the user's own, and cannot be trained or stored with this many features."""
    if model_settings.is_own:
        with _turn:
            OwnModule.load(model_settings, settings.module_file).rehearse(inputs)


def check_parent(parent: Network, settings: TrainingSettings) -> None:
    """Raise InputError if training this network further needs a class that the user's file does not give."""
    if parent.settings.is_own:
        with _turn:
            OwnModule.load(parent.settings, settings.module_file).restored(parent.weights)


def _family(model_settings: ModelSettings, settings: TrainingSettings) -> Callable[..., StateModel]:
    if model_settings.is_own:
        return partial(OwnModel, OwnModule.load(model_settings, settings.module_file))
    return FAMILIES[model_settings.family]


def _epochs(
    model: StateModel, problem: Problem, centred: Array, settings: TrainingSettings, seed: int
) -> Iterator[Epoch]:
    """`centred` are the training states less their mean, in the references of the dataset's own noisy frames."""
    linear, train = problem.linear, problem.dataset.train

    def tensor(values: Array) -> torch.Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=model.input_scale.device)

    features, states = problem.validation
    validation_inputs, targets = tensor(features - linear.feature_mean), tensor(centred)
    first_references = problem.reference.of(train.measured)
    baseline = Errors.of(linear.predict(features), states)

    def assess(number: int, train_loss: float | None) -> Epoch:
        with torch.no_grad():
            predicted = model.eval()(validation_inputs)
        if not (math.isfinite(train_loss or 0) and predicted.isfinite().all()):
            raise DivergedError(f"Training diverged in epoch {number}. Lower training.learning_rate.")
        errors = Errors.of(predicted.cpu().numpy() + linear.state_mean, states)
        return Epoch(number, train_loss, errors, errors.score(baseline, settings.angle_weight))

    batches = max(len(train) // settings.batch_size, 1)
    optimiser = torch.optim.AdamW(
        model.parameters(), lr=settings.learning_rate, weight_decay=settings.weight_decay, fused=True
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.epochs * batches)
    random = random_stream(seed, "training noise")
    yield assess(0, None)
    for number in range(1, settings.epochs + 1):
        noisy, references = problem.reference.features(problem.dataset.read(train.true, random))
        inputs, turns = tensor(noisy - linear.feature_mean), tensor(wrap(references - first_references))
        model.train()
        losses = []
        for rows in torch.randperm(len(train)).tensor_split(batches):
            wanted = targets[rows]
            wanted[:, targets.shape[1] // 2 :] -= turns[rows, None]
            loss = model.loss(model(inputs[rows]) - wanted)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
        yield assess(number, float(np.mean(losses)))


def _device(choice: str) -> torch.device:
    if choice == "cuda" and not torch.cuda.is_available():
        raise InputError("training.device is cuda, but PyTorch finds no CUDA device. Set it to cpu or auto.")
    return torch.device("cuda" if choice != "cpu" and torch.cuda.is_available() else "cpu")
