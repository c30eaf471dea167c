"""What an event did, in the estimates' own figures."""

from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from dense_ml.arrays import Array
from dense_ml.engine.answer import Answer
from dense_ml.events.event import Event
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.flows.estimator import FlowEstimates
from dense_ml.flows.limits import Limits
from pipelines.events.summary import ChangedFlow, Trip, stamp
from pipelines.events.surroundings import Surroundings

_MOST_CHANGES = 5
_MOST_LIMITS = 12
_LIKELY = 0.5
Quantity = Literal["p_mw", "q_mvar", "vm", "loading_pct"]
# The quantities whose largest changes are listed, and how many of those get a trend.
_TRENDS: dict[Quantity, int] = {"p_mw": 2, "q_mvar": 1, "vm": 1}


class Moment(BaseModel):
    timestamp: str
    status: str
    topology: str


class Changed(BaseModel):
    """One figure before and after, each with its standard deviation. It is null where it is not known."""

    quantity: Quantity
    element: str
    before: float | None
    before_std: float | None
    after: float | None
    after_std: float | None
    limit: float | None = Field(None, description="The one that it is likely to be beyond afterwards")


class Trend(BaseModel):
    quantity: Quantity
    element: str
    values: list[float | None]
    std: list[float | None]


class Details(BaseModel):
    before: Moment | None
    after: Moment | None
    changes: list[Changed] = Field(description="The MW, the Mvar and the voltages that changed most")
    limits: list[Changed] = Field(description="The ratings and voltage limits that it took the grid past")
    seconds: list[float] = Field(description="From the event, for each value of a trend")
    status: list[str]
    trends: list[Trend]
    notes: list[str]

    def in_own_figures(self, event: Trip) -> Trip:
        """Return the event with the flows, and a branch's size, that the estimates show in place of computed ones."""
        pairs: dict[tuple[str, str], Array] = {
            (each.quantity, each.element): np.round([each.before, each.after], 1) + 0.0
            for each in self.changes
            if each.before is not None and each.after is not None
        }
        flows = [
            ChangedFlow(branch=element, before_mw=pair[0], after_mw=pair[1])
            for (quantity, element), pair in pairs.items()
            if quantity == "p_mw"
        ]
        figures: dict[str, object] = {"flows": flows or event.flows}
        for name, quantity in (("size_mw", "p_mw"), ("size_mvar", "q_mvar")):
            if event.size_mw is not None and (pair := pairs.get((quantity, event.element))) is not None:
                figures[name] = round(float(abs(pair[1]) - abs(pair[0])), 1) + 0.0
        return event.model_copy(update=figures)


def details_of(
    around: Surroundings, others: Iterable[Event], limits: Limits, flows_of: Callable[[Answer], FlowEstimates | None]
) -> Details:
    """`flows_of` gives None for an answer whose flows cannot be had."""
    answers = around.answers
    before = around.before()
    after = around.after(others)
    figures = _Figures(answers, limits, flows_of)
    changes: list[Changed] = []
    passed: list[Changed] = []
    notes = list(limits.gaps)
    if before and after:
        rows = answers.index(before), answers.index(after)
        changes = [each for quantity in _TRENDS for each in figures.largest(quantity, rows)]
        passed = figures.passed(rows)
        if np.isnan(figures.values["p_mw"][list(rows)]).all(axis=1).any():
            notes.append("Its flows could not be worked out.")
    else:
        notes.append("No frame is kept from one side of it, so nothing can be compared.")
    trends = [
        figures.trend(each)
        for quantity, count in _TRENDS.items()
        for each in [change for change in changes if change.quantity == quantity][:count]
    ]
    return Details(
        before=_moment(before),
        after=_moment(after),
        changes=changes,
        limits=passed,
        seconds=[round((each.time_ns - around.event.time_ns) / NS_PER_SECOND, 4) for each in answers],
        status=[each.estimates.status[0] for each in answers],
        trends=trends,
        notes=notes,
    )


class _Figures:
    """Each table of `values` and `std` is (answers, branches) or (answers, buses)."""

    def __init__(
        self, answers: list[Answer], limits: Limits, flows_of: Callable[[Answer], FlowEstimates | None]
    ) -> None:
        grid = limits.grid
        self._limits = limits
        both = np.full((2, len(answers), 3, len(grid.branches.names)), np.nan)
        voltages = np.full((3, len(answers), len(grid.buses)), np.nan)
        for row, answer in enumerate(answers):
            if flows := flows_of(answer):
                both[:, row] = flows.flows[0], flows.std[0]
            voltages[:2, row] = [each[0, : len(grid.buses)] for each in answer.estimates.of_every_bus()]
            voltages[2, row] = limits.voltage_chances(answer.estimates)[0]
        of_branches = limits.of_branches(FlowEstimates(*both))
        of_flows = ("p_mw", "q_mvar", "loading_pct")
        self.values = {name: of_branches[name] for name in of_flows} | {"vm": voltages[0]}
        self.std = {name: of_branches[f"{name}_std"] for name in of_flows} | {"vm": voltages[1]}
        self._chances: dict[Quantity, Array] = {"loading_pct": of_branches["overload_chance"], "vm": voltages[2]}
        self._elements = dict.fromkeys(of_flows, grid.branches.names) | {"vm": list(map(str, grid.buses.tolist()))}

    def largest(self, quantity: Quantity, rows: tuple[int, int]) -> list[Changed]:
        sizes = np.nan_to_num(np.abs(np.diff(self.values[quantity][list(rows)], axis=0)[0]))
        # A change that is within its own error goes after those that are not, however large it is.
        is_doubtful = sizes < np.hypot(*self.std[quantity][list(rows)])
        order = np.lexsort((-sizes, is_doubtful))
        return [self._changed(quantity, k, rows) for k in order[:_MOST_CHANGES].tolist() if sizes[k]]

    def passed(self, rows: tuple[int, int]) -> list[Changed]:
        found = []
        for quantity, chances in self._chances.items():
            was, now = chances[list(rows)]
            for k in np.flatnonzero((now > _LIKELY) & ~(was > _LIKELY)).tolist():
                bounds = self._limits.vm_pu[k] if quantity == "vm" else np.array([100.0])
                limit = float(bounds[np.nanargmin(np.abs(bounds - self.values[quantity][rows[1], k]))])
                found.append(self._changed(quantity, k, rows).model_copy(update={"limit": limit}))
        return sorted(found, key=lambda each: -abs((each.after or 0) / (each.limit or 1) - 1))[:_MOST_LIMITS]

    def trend(self, change: Changed) -> Trend:
        k = self._elements[change.quantity].index(change.element)
        values, std = (_listed(table[change.quantity][:, k]) for table in (self.values, self.std))
        return Trend(quantity=change.quantity, element=change.element, values=values, std=std)

    def _changed(self, quantity: Quantity, k: int, rows: tuple[int, int]) -> Changed:
        before, after = _listed(self.values[quantity][list(rows), k])
        before_std, after_std = _listed(self.std[quantity][list(rows), k])
        return Changed(
            quantity=quantity,
            element=self._elements[quantity][k],
            before=before,
            before_std=before_std,
            after=after,
            after_std=after_std,
        )


def _moment(answer: Answer | None) -> Moment | None:
    if answer is None:
        return None
    return Moment(
        timestamp=stamp(answer.time_ns), status=answer.estimates.status[0], topology=answer.estimates.topology
    )


def _listed(values: Array) -> list[float | None]:
    return [None if np.isnan(value) else value for value in (values.round(6) + 0.0).tolist()]
