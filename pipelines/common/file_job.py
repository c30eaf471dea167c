"""A PMU file on its way through the production models, each frame in the topology in force."""

import logging
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from dense_ml.anchoring.known_snapshots import KnownSnapshots
from dense_ml.arrays import Array
from dense_ml.errors import CheckError, InputError, listing
from dense_ml.estimation.estimates import STALE, Estimates
from dense_ml.estimation.outage_watch import OutageWatch, Suspicion
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.grid.topology import Topology, cut_off
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import with_closable_phasors
from dense_ml.progress import progress
from dense_ml.records.snapshot_file import read_snapshots
from dense_ml.settings import BadDataMethod
from dense_ml.validation.profile import Profile
from dense_ml.validation.verdict import Verdict, judge
from pipelines.common.frame_counts import FrameCounts
from pipelines.common.project import Project
from registry.neighbours import remembered_others
from registry.released import InForce, Released

log = logging.getLogger(__name__)

_MOST_WARNINGS = 5


def check_outputs(outputs: list[Path], inputs: list[Path | str | None]) -> None:
    taken = dict.fromkeys((Path(source).resolve() for source in inputs if source), "one of the inputs")
    for output in outputs:
        if output.resolve() in taken:
            raise InputError(f"{output} is {taken[output.resolve()]}. Choose another name for the output.")
        taken[output.resolve()] = "named for two of the outputs"


class FileJob:
    def __init__(
        self,
        project: Project,
        path: Path,
        start: Topology,
        channels: Path | None,
        switching_log: Path | None,
        bddc: BadDataMethod | None,
        version: str | None = None,
        anchor: Path | None = None,
    ) -> None:
        """`start` is in force until the first entry of the `switching_log`, or else of the config's."""
        self._project, self._bddc = project, bddc
        pinned = None if version is None else project.registry.chosen(start, version)
        self._released = Released(project.registry, ThreadExecutor(usable_cores()), pinned)
        # Asked once, so that a release in the middle of a file does not change a topology's model.
        self._source = lru_cache(4096)(self._released.source)
        self._stale: set[Topology] = set()
        self._suspected: set[Topology] = set()
        self._watch: tuple[Topology, OutageWatch] | None = None
        self._excused: set[str | int] = set()
        self.counted, self.without_version = FrameCounts(), Counter[Topology]()

        has_log, self.version = bool(switching_log or project.config.switching), self._source(start)
        # The one whose channels are read, and whose suite judges the file.
        self.model = self._released.load(self.version) if has_log else self.in_force(start).estimator
        placement = with_closable_phasors(self.model.placement, project.grid) if has_log else self.model.placement
        self.file = file = FrameFile(path, placement, project.channel_map(channels), project.config.reading)
        self._switching = project.switching(start, switching_log, from_zero=file.from_zero, date_order=file.date_order)
        undone = {branch for each in self._switching.topologies for branch in start.switched - each.switched}
        if undone and not switching_log:
            log.warning(
                "The config's switching log has entries for %s, and they count over --open and --close. To leave the "
                "log out, add --set switching=null.",
                listing(sorted(undone)),
            )
        self._profile = Profile(self.model.placement, self.model.suite, self.model.test, file.absent, self.model.gains)
        self.snapshots = self._open_snapshots(anchor) if anchor else None

    def chunks(
        self, label: str, *, profiled: bool = True, in_order: bool = False
    ) -> Iterator[tuple[Frames, Iterator[tuple[Topology, Array]]]]:
        """Frames, and the rows of each topology among them; `in_order` of time, a topology may come again."""
        with progress(label, 1) as report:

            def runs(frames: Frames, before: float) -> Iterator[tuple[Topology, Array]]:
                switching, times_ns, done = self._switching, frames.times_ns, 0
                for topology, rows in (
                    switching.runs(times_ns) if in_order else switching.rows_by_topology(times_ns).items()
                ):
                    yield topology, rows
                    done += len(rows)
                    report(before + (frames.share_read - before) * done / len(frames))

            share_read = 0.0
            for frames in self.file.chunks():
                if profiled:
                    self._profile.add(frames)
                yield frames, runs(frames, share_read)
                share_read = frames.share_read

    def in_force(self, topology: Topology) -> InForce:
        version = self._source(topology)
        case = None if version.topology == topology else self._project.grid
        in_force = self._released.derived(version, topology, case)
        if in_force.served.is_stale and topology not in self._stale:
            self._stale.add(topology)
            self._tell_of_stale(in_force)
        self._excused |= {bus for buses in in_force.served.cut_off for bus in buses}
        self._excused |= topology.switched ^ self.version.topology.switched
        return in_force

    def estimate(self, frames: Frames, topology: Topology) -> tuple[InForce, Estimates]:
        """With the watch for unreported outages. The frames are counted."""
        in_force = self.in_force(topology)
        estimates = in_force.served.run(frames, self._bddc)
        if self.snapshots:
            estimates = self.snapshots.apply(frames, estimates, in_force.served)
        if not in_force.served.is_stale:
            if not self._watch or self._watch[0] != topology:
                others = remembered_others(self._project.registry, topology)
                self._watch = topology, OutageWatch(in_force.estimator, others)
            for rows, suspicion in self._watch[1].observe(frames, estimates):
                estimates.mark_suspect(rows)
                if (estimates.status[rows] == STALE).any():
                    self._tell_of(suspicion, frames[rows])
        if in_force.version.topology != topology:
            self.without_version[topology] += len(frames)
        self.counted.add(estimates)
        return in_force, estimates

    def cuts_off(self) -> tuple[bool, bool]:
        """Whether any topology of the log has dead buses, and whether any has unseen ones."""
        if not len(self._switching.times_ns):
            return False, False
        found = [cut_off(self._project.grid, topology) for topology in set(self._switching.topologies)]
        return any(each.dead for each in found), any(each.unseen for each in found)

    def verdict(self, *, needs_results: bool) -> Verdict:
        """Branches and buses that were open or cut off at times are not judged."""
        suite, fewest_good = self.model.suite, self.model.test.fewest_good
        return judge(self._profile, suite, fewest_good, self.file.absent, self._excused, needs_results=needs_results)

    def check_file(self) -> None:
        """Once it has been read."""
        verdict, path = self.verdict(needs_results=False), self.file.path
        if verdict.fatal:
            problems = "\n".join(f"  {finding}" for finding in verdict.findings if finding.fatal)
            raise CheckError(f"{path} is wrong as a whole, so nothing was estimated:\n{problems}")
        for finding in verdict.findings:
            log.warning("%s: %s", path, finding)

    def _open_snapshots(self, path: Path) -> KnownSnapshots:
        config = self._project.config
        snapshots = read_snapshots(path, self.model.placement.every_bus, config.reading)
        if snapshots.from_zero != self.file.from_zero:
            raise InputError(
                f"Of {self.file.path} and {path}, one has dates and the other counts seconds from zero, so their times "
                "cannot meet. Give both the same kind of time."
            )
        return KnownSnapshots(snapshots, config.snapshots)

    def _tell_of_stale(self, in_force: InForce) -> None:
        if len(self._stale) <= _MOST_WARNINGS:
            log.warning(
                "%s has no production model, and none can be derived, so its frames are estimated with %s and marked "
                "stale. %s To give it one, run `%s`.%s",
                *(in_force.topology.name, in_force.version, in_force.served.problem),
                self._project.registry.command("finetune --to production", in_force.topology),
                " Further such topologies are not named." * (len(self._stale) == _MOST_WARNINGS),
            )

    def _tell_of(self, suspicion: Suspicion, frames: Frames) -> None:
        likeliest = suspicion.topologies[0]
        if likeliest not in self._suspected:
            self._suspected.add(likeliest)
            cure = f"estimate with{likeliest.flags or 'out --open, --close'} or --switching"
            log.warning("From %s %s. Those rows are marked stale. If so, %s.", frames.timestamps()[0], suspicion, cure)
