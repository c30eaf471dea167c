"""A trained network in another topology, without training: its hidden layers stay, and its last is fitted afresh."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from dense_ml.arrays import Array, times
from dense_ml.models.network import Network
from dense_ml.models.problem import Problem
from dense_ml.pmu.placement import Placement

# As shares of the hidden signals' variance.
_PENALTIES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, np.inf)
_MOST_GROWTH = 1.5


def _moved(parent: Network, trained_for: Placement, problem: Problem) -> Network:
    """With the problem's inputs and outputs, and its weights as they are."""
    placement = problem.dataset.placement
    network = parent.for_states(placement.states_among(trained_for.buses))
    return network.for_phasors(trained_for.phasors, placement.phasors, problem.linear)


def rescaled(parent: Network, trained_for: Placement, problem: Problem) -> Network:
    """The same, with its outputs at the size of what it must predict here."""
    network, linear, train = _moved(parent, trained_for, problem), problem.linear, problem.dataset.train
    scale = linear.state_spread
    if parent.settings.is_residual:
        scale = linear.mean_misses(*problem.reference.pair(train.measured, train.states))
        # Where the linear part misses far more than the parent's did, as when the parent took the case as exact,
        # the excess is not what the parent learned, and its corrections must not grow with it.
        keep = np.minimum(_MOST_GROWTH * network.weights["output_scale"] / np.maximum(scale, 1e-30), 1)
        kept = {name: (network.weights[name].T * keep).T for name in ("output.weight", "output.bias")}
        network = replace(network, weights=network.weights | kept)
    return replace(network, weights=network.weights | {"output_scale": scale})


def transferred(parent: Network, trained_for: Placement, problem: Problem) -> Network:
    """A residual network for the problem's topology. On its validation split it is no worse than the linear part."""
    linear, train, start = problem.linear, problem.dataset.train, _moved(parent, trained_for, problem)
    features, states = problem.reference.pair(train.measured, train.states)
    hidden = start.hidden(features, linear).astype(np.float64)
    centre = hidden.mean(axis=0)
    hidden -= centre
    variances, axes = linalg.eigh(hidden.T @ hidden)
    # The signals' products with what the linear part misses, without ever making that table.
    products = hidden.T @ states - times(hidden.T @ features, linear.compact_gain)
    inherited = start.output_matrix * parent.settings.is_residual
    pulls, inherited = axes.T @ products, axes.T @ inherited

    features, states = problem.validation
    signals, misses = (start.hidden(features, linear) - centre) @ axes, states - linear.predict(features)
    weight = np.zeros_like(pulls)
    for kind in np.split(np.arange(states.shape[1]), 2):
        choices = [
            _ridge(variances, pulls[:, kind], prior, penalty * variances.mean() + 1e-12)
            for prior in (0 * inherited[:, kind], inherited[:, kind])
            for penalty in _PENALTIES
        ]
        weight[:, kind] = min(choices, key=lambda choice: float(np.abs(misses[:, kind] - signals @ choice).mean()))
    weight, scale = axes @ weight, np.abs(misses).mean(axis=0) + 1e-12
    last = {"output.weight": (weight / scale).T, "output.bias": -centre @ weight / scale, "output_scale": scale}
    weights = start.weights | {name: np.ascontiguousarray(values, np.float32) for name, values in last.items()}
    family = parent.settings.family if parent.settings.is_residual else "residual"
    return Network(parent.settings.model_copy(update={"family": family}), weights)


def _ridge(variances: Array, pulls: Array, prior: Array, penalty: float) -> Array:
    """The weights along the signals' principal axes, drawn towards `prior`."""
    return prior + (pulls - variances[:, None] * prior) / (variances[:, None] + penalty)
