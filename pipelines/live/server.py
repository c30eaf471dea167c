"""Starting and stopping the live estimator's parts."""

import multiprocessing
import os
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import uvicorn
from fastapi import FastAPI

from dense_ml.errors import InputError
from dense_ml.grid.topology import BASE, Topology
from dense_ml.settings import BadDataMethod
from dense_ml.stream.client import Address
from dense_ml.stream.sockets import LOOPBACK, host_and_port, listen
from pipelines.common.project import Project
from pipelines.live.model_reload import LiveModels
from pipelines.live.monitor import Monitor
from pipelines.live.publishing import Publishing
from pipelines.live.recording import BACKLOG, Recorder
from pipelines.live.restart_state import RestartState, restart_state_in
from pipelines.live.scheduling import favouring_frames
from pipelines.live.service import Service
from pipelines.live.shadow import Shadow
from pipelines.live.snapshot_folder import SnapshotFolder
from pipelines.live.supervisor import Supervisor
from pipelines.live.switchgear import Switchgear
from pipelines.live.web.app import build_app
from pipelines.live.web.guard import MIN_TOKEN_CHARACTERS, is_loopback
from pipelines.live.web.health import Parts
from registry.released import Released

_MAX_CONNECTIONS = 128


@dataclass(frozen=True)
class Live:
    url: str
    service: Service
    supervisor: Supervisor


@contextmanager
def serving(
    project: Project,
    sources: Sequence[str],
    *,
    host: str = LOOPBACK,
    port: int = 0,
    topology: Topology = BASE,
    channels: Path | None = None,
    record: Path | None = None,
    bddc: BadDataMethod | None = None,
    anchor_folder: Path | None = None,
    publish: tuple[str, int] | None = None,
    shadow: bool = False,
    restart: Literal["resume", "forget"] | None = "resume",
) -> Iterator[Live]:
    """Serve while the block runs. At its end every frame received has been answered and recorded.

    `publish` is a host and a port. With `restart` None, the workspace's memory is neither read nor written.
    """
    token = os.environ.get("DENSE_TOKEN")
    settings = project.config.live
    if (token or not is_loopback(host)) and len(token or "") < MIN_TOKEN_CHARACTERS:
        raise InputError(
            f"Set DENSE_TOKEN to a secret of {MIN_TOKEN_CHARACTERS} characters or more. "
            "Any address but loopback needs one."
        )
    addresses = list(dict.fromkeys(Address.parse(source) for source in sources or settings.sources))
    Released(project.registry).source(topology)  # with no release, this stops before anything is written
    with ExitStack() as stack:
        listener = stack.enter_context(listen(host, port))
        outlet = stack.enter_context(listen(*publish, option="--publish-port")) if publish else None
        place = project.workspace.home / "live" / project.config.name
        channel_map = project.channel_map(channels)
        memory = stack.enter_context(restart_state_in(place, forget=restart == "forget")) if restart else RestartState()
        switchgear = Switchgear(project, topology, channel_map.breakers, memory)
        models = LiveModels(project, lambda: switchgear.topology)
        publishing = Publishing(project, models.in_force.estimator, models.placement, outlet) if outlet else None
        service = Service(
            project.config,
            addresses,
            models=models,
            channel_map=channel_map,
            switchgear=switchgear,
            memory=memory,
            publishing=publishing,
            bddc=bddc,
        )
        service.engine.has_snapshots = anchor_folder is not None
        buses = service.placement.every_bus
        folder = SnapshotFolder(anchor_folder, service.anchor, buses, project.config.reading) if anchor_folder else None
        parts = Parts(
            supervisor=Supervisor(),
            monitor=Monitor(service, project.registry, settings.validate_every_s),
            memory=memory,
            recorder=Recorder(record) if record else None,
            shadow=Shadow(service, project.registry, project.tracker, project.config.snapshots) if shadow else None,
        )
        stack.enter_context(favouring_frames())
        stack.callback(_kill_helpers, set(multiprocessing.active_children()))
        _start_web(stack, build_app(project, service, parts, token), listener, parts.supervisor)
        _start_threads(stack, service, parts, folder)
        yield Live(f"http://{host_and_port(listener)}", service, parts.supervisor)


def _start_web(stack: ExitStack, app: FastAPI, listener: socket.socket, supervisor: Supervisor) -> None:
    options: dict[str, Any] = {"limit_concurrency": _MAX_CONNECTIONS, "timeout_graceful_shutdown": 1, "ws": "none"}
    web = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False, lifespan="off", **options))
    stack.callback(supervisor.start("answers requests", web.run, [listener]).join)
    stack.callback(setattr, web, "should_exit", True)


def _start_threads(stack: ExitStack, service: Service, parts: Parts, folder: SnapshotFolder | None) -> None:
    """The stack stops them from the bottom up: the sources, then the frames' thread, then what takes its answers."""
    start = parts.supervisor.start
    if parts.recorder:
        answered = threading.Event()
        answers = stack.enter_context(service.subscribe("recording", BACKLOG))
        stack.callback(start("records", parts.recorder.run, answers, answered).join)
        stack.callback(answered.set)
    if service.publishing:
        sent = threading.Event()
        stack.callback(start("publishes", service.publishing.server.run, sent).join)
        stack.callback(sent.set)
    stack.callback(service.jobs.shutdown, wait=False, cancel_futures=True)
    for finish in (service.models.record_usage, service.switchgear.save, service.anchor.save):
        stack.callback(finish)
    stack.callback(start("estimates the frames", service.run).join)
    beside = {
        "follows the registry": service.models.run,
        "reads the switching log": service.switchgear.run,
        "saves the anchor": service.anchor.run,
        "watches the snapshots' folder": folder.run if folder else None,
        "validates the frames": parts.monitor.run,
        "scores the staged version": parts.shadow.run if parts.shadow else None,
    }
    for name, run in beside.items():
        if run:
            start(name, run, service.stop)
    for client in service.clients:
        stack.callback(start(f"reads {client.address}", client.run).join, 1)
    stack.callback(service.stop.set)


def _kill_helpers(others: set[multiprocessing.process.BaseProcess]) -> None:
    for child in set(multiprocessing.active_children()) - others:
        child.kill()
