"""How the live estimator is doing."""

import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from dense_ml.estimation.estimates import UNRELIABLE
from dense_ml.estimation.serving import Served
from dense_ml.pmu.placement import bus_of
from pipelines.live.engine import Engine
from pipelines.live.monitor import Monitor
from pipelines.live.recording import Recorder
from pipelines.live.restart_state import RestartState
from pipelines.live.shadow import Shadow

_QUIET_S = 2.0
_REMEMBERED_S = 10.0
_JUDGED_FRAMES = 60


def is_ready(engine: Engine) -> bool:
    """A model is always loaded. With sources, frames must be coming as well."""
    return not engine.clients or time.monotonic() - engine.answered_at_s < _QUIET_S + (engine.period_s or 0)


def _why_stale(served: Served) -> str:
    why = f"None can be derived: {served.problem}" if served.problem else "One is being derived"
    return f"{served.topology.name} has no production model, so estimates are stale. {why.rstrip('.')}"


@dataclass(frozen=True)
class Parts:
    """Those that work beside the engine."""

    monitor: Monitor
    memory: RestartState
    recorder: Recorder | None
    shadow: Shadow | None


def health(engine: Engine, parts: Parts) -> dict[str, Any]:
    monitor, recorder, shadow, publishing = parts.monitor, parts.recorder, parts.shadow, engine.publishing
    follower, report, recent = engine.follower, monitor.report, list(engine.recent.copy())
    in_force, finetuning = follower.in_force, follower.finetuning
    served = in_force.served
    judged = [answer.estimates for answer in recent[-_JUDGED_FRAMES:]]
    unreliable = sum(each.status[0] == UNRELIABLE for each in judged) > len(judged) / 2
    anchor = engine.anchor.figures()
    problems = [
        *(["most frames have too little good data, and are unreliable"] if unreliable else []),
        *(text for text, at_s in list(engine.dropped_at_s.items()) if time.monotonic() - at_s < _REMEMBERED_S),
        *(f"{client.address}: {client.problem}" for client in engine.clients if not client.receiving),
        *([_why_stale(served)] if served.is_stale else []),
        *engine.wiring.problems(),
        *engine.switchgear.problems(),
        *parts.memory.problems.values(),
        *follower.problems.values(),
        *engine.anchor.problems(anchor),
        *map(str, report.findings),
        *filter(None, (report.suspicion and str(report.suspicion), report.error, recorder and recorder.problem)),
        *filter(None, [shadow and shadow.problem]),
    ]
    latencies_ms = [1000 * answer.latency_s for answer in recent]
    median, slowest = np.percentile(latencies_ms, [50, 99]).round(3).tolist() if recent else (None, None)
    flags = Counter(name for each in judged for name in each.flagged_names()[0].split())
    shares: dict[int, dict[str, float]] = {bus: {} for bus in engine.placement.kv_of_pmu}
    for channel, count in flags.items():
        shares[bus_of(channel)][channel] = round(count / len(judged), 3)
    return {
        "status": "degraded" if problems else "ok",
        "ready": is_ready(engine),
        "problems": problems,
        "topology": in_force.topology.name,
        "open": in_force.topology.opened,
        "closed": in_force.topology.closed,
        "dead": served.cut_off.dead,
        "unseen": served.cut_off.unseen,
        "model": in_force.version.model,
        "version": in_force.version.number,
        "derived": in_force.estimator.is_derived,
        "stale": served.is_stale or engine.doubted == in_force.topology,
        "finetuning": finetuning and finetuning.name,
        "latency_ms": {"median": median, "p99": slowest, "frame_period": engine.period_s and 1000 * engine.period_s},
        "sources": [
            {
                "address": str(c.address),
                "receiving": c.receiving,
                "wait_ms": round(1000 * engine.wait_s(i), 1),
                **c.counts,
            }
            for i, c in enumerate(engine.clients)
        ],
        "pmus": [{"bus": bus, "flagged_share": flagged} for bus, flagged in shares.items()],
        "anchor": anchor,
        "validation": report.as_json(),
        "shadow": shadow and shadow.figures,
        "published": publishing
        and {"address": publishing.server.url, "idcodes": publishing.idcodes, "clients": publishing.server.clients},
    }
