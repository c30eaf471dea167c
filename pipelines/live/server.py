"""Starting and stopping the live estimator's parts."""

import multiprocessing
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import uvicorn

from dense_ml.errors import InputError
from dense_ml.grid.topology import BASE, Topology
from dense_ml.settings import BadDataMethod
from dense_ml.stream.client import Address
from dense_ml.stream.sockets import LOOPBACK, host_and_port, listen
from pipelines.common.project import Project
from pipelines.common.revisions import Serving
from pipelines.events.store import EventStore
from pipelines.live.moving import Mover
from pipelines.live.one_network import Lasting, OneNetwork
from pipelines.live.restart_state import RestartState, restart_state_in
from pipelines.live.scheduling import favouring_frames
from pipelines.live.service import Service
from pipelines.live.sources import Sources
from pipelines.live.supervisor import Supervisor
from pipelines.live.web.connections import MAX_CONNECTIONS, Impatient
from pipelines.live.web.guard import MIN_TOKEN_CHARACTERS, is_loopback
from registry.released import Released


@dataclass(frozen=True)
class Live:
    url: str
    supervisor: Supervisor
    _mover: Mover

    @property
    def service(self) -> Service:
        """The one in force. A release with another network replaces it."""
        return self._mover.current.service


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
    scada_folder: Path | None = None,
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
    released = Released(project.registry)
    version = released.source(topology)  # with no release, this stops before anything is written
    served = Serving.of(project, version, released.load(version))
    served.warn()
    with ExitStack() as stack:
        listener = stack.enter_context(listen(host, port))
        place = project.workspace.home / "live" / project.config.name
        memory = stack.enter_context(restart_state_in(place, forget=restart == "forget")) if restart else RestartState()
        # A server that keeps nothing in the workspace still shows its own events.
        events = memory.folder / "events" if memory.folder else Path(stack.enter_context(TemporaryDirectory()))
        lasting = Lasting(
            sources=Sources(addresses),
            supervisor=Supervisor(),
            outlet=stack.enter_context(listen(*publish, option="--publish-port")) if publish else None,
            memory=memory,
            events=EventStore(events, settings.events_mb),
            token=token,
            channels=channels,
            record=record,
            anchor_folder=anchor_folder,
            scada_folder=scada_folder,
            bddc=bddc,
            shadow=shadow,
        )
        mover = Mover(OneNetwork(served, lasting, served.topology(topology)), lasting)
        stack.enter_context(favouring_frames())
        stack.callback(_kill_helpers, set(multiprocessing.active_children()))
        _start_web(stack, mover, listener, lasting.supervisor)
        _start_threads(stack, mover, lasting)
        yield Live(f"http://{host_and_port(listener)}", lasting.supervisor, mover)


def _start_web(stack: ExitStack, app: Mover, listener: socket.socket, supervisor: Supervisor) -> None:
    options: dict[str, Any] = {
        "limit_concurrency": MAX_CONNECTIONS,
        "http": Impatient,
        "timeout_graceful_shutdown": 1,
        "ws": "none",
    }
    web = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False, lifespan="off", **options))
    stack.callback(supervisor.start("answers requests", web.run, [listener]).join)
    stack.callback(setattr, web, "should_exit", True)


def _start_threads(stack: ExitStack, mover: Mover, lasting: Lasting) -> None:
    """The stack stops them from the bottom up: the sources first, so that every frame received is answered."""
    start = lasting.supervisor.start
    sources = lasting.sources
    stack.callback(lambda: mover.current.stop())
    mover.current.start()
    stack.callback(start("moves to a revised network", mover.run, sources.stop).join)
    for client in sources.clients:
        stack.callback(start(f"reads {client.address}", sources.read, client).join, 1)
    stack.callback(sources.stop.set)


def _kill_helpers(others: set[multiprocessing.process.BaseProcess]) -> None:
    for child in set(multiprocessing.active_children()) - others:
        child.kill()
