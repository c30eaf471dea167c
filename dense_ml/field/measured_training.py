"""A network learns from the pairs themselves, if the validation side shows that this pays."""

from collections.abc import Callable, Sequence

import numpy as np

from dense_ml.arrays import Array
from dense_ml.dataset.data import Split
from dense_ml.field.pairs import Pairs
from dense_ml.field.prior import Prior
from dense_ml.field.snapshot_update import SnapshotUpdate
from dense_ml.models.curves import Trained
from dense_ml.models.network import Network
from dense_ml.models.problem import Problem

_FEWEST_CHOOSING_PAIRS = 40
_LEAST_GAIN = 0.02
_SCENARIOS = 3000


def trained_on_pairs(
    problem: Problem,
    network: Network,
    prior: Prior,
    sides: Sequence[Pairs],
    train: Callable[[Problem, Network], Trained],
) -> Network | None:
    """On the first of the `sides`. None unless it then beats the linear fit, and itself as it was, on the second."""
    if prior.snapshots is None or len(sides) < 2 or len(sides[1]) < _FEWEST_CHOOSING_PAIRS:
        return None
    learning, choosing = (_completed(pairs, prior.predict(pairs.features), prior.snapshots) for pairs in sides)
    # Half of what it sees is simulated, so that it keeps what the archive never saw.
    scenarios = problem.dataset.train[:_SCENARIOS]
    pairs = learning[np.resize(np.arange(len(learning)), max(len(scenarios), len(learning)))]
    mixed = Split(
        *(np.vstack([getattr(scenarios, name), getattr(pairs, name)]) for name in ("measured", "true", "states"))
    )
    trained = train(problem.with_splits(train=mixed, validation=choosing), network)
    return trained.network if trained.best.score < (1 - _LEAST_GAIN) * min(trained.epochs[0].score, 1) else None


def _completed(pairs: Pairs, predicted: Array, update: SnapshotUpdate) -> Split:
    """With a state for every bus."""
    errors, phasors = pairs.errors[:, update.update.real.positions], pairs.features.view(np.complex128)
    errors = np.where(np.isnan(errors), update.trend.at(pairs.features), errors)
    return Split(phasors, phasors, predicted + update.spread(errors))
