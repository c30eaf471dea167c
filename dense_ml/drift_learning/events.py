"""A version's event model: its priors from the history and the log, and its probabilities from simulated events."""

import itertools
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array, robust_spread
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.events.naming import names_of
from dense_ml.grid.network import Grid
from dense_ml.grid.switching import Switching
from dense_ml.models.drift.changes import recorded_injections, successive
from dense_ml.models.drift.events import EventModel
from dense_ml.records.history import History
from dense_ml.scoring.events.scores import claims
from dense_ml.scoring.events.simulation import SimulatedEvent, simulate_events

# A change is a step if it is this share of the bus's largest value, and this far beyond its ordinary changes.
_STEP_SHARE = 0.2
_STEP_DEVIATIONS = 6
# The temperatures and the tolerances that are tried, as multiples of the defaults. A simulation is kinder
# than a real grid, so it may make a model only a little surer than those.
_FACTORS = 2.0 ** np.arange(-0.5, 2.1, 0.25)
# The prior's standard deviation, in the logarithm. Few events then move the defaults little.
_PRIOR_STD = 0.35


@dataclass(frozen=True, eq=False)
class LearnedEvents:
    model: EventModel
    event_count: int
    # Each probability that was given, and whether it was right. Each event was left out of its own calibration.
    claims: list[tuple[float, bool]]


def learn_events(model: PmuEstimator, history: History, log: Switching, count: int) -> LearnedEvents:
    """Count what the history and its log show, and then calibrate on about `count` events in the validation time."""
    assert model.ensemble
    counted = EventModel(counts_in(history, log, model.ensemble.grid))
    simulated = simulate_events(replace(model, drift=replace(model.drift, events=counted)), "validation", count)
    if not (events := [event for event in simulated if event.ranking]):
        return LearnedEvents(counted, 0, [])
    factors = np.array(list(itertools.product(_FACTORS, repeat=2)))
    tried = [
        replace(counted, temperature=a * counted.temperature, tolerance=b * counted.tolerance)
        for a, b in factors.tolist()
    ]
    losses = np.array([[_log_loss(event, each) for each in tried] for event in events])
    # The most probable, given the events: −log p = Σ losses + (log factor)² / 2σ².
    total = losses.sum(axis=0) + np.sum(np.log(factors) ** 2, axis=1) / 2 / _PRIOR_STD**2
    left_out = [claims(event, tried[(total - own).argmin()]) for event, own in zip(events, losses, strict=True)]
    return LearnedEvents(tried[total.argmin()], len(events), list(itertools.chain(*left_out)))


def counts_in(history: History, log: Switching, grid: Grid) -> dict[str, Array]:
    """Return how often each branch switched in the log, and each plant and load stepped in the history's records."""
    counts = {}
    if switched := Counter(name for a, b in itertools.pairwise(log.topologies) for name in a.switched ^ b.switched):
        counts["switching"] = np.array([switched[name] for name in grid.branches.names], dtype=np.float32)
    _, has_load, has_generation = recorded_injections(history)
    rows = successive(history.hours)
    if len(rows) and has_generation.any():
        steps = _steps(history.injections.gen_p_mw, rows) * has_generation
        counts |= {"starts": np.sum(steps > 0, axis=0), "stops": np.sum(steps < 0, axis=0)}
    if len(rows) and has_load.any():
        counts["load_steps"] = np.count_nonzero(_steps(history.injections.load_p_mw, rows) * has_load, axis=0)
    return {name: values.astype(np.float32) for name, values in counts.items()}


def _steps(values: Array, rows: Array) -> Array:
    """Return the sign of each change from these rows to the next that is a step, and 0 for the others."""
    changes = values[rows + 1] - values[rows]
    least = np.maximum(_STEP_SHARE * np.abs(values).max(axis=0), _STEP_DEVIATIONS * robust_spread(changes))
    return np.sign(changes) * (np.abs(changes) > least)


def _log_loss(event: SimulatedEvent, model: EventModel) -> float:
    """Return −log of the probability of the truth. That is `unknown` if the truth is not among the explanations."""
    assert event.ranking
    probabilities = event.ranking.probabilities(model)
    is_right = [frozenset(names_of(each.candidates)) == event.names for each in event.ranking.explanations]
    probability = probabilities[is_right].sum() if any(is_right) else 1 - probabilities.sum()
    return -float(np.log(max(probability, 0) + 1e-3))
