"""A load history on a grid's nodes, and its division in time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array, random_stream
from dense_ml.files.digests import digest_of, digest_of_arrays
from dense_ml.files.timestamps import format_times
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import BASE, Topology
from dense_ml.records.snapshots import Snapshots

MIN_ROWS = 24
# How much each load's P, its Q/P and each generator's share vary where the data says nothing of single buses.
MODELLED_VARIATION = 0.05
_WEEKS_IN_HALF_A_YEAR = 26


@dataclass(frozen=True, eq=False)
class History:
    """Injections in order of time, with `hours` counted from the first row."""

    hours: Array
    injections: Injections
    source: str = ""  # the user's file; empty for a modelled demand
    times_ns: Array | None = None  # None for a modelled demand
    from_zero: bool = False  # whether those count from the file's own zero
    variation: float = 1.0  # how much of the modelled variation by bus the grid can carry
    snapshots: Snapshots | None = None  # the sound past states, each at the time of a row
    # (2, nodes): whose Mvar and whose generation the file lacks, and so follow the case in fixed proportions.
    assumed: Array | None = None
    lacking_loads: Array | None = None  # (nodes,): whose load the file lacks, and so is modelled
    switching: Switching | None = None  # None if every row is in the case's own topology

    def stamps(self, rows: Array) -> list[str]:
        """What a user would call these rows."""
        if self.times_ns is None or self.from_zero:
            first = 0 if self.times_ns is None else self.times_ns[0] / 3600e9
            return [f"hour {first + hour:g}" for hour in self.hours[rows]]
        return [stamp[:19] for stamp in format_times(self.times_ns[rows])]

    @property
    def span(self) -> str:
        """Its rows, ends and usual step, by which a user sees whether its times were read rightly."""
        first, last = self.stamps(np.array([0, -1]))
        step_s = round(3600 * np.median(np.diff(np.unique(self.hours))), 3)
        size, unit = (3600, "h") if step_s >= 3600 else (60, "min") if step_s >= 60 else (1, "s")
        days = self.hours[-1] / 24
        return f"{len(self.hours):,} rows from {first} to {last} ({days:,.1f} days), every {step_s / size:.4g} {unit}"

    @cached_property
    def digest(self) -> str:
        assumed = [] if self.assumed is None else [self.assumed]
        return digest_of_arrays(self.hours, *vars(self.injections).values(), *assumed)

    @cached_property
    def states_digest(self) -> str:
        if self.snapshots is None:
            return ""
        rows = self.past_states(len(self.snapshots))[0]
        digest = digest_of_arrays(rows, self.snapshots.states)
        switched = {each.spelled: part.tolist() for each, part in self.topologies(rows).items() if each != BASE}
        return digest_of([digest, switched]) if switched else digest

    def topologies(self, rows: Array) -> dict[Topology, Array]:
        """Where among these rows each topology was in force."""
        if self.switching is None or self.times_ns is None:
            return {BASE: np.arange(len(rows))}
        return self.switching.rows_by_topology(self.times_ns[rows])

    def past_states(self, most: int) -> tuple[Array, Snapshots]:
        """Up to `most` snapshots, spread evenly, and the row of each."""
        assert self.snapshots is not None and self.times_ns is not None
        some = self.snapshots[:: -(-len(self.snapshots) // most)]
        return np.searchsorted(self.times_ns, some.times_ns), some

    @cached_property
    def validates_on_whole_weeks(self) -> bool:
        """Whether validation has whole weeks, and not days. That takes half a year with the plants' outputs.

        Which plants run changes by the week. So a network that has learned its training weeks by heart does well on
        their other days, and only another week shows its fault.
        """
        has_generation = self.assumed is not None and not self.assumed[1].all()
        return has_generation and len(np.unique(self.hours // 168)) >= _WEEKS_IN_HALF_A_YEAR

    def rows_of(self, split: str) -> Array:
        """Return the rows that a split may draw on.

        Every fourth week is the test's. Of the rest, every fifth day is validation's, or else every fifth week.
        Weeks become days in a history shorter than eight weeks, and twelfths of the rows in one shorter than eight
        days. Neighbouring hours are near copies, so a split by rows would flatter the model.
        """
        for period in (168, 24):
            blocks = np.unique(self.hours // period, return_inverse=True)[1]
            if blocks.max() >= 7 and np.mean(blocks % 4 == 3) > 0.1:
                parts = np.unique(self.hours // (period / 7), return_inverse=True)[1]
                break
        else:
            blocks, parts = (np.arange(len(self.hours)) * count // len(self.hours) for count in (12, 24))
        test = blocks % 4 == 3
        validation = ~test & ((blocks if self.validates_on_whole_weeks else parts) % 5 == 2)
        return np.flatnonzero({"test": test, "validation": validation, "train": ~test & ~validation}[split])


def case_dispatch(grid: Grid) -> Array:
    """Each node's generation in MW. An unsolved case gives its infeeds none, though they supply what is lacking."""
    lacking = max(grid.load_p_mw.sum() - grid.gen_p_mw.sum() - grid.fixed_p_mw.sum(), 0)
    return grid.gen_p_mw + lacking * grid.is_infeed / grid.is_infeed.sum()


def following_dispatch(grid: Grid, load_p_mw: Array, shares: Array | None = None) -> Array:
    """Generation (rows, nodes) in the case's ratio to total load, split as in the case or by `shares`."""
    case = case_dispatch(grid)
    weights = case * (np.ones_like(load_p_mw) if shares is None else shares)
    total = load_p_mw.sum(axis=1) * case.sum() / grid.load_p_mw.sum()
    return weights * (total / weights.sum(axis=1))[:, None]


def modelled_variation(shape: tuple[int, ...], purpose: str, variation: float = 1.0) -> Array:
    """Factors around 1. They belong to the history, so they do not change with the user's seed."""
    return 1 + variation * MODELLED_VARIATION * random_stream(0, purpose).standard_normal(shape)


def from_load_levels(grid: Grid, hours: Array, levels: Array, variation: float = 1.0) -> History:
    """A history from each node's load as a multiple of the case's, (rows, nodes), with modelled variation by bus."""
    load, ratio, share = (modelled_variation(levels.shape, name, variation) for name in ("load", "Q/P", "dispatch"))
    load_p = grid.load_p_mw * levels * load
    injections = Injections(load_p, grid.load_q_mvar * levels * load * ratio, following_dispatch(grid, load_p, share))
    return History(hours, injections.lean(), variation=variation)
