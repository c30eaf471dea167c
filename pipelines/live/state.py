"""One answered frame, and the shapes in which the web interface gives and takes things."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from dense_ml.estimation.estimates import Estimates
from dense_ml.files.timestamps import format_times
from dense_ml.pmu.frames import Frames
from registry.versions import Version

MAX_POSTED_FRAMES = 300


class State(BaseModel):
    """Per unit and degrees. Each list follows `buses`. An angle is null where no voltage gave it a reference."""

    timestamp: str | None
    topology: str
    model: str
    version: int
    status: Literal["ok", "corrected", "extreme", "stale", "unreliable"]
    flagged: list[str]
    buses: list[int]
    vm: list[float | None]
    va: list[float | None]
    vm_std: list[float | None]
    va_std: list[float | None]


class PostedFrames(BaseModel):
    model_config = ConfigDict(extra="forbid")

    frames: Annotated[list[dict[str, float | str | None]], Field(min_length=1, max_length=MAX_POSTED_FRAMES)] = Field(
        description="Each maps channels to values in per unit and degrees, and may have a timestamp",
        examples=[[{"timestamp": "2026-03-02T14:00:00Z", "V_8_mag": 1.015, "V_8_ang": 15.2}]],
    )


class BreakerChange(BaseModel):
    model_config = ConfigDict(extra="forbid")

    branch: str = Field(max_length=40, examples=["26-30"])
    state: Literal["open", "closed"]


def as_states(estimates: Estimates, version: Version, timestamps: list[str | None]) -> list[State]:
    parts = estimates.in_user_units()
    return [
        State(
            timestamp=timestamp,
            topology=estimates.topology,
            model=version.model,
            version=version.number,
            status=estimates.status[row],
            flagged=flagged.split(),
            buses=list(estimates.placement.buses),
            **{name: values[row].tolist() for name, values in parts.items()},
        )
        for row, (timestamp, flagged) in enumerate(zip(timestamps, estimates.flagged_names(), strict=True))
    ]


@dataclass(frozen=True)
class Answer:
    frames: Frames  # one frame
    estimates: Estimates
    version: Version
    latency_s: float

    @cached_property
    def json(self) -> str:
        """Made by whoever first asks, never on the frame path."""
        return as_states(self.estimates, self.version, format_times(self.frames.times_ns).tolist())[0].model_dump_json()
