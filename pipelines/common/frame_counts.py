"""Counting frames by their status."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dense_ml.anchoring.snapshot_outcomes import Outcomes
from dense_ml.engine.telemetry_queue import ScanCounts
from dense_ml.errors import listing
from dense_ml.estimation.estimates import DERIVED, STATUSES, Estimates
from dense_ml.events.event import Event
from dense_ml.events.kinds import TRIPS


@dataclass
class FrameCounts:
    """What the per-frame test made of some frames."""

    statuses: Counter[str] = field(default_factory=Counter)
    flags: Counter[str] = field(default_factory=Counter)
    derived: Counter[str] = field(default_factory=Counter)  # frames, by topology
    snapshots: Outcomes | None = None
    scans: ScanCounts | None = None
    violations: str = ""
    events: list[Event] = field(default_factory=list)

    @classmethod
    def of(cls, estimates: Estimates) -> "FrameCounts":
        counted = cls()
        counted.add(estimates)
        return counted

    @property
    def shares(self) -> dict[str, float]:
        return {status: self.statuses[status] / self.statuses.total() for status in STATUSES}

    def add(self, estimates: Estimates) -> None:
        self.statuses.update(estimates.status)
        if estimates.answered_by.endswith(DERIVED):
            self.derived[estimates.topology] += len(estimates.status)
        counts = estimates.flagged.sum(axis=0)
        self.flags.update({estimates.placement.channels[i]: int(counts[i]) for i in np.flatnonzero(counts)})

    def __str__(self) -> str:
        statuses = ", ".join(f"{self.statuses[status]:,} {status}" for status in STATUSES if self.statuses[status])
        worst = listing((f"{channel} ({count:,})" for channel, count in self.flags.most_common()), 4)
        text = f"{self.statuses.total():,} frames: {statuses}." + (f" Most flagged: {worst}." if worst else "")
        if count := len(self.derived):
            text += (
                f" Derived: {self.derived.total():,} frames, in {count:,} {'topologies' if count > 1 else 'topology'}."
            )
        text += f" Snapshots: {self.snapshots}." if self.snapshots else ""
        text += f" {self.scans}" if self.scans else ""
        groups: dict[str, list[str]] = {"Trips": [], "Other alarms": [], "Routine": []}
        for event in self.events:
            group = "Trips" if event.kind in TRIPS else "Other alarms" if event.is_alarm else "Routine"
            groups[group].append(f"{event.kind} {event.element}")
        return text + "".join(f" {group}: {listing(names)}." for group, names in groups.items() if names)
