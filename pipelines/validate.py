"""`dense validate`: the production model's expectation suite and its Wald test, on a PMU file."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dense_ml.errors import listing
from dense_ml.estimation.anchoring import Outcomes
from dense_ml.estimation.estimates import STATUSES, Estimates
from dense_ml.estimation.estimator import Estimator
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.frames import Frames
from dense_ml.progress import progress
from dense_ml.settings import BadDataMethod
from dense_ml.validation.profile import Profile
from dense_ml.validation.verdict import Verdict, judge
from pipelines.generate import log_data_docs
from pipelines.project import Project
from registry.versions import PRODUCTION


@dataclass
class Tally:
    """What the per-frame test made of some frames."""

    statuses: Counter[str] = field(default_factory=Counter)
    flags: Counter[str] = field(default_factory=Counter)
    snapshots: Outcomes | None = None

    @classmethod
    def of(cls, estimates: Estimates) -> "Tally":
        tally = cls()
        tally.add(estimates)
        return tally

    @property
    def shares(self) -> dict[str, float]:
        return {status: self.statuses[status] / self.statuses.total() for status in STATUSES}

    def add(self, estimates: Estimates) -> None:
        self.statuses.update(estimates.status)
        counts = estimates.flagged.sum(axis=0)
        self.flags.update({estimates.placement.channels[i]: int(counts[i]) for i in np.flatnonzero(counts)})

    def __str__(self) -> str:
        statuses = ", ".join(f"{self.statuses[status]:,} {status}" for status in STATUSES if self.statuses[status])
        worst = listing((f"{channel} ({count:,})" for channel, count in self.flags.most_common()), 4)
        text = f"{self.statuses.total():,} frames: {statuses}." + (f" Most flagged: {worst}." if worst else "")
        return text + (f" Snapshots: {self.snapshots}." if self.snapshots else "")


@dataclass(frozen=True)
class Validated:
    verdict: Verdict
    tally: Tally
    pages: list[Path]


def check_file(
    file: FrameFile,
    estimator: Estimator,
    excused: Collection[str] = (),
    also: Callable[[Frames], None] = lambda frames: None,
) -> Verdict:
    """One pass over the file. `excused` branches are open at times, so their channels are not judged."""
    profile = Profile(estimator.placement, estimator.suite, estimator.test, file.absent, estimator.gains)
    with progress(f"Validating {file.path.name}", 1) as report:
        for frames in file.chunks():
            profile.add(frames)
            also(frames)
            report(frames.share_read)
    return judge(profile, estimator.suite, estimator.test.fewest_good, file.absent, excused)


def validate(
    project: Project, path: Path, topology: Topology, channels: Path | None, bddc: BadDataMethod | None
) -> Validated:
    version = project.registry.holder(topology, PRODUCTION)
    estimator, tally = project.registry.load(version), Tally()
    file = FrameFile(path, estimator.placement, project.channel_map(channels), project.config.reading)
    verdict = check_file(
        file, estimator, also=lambda frames: tally.add(estimator.run(frames.select(estimator.placement.channels), bddc))
    )
    with project.tracker.run(f"validate {path.name}"[:250], "validate") as run:
        run.params({"file": path.resolve(), "model": f"models:/{version.model}/{version.number}"})
        statuses = {f"frames/{status}": tally.statuses[status] for status in STATUSES if tally.statuses[status]}
        run.metrics({"problems": len(verdict.findings), **statuses})
        text = f"{verdict}\nWald test: {tally}"
        run.text("verdict.txt", text)
        pages = log_data_docs(run, verdict.results, project.workspace.home / "data_docs" / run.id, text)
    return Validated(verdict, tally, pages)
