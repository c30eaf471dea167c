"""All the trials of a candidate and its rivals, each model exactly as it would be served."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dense_ml.arrays import to_polar
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.engine.serving import Derivations, Served
from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.estimation.flow_errors import FlowErrors
from dense_ml.executor import Executor
from dense_ml.field.archive import Archive
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.simulated import Simulated, simulate
from dense_ml.grid.topology import Topology
from dense_ml.pmu.placement import Placement, place_pmus
from dense_ml.records.history import History
from dense_ml.records.telemetry import Telemetry
from dense_ml.scoring.anchored.scores import HELD, RIDGE, mean_snapshot_errors
from dense_ml.scoring.anchored.simulation import Simulator
from dense_ml.scoring.anchored.trial import AnchoredTrial
from dense_ml.scoring.chance import MEASURED_RUNS, SIMULATED_RUNS, Chance, paired_chances
from dense_ml.scoring.events.scores import event_figures
from dense_ml.scoring.events.simulation import simulate_events
from dense_ml.scoring.figures import Figures, TrialResult, flow_result, result_of, spoilt_result
from dense_ml.scoring.measurements import Measurements, unchecked
from dense_ml.scoring.trials import KINDS, Trial

CANDIDATE, CONSTANT, LINEAR = "candidate", "constant", "linear"
Kind = Literal[
    "snapshots",
    "PMUs",
    "recorded",
    "simulated",
    "learned",
    "derived",
    "anchored",
    "anchored simulation",
    "events",
    "revised",
    "revised field",
]
_SIMULATED_KINDS = ("simulated", "learned", "derived", "anchored simulation", "events", "revised")

# In a topology that is harder than this, a refusal would say nothing of the version.
_FEWEST_SOLVED = 0.8
# Deriving takes time with the grid's size, so a large one is tried in fewer of the archive's topologies.
_RECORDED_NODES = 1000


@dataclass(frozen=True)
class Evidence:
    kind: Kind
    name: str
    frames: int
    scores: dict[str, Figures]  # by model or baseline
    # If the truth is PMUs' readings: from how many, and how large their fixed errors may be, in per unit and radians.
    readings: int = 0
    reading_error: float = 0.0
    where: str = ""  # if it is not in the candidate's own topology
    problem: str = ""  # why the candidate could not be tried there
    # If the truth is the next snapshot: by figure, the mean of its lasting error, which only the held one shares.
    shared_errors: Figures = field(default_factory=dict)
    chances: dict[str, Chance] = field(default_factory=dict)  # as `paired_chances` gives them; a pooled trial has none

    @classmethod
    def of(cls, kind: Kind, name: str, trial: Trial, results: Mapping[str, TrialResult]) -> "Evidence":
        by_frame = {model: result.by_frame for model, result in results.items()}
        chances = paired_chances(by_frame, CANDIDATE, SIMULATED_RUNS if kind in _SIMULATED_KINDS else MEASURED_RUNS)
        return cls(kind, name, len(trial.polar), _figures(results), chances=chances)

    @classmethod
    def anchored(cls, trial: AnchoredTrial, models: Mapping[str, PmuEstimator]) -> "Evidence":
        windows = trial.windows
        scores = trial.scores(models)
        by_window = {name: score.by_window for name, score in scores.items()}
        on_field = "anchored, on field time" + " with telemetry" * (windows.telemetry is not None)
        return cls(
            kind="anchored" if windows.is_measured else "anchored simulation",
            name=str(windows),
            frames=len(windows),
            scores={name: scores[name].figures for name in (*models, HELD, RIDGE) if name in scores},
            where=on_field if windows.is_measured else "anchored, simulated",
            shared_errors=mean_snapshot_errors(models[CANDIDATE]) if windows.is_measured else {},
            chances=paired_chances(by_window, CANDIDATE, MEASURED_RUNS if windows.is_measured else SIMULATED_RUNS),
        )

    @classmethod
    def of_events(cls, model: PmuEstimator, count: int) -> "Evidence | None":
        """Return how it names simulated events in the test time, or None if there are too few. It refuses nothing."""
        if not (events := simulate_events(model, "test", count) if model.ensemble else []):
            return None
        scores = {CANDIDATE: event_figures(events, model.drift.events)}
        return cls("events", f"{len(events)} simulated events", len(events), scores)

    @property
    def is_anchored(self) -> bool:
        return self.kind in ("anchored", "anchored simulation")

    @property
    def is_simulated(self) -> bool:
        return self.kind in _SIMULATED_KINDS

    @property
    def incumbents(self) -> list[str]:
        return [name for name in self.scores if name not in (CANDIDATE, CONSTANT, LINEAR, HELD, RIDGE)]

    def chance(self, figure: str, rival: str = CANDIDATE) -> tuple[float, float]:
        """Return how much lower and how much higher the candidate's figure, less a `rival`'s, could really be."""
        return self.chances.get(rival, {}).get(figure, (0.0, 0.0))


@dataclass(frozen=True, eq=False)
class Bench:
    """What the config gives to judge by. The first `count` of the `topologies` that have power flows are tried."""

    held_out: HeldOut
    ensemble: Ensemble
    ensemble_digest: str = ""
    topologies: Sequence[Topology] = ()
    count: int = 0
    measurements: Measurements = field(default_factory=Measurements)
    executor: Executor | None = None
    history: History | None = None  # anchored windows are simulated from its changes, at these ages
    ages_minutes: Sequence[float] = ()
    event_count: int = 0  # of the events that are simulated
    telemetry: Telemetry | None = None  # of the time of the candidate's archive


class Hearing:
    """The trials of one candidate and its rivals.

    Args:
        models: The candidate first, and all of the bench's topology, channels and buses.
        stored: By the same names, the models as they are stored. Other topologies' estimators are derived from these.
        flow_errors: It gives the flows' errors of the model with this name.
    """

    def __init__(
        self,
        models: Mapping[str, PmuEstimator],
        stored: Mapping[str, PmuEstimator],
        bench: Bench,
        flow_errors: Callable[[str], FlowErrors],
    ) -> None:
        self._models = models
        self._stored = stored
        self._bench = bench
        self._flow_errors = flow_errors
        self._candidate = models[CANDIDATE]
        self._derivations = Derivations()
        # Frames are simulated as the instruments were last found to read, since no model is changed for its trial.
        taught = next((model for model in models.values() if model.calibration), None)
        self._calibration = taught.calibration if taught else None
        self._ensemble = taught.ensemble if taught and taught.ensemble else bench.ensemble

    def evidence(self, archive: Archive | None) -> list[Evidence]:
        on_field = list(self._on_field(archive)) if archive else []
        # Bad data is laid on the first trial that has a truth.
        has_truth = any(f"{kind}_error" in each.scores[CANDIDATE] for each in on_field[:1] for kind in KINDS)
        simulated = self._on_simulation(spoilt=not has_truth)
        events = Evidence.of_events(self._candidate, self._bench.event_count)
        return [*on_field, simulated, *self._anchored(archive), *filter(None, [events]), *self._elsewhere()]

    def _on_field(self, archive: Archive) -> Iterator[Evidence]:
        measurements = self._bench.measurements
        held_out = archive.held_out
        models = list(self._models.values())
        trials = [
            measurements.against_snapshots(held_out, models[0], past=archive.learning),
            measurements.against_pmus(held_out, models, archive.learning),
        ]
        for number, trial in enumerate(list(filter(None, trials)) or [unchecked(held_out, models[0])]):
            results = self._results(trial, self._models, spoilt=not number)
            for result in results.values() if len(archive.carried_ns) else ():
                # Carrying a frame spoils it a little, so these are judged on the frames as they were recorded.
                result.figures.pop("alarms", None)
            name = f"held-out field time (archive {archive.digest}), {trial.description}"
            if trial.against == "PMUs":
                readings = int((~np.isnan(trial.truth)).any(axis=0).sum() // 2)
                error = measurements.instruments_pct / 100
                yield replace(Evidence.of("PMUs", name, trial, results), readings=readings, reading_error=error)
            else:
                yield Evidence.of("snapshots", name, trial, results)
        if self._bench.count and self._candidate.ensemble:
            yield from self._as_recorded(archive)

    def _as_recorded(self, archive: Archive) -> Iterator[Evidence]:
        """The other field trials are on frames that were carried to one topology. These are derived for their own."""
        parts = []
        for topology, recorded in list(archive.recorded.items())[
            : 1 + _RECORDED_NODES // self._ensemble.grid.node_count
        ]:
            if len((held_out := recorded.held_out).frames) and not self._serve(CANDIDATE, topology).is_stale:
                served = {name: self._serve(name, topology).estimator for name in self._models}
                trial = self._bench.measurements.against_snapshots(held_out, served[CANDIDATE], fewest=1)
                trial = trial or unchecked(held_out, served[CANDIDATE])
                parts.append((len(trial.polar), _figures(self._results(trial, served, spoilt=False))))
        if parts:
            frames = sum(count for count, _ in parts)
            name = f"held-out field time as it was recorded, {frames:,} frames in {len(parts)} other topologies"
            yield Evidence("recorded", name, frames, pooled(parts))

    def _on_simulation(self, *, spoilt: bool) -> Evidence:
        held_out, placement = self._bench.held_out, self._candidate.placement
        kept = self._simulate(placement)
        if self._calibration:
            name = f"{len(kept.polar):,} simulated frames of the grid as {self._calibration.source} showed it"
            trial = Trial(name, "simulation", placement, kept.polar, kept.states)
            linear = trial.linear(self._candidate)
        else:
            test, digest = held_out.test, held_out.problem.dataset.digest
            name = f"{len(test):,} simulated frames of dataset {digest}, and {len(kept.polar):,} for flows"
            trial = Trial(name, "simulation", placement, to_polar(test.measured), test.states)
            linear = trial.score_of(held_out.baseline_states[LINEAR])
        results = self._results(trial, self._models, spoilt=spoilt) | {LINEAR: result_of(trial, linear)}
        if not self._calibration:
            results[CONSTANT] = result_of(trial, trial.score_of(held_out.baseline_states[CONSTANT]))
        for each, model in self._models.items():
            case = (model.ensemble or self._bench.ensemble).grid
            if len(kept.polar) and case.branches.names == self._ensemble.grid.branches.names:
                results[each] |= flow_result(kept, model, FlowEstimator(model, case, self._flow_errors(each)))
        return Evidence.of("learned" if self._calibration else "simulated", name, trial, results)

    def _anchored(self, archive: Archive | None) -> list[Evidence]:
        """Run the engine from snapshots: the archive's held-out ones, and simulated ones that can raise events."""
        bench = self._bench
        candidate = self._candidate
        if candidate.ensemble is None:
            return []
        trials = [AnchoredTrial.measured(archive.held_out, archive.learning, candidate)] if archive else []
        if archive and bench.telemetry is not None:
            trials.append(AnchoredTrial.metered(archive.held_out, bench.telemetry, candidate))
        if bench.history and self._ensemble.grid.digest == bench.ensemble.grid.digest:
            snapshots = candidate.drift.snapshots(bench.measurements.snapshots)
            world = self._ensemble, candidate.placement, self._calibration
            trials.append(AnchoredTrial.simulated(Simulator(bench.history, *world, snapshots, bench.ages_minutes)))
        return [
            Evidence.anchored(trial, self._as_served(trial)) for trial in trials if trial and trial.suits(candidate)
        ]

    def _as_served(self, trial: AnchoredTrial) -> dict[str, PmuEstimator]:
        settings = self._bench.measurements.snapshots
        suited = {name: model for name, model in self._models.items() if trial.suits(model)}
        return {
            name: replace(model, flow_errors=self._flow_errors(name), snapshots=settings)
            for name, model in suited.items()
        }

    def _elsewhere(self) -> Iterator[Evidence]:
        """Releasing a version releases what is derived from it too."""
        left = self._bench.count if self._candidate.ensemble else 0
        for topology in self._bench.topologies:
            if left and (evidence := self._derived(topology)):
                left -= 1
                yield evidence

    def _derived(self, topology: Topology) -> Evidence | None:
        try:
            placement = place_pmus(self._ensemble.grid, self._ensemble.simulation.pmus, topology)[0]
        except InputError:
            return None
        if (kept := self._simulate(placement)).solved_share < _FEWEST_SOLVED:
            return None
        where = f"derived for {topology.description}"
        name = f"{len(kept.polar):,} simulated frames, {where}"
        if (candidate := self._serve(CANDIDATE, topology)).is_stale:
            return Evidence("derived", name, 0, {}, where=where, problem=candidate.problem)
        served = {each: self._serve(each, topology).estimator for each in self._models}
        trial = Trial(name, "simulation", placement, kept.polar, kept.states)
        return replace(Evidence.of("derived", name, trial, self._results(trial, served, spoilt=False)), where=where)

    def _simulate(self, placement: Placement) -> Simulated:
        calibration = self._calibration
        if calibration and placement.switching != self._candidate.placement.switching:
            calibration = calibration.carried_to(placement.phasors)
        return simulate(self._ensemble, placement, calibration, "test", self._bench.executor)

    def _serve(self, name: str, topology: Topology) -> Served:
        return self._derivations.serve(self._stored[name], topology, self._bench.executor, self._bench.ensemble.grid)

    @staticmethod
    def _results(trial: Trial, models: Mapping[str, PmuEstimator], *, spoilt: bool) -> dict[str, TrialResult]:
        results = {name: result_of(trial, trial.score(model)) for name, model in models.items()}
        for name, model in models.items() if spoilt else ():
            results[name] |= spoilt_result(trial, model, results[name].figures)
        return results | {CONSTANT: result_of(trial, trial.constant(models[CANDIDATE]))}


def _figures(results: Mapping[str, TrialResult]) -> dict[str, Figures]:
    return {name: result.figures for name, result in results.items()}


def pooled(parts: Sequence[tuple[int, dict[str, Figures]]]) -> dict[str, Figures]:
    """Means over their frames. So few say nothing of a single bus."""
    means: dict[str, Figures] = {}
    for name in parts[0][1]:
        keys = {key: None for _, scores in parts for key in scores[name] if not re.search("worst|deviations", key)}
        means[name] = {}
        for key in keys:
            counts, values = zip(*((n, scores[name][key]) for n, scores in parts if key in scores[name]), strict=True)
            means[name][key] = float(np.average(values, weights=counts))
    return means
