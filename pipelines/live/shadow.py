"""The staged version beside production on the live stream. Another process tries both on each snapshot's frame."""

import threading

from dense_ml.estimation.estimates import STALE, UNRELIABLE
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots, snapshot_errors
from dense_ml.scoring.evidence import CANDIDATE, CONSTANT
from dense_ml.scoring.figures import figures_of
from dense_ml.scoring.trials import Trial
from dense_ml.settings import SnapshotSettings
from pipelines.live.helper_process import Helper, in_short
from pipelines.live.service import Service
from registry.released import released_in
from registry.reporting import score_figures
from registry.shadow import ShadowRecord
from registry.tracking import Tracker
from registry.versions import PRODUCTION, STAGING, Registry, Version

_POLL_S = 0.2
_SAME_INSTANT_NS = 2 * NS_PER_SECOND


class Shadow:
    def __init__(self, service: Service, registry: Registry, tracker: Tracker, settings: SnapshotSettings) -> None:
        self._engine, self._context = service, (registry, tracker.without_mirror, settings)
        self.figures: dict[str, object] = {"version": None, "snapshots": 0}
        self.problem: str | None = None

    def run(self, stop: threading.Event) -> None:
        service, helper = self._engine, Helper()
        while not stop.wait(_POLL_S):
            while service.engine.snapshots.used and not stop.is_set():
                try:
                    self._score(helper, service.engine.snapshots.used.popleft())
                    self.problem = None
                except Exception as error:  # whatever is wrong with the staged version, production goes on
                    self.problem = f"the staged version cannot run in shadow: {in_short(error)}"

    def _score(self, helper: Helper, snapshot: Snapshots) -> None:
        answer = self._engine.answer_near(int(snapshot.times_ns[0]), _SAME_INSTANT_NS)
        if not answer or answer.estimates.status[0] in (STALE, UNRELIABLE):
            return
        # After a trip that no log has reported, neither version is of the grid as it is.
        if answer.served.topology == answer.reported:
            self.figures = helper.call(
                _compare, *self._context, answer.version, answer.reported, answer.frames, snapshot
            )


def _compare(
    registry: Registry,
    tracker: Tracker,
    settings: SnapshotSettings,
    production: Version,
    topology: Topology,
    frames: Frames,
    snapshot: Snapshots,
) -> dict[str, object]:
    """From the PMUs alone, since an estimate that is anchored on a snapshot cannot be judged by it."""
    numbers = {each: registry.model(each).aliases.get(STAGING) for each in (topology, production.topology)}
    staged = next((registry.version(each, number) for each, number in numbers.items() if number), production)
    if staged == production:
        return {"version": None, "snapshots": 0}
    record, time_ns = ShadowRecord.of(staged, production), int(snapshot.times_ns[0])
    if time_ns > record.last_ns:
        versions = {CANDIDATE: staged, PRODUCTION: production}
        models = {
            name: released_in(registry).derived(version, topology).estimator for name, version in versions.items()
        }
        model = models[PRODUCTION]
        placement, own_error = model.placement, snapshot_errors(settings, model.usual_states)
        truth = snapshot.states[:, placement.live_states]
        trial = Trial("a snapshot", "snapshots", placement, frames.select(placement.channels), truth, own_error)
        scores = {name: trial.score(each) for name, each in models.items()} | {CONSTANT: trial.constant(model)}
        record = record.with_snapshot(time_ns, {name: figures_of(trial, score) for name, score in scores.items()})
        names = {CANDIDATE: "staged"}
        points = {f"shadow/{names.get(n, n)}/{k}": v for n, s in scores.items() for k, v in score_figures(s).items()}
        _log(tracker, f"{staged} beside v{production.number}", points, time_ns)
        registry.tag(staged, record.tags)
    return {"version": str(staged), "snapshots": record.snapshots}


def _log(tracker: Tracker, pair: str, points: dict[str, float], time_ns: int) -> None:
    earlier = tracker.latest({"shadow_of": pair})
    with tracker.run(f"shadow {pair}", "shadow", resume=earlier and earlier.info.run_id) as run:
        run.record.tag("shadow_of", pair)
        run.record.points(points, time_ns // 1_000_000)
