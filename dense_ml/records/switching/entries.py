"""From a log's entries to the topology at each time."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from dense_ml.errors import InputError
from dense_ml.files.vocabulary import squeezed, words
from dense_ml.grid.network import Grid
from dense_ml.grid.reports import BUSBAR_STATES, BranchReport, Report
from dense_ml.grid.revision import Revisions
from dense_ml.grid.switching import Switching, busbar_report, switch
from dense_ml.grid.topology import Topology
from dense_ml.records.former_names import present_branches, present_busbar


class Entry(NamedTuple):
    time_ns: int
    line: int
    branch: str
    state: str
    device: str = ""  # a branch is open while any of its devices is
    bus: str = ""  # of a busbar's entry


def in_order(entries: Sequence[Entry]) -> list[Entry]:
    """Return a log of changes in order of time.

    A trip and its reclosing can share a timestamp, so the rows' order counts, and some logs put the newest first.
    """
    is_newest_first = len(entries) > 1 and entries[0].time_ns > entries[-1].time_ns
    return sorted(entries[:: -1 if is_newest_first else 1], key=lambda entry: entry.time_ns)


@cache
def state_of(text: str) -> str | None:
    """Return `open`, `closed` or one of `BUSBAR_STATES`, or None if the text is no state."""
    word = squeezed(text)
    return word if word in BUSBAR_STATES else next((each for each in ("open", "closed") if word in words(each)), None)


class Devices:
    """The devices of each branch that are open."""

    def __init__(self) -> None:
        self._open = defaultdict[str, set[str]](set)

    def leaves_open(self, branch: str, device: str, is_open: bool) -> bool:
        """Take one entry, and say whether its branch is then open. One that names no device is of the whole branch."""
        devices = self._open[branch]
        if device or is_open:
            devices -= {device, ""}
        else:
            devices.clear()
        if is_open:
            devices.add(device)
        return bool(devices)


def outages_in(entries: Sequence[Entry]) -> Iterator[tuple[str, int | None, int | None]]:
    """Yield each time that a branch is out: its name as the log has it, and from and until when.

    One that the log begins by closing has no start, and one that it never closes has no end.
    """
    devices = Devices()
    since: dict[str, int | None] = {}
    seen = set()
    for entry in entries:
        if (state := state_of(entry.state)) not in ("open", "closed"):
            continue
        if devices.leaves_open(entry.branch, entry.device, state == "open"):
            since.setdefault(entry.branch, entry.time_ns)
        elif entry.branch in since or entry.branch not in seen:
            yield entry.branch, since.pop(entry.branch, None), entry.time_ns
        seen.add(entry.branch)
    yield from ((branch, start_ns, None) for branch, start_ns in since.items())


def from_entries(
    entries: Sequence[Entry], grid: Grid, start: Topology, place: Callable[[int], str], revisions: Revisions = tuple
) -> Switching:
    """Return the switching of entries that are in order of time. `place` says where a line is, for a message."""
    topologies = [start]
    reports: list[Report] = []
    times_ns = []
    branches_named = cache(lambda text: present_branches(text, grid, revisions))
    report_of = cache(BranchReport)
    devices = Devices()
    for entry in entries:
        try:
            if (state := state_of(entry.state)) is None:
                raise InputError(f"'{entry.state}' is not a state. Write open or closed. A busbar is split or joined.")
            if state not in BUSBAR_STATES:
                for branch in branches_named(entry.branch):
                    is_open = devices.leaves_open(branch, entry.device, state == "open")
                    topologies.append(switch(grid, topologies[-1], branch, is_open))
                    reports.append(report_of(branch, is_open))
                    times_ns.append(entry.time_ns)
            elif busbar := present_busbar(entry.bus, entry.branch, grid, revisions):
                report = busbar_report(grid, topologies[-1], state, *busbar)
                topologies.append(report.applied_to(topologies[-1]))
                reports.append(report)
                times_ns.append(entry.time_ns)
        except InputError as error:
            raise InputError(f"{place(entry.line)}: {error}") from None
    return Switching(np.array(times_ns, np.int64), topologies, tuple(reports))
