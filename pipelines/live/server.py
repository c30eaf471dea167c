"""Starting and stopping the live estimator's parts."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import uvicorn

from dense_ml.errors import InputError
from dense_ml.grid.topology import BASE, Topology
from dense_ml.settings import BadDataMethod
from dense_ml.stream.client import Address
from dense_ml.stream.sockets import LOOPBACK, host_and_port, listen
from pipelines.common.project import Project
from pipelines.live.anchor import LiveAnchor
from pipelines.live.engine import Engine
from pipelines.live.model_reload import ModelFollower
from pipelines.live.monitor import Monitor
from pipelines.live.publishing import Publishing
from pipelines.live.recording import BACKLOG, Recorder
from pipelines.live.restart_state import RestartState, restart_state_in
from pipelines.live.scheduling import favouring_frames
from pipelines.live.shadow import Shadow
from pipelines.live.snapshot_folder import SnapshotFolder
from pipelines.live.switchgear import Switchgear
from pipelines.live.web.app import build_app
from pipelines.live.web.guard import MIN_TOKEN_CHARACTERS, is_loopback
from pipelines.live.web.health import Parts
from registry.released import Released

_MAX_CONNECTIONS = 128


@dataclass(frozen=True)
class Live:
    url: str
    engine: Engine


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
    token, settings = os.environ.get("DENSE_TOKEN"), project.config.live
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
        place, channel_map = project.workspace.home / "live" / project.config.name, project.channel_map(channels)
        memory = stack.enter_context(restart_state_in(place, forget=restart == "forget")) if restart else RestartState()
        switchgear = Switchgear(project, topology, channel_map.breakers, memory)
        follower = ModelFollower(project, switchgear.topology)
        anchor = LiveAnchor(project.config.snapshots, memory, expected=anchor_folder is not None)
        publishing = Publishing(project, follower.in_force.estimator, follower.placement, outlet) if outlet else None
        engine = Engine(follower, addresses, channel_map, settings, bddc, anchor, switchgear, publishing)
        reading, buses = project.config.reading, engine.placement.every_bus
        folder = SnapshotFolder(anchor_folder, anchor, buses, reading) if anchor_folder else None
        parts = Parts(
            Monitor(engine, project.registry, settings.validate_every_s),
            memory,
            recorder := Recorder(record) if record else None,
            Shadow(engine, project.registry, project.tracker, project.config.snapshots) if shadow else None,
        )
        stack.enter_context(favouring_frames())

        def start(target: Callable[..., Any], *args: Any) -> threading.Thread:
            thread = threading.Thread(target=target, args=args, daemon=True)
            thread.start()
            return thread

        # The stack unwinds from the bottom: sources, then the estimator, then the recording.
        stack.callback(_kill_helpers, set(multiprocessing.active_children()))
        options: dict[str, Any] = {"limit_concurrency": _MAX_CONNECTIONS, "timeout_graceful_shutdown": 1, "ws": "none"}
        app = build_app(project, engine, parts, token)
        web = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False, lifespan="off", **options))
        stack.callback(start(web.run, [listener]).join)
        stack.callback(setattr, web, "should_exit", True)
        if recorder:
            answered = threading.Event()
            stack.callback(
                start(recorder.run, stack.enter_context(engine.subscribe("recording", BACKLOG)), answered).join
            )
            stack.callback(answered.set)
        if publishing:
            sent = threading.Event()
            stack.callback(start(publishing.server.run, sent).join)
            stack.callback(sent.set)
        for finish in (follower.record_usage, switchgear.save, anchor.settle):
            stack.callback(finish)
        stack.callback(start(engine.run).join)
        for part in (follower, switchgear, folder, parts.monitor, parts.shadow):
            if part:
                start(part.run, engine.stop)
        for client in engine.clients:
            stack.callback(start(client.run).join, 1)
        stack.callback(engine.stop.set)
        yield Live(f"http://{host_and_port(listener)}", engine)


def _kill_helpers(others: set[multiprocessing.process.BaseProcess]) -> None:
    for child in set(multiprocessing.active_children()) - others:
        child.kill()
