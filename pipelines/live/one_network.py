"""The live estimator's parts that are tied to one network and one set of PMUs. A revision replaces them all."""

import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from dense_ml.grid.topology import Topology
from dense_ml.settings import BadDataMethod
from pipelines.common.revisions import Serving
from pipelines.events.store import EventStore
from pipelines.live.event_keeper import EventKeeper
from pipelines.live.flows import LiveFlows
from pipelines.live.model_reload import LiveModels
from pipelines.live.monitor import Monitor
from pipelines.live.publishing import Publishing
from pipelines.live.recording import BACKLOG, Recorder
from pipelines.live.restart_state import RestartState
from pipelines.live.service import Service
from pipelines.live.shadow import Shadow
from pipelines.live.snapshot_folder import SnapshotFolder
from pipelines.live.sources import Sources
from pipelines.live.supervisor import Supervisor
from pipelines.live.switchgear import SavedSwitchgear, Switchgear
from pipelines.live.telemetry import TelemetryFolder
from pipelines.live.watched_files import WatchedFolder
from pipelines.live.web.app import build_app
from pipelines.live.web.health import Parts


@dataclass(frozen=True)
class Lasting:
    """What a server was started with, and what it keeps for as long as it runs."""

    sources: Sources
    supervisor: Supervisor
    memory: RestartState
    events: EventStore
    outlet: socket.socket | None  # of the published streams
    token: str | None
    channels: Path | None
    record: Path | None
    anchor_folder: Path | None
    scada_folder: Path | None
    bddc: BadDataMethod | None
    shadow: bool


class OneNetwork:
    """Making one starts nothing, so that can be tried while another is running.

    Args:
        earlier: What had been reported to the one that it replaces.
        models: If they have been loaded already.
        revisions: How many it has had before it.
    """

    def __init__(
        self,
        serving: Serving,
        lasting: Lasting,
        start: Topology,
        *,
        earlier: SavedSwitchgear | None = None,
        models: LiveModels | None = None,
        revisions: int = 0,
    ) -> None:
        project = serving.project
        channel_map = project.channel_map(lasting.channels)
        switchgear = Switchgear(project, start, channel_map.breakers, lasting.memory, earlier)
        models = models or LiveModels(project, switchgear.topology)
        models.reported = lambda: switchgear.topology
        outlet = lasting.outlet
        self.service = service = Service(
            serving,
            lasting.sources,
            models=models,
            channel_map=channel_map,
            switchgear=switchgear,
            memory=lasting.memory,
            publishing=Publishing(project, models.in_force.estimator, models.placement, outlet) if outlet else None,
            bddc=lasting.bddc,
        )
        folders: dict[str, WatchedFolder] = {}
        if folder := lasting.anchor_folder:
            service.engine.has_snapshots = True
            folders["snapshots'"] = SnapshotFolder(folder, service.anchor, service.placement.every_bus, project)
        if folder := lasting.scada_folder:
            service.engine.has_telemetry = True
            folders["telemetry's"] = TelemetryFolder(folder, service.telemetry, project)
        settings = project.config.snapshots
        flows = LiveFlows(project)
        self.parts = Parts(
            supervisor=lasting.supervisor,
            monitor=Monitor(service, project.registry, project.config.live.validate_every_s),
            memory=lasting.memory,
            recorder=Recorder(lasting.record, lambda: service.engine.is_settled) if lasting.record else None,
            shadow=Shadow(service, project.registry, project.tracker, settings) if lasting.shadow else None,
            flows=flows,
            keeper=EventKeeper(service.engine, lasting.events, flows, project.config.reading.timezone),
            folders=folders,
            revisions=revisions,
        )
        self.app = build_app(project, service, self.parts, lasting.token)
        self._running = ExitStack()

    def start(self) -> None:
        """`stop` ends the threads from the bottom up: the frames' thread, and then what takes its answers."""
        service = self.service
        parts = self.parts
        stack = self._running
        start = parts.supervisor.start
        takers: dict[str, Callable[..., None]] = {"events": parts.keeper.run}
        if parts.recorder:
            takers["recording"] = parts.recorder.run
        for name, take in takers.items():
            answered = threading.Event()
            answers = stack.enter_context(service.subscribe(name, BACKLOG))
            stack.callback(start(f"writes the {name}", take, answers, answered).join)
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
            **{f"watches the {name} folder": folder.run for name, folder in parts.folders.items()},
            "validates the frames": parts.monitor.run,
            "scores the staged version": parts.shadow.run if parts.shadow else None,
        }
        for name, run in beside.items():
            if run:
                start(name, run, service.stop)
        stack.callback(service.stop.set)

    def stop(self) -> None:
        self._running.close()
