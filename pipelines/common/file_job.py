"""A PMU file on its way through the engine, with the production models."""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from dense_ml.arrays import Array
from dense_ml.engine.answer import Answer
from dense_ml.engine.changes.change import Context
from dense_ml.engine.playback import Playback
from dense_ml.engine.tables import CutOffColumns
from dense_ml.errors import CheckError, InputError, listing
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import with_closable_phasors
from dense_ml.progress import progress
from dense_ml.records.snapshots import Snapshots
from dense_ml.records.telemetry_breakers import with_breakers
from dense_ml.settings import BadDataMethod
from dense_ml.validation.profile import Profile
from dense_ml.validation.verdict import Verdict, judge
from pipelines.common.file_models import FileModels
from pipelines.common.frame_counts import FrameCounts
from pipelines.common.project import Project
from pipelines.common.revisions import Serving
from pipelines.common.snapshots import open_snapshots
from pipelines.common.telemetry import open_telemetry
from registry.released import version_of

log = logging.getLogger(__name__)

# Answers, each with its rows among the frames of a chunk.
Answers = Iterator[tuple[Answer, Array]]


def check_outputs(outputs: list[Path], inputs: list[Path | str | None]) -> None:
    taken = dict.fromkeys((Path(source).resolve() for source in inputs if source), "one of the inputs")
    for output in outputs:
        if output.resolve() in taken:
            raise InputError(f"{output} is {taken[output.resolve()]}. Choose another name for the output.")
        taken[output.resolve()] = "named for two of the outputs"


class FileJob:
    """What `dense estimate`, `dense case` and `dense validate` share.

    Attributes:
        project: With that version's case, if the config's is another.
        version: The one that answers at the start.
        model: Its estimator, whose channels are read and whose suite judges the file.
        counted: The frames that have been answered, by status.
        without_version: The frames that were answered in each topology which has no version of its own.
    """

    def __init__(
        self,
        project: Project,
        path: Path,
        start: Topology,
        *,
        channels: Path | None = None,
        switching_log: Path | None = None,
        bddc: BadDataMethod | None = None,
        version: str | None = None,
        anchor: Path | None = None,
        scada: Path | None = None,
    ) -> None:
        """`start` is in force until the first entry of the `switching_log`, or else of the config's."""
        config = project.config
        self._models = models = FileModels(
            project, None if version is None else project.registry.chosen(start, version)
        )
        self.version = models.source(start)
        serving = Serving.of(project, self.version, models.released.load(self.version))
        serving.warn()
        start = serving.topology(start)
        self.project = project = serving.project
        telemetry = open_telemetry(project, scada, has_anchor=bool(anchor)) if scada else None
        has_log = bool(switching_log or config.switching or (telemetry is not None and telemetry.has_breakers))
        self._excused: set[str | int] = set()
        self.counted = FrameCounts()
        self.without_version = Counter[Topology]()
        self.model = models.released.load(self.version) if has_log else models.served(start).estimator

        placement = with_closable_phasors(self.model.placement, project.grid) if has_log else self.model.placement
        self.file = file = FrameFile(path, placement, project.channel_map(channels), config.reading)
        self._profile = Profile(self.model.placement, self.model.suite, self.model.test, file.absent, self.model.gains)
        self._switching = project.switching(start, switching_log, from_zero=file.from_zero, date_order=file.date_order)
        undone = {branch for each in self._switching.topologies for branch in start.switched - each.switched}
        if undone and not switching_log:
            log.warning(
                "The config's switching log has entries for %s, and they count over --open and --close. To leave the "
                "log out, add --set switching=null.",
                listing(sorted(undone)),
            )
        self._snapshots = self._read_snapshots(anchor) if anchor else None
        if telemetry is not None:
            if self.model.ensemble is None:
                raise InputError(
                    f"{self.version} was stored without its case, so it cannot use telemetry. Train it again."
                )
            self._check_kind_of_time(telemetry.source, from_zero=telemetry.from_zero)
            self._switching = with_breakers(self._switching, telemetry)
        context = Context(models, config.snapshots, bddc, serving.is_stale, config.telemetry)
        self.playback = Playback(context, self._switching, self._snapshots, telemetry)

    def chunks(
        self, label: str, *, profiled: bool = True, until_ns: int | None = None
    ) -> Iterator[tuple[Frames, Answers]]:
        """Yield the file's frames chunk by chunk, with their answers. Frames after `until_ns` are only profiled."""
        with progress(label, 1) as report:

            def answers(frames: Frames, share_before: float, share_after: float) -> Answers:
                self._models.expect([topology for topology, _ in self._switching.runs(frames.times_ns)])
                done = 0
                for answer, rows in self.playback.play(frames):
                    self._count(answer)
                    yield answer, rows
                    done += len(rows)
                    report(share_before + (share_after - share_before) * done / len(frames))

            share_read = 0.0
            for frames in self.file.chunks():
                if profiled:
                    self._profile.add(frames)
                wanted = frames if until_ns is None else frames[frames.times_ns <= until_ns]
                yield wanted, answers(wanted, share_read, frames.share_read)
                share_read = frames.share_read

    def cut_off_columns(self) -> CutOffColumns:
        is_switched = len(self._switching.times_ns) or self._switching.topologies[0].splits
        if not (is_switched or (self._snapshots and self._snapshots.saved)):
            return CutOffColumns()
        return CutOffColumns.of(self._switching, self._snapshots, self.project.grid)

    def verdict(self, *, needs_results: bool) -> Verdict:
        """Branches and buses that were open or cut off at times are not judged."""
        suite = self.model.suite
        fewest_good = self.model.test.fewest_good
        return judge(self._profile, suite, fewest_good, self.file.absent, self._excused, needs_results=needs_results)

    def check_file(self) -> None:
        """Judge the file as a whole, once it has been read."""
        verdict = self.verdict(needs_results=False)
        path = self.file.path
        if verdict.fatal:
            problems = "\n".join(f"  {finding}" for finding in verdict.findings if finding.fatal)
            raise CheckError(f"{path} is wrong as a whole, so nothing was estimated:\n{problems}")
        for finding in verdict.findings:
            log.warning("%s: %s", path, finding)

    def _count(self, answer: Answer) -> None:
        served = answer.served
        self.counted.add(answer.estimates)
        if version_of(served).topology != served.topology:
            self.without_version[served.topology] += len(answer)
        self._excused |= {*served.cut_off.dead, *served.cut_off.unseen}
        self._excused |= served.topology.switched ^ self.version.topology.switched

    def _read_snapshots(self, path: Path) -> Snapshots:
        snapshots = open_snapshots(self.project, path, self.model.placement.every_bus)
        self._check_kind_of_time(str(path), from_zero=snapshots.from_zero)
        return snapshots

    def _check_kind_of_time(self, path: str, *, from_zero: bool) -> None:
        if from_zero != self.file.from_zero:
            raise InputError(
                f"Of {self.file.path} and {path}, one has dates and the other counts seconds from zero, so their times "
                "cannot meet. Give both the same kind of time."
            )
