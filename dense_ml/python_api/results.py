"""The tables that a Python caller gets."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import pandas as pd

from dense_ml.arrays import Array
from dense_ml.engine.answer import Answer
from dense_ml.engine.tables import CutOffColumns, events_table, in_order_of_rows, states_table
from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.events.event import Event
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.limits import Limits


@dataclass(frozen=True)
class Results:
    """The three tables that `dense estimate` writes.

    Attributes:
        states: A row for each frame, as `Estimator.estimate` returns it.
        flows: A row for each frame, as `--flows` writes it. It is None if flows were not asked for.
        events: A row for each event that the PMUs have shown so far and that nobody has reported.
    """

    states: pd.DataFrame
    flows: pd.DataFrame | None
    events: pd.DataFrame


class Tabulator:
    def __init__(self, model: PmuEstimator, *, flows: bool) -> None:
        if flows and model.ensemble is None:
            raise InputError("This model was stored without its case. Pass flows=False, or train it again.")
        self._limits = Limits(model.ensemble.grid) if flows and model.ensemble else None
        self._flow_estimator = lru_cache(2)(_flow_estimator)

    def results(
        self,
        table: pd.DataFrame,
        answers: Iterable[tuple[Answer, Array]],
        columns: CutOffColumns,
        events: Callable[[], Sequence[Event]],
    ) -> Results:
        """Tabulate the answers to the caller's table of frames. `events` is asked once they have all been given."""
        states = []
        flows = []
        from_zero = False
        for answer, rows in answers:
            from_zero = answer.frames.from_zero
            states.append(states_table(answer, columns).set_axis(rows))
            if self._limits:
                estimated = answer.flows(self._flow_estimator(answer.served.estimator))
                flows.append(self._limits.table(answer.estimates, estimated).set_axis(rows))
        return Results(
            states=_like(table, states),
            flows=_like(table, flows) if self._limits else None,
            events=events_table(events(), from_zero=from_zero),
        )


def _flow_estimator(model: PmuEstimator) -> FlowEstimator:
    # Loaded here, since it brings scikit-learn and the solver, which a model that stores its errors does not need.
    from dense_ml.flows.measuring import flow_errors_of

    assert model.ensemble
    return FlowEstimator(model, model.ensemble.grid, flow_errors_of(model))


def _like(table: pd.DataFrame, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the parts, with the caller's order, index and timestamps."""
    result = in_order_of_rows(parts).set_axis(table.index)
    if "timestamp" in table:
        result.insert(0, "timestamp", table["timestamp"])
    return result
