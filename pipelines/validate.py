"""`dense validate`: the production model's expectation suite and its Wald test, on a PMU file."""

from dataclasses import dataclass
from pathlib import Path

from dense_ml.estimation.estimates import STATUSES
from dense_ml.grid.topology import Topology
from dense_ml.settings import BadDataMethod
from dense_ml.validation.verdict import Verdict
from pipelines.common.file_job import FileJob
from pipelines.common.frame_counts import FrameCounts
from pipelines.common.project import Project
from pipelines.generate import log_data_docs
from registry.version_record import plain


@dataclass(frozen=True)
class Validated:
    verdict: Verdict
    counted: FrameCounts
    pages: list[Path]


def validate(
    project: Project, path: Path, topology: Topology, channels: Path | None, bddc: BadDataMethod | None
) -> Validated:
    job = FileJob(project, path, topology, channels=channels, bddc=bddc)
    project.check_may_write()
    for _, answers in job.chunks(f"Validating {path.name}"):
        for _ in answers:
            pass  # the job counts them
    version = job.version
    verdict = job.verdict(needs_results=True)
    counted = job.counted
    counted.events = job.playback.events
    with project.tracker.run(f"validate {path.name}"[:250], "validate") as run:
        run.params({"file": path.resolve(), "model": f"models:/{version.model}/{version.number}"})
        statuses = {f"frames/{status}": counted.statuses[status] for status in STATUSES if counted.statuses[status]}
        run.metrics({"problems": len(verdict.findings), **statuses})
        text = f"{verdict}\nWald test: {counted}"
        run.text("verdict.txt", text)
        run.has_failed = bool(verdict.findings)
        problems = ", ".join(finding.problem for finding in verdict.findings)
        run.record.tag("outcome", f"failed: {problems}" if run.has_failed else "passed")
        run.record.describe("\n".join(f"- {plain(str(line))}" for line in [*verdict.findings, f"Wald test: {counted}"]))
        pages = log_data_docs(run, verdict.results, path.name, project.workspace.home / "data_docs" / run.id, text)
    return Validated(verdict, counted, pages)
