"""Training the drift network by maximum likelihood, with early stopping on the history's validation time."""

import numpy as np
import torch
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from dense_ml.arrays import Array
from dense_ml.models.drift.changes import Changes
from dense_ml.models.drift.covariance import ShrunkCovariance
from dense_ml.models.drift.network import KNOTS, DriftNetwork, forward
from dense_ml.progress import progress

_STEPS = 400
_CHECK_EVERY = 25
_BATCH = 96
_LEARNING_RATE = 0.01
_WEIGHT_DECAY = 0.1
_INPUT_AXES = 24
_MEAN_PATTERNS = 16
# A snapshot's injections are less exact than a history's, so the inputs get this share of their spread as noise.
_INPUT_NOISE = 0.1


def train_drift_network(
    train: Changes, validation: Changes, covariance: ShrunkCovariance, width: int, seed: int
) -> DriftNetwork | None:
    """Return the network at its best on the validation changes, or None if that is no better than having none."""
    random = torch.Generator().manual_seed(seed)
    fixed = {name: _tensor(values) for name, values in _fixed_weights(train, covariance).items()}
    learned = _first_weights(fixed, width, random)
    weights = fixed | learned
    likelihood = _Likelihood(covariance)
    injections, hours, changes = _tensors(train)
    held_out = _tensors(validation)

    def validation_loss() -> float:
        with torch.no_grad():
            return float(likelihood.loss(held_out[2], *forward(weights, *held_out[:2], torch)))

    optimiser = torch.optim.AdamW(learned.values(), lr=_LEARNING_RATE, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
    best = None
    least_loss = validation_loss()
    with progress("Training the drift network", _STEPS) as report:
        for step in range(1, _STEPS + 1):
            rows = torch.randint(len(train), (_BATCH,), generator=random)
            noise = _INPUT_NOISE * fixed["spread_mw"] * torch.randn(_BATCH, injections.shape[1], generator=random)
            loss = likelihood.loss(changes[rows], *forward(weights, injections[rows] + noise, hours[rows], torch))
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            if step % _CHECK_EVERY == 0 and (found := validation_loss()) < least_loss:
                least_loss = found
                best = DriftNetwork({name: values.detach().numpy().copy() for name, values in weights.items()})
            report(step)
    return best


class _Likelihood:
    """That of changes μ + √s d ⊙ z, where z ~ N(0, Σ). Each takes the level s that fits it best, as a frame does."""

    def __init__(self, covariance: ShrunkCovariance) -> None:
        varies = covariance.own_std > 0
        self._varies = torch.as_tensor(varies)
        self._own_std = _tensor(covariance.own_std[varies])
        # With B = F / σ = U S Vᵀ, Woodbury's identity gives (I + B Bᵀ)⁻¹ = I − U diag(S² / (1 + S²)) Uᵀ.
        whitened = covariance.factors[varies] / covariance.own_std[varies, None]
        axes, sizes, _ = np.linalg.svd(whitened, full_matrices=False)
        self._explaining = _tensor(axes * sizes / np.sqrt(1 + sizes**2))

    def loss(self, changes: Tensor, means: Tensor, log_scales: Tensor) -> Tensor:
        log_scales = log_scales[:, self._varies]
        whitened = (changes - means)[:, self._varies] * torch.exp(-log_scales) / self._own_std
        squares = whitened.square().sum(dim=1) - (whitened @ self._explaining).square().sum(dim=1)
        levels = squares.clamp(min=0) / whitened.shape[1] + 1e-3
        # −log L / n = ½ log s + mean(log d), but for a constant. The last term keeps the usual level at 1.
        return (0.5 * levels.log() + log_scales.mean(dim=1)).mean() + 0.01 * levels.mean().log().square()


def _fixed_weights(train: Changes, covariance: ShrunkCovariance) -> dict[str, Array]:
    usual_mw = train.before_mw.mean(axis=0)
    spread_mw = train.before_mw.std(axis=0)
    # Whatever a snapshot shows at a node that never moves is its own error, so it is given no say.
    spread_mw = np.where(spread_mw > 1e-6, spread_mw, np.inf)
    standard = ((train.before_mw - usual_mw) / spread_mw).astype(np.float32)
    _, sizes, axes = randomized_svd(standard, min(_INPUT_AXES, *standard.shape), random_state=0)
    return {
        "usual_mw": usual_mw,
        "spread_mw": spread_mw.clip(max=1e9),
        "axes": axes.T / np.maximum(sizes, sizes[0] / 10) * np.sqrt(len(standard)),
        "hours_range": np.quantile(train.hours, [0.05, 0.95]),
        "knots": KNOTS,
        "mean_patterns": covariance.factors[:, :_MEAN_PATTERNS].T,
    }


def _first_weights(fixed: dict[str, Tensor], width: int, random: torch.Generator) -> dict[str, Tensor]:
    """Return weights with which every mean is 0 and every scale is 1, as with no network."""
    nodes, inputs = fixed["axes"].shape
    weights = {
        "first": torch.randn(inputs, width, generator=random) / inputs**0.5,
        "second": torch.randn(width, width, generator=random) / width**0.5,
        "by_age": torch.zeros(width),
        "bias": torch.zeros(width),
        "by_own": torch.zeros(2, nodes, len(KNOTS)),
        "to_scales": torch.zeros(width, 2 * nodes),
        "to_mean": torch.zeros(width, len(fixed["mean_patterns"])),
    }
    return {name: values.requires_grad_() for name, values in weights.items()}


def _tensors(changes: Changes) -> tuple[Tensor, Tensor, Tensor]:
    return _tensor(changes.before_mw), _tensor(changes.hours[:, None]), _tensor(changes.hourly)


def _tensor(values: Array) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)
