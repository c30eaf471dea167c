"""How well simulated events are named, and whether the probabilities are honest."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binomtest

from dense_ml.events.event import SURE
from dense_ml.events.kinds import UNKNOWN
from dense_ml.events.naming import Name, Naming
from dense_ml.models.drift.events import EventModel
from dense_ml.scoring.events.simulation import SimulatedEvent

_EDGES = (0, 0.1, 0.3, 0.5, 0.7, SURE, 1)
_LEAST_PROBABILITY = 0.01


def event_figures(events: Sequence[SimulatedEvent], model: EventModel) -> dict[str, float]:
    """Return three shares.

    - `noticed`: of all the events, those that the PMUs notice.
    - `named`: of those that they notice, and that some cause describes, the causes that are among the candidates.
    - `sure_and_wrong`: of those that they notice, the ones with a wrong cause at a probability of 0.9 or more.
    """
    named = []
    is_wrong = []
    for event in events:
        if not event.ranking:
            continue
        reported = Naming(0, event.ranking, event.anchor, model).events
        listed = {
            Name.of(name.kind, element)
            for each in reported
            for name in event.names
            for element in each.candidates(name.kind)
        }
        named += [name._replace(circuit=0) in listed for name in event.names]
        sure = (each for each in reported if each.probability >= SURE and each.kind != UNKNOWN)
        is_wrong.append(any(Name.of(each.kind, each.element) not in event.names for each in sure))
    shares = {"named": named, "sure_and_wrong": is_wrong}
    return {"noticed": len(is_wrong) / len(events)} | {
        key: float(np.mean(each)) for key, each in shares.items() if each
    }


def claims(event: SimulatedEvent, model: EventModel) -> list[tuple[float, bool]]:
    """Return the probability that each cause is given for an event, and whether it is right."""
    if not event.ranking:
        return []
    by_name = Naming(0, event.ranking, event.anchor, model).by_name
    return [
        (probability, name in event.names) for name, probability in by_name.items() if probability >= _LEAST_PROBABILITY
    ]


def plot_reliability(claimed: Sequence[tuple[float, bool]], event_count: int) -> Figure:
    """Plot how often causes were right against the probability that they were given, with 95 % intervals."""
    probabilities, is_right = np.array(claimed).reshape(-1, 2).T
    figure = Figure(figsize=(5.5, 5.2), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="grey", linestyle="--", label="honest")
    bins = np.digitize(probabilities, _EDGES[1:-1])
    for number in np.unique(bins):
        within = bins == number
        test = binomtest(int(is_right[within].sum()), int(within.sum()))
        low, high = test.proportion_ci(method="wilson")
        mean = probabilities[within].mean()
        reach = np.abs([[test.statistic - low], [high - test.statistic]])
        axes.errorbar(mean, test.statistic, reach, fmt="o", color="C0", capsize=3)
        axes.annotate(f"{test.n}", (mean, test.statistic), xytext=(7, -3), textcoords="offset points")
    axes.set(xlabel="Probability that a cause was given", ylabel="Share of those that were right")
    axes.set(xlim=(-0.03, 1.08), ylim=(-0.03, 1.03))
    axes.set_title(
        f"{event_count} simulated events, each left out of its own calibration.\nNumbers count the causes.", size=10
    )
    axes.legend(loc="upper left")
    axes.grid(alpha=0.3)
    return figure
