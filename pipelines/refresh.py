"""`dense refresh`, for cron: score production on new measurements, and if it has drifted, learn, gate and stage."""

import time
from dataclasses import dataclass
from enum import IntEnum

from dense_ml.estimation.evaluation import HeldOut
from dense_ml.executor import Executor
from dense_ml.grid.topology import Topology
from pipelines.calibrate import calibrate
from pipelines.common.archives import FieldFiles
from pipelines.common.project import Project
from pipelines.generate import prepare
from pipelines.promote import promote_up_to
from pipelines.score import FieldScores, log_scores, measure
from registry.promotion import GateRefusal
from registry.releases import WITHDRAWN_TAG
from registry.reporting import score_figures
from registry.version_record import plain
from registry.versions import PRODUCTION, STAGING, Version
from registry.view import MONITORED

_DATA_TAG = "data"


class Outcome(IntEnum):
    """Each is the command's exit code. 2 is for bad input, as everywhere."""

    NO_DRIFT = 0
    REFUSED = 1
    STAGED = 3
    RELEASED = 4
    WAITING = 5

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Refreshed:
    outcome: Outcome
    message: str
    scores: FieldScores | None = None  # None if this data was seen before
    version: Version | None = None


def refresh(project: Project, files: FieldFiles, topology: Topology, executor: Executor, *, release: bool) -> Refreshed:
    registry, data = project.registry, f"{topology.short_name} {files.digest}"
    registry.holder(topology, PRODUCTION)  # with none, this stops before it makes a workspace
    with project.workspace.lock(f"refresh-{project.config.name}", "another refresh"):
        if earlier := project.tracker.latest({"kind": "refresh", _DATA_TAG: data}, finished=True):
            outcome = earlier.data.tags.get("outcome", "?")
            return Refreshed(Outcome.NO_DRIFT, f"These files were refreshed before ({outcome}), so nothing is done.")
        scores = measure(project, files, topology)
        with project.tracker.run(f"refresh {topology.name}: {files.archive.name}"[:250], "refresh") as run:
            run.record.tag(_DATA_TAG, data)
            log_scores(run, registry, files, scores)
            _add_to_chart(project, topology, scores)
            result = _respond(project, files, scores, executor, PRODUCTION if release else STAGING)
            run.record.tag("outcome", str(result.outcome))
            link = f" See {result.version.link}." if result.version else ""
            run.record.describe(f"{plain(str(scores.drift))} {plain(result.message.splitlines()[0])}{link}")
    return result


def _respond(project: Project, files: FieldFiles, scores: FieldScores, executor: Executor, stage: str) -> Refreshed:
    if not scores.drift.signs:
        return Refreshed(Outcome.NO_DRIFT, "Nothing is changed.", scores)
    topology, notes = scores.versions[PRODUCTION].topology, list[object]()
    if (version := _staged_cure(scores)) is None:
        made = calibrate(project, files, topology, executor, keep_sample=True)
        version, held_out = made.registered.version, made.registered.scored.held_out
        notes = [*made.faults, *made.learned.calibration.cautions]
        # Whatever the archive could not tell needs a person.
        stage = STAGING if made.learned.calibration.cautions else stage
    elif stage == STAGING:
        waits = f"{version} fits this data, and still waits in staging. {_how_to_release(project, topology)}"
        return Refreshed(Outcome.WAITING, waits, scores, version)
    else:
        held_out = HeldOut(prepare(project, project.dataset_spec(topology), executor).problem)
    try:
        promotion = promote_up_to(project, version, stage, held_out)
    except GateRefusal as refusal:
        return Refreshed(Outcome.REFUSED, "\n".join(map(str, [refusal, *notes])), scores, version)
    outcome = Outcome.RELEASED if stage == PRODUCTION else Outcome.STAGED
    first = f"{promotion} {_how_to_release(project, topology)}" if stage == STAGING else promotion
    return Refreshed(outcome, "\n".join(map(str, [first, *notes])), scores, version)


def _staged_cure(scores: FieldScores) -> Version | None:
    """A version that waits already, and does not drift on this data. Another would only be its twin."""
    staged, drift = scores.versions.get(STAGING), scores.drifts.get(STAGING)
    is_newer = staged and staged.number > scores.versions[PRODUCTION].number and WITHDRAWN_TAG not in staged.tags
    return staged if is_newer and drift and not drift.signs else None


def _how_to_release(project: Project, topology: Topology) -> str:
    return f"To release it: {project.registry.command('promote --to production', topology)}"


def _add_to_chart(project: Project, topology: Topology, scores: FieldScores) -> None:
    """One run holds every refresh's figures, each at the time of its last frame."""
    if PRODUCTION not in scores.scores or not scores.test:
        return
    frames, tags = scores.archive.frames, {"topology": topology.short_name, "against": scores.test.against}
    chart = project.tracker.latest({"kind": "monitor"} | tags)
    name = f"field error over time: {topology.name}, against {scores.test.against}"
    with project.tracker.without_mirror.run(name, "monitor", resume=chart and chart.info.run_id) as run:
        for key, value in tags.items():
            run.record.tag(key, value)
        figures = score_figures(scores.scores[PRODUCTION]) | {"version": scores.versions[PRODUCTION].number}
        time_ms = int(1000 * time.time() if frames.from_zero else frames.times_ns[-1] // 10**6)
        run.record.points({MONITORED + key: float(value) for key, value in figures.items()}, time_ms)
