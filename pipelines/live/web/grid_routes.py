"""The routes that need the case: its diagram, flows, violations and trends."""

from contextlib import suppress
from functools import cache
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, HTTPException, Query
from fastapi.responses import Response
from pydantic import BaseModel, Field

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.timestamps import format_times
from dense_ml.flows.estimator import FlowEstimates
from dense_ml.grid.topology import find_branch
from pipelines.live.flows import LiveFlows, NoFlows
from pipelines.live.service import Service
from pipelines.live.state import LiveAnswer
from pipelines.live.web.network import Network, describe_network

MOST_VIOLATIONS = 100
Numbers = list[float | None]
Wait = Annotated[float, Query(ge=0, le=120, description="Seconds to wait while the flows' errors are measured")]
_NOT_YET: dict[int | str, dict[str, str]] = {503: {"description": "No frame yet, or no flows yet"}}


class OfAFrame(BaseModel):
    timestamp: str
    topology: str
    status: str


class Flows(OfAFrame):
    """MW and Mvar leave the bus that is named first. Each list follows `branches`; null is unknown or has no rating."""

    branches: list[str]
    p_mw: Numbers
    q_mvar: Numbers
    loading_pct: Numbers
    p_mw_std: Numbers
    q_mvar_std: Numbers
    loading_pct_std: Numbers
    overload_chance: Numbers
    vm_violation_chance: Numbers = Field(description="By bus, as in /state")
    notes: list[str]


class Violation(BaseModel):
    kind: Literal["overload", "low voltage", "high voltage"]
    bus: int | None = None
    branch: str | None = None
    value: float = Field(description="Per unit, or per cent of the rating, as are the next two")
    std: float
    limit: float
    chance: float


class Violations(OfAFrame):
    count: int
    violations: list[Violation] = Field(description=f"The likeliest first, and at most {MOST_VIOLATIONS}")
    notes: list[str] = Field(description="What could not be judged")


class Trend(BaseModel):
    """One frame a second. A bus has `vm`, and a branch `p_mw`, `q_mvar` and `loading_pct`, each with its `_std`."""

    timestamps: list[str]
    status: list[str]
    series: dict[str, Numbers]


def grid_routes(service: Service, flows: LiveFlows) -> APIRouter:
    router = APIRouter()

    def latest() -> LiveAnswer:
        if not service.recent:
            raise HTTPException(503, "No frame has come yet. See /health.")
        check_buses()
        return service.recent[-1]

    def check_buses() -> None:
        if service.placement.every_bus != tuple(flows.limits.grid.node_of):
            raise InputError("The model has other buses than the config's grid. Use the case that it was trained on.")

    @cache
    def network() -> str:
        check_buses()
        return describe_network(flows.limits, service.placement).model_dump_json()

    @router.get("/network", response_model=Network)
    def get_network() -> Response:
        """The case's buses and branches, with names, limits and places on a diagram."""
        return _json(network())

    @router.get("/flows", response_model=Flows, responses=_NOT_YET)
    def get_flows(wait_s: Wait = 30) -> Response:
        """The latest flows. The first call for a derived model measures their errors, which takes some seconds."""
        with suppress(NoFlows):
            flows.of(latest(), wait_s)
        answer, limits = latest(), flows.limits
        try:
            figures = limits.of_branches(flows.of(answer))
        except NoFlows as error:
            raise HTTPException(503, str(error)) from None
        figures["vm_violation_chance"] = limits.voltage_chances(answer.estimates)
        lists = {name: values[0].round(4).tolist() for name, values in figures.items()}
        lists |= {"branches": list(limits.grid.branches.names), "notes": list(limits.gaps)}
        # Checking the type of each of a large grid's numbers would hold up a frame.
        return _json(Flows.model_construct(None, **_about(answer), **lists).model_dump_json())

    @router.get("/violations", responses=_NOT_YET, response_model_exclude_none=True)
    def get_violations(chance: Annotated[float, Query(gt=0, le=1, description="The least")] = 0.05) -> Violations:
        """The ratings and voltage limits that the latest frame may exceed."""
        answer, limits, notes = latest(), flows.limits, list(flows.limits.gaps)
        found, grid = list[dict[str, Any]](), limits.grid
        states, chances = answer.estimates.in_user_units(), limits.voltage_chances(answer.estimates)[0]
        for row in np.flatnonzero(chances >= chance):
            vm, std = states["vm"][0, row], states["vm_std"][0, row]
            side = int(np.nanargmin(np.abs(limits.vm_pu[row] - vm)))
            about = {"kind": ("low voltage", "high voltage")[side], "bus": int(grid.buses[row])}
            found.append(about | {"value": vm, "std": std, "limit": limits.vm_pu[row, side], "chance": chances[row]})
        try:
            if np.isfinite(grid.branches.rating_mva).any():
                found += _overloads(limits.of_branches(flows.of(answer)), chance, flows)
        except NoFlows as error:
            notes.append(str(error))
        found.sort(key=lambda each: (-round(each["chance"], 2), -abs(each["value"] / each["limit"] - 1)))
        return Violations(**_about(answer), count=len(found), violations=found[:MOST_VIOLATIONS], notes=notes)

    @router.get("/trend", response_model=Trend, responses=_NOT_YET)
    def get_trend(bus: int | None = None, branch: Annotated[str | None, Query(max_length=40)] = None) -> Response:
        """The last five minutes of one bus or one branch."""
        latest()
        if (bus is None) == (branch is None):
            raise InputError("Name one bus or one branch, as in /trend?bus=30 or /trend?branch=26-30.")
        answers = list(service.each_second.copy())
        series = _of_bus(answers, bus) if bus is not None else _of_branch(answers, str(branch), flows)
        times = format_times(np.array([answer.frames.times_ns[0] for answer in answers], dtype=np.int64)).tolist()
        statuses = [answer.estimates.status[0] for answer in answers]
        return _json(Trend(timestamps=times, status=statuses, series=series).model_dump_json())

    return router


def _json(text: str) -> Response:
    return Response(text, media_type="application/json")


def _about(answer: LiveAnswer) -> dict[str, Any]:
    timestamp = str(format_times(answer.frames.times_ns)[0])
    return {"timestamp": timestamp, "topology": answer.estimates.topology, "status": answer.estimates.status[0]}


def _overloads(figures: dict[str, Array], least: float, flows: LiveFlows) -> list[dict[str, object]]:
    loading, std, chances = (figures[name][0] for name in ("loading_pct", "loading_pct_std", "overload_chance"))
    names = flows.limits.grid.branches.names
    return [
        {
            "kind": "overload",
            "branch": names[row],
            "value": loading[row],
            "std": std[row],
            "limit": 100,
            "chance": chances[row],
        }
        for row in np.flatnonzero(chances >= least)
    ]


def _of_bus(answers: list[LiveAnswer], bus: int) -> dict[str, Numbers]:
    buses = answers[-1].estimates.placement.every_bus
    if bus not in buses:
        raise InputError(f"The grid has no bus {bus}. See /network.")
    row = buses.index(bus)
    both = np.array([[values[0, row] for values in answer.estimates.of_every_bus()] for answer in answers]).round(7)
    return {"vm": both[:, 0].tolist(), "vm_std": both[:, 1].tolist()}


def _of_branch(answers: list[LiveAnswer], branch: str, flows: LiveFlows) -> dict[str, Numbers]:
    grid = flows.limits.grid
    row = grid.branches.index_of[branch if branch in grid.branches.index_of else find_branch(grid, branch)]
    both = np.full((2, len(answers), 3, 1), np.nan)
    for index, answer in enumerate(answers):
        with suppress(NoFlows):
            estimated = flows.of(answer, may_measure=answer.served is answers[-1].served)
            both[:, index, :, 0] = estimated.flows[0, :, row], estimated.std[0, :, row]
    figures = flows.limits.of_branches(FlowEstimates(*both), [row])
    return {name: values[:, 0].tolist() for name, values in figures.items()}
