"""Windows of time: each is a snapshot with its frames, and later frames with the truth."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dense_ml.anchoring.anchor import node_voltages
from dense_ml.arrays import Array
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.archive import Archive
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.flows import flows_at
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import apply_topology
from dense_ml.models.drift.changes import successive
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import Placement
from dense_ml.records.snapshots import Snapshots
from dense_ml.records.telemetry import Telemetry

FEWEST_WINDOWS = 8
SCAN_REACH_NS = 60 * NS_PER_SECOND
# Each window costs the engine an anchor, whose time grows with the grid.
_MOST_WINDOWS = 64
_NODES_IN_ALL_WINDOWS = 24_000


@dataclass(frozen=True, eq=False)
class Instant:
    """The start or the end of some windows. Each array has a row for each window."""

    polar: Array  # (windows, frames, channels): one frame, or a few that follow each other at once
    states: Array  # the truth, with NaN where there is none
    flows: Array  # (windows, 3, branches)

    def __getitem__(self, rows: Any) -> "Instant":
        return Instant(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Windows:
    """If they are measured, the truth is the next snapshot, whose own errors then count too."""

    grid: Grid  # in the placement's topology
    placement: Placement
    is_measured: bool
    start_ns: Array
    age_ns: Array
    snapshots: Array  # the states that the engine is given
    start: Instant
    end: Instant
    telemetry: Telemetry | None = None  # the engine is given its latest values at each end of a window

    @classmethod
    def between(cls, frames: Frames, snapshots: Snapshots, grid: Grid, placement: Placement) -> "Windows":
        """Return a window from each snapshot to the next, but for gaps. Both have a row for each snapshot.

        The snapshots must be of the placement's buses.
        """
        times_ns = snapshots.times_ns
        states = snapshots.states.astype(np.float64)
        every = Instant(frames.select(placement.channels)[:, None], states, flows_in(grid, states))
        rows = successive(times_ns / NS_PER_HOUR)
        return cls(
            grid=grid,
            placement=placement,
            is_measured=True,
            start_ns=times_ns[rows],
            age_ns=times_ns[rows + 1] - times_ns[rows],
            snapshots=states[rows],
            start=every[rows],
            end=every[rows + 1],
        )

    def __len__(self) -> int:
        return len(self.start_ns)

    def __getitem__(self, rows: Any) -> "Windows":
        names = ("start_ns", "age_ns", "snapshots", "start", "end")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def with_telemetry(self, telemetry: Telemetry, other_topology_ns: Array) -> "Windows":
        """Return those that have a scan just before both ends.

        Args:
            other_topology_ns: The times of frames that were carried from another topology, as telemetry cannot be.
        """
        ends_ns = np.array([self.start_ns, self.start_ns + self.age_ns])

        def has_any(times_ns: Array, until_ns: Array) -> Array:
            return np.diff(np.searchsorted(times_ns, [ends_ns - SCAN_REACH_NS, until_ns], "right"), axis=0)[0] > 0

        is_carried = has_any(np.sort(other_topology_ns), ends_ns + SCAN_REACH_NS)
        return replace(self, telemetry=telemetry)[(has_any(telemetry.times_ns, ends_ns) & ~is_carried).all(axis=0)]

    def thinned(self) -> "Windows":
        """Return as many as the engine can run in seconds, spread evenly over the time."""
        count = min(len(self), window_count(self.grid))
        return self[np.arange(count) * len(self) // max(count, 1)]

    def __str__(self) -> str:
        shortest, longest = (f"{minutes:.3g}" for minutes in np.quantile(self.age_ns, [0, 1]) / 60e9)
        ages = shortest if shortest == longest else f"{shortest} to {longest}"
        if self.is_measured:
            how = "" if self.telemetry is None else " with telemetry,"
            return f"{len(self):,} snapshots, each followed for {ages} minutes{how} and compared with the next"
        return f"{len(self):,} simulated snapshots, each followed for {ages} minutes"


def measured_windows(archive: Archive, model: PmuEstimator) -> Windows:
    """Return the windows between an archive's successive snapshots. It must be in the model's topology."""
    assert model.ensemble
    placement = model.placement
    among = placement.states_among(archive.buses)
    snapshots = replace(archive.snapshots, states=np.where(among < 0, np.nan, archive.snapshots.states[:, among]))
    return Windows.between(
        archive.paired, snapshots, apply_topology(model.ensemble.grid, placement.switching), placement
    )


def window_count(grid: Grid) -> int:
    return int(np.clip(_NODES_IN_ALL_WINDOWS // grid.node_count, 2 * FEWEST_WINDOWS, _MOST_WINDOWS))


def flows_in(grid: Grid, states: Array) -> Array:
    """Return the flows (any, 3, branches) that the case gives for states by bus. They are NaN beside a missing one."""
    return flows_at(grid, node_voltages(grid, states))
