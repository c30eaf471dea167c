"""`dense estimate`: states from a PMU file, with the production model of the topology in force."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.anchored_tables import KnownSnapshots
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.outage_watch import OutageWatch, Suspicion
from dense_ml.files.writing import check_output_name, table_writer
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import Topology, apply_topology, cut_off
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import with_closable_phasors
from dense_ml.progress import progress
from dense_ml.records.snapshot_file import read_snapshots
from dense_ml.records.switching_log import read_switching
from dense_ml.settings import BadDataMethod
from dense_ml.validation.profile import Profile
from dense_ml.validation.verdict import judge
from pipelines.plumbing.project import Project
from pipelines.plumbing.tally import Tally
from registry.neighbours import remembered_others
from registry.versions import PRODUCTION, Version

if TYPE_CHECKING:
    from pipelines.plumbing.flows_file import FlowTables

log = logging.getLogger(__name__)


class _Models:
    """The model for each topology that a file passes through, and the watch for unreported outages."""

    def __init__(self, project: Project, bddc: BadDataMethod | None) -> None:
        self._project, self._registry, self._bddc = project, project.registry, bddc
        self._watches: dict[Topology, OutageWatch] = {}
        self.versions: dict[Topology, Version] = {}
        self._told: set[Topology] = set()
        self._load = lru_cache(8)(lambda topology: self._registry.load(self.versions[topology]))

    def estimator(self, topology: Topology) -> Estimator:
        if topology not in self.versions:
            version = self.versions[topology] = self._registry.nearest_production(topology)
            if version.topology != topology:
                log.warning(
                    "%s has no production model, so its frames are estimated with %s and marked stale. %s",
                    *(topology.name, version, self._cure(topology)),
                )
        return self._load(topology)

    def estimate(self, frames: Frames, topology: Topology) -> Estimates:
        estimator = self.estimator(topology)
        estimates = estimator.run_for(frames, topology, self._bddc)
        if self.versions[topology].topology != topology:
            return estimates
        if topology not in self._watches:
            self._watches = {topology: OutageWatch(estimator, remembered_others(self._registry, topology))}
        for rows, suspicion in self._watches[topology].observe(frames, estimates):
            estimates.mark_stale(rows)
            self._tell(suspicion, frames[rows])
        return estimates

    def _cure(self, topology: Topology) -> str:
        try:
            apply_topology(self._project.grid, topology)
        except InputError as error:
            return str(error)
        return f"Run `{self._registry.command('finetune --to production', topology)}`."

    def _tell(self, suspicion: Suspicion, frames: Frames) -> None:
        likeliest = suspicion.topologies[0]
        if likeliest not in self._told:
            self._told.add(likeliest)
            cure = f"estimate with{likeliest.flags or 'out --open, --close'} or --switching"
            if not suspicion.registered:
                cure = f"run `{self._registry.command('finetune --to production', likeliest)}` and {cure}"
            log.warning("From %s %s. Those rows are marked stale. If so, %s.", frames.timestamps()[0], suspicion, cure)


def estimate(
    project: Project,
    path: Path,
    output: Path,
    topology: Topology,
    *,
    channels: Path | None = None,
    switching_log: Path | None = None,
    bddc: BadDataMethod | None = None,
    validate: bool = True,
    anchor: Path | None = None,
    flows: Path | None = None,
) -> Tally:
    """With a `switching_log`, `topology` is the one in force before its first entry."""
    config, outputs = project.config, [output, *([flows] if flows else [])]
    _check_outputs(outputs, [path, channels, switching_log, anchor, *config.files])
    if switching_log is None:
        project.registry.holder(topology, PRODUCTION)
    models = _Models(project, bddc)
    first = models.estimator(topology)
    placement = with_closable_phasors(first.placement, project.grid) if switching_log else first.placement
    file = FrameFile(path, placement, project.channel_map(channels), config.reading)
    known = _open_anchor(project, anchor, file, first) if anchor else None
    switching = Switching.never(topology)
    if switching_log:
        switching = read_switching(
            switching_log, project.grid, topology, config.reading, from_zero=file.from_zero, date_order=file.date_order
        )
    dead = {each: cut_off(project.grid, each).dead for each in set(switching.topologies)} if switching_log else {}
    flow_tables = _open_flows(project) if flows else None
    tally, profile = Tally(), Profile(first.placement, first.suite, first.test, file.absent, first.gains)

    def tables(frames: Frames, in_force: Topology) -> Iterator[pd.DataFrame]:
        """One for each output."""
        estimates, model = models.estimate(frames, in_force), models.estimator(in_force)
        if any(dead.values()):
            estimates = replace(estimates, dead=dead[in_force])
        if known:
            estimates = known.apply(frames.times_ns, estimates, model.error_modes)
        tally.add(estimates)
        yield estimates.table()
        if flow_tables:
            yield flow_tables.table(models.versions[in_force], model, estimates, in_force)

    with ExitStack() as stack:
        appenders = [stack.enter_context(table_writer(each)) for each in outputs]
        report = stack.enter_context(progress(f"Estimating {path.name}", 1))
        for frames in file.chunks():
            if validate:
                profile.add(frames)
            runs = switching.runs(frames.times_ns) if known else switching.rows_by_topology(frames.times_ns).items()
            made = [[table.set_axis(rows) for table in tables(frames[rows], in_force)] for in_force, rows in runs]
            for append, parts in zip(appenders, zip(*made, strict=True), strict=True):
                table = (pd.concat(parts) if len(parts) > 1 else parts[0]).sort_index()
                table.insert(0, "timestamp", frames.timestamps())
                append(table)
            report(frames.share_read)
        if validate:
            own = first.placement.switching.switched
            switched = {branch for each in switching.topologies for branch in each.switched ^ own}
            _check(file, profile, first, switched | {bus for buses in dead.values() for bus in buses})
    tally.snapshots, tally.violations = known.report() if known else None, str(flow_tables or "")
    return tally


def _check_outputs(outputs: list[Path], inputs: list[Path | str | None]) -> None:
    taken = dict.fromkeys((Path(source).resolve() for source in inputs if source), "one of the inputs")
    for output in outputs:
        check_output_name(output)
        if output.resolve() in taken:
            raise InputError(f"{output} is {taken[output.resolve()]}. Choose another name for the output.")
        taken[output.resolve()] = "named for both the estimates and the flows"


def _open_flows(project: Project) -> "FlowTables":
    # Loaded here, so that estimates without flows start no slower.
    from pipelines.plumbing.flows_file import FlowTables

    return FlowTables(project)


def _check(file: FrameFile, profile: Profile, estimator: Estimator, excused: set[str | int]) -> None:
    """`excused` branches and buses are open or dead at times, so their channels are not judged."""
    verdict = judge(profile, estimator.suite, estimator.test.fewest_good, file.absent, excused, needs_results=False)
    if verdict.fatal:
        problems = "\n".join(f"  {finding}" for finding in verdict.findings if finding.fatal)
        raise CheckError(f"{file.path} is wrong as a whole, so nothing was estimated:\n{problems}")
    for finding in verdict.findings:
        log.warning("%s: %s", file.path, finding)


def _open_anchor(project: Project, path: Path, file: FrameFile, estimator: Estimator) -> KnownSnapshots:
    snapshots = read_snapshots(path, estimator.placement.every_bus, project.config.reading)
    if snapshots.from_zero != file.from_zero:
        raise InputError(
            f"Of {file.path} and {path}, one has dates and the other counts seconds from zero, so their times cannot "
            "meet. Give both the same kind of time."
        )
    return KnownSnapshots(snapshots, project.config.snapshots)
