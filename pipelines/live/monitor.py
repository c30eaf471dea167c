"""Great Expectations and the watch for unreported outages, on the latest frames, in a process of their own."""

import logging
import threading
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.outage_watch import OutageWatch, Suspicion
from dense_ml.grid.topology import CutOff, Topology
from dense_ml.pmu.frames import Frames
from dense_ml.validation.profile import Profile
from dense_ml.validation.verdict import Finding, judge
from pipelines.live.engine import Engine
from pipelines.live.helper_process import Helper, in_short
from registry.neighbours import other_models
from registry.released import Released
from registry.versions import Registry, Version

log = logging.getLogger(__name__)

_FEWEST_FRAMES = 30
_loaded: dict[tuple[Version, Topology], tuple[Estimator, OutageWatch]] = {}


@dataclass(frozen=True)
class WindowReport:
    checked_at: str | None = None
    frame_count: int = 0
    findings: list[Finding] = field(default_factory=list)
    suspicion: Suspicion | None = None
    error: str | None = None

    def as_json(self) -> dict[str, Any]:
        return {
            "checked_at": self.checked_at,
            "frames": self.frame_count,
            "findings": [{"problem": f.problem, "details": f.details, "fatal": f.fatal} for f in self.findings],
            "unreported_outage": str(self.suspicion) if self.suspicion else None,
            "error": self.error,
        }


def _check(
    registry: Registry,
    version: Version,
    topology: Topology,
    model: Topology,
    frames: Frames,
    absent: list[str],
    cut_off: CutOff,
) -> WindowReport:
    """`model` is the topology of the estimator that serves. If that was derived, it is derived here again."""
    if (version, model) not in _loaded:
        _loaded.clear()
        estimator = Released(registry).derived(version, model).estimator
        _loaded[version, model] = estimator, OutageWatch(estimator, lambda: other_models(registry, model))
    estimator, watch = _loaded[version, model]
    profile = Profile(estimator.placement, estimator.suite, estimator.test, absent, estimator.gains)
    profile.add(frames)
    looked_for = dict.fromkeys(absent, "in any source")
    excused: set[str | int] = {*(topology.switched ^ model.switched), *cut_off.dead, *cut_off.unseen}
    verdict = judge(profile, estimator.suite, estimator.test.fewest_good, looked_for, excused)
    if topology == model:
        latest = frames[-_FEWEST_FRAMES:]
        watch.observe(latest, estimator.run_for(latest, topology))
    suspicion = watch.suspicion if topology == model else None
    return WindowReport(datetime.now(UTC).isoformat(timespec="seconds"), len(frames), verdict.findings, suspicion)


class Monitor:
    def __init__(self, engine: Engine, registry: Registry, every_s: float) -> None:
        self._engine, self._registry, self._every_s = engine, registry, every_s
        self.report = WindowReport()

    def run(self, stop: threading.Event) -> None:
        helper = Helper()
        while not stop.wait(self._every_s):
            try:
                self._check_latest(helper)
            except Exception as error:  # the checks may fail; the estimator may not
                self.report = replace(self.report, error=in_short(error))

    def _check_latest(self, helper: Helper) -> None:
        engine, in_force = self._engine, self._engine.follower.in_force
        window = [
            answer.frames for answer in engine.recent.copy() if answer.estimates.topology == in_force.topology.name
        ]
        if len(window) < _FEWEST_FRAMES:
            return
        provided = engine.wiring.provided
        absent = [channel for channel, found in zip(engine.channels, provided, strict=True) if not found]
        serving = in_force.version, in_force.topology, in_force.estimator.placement.switching
        frames, cut_off = Frames.joined(window), in_force.served.cut_off
        report = helper.call(_check, self._registry, *serving, frames, absent, cut_off)
        if report.suspicion and not self.report.suspicion:
            log.warning("Estimates are marked stale: %s. If so, post the breaker's change.", report.suspicion)
        self.report, engine.doubted = report, in_force.topology if report.suspicion else None
