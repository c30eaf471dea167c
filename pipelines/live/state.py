"""One answered frame, and the shapes in which the web interface gives and takes things."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field

from dense_ml.engine.answer import Answer
from dense_ml.engine.node_voltages import section_voltages
from dense_ml.errors import InputError, listing
from dense_ml.estimation.estimates import Estimates
from dense_ml.files.timestamps import format_times
from dense_ml.files.zones import time_zone
from dense_ml.records.snapshot_file import as_states_of_buses, state_positions
from dense_ml.records.snapshots import Snapshots
from registry.released import version_of
from registry.versions import Version

MAX_POSTED_FRAMES = 300


class Section(BaseModel):
    """The second section of a split busbar. The bus's own values are of the section that keeps its number."""

    bus: int
    branches: list[str]
    vm: float | None
    va: float | None


class State(BaseModel):
    """Per unit and degrees. Each list follows `buses`. An angle is null where no voltage gave it a reference."""

    timestamp: str | None
    topology: str
    model: str
    version: int
    answered_by: str = Field(description="That version, followed by (derived) if it is of another topology")
    status: Literal["ok", "corrected", "extreme", "stale", "unreliable"]
    flagged: list[str]
    buses: list[int]
    vm: list[float | None]
    va: list[float | None]
    vm_std: list[float | None]
    va_std: list[float | None]
    dead: list[int] = Field([], description="Only if buses are cut off. Those have 0 pu and no angle")
    unseen: list[int] = Field([], description="The same for buses in an island that may live on. Those are null")
    sections: list[Section] = Field([], description="Only if busbars are split")
    anchor_age_s: float | None = Field(
        None, description="Only once snapshots are in use; null for a frame with no anchor"
    )
    bad_points: list[str] = Field([], description="Only with telemetry: the points that are left out")


class PostedFrames(BaseModel):
    model_config = ConfigDict(extra="forbid")

    frames: Annotated[list[dict[str, float | str | None]], Field(min_length=1, max_length=MAX_POSTED_FRAMES)] = Field(
        description="Each maps channels to values in per unit and degrees, and may have a timestamp",
        examples=[[{"timestamp": "2026-03-02T14:00:00Z", "V_8_mag": 1.015, "V_8_ang": 15.2}]],
    )


class PostedSnapshot(BaseModel):
    """Besides its time, `vm_<bus>` in per unit and `va_<bus>` in degrees, for any buses and in any angle reference."""

    model_config = ConfigDict(
        extra="allow",
        json_schema_extra={
            "examples": [{"timestamp": "2026-03-02T14:00:00Z", "vm_8": 1.015, "va_8": 20.8, "va_9": 28.0}]
        },
    )
    __pydantic_extra__: dict[str, float | None]

    timestamp: datetime

    def as_snapshot(self, buses: Sequence[int], zone: str | None) -> Snapshots:
        given = self.__pydantic_extra__
        known = {name: at for name, at in state_positions(list(given), buses).items() if at is not None}
        if unknown := [ascii(name[:40]) for name in given if name not in known]:
            raise InputError(f"The grid has no state {listing(unknown)}. Use names such as vm_{buses[0]}.")
        states = as_states_of_buses(np.array([list(given.values())], dtype=float), list(known.values()), len(buses))
        if np.isnan(states).all():
            raise InputError(f"A snapshot needs a state such as vm_{buses[0]}.")
        return Snapshots(np.array([time_ns_of(self.timestamp, zone)]), states)


class PostedTelemetry(BaseModel):
    """Besides its time, any points or tags with their values. Those that have not changed may be left out."""

    model_config = ConfigDict(
        extra="allow",
        json_schema_extra={
            "examples": [{"timestamp": "2026-03-02T14:00:04Z", "vm_8": 1.014, "p_mw_8-30": 74.2, "closed_8-30": 1}]
        },
    )
    __pydantic_extra__: dict[str, float | None]

    timestamp: datetime

    @property
    def values(self) -> dict[str, float | None]:
        return self.__pydantic_extra__


def time_ns_of(time: datetime, zone: str | None) -> int:
    """A time that names no zone is in `zone`, or else UTC."""
    if not 1980 <= time.year < 2100:
        raise InputError(f"The year {time.year} cannot be right. Give a present-day timestamp.")
    return int(pd.Timestamp(time if time.tzinfo else time.replace(tzinfo=time_zone(zone) or UTC)).as_unit("ns").value)


class BreakerChange(BaseModel):
    model_config = ConfigDict(extra="forbid")

    branch: str = Field("", max_length=400, examples=["26-30"], description="For a split, those that move")
    state: Literal["open", "closed", "split", "joined", "merged", "parted"]
    bus: int | None = Field(None, ge=0, description="Whose busbar it is")


def as_states(estimates: Estimates, version: Version, timestamps: list[str | None]) -> list[State]:
    parts = estimates.in_user_units()
    if estimates.anchor_age_s is not None:
        parts["anchor_age_s"] = estimates.anchor_age_s.round(6)
    cut_off: dict[str, Any] = {"dead": estimates.dead, "unseen": estimates.unseen}
    bad_points = estimates.bad_points
    return [
        State(
            timestamp=timestamp,
            topology=estimates.topology,
            model=version.model,
            version=version.number,
            answered_by=estimates.answered_by,
            status=estimates.status[row],
            flagged=flagged.split(),
            buses=list(estimates.placement.every_bus),
            **{name: list(buses) for name, buses in cut_off.items() if buses},
            **({} if bad_points is None else {"bad_points": bad_points[row].split()}),
            **{name: values[row].tolist() for name, values in parts.items()},
        )
        for row, (timestamp, flagged) in enumerate(zip(timestamps, estimates.flagged_names(), strict=True))
    ]


@dataclass(frozen=True, eq=False)
class LiveAnswer(Answer):
    """The answer to one frame of the stream."""

    latency_s: float = field(kw_only=True)

    @classmethod
    def of(cls, answer: Answer, latency_s: float) -> "LiveAnswer":
        return cls(**vars(answer), latency_s=latency_s)

    @property
    def version(self) -> Version:
        return version_of(self.served)

    @cached_property
    def json(self) -> str:
        """Made by whoever first asks, never on the frame path."""
        (state,) = as_states(self.estimates, self.version, format_times(self.frames.times_ns).tolist())
        if sections := section_voltages(self):
            state.sections = [
                Section(bus=split.bus, branches=split.branches, vm=abs(voltage), va=np.angle(voltage, deg=True))
                for split, (voltage,) in sections.items()
            ]
        return state.model_dump_json(exclude_unset=True)
