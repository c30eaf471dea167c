"""120 frames a second through a promotion, a topology change and a restart of the source, within the frame period.

The server and the source are the real commands, each in its own process. Snapshots and telemetry come, flows are asked
for as the page asks, and a client reads the published stream. The recording says what was answered.
"""

import re
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import pandas as pd

from benchmarks.common import report
from benchmarks.sizes import IEEE118, sized
from benchmarks.workspaces import command_of, dense_in, environment_of
from dense_ml.dataset.modelled_scada import SCAN_S, ModelledScada
from dense_ml.dataset.world import WorldSizes, hours_of
from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.frames import Frames
from dense_ml.stream.framing import MAX_FRAME_BYTES, Command, command_frame
from pipelines.common.project import Project
from pipelines.demo.world import world_of

RATE = 120
DURATION_S = sized(150, tiny=10)
SNAPSHOT_EVERY_S = sized(10, tiny=2)
FLOWS_EVERY_S = 0.25
MOST_POINTS = 10_000
OUTAGE = Topology(("75-77",))


@dataclass(frozen=True)
class Scene:
    """A grid at rest in one topology."""

    frames: Path
    snapshots: list[dict[str, float]]
    scans: list[dict[str, float]]

    @classmethod
    def of(cls, project: Project, topology: Topology, path: Path, count: int = 1200) -> "Scene":
        world = replace(world_of(project), sizes=WorldSizes.exact())
        seen = world.observe(100 + np.arange(count) / RATE / 3600, topology)
        Frames.evenly_spaced(seen.frames.channels, seen.frames.polar).table().to_parquet(path)
        share = min(MOST_POINTS / len(ModelledScada(world.grid, share=1).positions), 1)
        scans = ModelledScada(world.grid, share=share).scans(
            seen.frames.times_ns[:20], lambda times_ns: world.quantities(hours_of(times_ns), topology)
        )
        tables = seen.snapshots[:50].table(world.grid.buses), scans.table().filter(regex="^(?!closed_)")
        return cls(path, *([row.dropna().to_dict() for _, row in each.iloc[:, 1:].iterrows()] for each in tables))


@dataclass
class Session:
    """A server under its usual load."""

    home: Path
    config: str
    rate: int = RATE
    published_bytes: int = 0

    @contextmanager
    def running(self, scene: Scene) -> Iterator[httpx.Client]:
        self._source, stop = ExitStack(), threading.Event()
        self._address = "0"
        self.play(scene)
        options = ["--source", self._address, "--port", 0, "--record", self.home / f"recording-{self.rate}"]
        options += ["--publish", "--publish-port", 0, "--forget"]
        with self._source, self._command("serve", *options) as url, httpx.Client(base_url=url, trust_env=False) as web:
            loads = [(self._ask_for_flows, FLOWS_EVERY_S), (self._post_snapshot, SNAPSHOT_EVERY_S)]
            loads += [(self._post_scan, SCAN_S), (self._read_published, 1)]
            for load, every_s in loads:
                threading.Thread(target=_repeat, args=(partial(load, web), every_s, stop), daemon=True).start()
            yield web
            stop.set()
            self._source.close()
            time.sleep(2)
            self.received = metric(web, "dense_received_frames_total")
            health = web.get("/health").json()
            self.snapshots_used = health["anchor"]["snapshots"].get("used", 0)
            self.scans_used = health["telemetry"]["scans"].get("used", 0)

    def play(self, scene: Scene) -> None:
        self._source.close()
        self._scene, options = scene, ("--rate", self.rate, "--loop", "--port", self._address.rpartition(":")[2])
        self._address = self._source.enter_context(self._command("replay", scene.frames, *options))

    def recorded(self) -> pd.DataFrame:
        table = pd.read_parquet(self.home / f"recording-{self.rate}", columns=["model", "version", "latency_ms"])
        return table.assign(model=table["model"] + " v" + table["version"].astype(str))

    def latencies(self) -> tuple[float, str]:
        """The 99th percentile in periods, and all the figures in words."""
        latency_ms, period_ms = self.recorded()["latency_ms"], 1000 / self.rate
        median, slow = np.percentile(latency_ms, [50, 99])
        return slow / period_ms, (
            f"{self.received:,.0f} frames received, {len(latency_ms):,} answered; latency median {median:.2f} ms, 99th "
            f"percentile {slow:.2f} ms, of a {period_ms:.2f} ms period; {(latency_ms > period_ms).mean():.2%} late; "
            f"{self.snapshots_used} snapshots and {self.scans_used} scans used; "
            f"{self.published_bytes / 1e6:.0f} MB published"
        )

    @property
    def had_everything_on(self) -> bool:
        """Whether every frame was answered and recorded, and each kind of load really came."""
        return self.received == len(self.recorded()) and all(
            (self.snapshots_used, self.scans_used, self.published_bytes)
        )

    @contextmanager
    def _command(self, *words: object) -> Iterator[str]:
        """Yields the address that the command prints."""
        command = command_of(*words, "-c", self.config)
        with subprocess.Popen(command, env=environment_of(self.home), stdout=subprocess.PIPE, text=True) as process:
            assert process.stdout
            try:
                yield next(at[0] for line in process.stdout if (at := re.findall(r"\w+://127.0.0.1:\d+(?=\s)", line)))
            finally:
                process.terminate()

    def _ask_for_flows(self, web: httpx.Client) -> None:
        web.get("/flows", params={"wait_s": 0})

    def _post_snapshot(self, web: httpx.Client) -> None:
        web.post("/snapshot", json=_as_of_now(self._scene.snapshots))

    def _post_scan(self, web: httpx.Client) -> None:
        web.post("/telemetry", json=_as_of_now(self._scene.scans))

    def _read_published(self, web: httpx.Client) -> None:
        published = web.get("/health").json()["published"]
        with socket.create_connection(("127.0.0.1", int(published["address"].rpartition(":")[2]))) as link:
            link.sendall(b"".join(command_frame(each, Command.DATA_ON, 0).encode() for each in published["idcodes"]))
            while data := link.recv(MAX_FRAME_BYTES):
                self.published_bytes += len(data)


def _as_of_now(rows: list[dict[str, float]]) -> dict[str, float | str]:
    """Return one of the rows, stamped a second ago."""
    time_s = int(time.time()) - 1
    return {"timestamp": pd.Timestamp(time_s, unit="s", tz="UTC").isoformat(), **rows[time_s % len(rows)]}


def _repeat(load: Callable[[], None], every_s: float, stop: threading.Event) -> None:
    while not stop.wait(every_s):
        with suppress(httpx.HTTPError, OSError, RuntimeError):
            load()


def metric(web: httpx.Client, name: str) -> float:
    return sum(map(float, re.findall(rf"(?m)^{name}(?:{{.*}})? (\S+)", web.get("/metrics").text)))


def eventful(home: Path, scenes: list[Scene]) -> bool:
    session = Session(home, IEEE118)

    def dense(*words: object) -> None:
        dense_in(home, *words, "-c", IEEE118)

    for words in (["train"], ["promote", "--to", "production", "--version", 1], ["train"]):
        dense(*words)
    with session.running(scenes[0]) as web:
        start = time.monotonic()

        def memory_mb_at(share: float) -> float:
            time.sleep(max(start + share * DURATION_S - time.monotonic(), 0))
            return metric(web, "process_resident_memory_bytes") / 1e6

        memory_mb_at(0.2)
        dense("promote", "--to", "production", "--version", 2)
        memory_mb_at(0.4)
        web.post("/breakers", json={"branch": OUTAGE.opened[0], "state": "open"}).raise_for_status()
        early_mb = memory_mb_at(0.6)
        session.play(scenes[1])
        late_mb = memory_mb_at(1)
    models = session.recorded()["model"]
    periods, text = session.latencies()
    is_sound = session.had_everything_on and models.nunique() == 3 and late_mb <= 1.1 * early_mb
    text += f"; memory {early_mb:.0f} MB, then {late_mb:.0f} MB; by {', '.join(models.unique())}"
    return report("streaming", text, met=is_sound and periods < 1)


def run() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        scenes = [
            Scene.of(Project.open(IEEE118), each, Path(folder, f"{each.name}.parquet")) for each in (BASE, OUTAGE)
        ]
        return eventful(Path(folder, "workspace"), scenes)
