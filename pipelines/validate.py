"""`dense validate`: the production model's expectation suite and its Wald test, on a PMU file."""

from dataclasses import dataclass
from pathlib import Path

from dense_ml.estimation.estimates import STATUSES
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.progress import progress
from dense_ml.settings import BadDataMethod
from dense_ml.validation.profile import Profile
from dense_ml.validation.verdict import Verdict, judge
from pipelines.generate import log_data_docs
from pipelines.plumbing.project import Project
from pipelines.plumbing.tally import Tally
from registry.versions import PRODUCTION


@dataclass(frozen=True)
class Validated:
    verdict: Verdict
    tally: Tally
    pages: list[Path]


def validate(
    project: Project, path: Path, topology: Topology, channels: Path | None, bddc: BadDataMethod | None
) -> Validated:
    version = project.registry.holder(topology, PRODUCTION)
    estimator, tally = project.registry.load(version), Tally()
    file = FrameFile(path, estimator.placement, project.channel_map(channels), project.config.reading)
    profile = Profile(estimator.placement, estimator.suite, estimator.test, file.absent, estimator.gains)
    with progress(f"Validating {path.name}", 1) as report:
        for frames in file.chunks():
            profile.add(frames)
            tally.add(estimator.run(frames.select(estimator.placement.channels), bddc))
            report(frames.share_read)
    verdict = judge(profile, estimator.suite, estimator.test.fewest_good, file.absent)
    with project.tracker.run(f"validate {path.name}"[:250], "validate") as run:
        run.params({"file": path.resolve(), "model": f"models:/{version.model}/{version.number}"})
        statuses = {f"frames/{status}": tally.statuses[status] for status in STATUSES if tally.statuses[status]}
        run.metrics({"problems": len(verdict.findings), **statuses})
        text = f"{verdict}\nWald test: {tally}"
        run.text("verdict.txt", text)
        pages = log_data_docs(run, verdict.results, project.workspace.home / "data_docs" / run.id, text)
    return Validated(verdict, tally, pages)
