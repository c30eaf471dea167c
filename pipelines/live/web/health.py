"""How the live estimator is doing."""

import re
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from dense_ml.engine.serving import Served
from dense_ml.estimation.estimates import UNRELIABLE
from dense_ml.events.steps import LONGEST_GAP_NS
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.placement import bus_of
from pipelines.live.event_keeper import EventKeeper
from pipelines.live.flows import LiveFlows
from pipelines.live.monitor import Monitor
from pipelines.live.recording import Recorder
from pipelines.live.restart_state import RestartState
from pipelines.live.service import Service
from pipelines.live.shadow import Shadow
from pipelines.live.supervisor import Supervisor
from pipelines.live.watched_files import WatchedFolder
from registry.released import version_of

_REMEMBERED_S = 10.0
_JUDGED_FRAMES = 60
# The system's words say it all, and its number means nothing to an operator.
_ERROR_NUMBER = re.compile(r"\[(Errno|WinError) -?\d+\] ")


def is_ready(service: Service) -> bool:
    """A model is always loaded. With sources, frames must be coming as well."""
    return not service.clients or service.has_frames()


def frame_age_s(service: Service) -> float | None:
    """Return how long ago the last frame was answered."""
    return round(time.monotonic() - service.answered_at_s, 3) if service.recent else None


def _why_unwatched(service: Service, anchor: dict[str, Any]) -> str | None:
    """Return why a step in the readings would not be named now, or None if it would."""
    if not (service.recent and is_ready(service)):
        return "no frames are coming"
    if service.engine.served.instruments is None:
        return "the model was stored without its case"
    if (service.period_s or 0) * NS_PER_SECOND > LONGEST_GAP_NS:
        return "the frames are too far apart"
    ages_s = service.recent[-1].estimates.anchor_age_s
    if anchor["age_s"] is None or ages_s is None or np.isnan(ages_s[0]):
        return "there is no snapshot to follow the grid from"
    return "part of the grid is an island" if service.engine.belief.island else None


def _why_stale(served: Served) -> str:
    why = f"None can be derived: {served.problem}" if served.problem else "One is being derived"
    return f"{served.topology.name} has no production model, so estimates are stale. {why.rstrip('.')}"


@dataclass(frozen=True)
class Parts:
    """Those that work beside the frames' thread."""

    supervisor: Supervisor
    monitor: Monitor
    memory: RestartState
    recorder: Recorder | None
    shadow: Shadow | None
    flows: LiveFlows
    keeper: EventKeeper
    folders: dict[str, WatchedFolder]
    revisions: int  # how often this server has moved to another network


def health(service: Service, parts: Parts) -> dict[str, Any]:
    recorder = parts.recorder
    shadow = parts.shadow
    publishing = service.publishing
    report = parts.monitor.report
    recent = list(service.recent.copy())
    finetuning = service.models.finetuning
    served = service.engine.served
    version = version_of(served)
    belief = service.engine.belief
    suspicion = belief.suspicion and str(belief.suspicion)
    judged = [answer.estimates for answer in recent[-_JUDGED_FRAMES:]]
    unreliable = sum(each.status[0] == UNRELIABLE for each in judged) > len(judged) / 2
    anchor = service.anchor.figures()
    telemetry = service.telemetry.figures()
    problems = [
        *parts.supervisor.problems(),
        *(["most frames have too little good data, and are unreliable"] if unreliable else []),
        *(text for text, at_s in list(service.problems_at_s.items()) if time.monotonic() - at_s < _REMEMBERED_S),
        *(f"{client.address}: {client.problem}" for client in service.clients if not client.receiving),
        *([_why_stale(served)] if served.is_stale else []),
        *filter(None, [service.case_problem]),
        *service.wiring.problems(),
        *service.switchgear.problems(),
        *parts.memory.problems.values(),
        *service.models.problems.copy().values(),
        *filter(None, (folder.problem for folder in parts.folders.values())),
        *service.anchor.problems(anchor),
        *service.telemetry.problems(telemetry),
        *map(str, report.findings),
        *filter(None, (suspicion, report.error, recorder and recorder.problem)),
        *filter(None, [shadow and shadow.problem, parts.keeper.problem]),
    ]
    latencies_ms = [1000 * answer.latency_s for answer in recent]
    median, slowest = np.percentile(latencies_ms, [50, 99]).round(3).tolist() if recent else (None, None)
    flags = Counter(name for each in judged for name in each.flagged_names()[0].split())
    shares: dict[int, dict[str, float]] = {bus: {} for bus in service.placement.kv_of_pmu}
    for channel, count in flags.items():
        shares[bus_of(channel)][channel] = round(count / len(judged), 3)
    return {
        "status": "degraded" if problems else "ok",
        "ready": is_ready(service),
        "problems": [_ERROR_NUMBER.sub("", str(problem)) for problem in problems],
        "frame_age_s": frame_age_s(service),
        "events_unwatched": _why_unwatched(service, anchor),
        "topology": served.topology.name,
        "open": served.topology.opened,
        "closed": served.topology.closed,
        "splits": [split.spelled for split in served.topology.splits],
        "tripped": sorted(belief.tripped),
        "dead": served.cut_off.dead,
        "unseen": sorted({*served.cut_off.unseen, *belief.unseen}),
        "model": version.model,
        "version": version.number,
        "revisions": parts.revisions,
        "derived": served.estimator.is_derived,
        "stale": served.is_stale or bool(suspicion) or service.serving.is_stale,
        "finetuning": finetuning and finetuning.name,
        "latency_ms": {"median": median, "p99": slowest, "frame_period": service.period_s and 1000 * service.period_s},
        "sources": [
            {
                "address": str(c.address),
                "receiving": c.receiving,
                "wait_ms": round(1000 * service.wait_s(i), 1),
                **c.counts,
            }
            for i, c in enumerate(service.clients)
        ],
        "pmus": [{"bus": bus, "flagged_share": flagged} for bus, flagged in shares.items()],
        "anchor": anchor,
        "telemetry": telemetry,
        "validation": report.as_json() | {"unreported_outage": suspicion},
        "shadow": shadow and shadow.figures,
        "published": publishing
        and {"address": publishing.server.url, "idcodes": publishing.idcodes, "clients": publishing.server.clients},
    }
