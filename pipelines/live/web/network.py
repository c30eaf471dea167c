"""The grid as the page draws it."""

import numpy as np
from pydantic import BaseModel, Field

from dense_ml.flows.limits import Limits
from dense_ml.grid.layout import layout
from dense_ml.grid.rewiring import end_nodes
from dense_ml.pmu.placement import Placement


class Bus(BaseModel):
    bus: int
    name: str = Field(description="The case's; empty if it has none")
    kv: float
    point: int
    pmu: bool
    vm_min: float | None
    vm_max: float | None


class Branch(BaseModel):
    branch: str
    label: str = Field(description="The case's own circuit id or name; empty if it has none")
    points: tuple[int, int] | None = Field(description="Its ends; null if one is isolated")
    in_service: bool = Field(description="In the case")
    rating_mva: float | None


class Network(BaseModel):
    """Buses and branches are in the order of /state and /flows."""

    points: list[tuple[float, float]] = Field(description="Within the unit square, with y upwards")
    own_coordinates: bool = Field(description="False for a computed layout")
    buses: list[Bus]
    branches: list[Branch]
    notes: list[str]


def describe_network(limits: Limits, placement: Placement) -> Network:
    grid, lines = limits.grid, limits.grid.branches
    (points, is_own), ends = layout(grid), end_nodes(grid).T
    buses = [
        Bus(
            bus=bus,
            name=grid.bus_names[row] if grid.bus_names else "",
            kv=grid.base_kv[node],
            point=node,
            pmu=bus in placement.kv_of_pmu,
            vm_min=limits.vm_pu[row, 0],
            vm_max=limits.vm_pu[row, 1],
        )
        for row, (bus, node) in enumerate(grid.node_of.items())
    ]
    branches = [
        Branch(
            branch=name,
            label=lines.labels[row] if lines.labels else "",
            points=ends[row].tolist() if ends[row].min() >= 0 else None,
            in_service=bool(lines.in_service[row]),
            rating_mva=lines.rating_mva[row],
        )
        for row, name in enumerate(lines.names)
    ]
    return Network(
        points=np.round(points, 5).tolist(), own_coordinates=is_own, buses=buses, branches=branches, notes=limits.gaps
    )
