"""The reported topology: the switching log's, then what was posted, then what the breakers themselves say."""

import itertools
import json
import logging
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from dense_ml.engine.clock import Clock, Tick
from dense_ml.errors import InputError
from dense_ml.events.steps import LONGEST_GAP_NS
from dense_ml.files.atomic import write_text
from dense_ml.files.versions import check_format
from dense_ml.grid.busbars import Split
from dense_ml.grid.reports import BranchReport, Report
from dense_ml.grid.revision import Revision
from dense_ml.grid.switching import Switching, busbar_report, switch
from dense_ml.grid.topology import BASE, Topology, find_branch, find_topology
from dense_ml.pmu.channel_map import Breaker
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.decoding import Received
from pipelines.common.project import Project
from pipelines.live.breakers import Breakers
from pipelines.live.growing_log import GrowingLog
from pipelines.live.restart_state import TOPOLOGY, RestartState

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
POLL_S = 0.25


class SavedSwitchgear(BaseModel):
    format_version: int = FORMAT_VERSION
    options: Topology = BASE  # that the server was started with
    posted: dict[str, bool] = {}  # whether each branch is open
    breakers: dict[str, bool] = {}
    logged: Topology = BASE
    changed_ns: int | None = None  # when any of those last did
    log_first_ns: int | None = None
    log_start: Topology = BASE
    posted_busbars: dict[int, tuple[Split, ...]] = {}  # version 1 has none

    def revised(self, revision: Revision) -> "SavedSwitchgear":
        """Return it with a revised case's names, and without what that case lacks."""
        topologies = {name: revision.topology(getattr(self, name)) for name in ("options", "logged", "log_start")}
        posted = {name: is_open for branch, is_open in self.posted.items() for name in revision.successors(branch)}
        busbars = {
            revision.buses[bus]: tuple(filter(None, map(revision.split, splits)))
            for bus, splits in self.posted_busbars.items()
            if bus in revision.buses
        }
        return self.model_copy(update=topologies | {"posted": posted, "posted_busbars": busbars})


class Switchgear:
    """A post stands until the log or the breakers next switch its branch or its busbar."""

    def __init__(
        self,
        project: Project,
        start: Topology,
        breakers: Sequence[Breaker],
        memory: RestartState,
        earlier: SavedSwitchgear | None = None,
    ) -> None:
        """`start` counts as posted, where it differs from what the last server was started with.

        Args:
            earlier: What to go on from, in place of what `memory` has.
        """
        self._project = project
        self._memory = memory
        self._options = start
        self._lock = threading.Lock()
        self._saving = threading.Lock()
        self._reports: list[Report] = []  # since `take_report` was last asked
        saved = earlier or memory.recall(TOPOLOGY, self._load) or SavedSwitchgear()
        self._saved = None if earlier else saved
        self._log = GrowingLog(project, saved.log_first_ns, saved.log_start, saved.logged)
        hold_s = project.config.live.breaker_hold_ms / 1000
        self._breakers = Breakers(breakers, project.grid if breakers else None, hold_s, saved.breakers)
        self._read = self._breakers.states()  # whether each branch is open, by its breakers
        self._clock = Clock()
        self._now_ns = time.time_ns()
        self._changed_ns = saved.changed_ns
        self._logged = self._log.switching.at(self._now_ns)
        # What the log had at the last frame whose time followed on from the one before. Only that ends a post.
        self._surely_logged = self._logged
        self._entries = self._log.switching
        logged_branches, logged_busbars = self._logged_since(saved)
        outdated = logged_branches | (start.switched ^ saved.options.switched)
        self._posted = {branch: is_open for branch, is_open in saved.posted.items() if branch not in outdated}
        self._posted |= {branch: branch in start.opened for branch in start.switched - saved.options.switched}
        self._busbars = {bus: splits for bus, splits in saved.posted_busbars.items() if bus not in logged_busbars}
        self._busbars |= {bus: start.splits_at(bus) for bus in start.busbars_unlike(saved.options)}
        self.topology = self._combined()
        if self.topology != self._logged.following(BASE, start) and not earlier:
            log.info("Resuming in %s. To start from the case and the log alone, add --forget.", self.topology.name)

    def post(self, branch: str, is_open: bool) -> None:
        grid = self._project.grid
        switch(grid, BASE, branch := find_branch(grid, branch), is_open)  # one that cannot close is refused here
        with self._lock:
            if self._read.get(branch) and not is_open:
                raise InputError(f"A breaker of {branch} reads open. If that is wrong, take it out of the channel map.")
            self._end_outdated_posts()
            self._posted[branch] = is_open
            self._reports.append(BranchReport(branch, is_open))
            self._update()
        self.save()

    def post_busbar(self, state: str, bus: str, parts: str) -> None:
        """The arguments are those of `busbar_report`."""
        with self._lock:
            self._end_outdated_posts()
            report = busbar_report(self._project.grid, self.topology, state, bus, parts)
            self._busbars[report.bus] = report.applied_to(self.topology).splits_at(report.bus)
            self._reports.append(report)
            self._update()
        self.save()

    def take_report(self) -> tuple[Topology, list[Report]]:
        """Return the topology, and what the posts and the log have said since the last call."""
        with self._lock:
            reports = self._reports
            self._reports = []
            return self.topology, reports

    def observe(self, source: int, configuration: Configuration, data: Received) -> None:
        if self._breakers.observe(source, configuration, data):
            with self._lock:
                before, self._read = self._read, self._breakers.states()
                for branch in before:
                    if before[branch] and not self._read.get(branch):
                        self._posted.pop(branch, None)
                self._update()

    def advance(self, time_ns: int) -> None:
        """Go to a frame's time. One that jumps may be stamped wrongly, so what the log has there is not final."""
        if self._clock.tick(time_ns) is Tick.STRAY:
            return
        entries = self._log.switching
        logged = entries.at(time_ns)
        follows_on = 0 <= time_ns - self._now_ns <= LONGEST_GAP_NS
        reports = entries.reports_between(self._now_ns, time_ns) if follows_on and entries.reports else ()
        if entries is not self._entries:
            reports += _newly_reported(self._entries, entries, time_ns)
            self._entries = entries
        self._now_ns = time_ns
        if reports or logged != self._logged or (follows_on and logged != self._surely_logged):
            with self._lock:
                self._logged = logged
                self._reports += reports
                if follows_on:
                    self._end_outdated_posts()
                self._update()

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(POLL_S):
            self._log.poll(self._logged)
            self.save()

    def as_saved(self) -> SavedSwitchgear:
        with self._lock:
            return SavedSwitchgear(
                options=self._options,
                posted=self._posted,
                breakers=self._breakers.positions,
                logged=self._surely_logged,
                changed_ns=self._changed_ns,
                log_first_ns=self._log.first_ns,
                log_start=self._log.start,
                posted_busbars=self._busbars,
            )

    def save(self) -> None:
        with self._saving:
            now = self.as_saved()
            if now != self._saved and self._memory.keep(TOPOLOGY, lambda at: write_text(at, now.model_dump_json())):
                self._saved = now

    def problems(self) -> list[str]:
        return [*filter(None, [self._log.problem]), *self._breakers.problems()]

    def _update(self) -> None:
        self._changed_ns = self._now_ns
        self.topology = self._combined()

    def _standing_posts(self) -> dict[str, bool]:
        outdated = self._logged.switched ^ self._surely_logged.switched
        return {branch: is_open for branch, is_open in self._posted.items() if branch not in outdated}

    def _standing_busbars(self) -> dict[int, tuple[Split, ...]]:
        outdated = self._logged.busbars_unlike(self._surely_logged)
        return {bus: splits for bus, splits in self._busbars.items() if bus not in outdated}

    def _end_outdated_posts(self) -> None:
        self._busbars = self._standing_busbars()
        self._posted = self._standing_posts()
        self._surely_logged = self._logged

    def _combined(self) -> Topology:
        """Closed breakers do not close a branch that is reported open, since its disconnectors may be."""
        topology = self._logged
        read = {branch: is_open for branch, is_open in self._read.items() if is_open or branch not in topology.opened}
        for branch, is_open in [*read.items(), *self._standing_posts().items(), *((b, True) for b in read if read[b])]:
            topology = switch(self._project.grid, topology, branch, is_open)
        for bus, splits in self._standing_busbars().items():
            topology = topology.with_busbar(bus, splits)
        return topology

    def _logged_since(self, saved: SavedSwitchgear) -> tuple[set[str], set[int]]:
        """Return the branches and the busbars that the log has switched, even back and forth, while no server ran."""
        switching = self._log.switching
        first, last = np.searchsorted(switching.times_ns, [saved.changed_ns or self._now_ns, self._now_ns], "right")
        topologies = [saved.logged, *switching.topologies[first : last + 1]]
        branches = {branch for topology in topologies for branch in topology.switched ^ saved.logged.switched}
        return branches, {bus for topology in topologies for bus in topology.busbars_unlike(saved.logged)}

    def _load(self, path: Path) -> SavedSwitchgear:
        content = json.loads(path.read_text(encoding="utf-8"))
        check_format(content["format_version"], FORMAT_VERSION, str(path))
        saved = SavedSwitchgear(**content)
        # The case may have been revised since.
        try:
            return self._checked(saved)
        except (InputError, KeyError):
            if not (revisions := self._project.revisions()):
                raise
            return self._checked(saved.revised(revisions[0]))

    def _checked(self, saved: SavedSwitchgear) -> SavedSwitchgear:
        busbars = Topology.of((), (), itertools.chain(*saved.posted_busbars.values()))
        for topology in {saved.logged, saved.log_start, busbars} - {BASE}:
            find_topology(self._project.grid, topology)
        for branch, is_open in saved.posted.items():
            switch(self._project.grid, BASE, branch, is_open)
        return saved


def _newly_reported(before: Switching, now: Switching, until_ns: int) -> tuple[Report, ...]:
    """Return what the entries that were added to a log say, up to this time."""
    last_known_ns = int(before.times_ns[before.times_ns <= until_ns].max(initial=0))
    return now.reports_between(last_known_ns, until_ns)
