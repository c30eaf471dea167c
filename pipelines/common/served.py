"""From a PMU-only estimator to the model that is served: with its scenarios, its flows' errors and its drift."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from dense_ml.anchoring.channels import Channels
from dense_ml.drift_learning.learner import DriftLearner
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.archive import Archive
from dense_ml.flows.measuring import measure_flow_errors
from dense_ml.models.drift.from_history import has_changes
from dense_ml.scoring.anchored.scores import AnchoredScore
from dense_ml.scoring.anchored.simulation import Simulator, start_rows
from dense_ml.scoring.anchored.trial import AnchoredTrial
from pipelines.common.config import Config
from pipelines.common.project import Project
from pipelines.generate import ensemble_of

VERSION = "version"
# Naming an event takes about this many power flows, so `scenarios.events` sets how many are simulated.
_FLOWS_AN_EVENT = 30


@dataclass(frozen=True)
class AnchoredScores:
    """Scores in one anchored trial, by the name of a model or a baseline."""

    description: str
    scores: dict[str, AnchoredScore]
    is_measured: bool = False  # whether the truth is the next snapshot

    @classmethod
    def of(cls, trial: AnchoredTrial | None, models: Mapping[str, PmuEstimator]) -> "AnchoredScores | None":
        return cls(str(trial.windows), trial.scores(models), trial.windows.is_measured) if trial else None


def completed(model: PmuEstimator, project: Project) -> PmuEstimator:
    """Return the model with all that it needs away from the project: its scenarios, settings and flows' errors."""
    ensemble = model.ensemble or ensemble_of(project)
    flow_errors = measure_flow_errors(model, ensemble)
    return replace(model, ensemble=ensemble, flow_errors=flow_errors, snapshots=project.config.snapshots)


def drift_learner(model: PmuEstimator, project: Project, archive: Archive | None) -> DriftLearner:
    return DriftLearner(model, project.history, project.config.drift, archive, project.config.seed)


def with_drift(model: PmuEstimator, project: Project, archive: Archive | None) -> PmuEstimator:
    """Return a `completed` model with the drift that the history, and the archive that it has learned from, show."""
    return replace(model, drift=drift_learner(model, project, archive).learn())


def events_to_calibrate(config: Config) -> int:
    return config.scenarios.events // _FLOWS_AN_EVENT


def events_to_test(config: Config) -> int:
    return events_to_calibrate(config) // 2


def can_inherit_drift(model: PmuEstimator, parent: PmuEstimator) -> bool:
    """Say whether the parent's drift fits a `completed` model. A learned one is by node and by channel."""
    if not (parent.drift.is_learned and parent.ensemble and model.ensemble):
        return True
    mine, theirs = (each.simulation for each in (model.ensemble, parent.ensemble))
    has_same_nodes = (mine.grid.node_count, mine.grid.node_of) == (theirs.grid.node_count, theirs.grid.node_of)
    has_same_branches = mine.grid.branches.names == theirs.grid.branches.names
    return has_same_nodes and has_same_branches and Channels.of(mine).names == Channels.of(theirs).names


def shows_drift(project: Project) -> bool:
    """Say whether the config learns the drift, from a history that has enough changes from records."""
    return project.config.drift.learn and has_changes(project.history)


def can_simulate_validation(project: Project) -> bool:
    """Say whether the history's validation time is long enough for windows at any of the config's ages."""
    history = project.history
    rows = history.rows_of("validation")
    return shows_drift(project) and len(start_rows(history, rows, min(project.config.drift.ages_minutes))) > 0


def held_out_trial(
    model: PmuEstimator, project: Project, archive: Archive | None, thoroughness: int = 1
) -> AnchoredTrial | None:
    """Return the trial on the archive's test time, or failing that on the history's. None if neither gives one."""
    if archive and (trial := AnchoredTrial.measured(archive.held_out, archive.learning, model)):
        return trial
    simulator = Simulator.of(model, project.history, project.config.drift.ages_minutes)
    return AnchoredTrial.simulated(simulator, thoroughness)
