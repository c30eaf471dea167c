"""The live estimator's routes."""

import asyncio
import threading
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from fastapi import Depends, FastAPI, HTTPException, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse, Response, StreamingResponse
from fastapi.security import HTTPBearer
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from dense_ml.anchoring.snapshot_outcomes import USED, WAITING
from dense_ml.errors import InputError, listing
from dense_ml.pmu.frames import Frames, in_radians
from pipelines.common.project import Project
from pipelines.events.report import STYLE
from pipelines.live.anchor import REPEATED
from pipelines.live.owner import NotRunning
from pipelines.live.service import Service
from pipelines.live.state import (
    BreakerChange,
    PostedFrames,
    PostedSnapshot,
    PostedTelemetry,
    State,
    as_states,
    time_ns_of,
)
from pipelines.live.web.case_route import Cases, case_route
from pipelines.live.web.event_routes import event_routes
from pipelines.live.web.grid_routes import grid_routes
from pipelines.live.web.guard import Guard
from pipelines.live.web.health import Parts, health, is_ready

MAX_STREAMS = 32
STREAM_BACKLOG = 256

_PAGE = Path(__file__).with_name("page")
_PAGE_POLICY = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:"
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css"}


def build_app(project: Project, service: Service, parts: Parts, token: str | None) -> FastAPI:
    # The dependency only puts a box for the token in the docs; the guard is what checks it.
    security = [Depends(HTTPBearer(auto_error=False))] if token else []
    app: FastAPI = FastAPIOffline(
        title="DeNSE", version="1", redoc_url=None, dependencies=security, swagger_ui_parameters={"validatorUrl": None}
    )
    app.add_middleware(Guard, token=token)
    one_at_a_time, zone = threading.Lock(), project.config.reading.timezone

    @app.exception_handler(InputError)
    def refuse(request: Request, error: InputError) -> Response:
        return JSONResponse({"detail": str(error)}, 422)

    @app.exception_handler(NotRunning)
    def give_up(request: Request, error: NotRunning) -> Response:
        return JSONResponse({"detail": str(error)}, 503)

    @app.exception_handler(RequestValidationError)
    def refuse_shape(request: Request, error: RequestValidationError) -> Response:
        # The stock answer repeats the input, which may be huge or not even valid in JSON.
        return JSONResponse(
            {"detail": [{key: e[key] for key in ("loc", "msg", "type")} for e in error.errors()[:10]]}, 422
        )

    @app.get("/", include_in_schema=False)
    def page() -> Response:
        return HTMLResponse((_PAGE / "index.html").read_bytes(), headers={"Content-Security-Policy": _PAGE_POLICY})

    @app.get("/page/{name}", include_in_schema=False)
    def part_of_page(name: str) -> Response:
        for path in (*_PAGE.iterdir(), STYLE):
            if path.name == name and path.suffix in _MEDIA_TYPES:
                return Response(path.read_bytes(), media_type=_MEDIA_TYPES[path.suffix])
        raise HTTPException(404)

    @app.get("/state", response_model=State, responses={503: {"description": "No frame yet"}})
    async def latest_state() -> Response:
        """The latest estimate. Its timestamp says how old it is."""
        if not service.recent:
            raise HTTPException(503, "No frame has come yet. See /health.")
        return Response(service.recent[-1].json, media_type="application/json")

    @app.get("/stream", response_class=StreamingResponse)
    async def stream_of_states(every: Annotated[int, Query(ge=1, description="Send each n-th state")] = 1) -> Response:
        """Server-sent events, each a state. A client that falls behind misses the oldest."""
        if service.consumer_count("stream") >= MAX_STREAMS:
            raise HTTPException(429, f"{MAX_STREAMS} streams are open, which is the limit. Close one.")
        return StreamingResponse(_events(service, every), media_type="text/event-stream")

    @app.post("/estimate", response_model_exclude_unset=True)
    def estimate_frames(posted: PostedFrames) -> list[State]:
        """Estimates for the posted frames, from the model in force. They do not change the latest state."""
        if not one_at_a_time.acquire(timeout=5):
            raise HTTPException(429, "Other posted frames are being estimated. Try again.")
        try:
            estimates, version = service.estimate(_as_frames(posted, service.channels))
        finally:
            one_at_a_time.release()
        timestamps = [frame.get("timestamp") for frame in posted.frames]
        return as_states(estimates, version, [None if stamp is None else str(stamp) for stamp in timestamps])

    @app.post("/snapshot", responses={202: {"description": "It waits for the frames to reach its time"}})
    def post_snapshot(posted: PostedSnapshot, response: Response) -> dict[str, Any]:
        """Anchor the stream on a state estimator's snapshot. One that is not used gets 422, with the reason."""
        outcome = service.anchor.offer(posted.as_snapshot(service.placement.every_bus, zone))
        if outcome not in (USED, WAITING, REPEATED):
            raise InputError(f"The snapshot is not used: it is {outcome}.")
        response.status_code = 202 if outcome == WAITING else 200
        return {"outcome": outcome, "anchor": service.anchor.figures()}

    @app.post("/telemetry", status_code=202, responses={429: {"description": "Too many posts"}})
    def post_telemetry(posted: PostedTelemetry) -> dict[str, Any]:
        """Take one scan of SCADA's measurements, or part of one. It is worked out beside the frames: see /health."""
        telemetry = service.telemetry.posted(time_ns_of(posted.timestamp, zone), posted.values)
        service.telemetry.offer(telemetry)
        return {"points": int(np.isfinite(telemetry.values).sum()), "not_used": telemetry.strangers[:100]}

    @app.post("/breakers", responses={429: {"description": "Too many posts"}})
    def change_breaker(change: BreakerChange) -> dict[str, Any]:
        """Open or close a branch, or split or join a busbar, as a row of a switching log does.

        Estimates are stale until the new topology's estimator is loaded or derived.
        Closing a branch that was believed to have tripped withdraws that event.
        """
        service.post_switching(change.branch, change.state, change.bus)
        served = service.engine.served
        cut_off = {name: buses for name, buses in served.cut_off._asdict().items() if buses}
        return {"topology": served.topology.name, "stale": served.is_stale} | cut_off

    @app.get("/health")
    def get_health() -> dict[str, Any]:
        """Sources, model, latency, PMUs, anchor and validation. It answers 200 while the server lives."""
        return health(service, parts)

    @app.get("/ready", responses={503: {"description": "No frames are coming"}})
    async def get_ready() -> Response:
        """200 while frames are being answered."""
        ready = is_ready(service)
        return JSONResponse({"ready": ready}, 200 if ready else 503)

    @app.get("/metrics", response_class=Response)
    def get_metrics() -> Response:
        """For Prometheus."""
        return Response(generate_latest(service.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    cases = Cases(project)
    app.include_router(grid_routes(service, parts.flows))
    app.include_router(case_route(service, parts.keeper.store, cases))
    app.include_router(event_routes(parts.keeper, cases, project))
    return app


async def _events(service: Service, every: int) -> AsyncIterator[str]:
    with service.subscribe("stream", STREAM_BACKLOG) as answers:
        count = 0
        yield ": connected\n\n"
        while not service.stop.is_set():
            if answers:
                answer, count = answers.popleft(), count + 1
                if count % every == 0:
                    yield f"data: {answer.json}\n\n"
            await asyncio.sleep(0 if answers else 0.005)


def _as_frames(posted: PostedFrames, channels: list[str]) -> Frames:
    known = {*channels, "timestamp"}
    for number, frame in enumerate(posted.frames):
        if unknown := [ascii(name[:40]) for name in frame if name not in known]:
            raise InputError(f"frames[{number}]: no such channel: {listing(unknown)}. Use names such as {channels[0]}.")
        if texts := [name for name, value in frame.items() if isinstance(value, str) and name != "timestamp"]:
            raise InputError(f"frames[{number}]: {listing(texts)} must be a number, or null if missing.")
    polar = np.array([[frame.get(name) for name in channels] for frame in posted.frames], dtype=float)
    return Frames.evenly_spaced(channels, in_radians(polar))
