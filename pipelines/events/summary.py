"""An event as it is listed."""

from dataclasses import asdict
from datetime import UTC, datetime
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, Field

from dense_ml.events.event import Event
from dense_ml.events.kinds import KINDS, OF_A_BRANCH
from dense_ml.files.timestamps import format_times
from dense_ml.files.zones import time_zone

_WORDS = {
    "branch": " tripped",
    "closing": " closed",
    "plant": ": its plant tripped",
    "start": ": its plant's output rose",
    "load": ": its load stepped",
    "shunt": ": a capacitor or reactor switched",
    "tap": ": its tap moved",
    "set-point": ": its set-point stepped",
    "split": ": its busbar split",
    "dc-link": ": its DC link stepped",
    "fault": ": a fault, nearest to this PMU",
    "island": ": in an island",
    "unknown": ": an unknown change near here",
}
_WORDS_OF_SWITCHING = {"branch": " was opened", "closing": " was closed", "split": ": its busbar was switched"}


class ChangedFlow(BaseModel):
    branch: str
    before_mw: float
    after_mw: float = Field(description="As estimated once the grid has settled. For its first seconds, as computed")


class Trip(BaseModel):
    """An event. It keeps the name that it had when all events were trips, since generated clients use that."""

    timestamp: str = Field(description="Of the first frame that shows it")
    kind: str = Field(description=f"One of {', '.join(KINDS)}. The first two are trips")
    element: str = Field(description="A bus's number, or a branch")
    probability: float
    others: list[str] = Field(description="Further candidates, and parallel circuits. Another kind is `kind:element`")
    verdict: Literal["unconfirmed", "confirmed by a snapshot", "logged", "withdrawn", "undone", "past"]
    size_mw: float | None = Field(description="The change in what its branch carries, or in what its bus injects")
    size_mvar: float | None
    alarm: bool = Field(description="False for routine switching")
    stands: bool = Field(description="Whether the estimates still rest on it")
    flows: list[ChangedFlow] = Field(description="Those that it changed most")
    id: str = Field(description="Its record is at /events/{id}")
    local_time: str = Field(description="With the date, in `reading.timezone`")
    what: str = Field(description="What happened, in words that follow the element's name")
    switching: bool = Field(description="True if it is only known from the log, a post or a breaker")

    @classmethod
    def of(cls, event: Event, zone: str | None, *, stands: bool = False, switching: bool = False) -> "Trip":
        as_they_are = ("kind", "element", "probability", "others", "verdict", "size_mw", "size_mvar")
        return cls(
            **{name: getattr(event, name) for name in as_they_are},
            timestamp=stamp(event.time_ns),
            alarm=event.is_alarm and not switching,
            stands=stands,
            flows=[ChangedFlow(**asdict(each)) for each in event.flows],
            id=id_of(event),
            local_time=local_time(event.time_ns, zone),
            what=(_WORDS_OF_SWITCHING if switching else _WORDS)[event.kind],
            switching=switching,
        )

    def with_figures_of(self, kept: "Trip") -> "Trip":
        return self.model_copy(update={name: getattr(kept, name) for name in ("flows", "size_mw", "size_mvar")})

    @property
    def headline(self) -> str:
        return f"{'Branch' if self.kind in OF_A_BRANCH else 'Bus'} {self.element}{self.what}"


def id_of(event: Event) -> str:
    """It is a file's name too, and sorts by time."""
    return f"{pd.Timestamp(event.time_ns):%Y%m%dT%H%M%S.%f}Z-{event.kind}-{event.element}"


def stamp(time_ns: int) -> str:
    return str(format_times(np.array([time_ns]))[0])


def time_ns_of(timestamp: str | datetime) -> int:
    """Return the latest time that `stamp` writes so, since it leaves out what is under a microsecond."""
    return int(pd.Timestamp(timestamp).as_unit("ns").value) + 999


def local_time(time_ns: int, zone: str | None) -> str:
    time = pd.Timestamp(time_ns, tz=UTC).tz_convert(time_zone(zone) or UTC)
    return f"{time:%Y-%m-%d %H:%M:%S}.{time.microsecond // 1000:03} {time:%Z}"
