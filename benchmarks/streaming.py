"""Five minutes at 120 frames a second, through a promotion, a topology change and a restart of the source.

The server and the source are the real commands, each in its own process. The recording says what was answered.
"""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import numpy as np
import pandas as pd

from benchmarks.common import ALL_CORES, release_base, report, scratch_project
from dense_ml.files.writing import table_writer
from dense_ml.grid.topology import BASE, Topology
from pipelines.demo.tour import sample_frames
from pipelines.generate import prepare
from pipelines.promote import promote_up_to
from pipelines.train import train

RATE, DURATION_S = 120, 300
OUTAGE = Topology(("75-77",))


@contextmanager
def _command(home: Path, *words: object) -> Iterator[str]:
    """Yields the address that the command prints."""
    environment = {
        name: value for name, value in os.environ.items() if name not in ("MLFLOW_TRACKING_URI", "DENSE_TOKEN")
    }
    command = [sys.executable, "-m", "pipelines", *map(str, words)]
    with subprocess.Popen(
        command, env=environment | {"DENSE_HOME": str(home)}, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield next(found[0] for line in process.stdout if (found := re.findall(r"\w+://127.0.0.1:\d+(?=\s)", line)))
        finally:
            process.terminate()


def run() -> bool:
    with scratch_project() as project:
        home = project.workspace.home
        release_base(project)
        successor = train(project, BASE, ALL_CORES)
        for topology in (BASE, OUTAGE):
            # Sized differently from the fine-tuning's, so that the server must solve its own power flows.
            dataset = prepare(project, project.dataset_spec(topology, full_size=True), ALL_CORES).dataset
            with table_writer(home / f"{topology.name}.csv") as append:
                append(sample_frames(dataset, 2000).table())

        with ExitStack() as source:

            def play(topology: Topology, port: object) -> str:
                source.close()
                options = "--rate", RATE, "--loop", "--port", port
                return source.enter_context(_command(home, "replay", home / f"{topology.name}.csv", *options))

            address = play(BASE, 0)
            with (
                _command(home, "serve", "--source", address, "--port", 0, "--record", home / "recording") as url,
                httpx.Client(base_url=url, trust_env=False) as web,
            ):
                start = time.monotonic()

                def metric_at(seconds: float, name: str) -> float:
                    time.sleep(max(start + seconds - time.monotonic(), 0))
                    return sum(map(float, re.findall(rf"(?m)^{name}(?:{{.*}})? (\S+)", web.get("/metrics").text)))

                metric_at(0.2 * DURATION_S, "dense_model_version")
                promote_up_to(project, successor.version, "production", successor.scored.held_out)
                early_mb = metric_at(0.4 * DURATION_S, "process_resident_memory_bytes") / 1e6
                web.post("/breakers", json={"branch": OUTAGE.opened[0], "state": "open"}).raise_for_status()
                metric_at(0.6 * DURATION_S, "dense_model_version")
                play(OUTAGE, address.rpartition(":")[2])
                late_mb = metric_at(DURATION_S, "process_resident_memory_bytes") / 1e6
                source.close()
                received = metric_at(DURATION_S + 2, "dense_received_frames_total")
        recorded = pd.read_parquet(home / "recording", columns=["model", "version", "status", "latency_ms"])

    models = (recorded["model"] + " v" + recorded["version"].astype(str)).unique()
    (median, slow), period_ms = np.percentile(recorded["latency_ms"], [50, 99]), 1000 / RATE
    return report(
        "streaming",
        f"{received:,.0f} frames received, {len(recorded):,} answered, by {', '.join(models)}; "
        f"{(recorded['status'] == 'stale').sum() / RATE:.0f} s stale; latency median {median:.2f} ms, 99th percentile "
        f"{slow:.2f} ms, of a {period_ms:.2f} ms period; {(recorded['latency_ms'] > period_ms).mean():.2%} late; "
        f"memory {early_mb:.0f} MB at two minutes, {late_mb:.0f} MB at five",
        met=received == len(recorded) and len(models) == 3 and late_mb <= 1.1 * early_mb and slow < period_ms,
    )
