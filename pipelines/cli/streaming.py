"""Subcommands for C37.118 streams."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pipelines.cli.options import (
    Bddc,
    Channels,
    Closed,
    FramesFile,
    Named,
    Opened,
    Overrides,
    WorkspaceConfig,
    method_name,
    open_project,
)

Host = Annotated[str, Option(help="The address to listen on.")]
Port = Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")]


def serve(
    sources: Annotated[
        list[str] | None, Option("--source", metavar="URL", help="As tcp://HOST:PORT/IDCODE. Repeatable.")
    ] = None,
    host: Host = "127.0.0.1",
    port: Port = 8000,
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    channels: Channels = None,
    record: Annotated[Path | None, Option(metavar="DIR", help="Record frames and states to Parquet here.")] = None,
    anchor: Annotated[Path | None, Option(metavar="DIR", help="Anchor on the snapshots that appear here.")] = None,
    scada: Annotated[Path | None, Option(metavar="DIR", help="Take the telemetry that appears here.")] = None,
    publish: Annotated[bool, Option("--publish", help="Send the estimates on as a C37.118 stream.")] = False,
    publish_host: Annotated[str, Option(help="Where that listens. C37.118 has no passwords.")] = "127.0.0.1",
    publish_port: Port = 4713,
    shadow: Annotated[bool, Option("--shadow", help="Score the staged version on each snapshot too.")] = False,
    forget: Annotated[bool, Option("--forget", help="Start without the last run's topology and anchor.")] = False,
    bddc: Bddc = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Estimate live from C37.118 streams, following the registry."""
    from pipelines.common.signals import wait_for_signal
    from pipelines.live.server import serving

    project = open_project(config, overrides)
    topology, method = project.topology(opened, closed, named), method_name(bddc)
    with serving(
        project,
        sources or [],
        host=host,
        port=port,
        topology=topology,
        channels=channels,
        record=record,
        bddc=method,
        anchor_folder=anchor,
        scada_folder=scada,
        publish=(publish_host, publish_port) if publish else None,
        shadow=shadow,
        restart="forget" if forget else "resume",
    ) as running:
        if not running.service.clients:
            print("There is no --source, so only posted frames are estimated.")
        if publishing := running.service.publishing:
            print(f"Publishing on {' '.join(f'{publishing.server.url}/{idcode}' for idcode in publishing.idcodes)}")
        wait_for_signal(f"Live estimator: {running.url} (API: {running.url}/docs)")


def replay(
    file: FramesFile,
    host: Host = "127.0.0.1",
    port: Port = 4712,
    udp: Annotated[bool, Option("--udp", help="Use UDP and not TCP.")] = False,
    rate: Annotated[int | None, Option(min=1, max=240, help="Frames a second; by default the file's.")] = None,
    loop: Annotated[bool, Option("--loop", help="Start again at the end.")] = False,
    pmus: Annotated[list[int] | None, Option("--pmu", metavar="BUS", help="Play only this PMU. Repeatable.")] = None,
    channels: Channels = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Play a frames file as a C37.118 source, until a client has heard it all."""
    from dense_ml.stream.replay import ReplayServer
    from pipelines.common.signals import wait_for_signal
    from pipelines.replay import file_playlist

    playlist = file_playlist(open_project(config, overrides), file, channels, rate, pmus or [], loop=loop)
    with ReplayServer(playlist, host, port, udp=udp) as server:
        rate = playlist.configuration.rate
        wait_for_signal(f"Playing {rate} frames a second. Try: dense serve --source {server.url}", server.finished)


def live(port: Port = 8000, config: WorkspaceConfig = None, overrides: Overrides = None) -> None:
    """Start a simulated stream, its snapshots, its telemetry and the live estimator together."""
    from dense_ml.stream.replay import ReplayServer
    from dense_ml.stream.sockets import LOOPBACK
    from pipelines.common.signals import wait_for_signal
    from pipelines.live.server import serving
    from pipelines.live.simulated_stream import SimulatedStream

    project = open_project(config, overrides)
    simulated = SimulatedStream(project)
    # The simulated grid stays as its case has it, whatever the real one's log says.
    project = project.with_config(switching=None)
    with (
        ReplayServer(simulated.playlist, LOOPBACK, 0) as source,
        serving(project, [source.url], port=port, restart=None) as running,
    ):
        service = running.service
        running.supervisor.start("simulates snapshots", simulated.send_snapshots, service.anchor.offer, service.stop)
        running.supervisor.start("simulates SCADA", simulated.send_scans, service.telemetry.offer, service.stop)
        wait_for_signal(f"Live estimator, on a simulated stream from {source.url}: open {running.url}")
