"""The staged version beside production on the live stream. Another process tries both on each snapshot's frame."""

import threading
from collections import deque
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dense_ml.estimation.estimates import STALE, UNRELIABLE
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.revised import serves_alike
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.flows.measuring import flow_errors_of
from dense_ml.grid.topology import Topology, apply_topology
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots, snapshot_errors
from dense_ml.scoring.anchored.scores import AnchoredScore, mean_snapshot_errors
from dense_ml.scoring.anchored.trial import AnchoredTrial
from dense_ml.scoring.anchored.windows import Windows
from dense_ml.scoring.evidence import CANDIDATE, CONSTANT
from dense_ml.scoring.figures import figures_of
from dense_ml.scoring.trials import Trial
from dense_ml.settings import SnapshotSettings
from pipelines.live.helper_process import Helper, in_short
from pipelines.live.service import Service
from registry.released import released_in
from registry.reporting import anchored_figures, score_figures
from registry.shadow import ShadowRecord
from registry.tracking import Tracker
from registry.versions import PRODUCTION, STAGING, Registry, Version

_POLL_S = 0.2
_MOST_PAIRS = 200
_SAME_INSTANT_NS = 2 * NS_PER_SECOND


class Pair(NamedTuple):
    frame: Frames
    snapshot: Snapshots


class Shadow:
    def __init__(self, service: Service, registry: Registry, tracker: Tracker, settings: SnapshotSettings) -> None:
        self._service = service
        self._comparer = _Comparer(registry, tracker.without_mirror, settings)
        self._topology: Topology | None = None
        self._pairs = deque[Pair](maxlen=_MOST_PAIRS)  # the latest, in that topology
        self.figures: dict[str, object] = {"version": None, "snapshots": 0}
        self.problem: str | None = None

    def run(self, stop: threading.Event) -> None:
        helper = Helper()
        snapshots = self._service.engine.snapshots
        while not stop.wait(_POLL_S):
            while snapshots.used and not stop.is_set():
                try:
                    self._score(helper, snapshots.used.popleft())
                    self.problem = None
                except Exception as error:  # whatever is wrong with the staged version, production goes on
                    self.problem = f"the staged version cannot run in shadow: {in_short(error)}"

    def _score(self, helper: Helper, snapshot: Snapshots) -> None:
        answer = self._service.answer_near(int(snapshot.times_ns[0]), _SAME_INSTANT_NS)
        if not answer or answer.estimates.status[0] in (STALE, UNRELIABLE):
            return
        if answer.served.topology != self._topology:
            self._topology = answer.served.topology
            self._pairs.clear()
        # After a trip that no log has reported, neither version is of the grid as it is.
        if answer.served.topology == answer.reported:
            self._pairs.append(Pair(answer.frames, snapshot))
            self.figures = helper.call(self._comparer.compare, answer.version, answer.reported, list(self._pairs))


@dataclass(frozen=True)
class _Comparer:
    """It is sent to the other process."""

    registry: Registry
    tracker: Tracker
    settings: SnapshotSettings

    def compare(self, production: Version, topology: Topology, pairs: list[Pair]) -> dict[str, object]:
        """Judge both versions by the last snapshot: from the PMUs alone, and followed from the snapshot before it."""
        registry = self.registry
        numbers = {each: registry.model(each).aliases.get(STAGING) for each in (topology, production.topology)}
        staged = next((registry.version(each, number) for each, number in numbers.items() if number), production)
        if staged == production:
            return {"version": None, "snapshots": 0}
        released = released_in(registry)
        # A revised case's version cannot read the frames and the snapshots of this one.
        if not serves_alike(released.load(staged), released.load(production)):
            return {"version": None, "snapshots": 0}
        record = ShadowRecord.of(staged, production)
        time_ns = int(pairs[-1].snapshot.times_ns[0])
        if time_ns > record.last_ns:
            versions = {CANDIDATE: staged, PRODUCTION: production}
            models = {name: released.derived(each, topology).estimator for name, each in versions.items()}
            trial = self._trial(models[PRODUCTION], pairs[-1])
            scores = {name: trial.score(each) for name, each in models.items()}
            scores[CONSTANT] = trial.constant(models[PRODUCTION])
            record = record.with_snapshot(time_ns, {name: figures_of(trial, score) for name, score in scores.items()})
            points = _points({name: score_figures(score) for name, score in scores.items()}, "shadow")

            if anchored := self._anchored(models, topology, pairs):
                shared_errors = mean_snapshot_errors(replace(models[CANDIDATE], snapshots=self.settings))
                record = record.with_window({name: score.figures for name, score in anchored.items()}, shared_errors)
                points |= _points({name: anchored_figures(each) for name, each in anchored.items()}, "shadow_anchored")
            _log(self.tracker, f"{staged} beside v{production.number}", points, time_ns)
            registry.tag(staged, record.tags)
        return {"version": str(staged), "snapshots": record.snapshots}

    def _trial(self, model: PmuEstimator, pair: Pair) -> Trial:
        placement = model.placement
        truth = pair.snapshot.states[:, placement.live_states]
        own_error = snapshot_errors(self.settings, model.usual_states)
        return Trial("a snapshot", "snapshots", placement, pair.frame.select(placement.channels), truth, own_error)

    def _anchored(
        self, models: dict[str, PmuEstimator], topology: Topology, pairs: list[Pair]
    ) -> dict[str, AnchoredScore]:
        """Return the scores in the last window, if that has no gap. The regression learns from those before it."""
        candidate = models[CANDIDATE]
        placement = candidate.placement
        if not candidate.ensemble or any(each.placement != placement for each in models.values()):
            return {}
        times_ns = np.concatenate([pair.snapshot.times_ns for pair in pairs])
        polar = np.vstack([pair.frame.select(placement.channels) for pair in pairs])
        states = np.vstack([pair.snapshot.states[:, placement.live_states] for pair in pairs])
        grid = apply_topology(candidate.ensemble.grid, placement.switching)
        windows = Windows.between(
            Frames(placement.channels, times_ns, polar), Snapshots(times_ns, states), grid, placement
        )
        if placement.switching != topology or not len(windows) or windows.start_ns[-1] != times_ns[-2]:
            return {}
        served = {name: _with_flow_errors(model, self.settings) for name, model in models.items() if model.ensemble}
        return AnchoredTrial(windows[-1:], windows[:-1]).scores(served)


@lru_cache(4)
def _with_flow_errors(model: PmuEstimator, settings: SnapshotSettings) -> PmuEstimator:
    """Return the model with these settings and with its flows' errors, which take too long to measure every time."""
    return replace(model, flow_errors=flow_errors_of(model), snapshots=settings)


def _points(figures: dict[str, dict[str, float]], prefix: str) -> dict[str, float]:
    names = {name: "staged" if name == CANDIDATE else name.replace(" ", "_") for name in figures}
    return {f"{prefix}/{names[name]}/{key}": value for name in figures for key, value in figures[name].items()}


def _log(tracker: Tracker, pair: str, points: dict[str, float], time_ns: int) -> None:
    earlier = tracker.latest({"shadow_of": pair})
    with tracker.run(f"shadow {pair}", "shadow", resume=earlier and earlier.info.run_id) as run:
        run.record.tag("shadow_of", pair)
        run.record.points(points, time_ns // 1_000_000)
