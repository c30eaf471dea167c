"""Great Expectations on the latest frames, in a process of its own."""

import threading
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.validation.profile import Profile
from dense_ml.validation.verdict import Finding, judge
from pipelines.live.helper_process import Helper, in_short
from pipelines.live.service import Service
from registry.released import released_in, version_of
from registry.versions import Registry, Version

_FEWEST_FRAMES = 30


@dataclass(frozen=True)
class WindowReport:
    checked_at: str | None = None
    frame_count: int = 0
    findings: list[Finding] = field(default_factory=list)
    error: str | None = None

    def as_json(self) -> dict[str, Any]:
        return {
            "checked_at": self.checked_at,
            "frames": self.frame_count,
            "findings": [{"problem": f.problem, "details": f.details, "fatal": f.fatal} for f in self.findings],
            "error": self.error,
        }


def _check(
    registry: Registry, version: Version, topology: Topology, frames: Frames, absent: list[str], excused: set[str | int]
) -> WindowReport:
    """`topology` is that of the estimator that serves. If it was derived, it is derived here again."""
    estimator = released_in(registry).derived(version, topology).estimator
    profile = Profile(estimator.placement, estimator.suite, estimator.test, absent, estimator.gains)
    profile.add(frames)
    looked_for = dict.fromkeys(absent, "in any source")
    verdict = judge(profile, estimator.suite, estimator.test.fewest_good, looked_for, excused)
    return WindowReport(datetime.now(UTC).isoformat(timespec="seconds"), len(frames), verdict.findings)


class Monitor:
    def __init__(self, service: Service, registry: Registry, every_s: float) -> None:
        self._service = service
        self._registry = registry
        self._every_s = every_s
        self.report = WindowReport()

    def run(self, stop: threading.Event) -> None:
        helper = Helper()
        while not stop.wait(self._every_s):
            try:
                self._check_latest(helper)
            except Exception as error:  # the checks may fail; the estimator may not
                self.report = replace(self.report, error=in_short(error))

    def _check_latest(self, helper: Helper) -> None:
        service = self._service
        served = service.engine.served
        window = [answer.frames for answer in service.recent.copy() if answer.served.topology == served.topology]
        if len(window) < _FEWEST_FRAMES:
            return
        absent = [name for name, found in zip(service.channels, service.wiring.provided, strict=True) if not found]
        own = served.estimator.placement.switching
        excused = {*(served.topology.switched ^ own.switched), *served.cut_off.dead, *served.cut_off.unseen}
        frames = Frames.joined(window)
        self.report = helper.call(_check, self._registry, version_of(served), own, frames, absent, excused)
