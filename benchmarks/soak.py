"""An hour of the live service with everything on, in which its memory must level off.

The stream is that of `make live`: snapshots, telemetry, a reclose, a capacitor and a trip. Besides, another line is
switched every minute, the frames are recorded, and a page is open.
"""

import gc
import itertools
import os
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np
import psutil

from benchmarks.common import report
from benchmarks.sizes import OPERATED, sized
from dense_ml.grid.topology import single_outages
from dense_ml.stream.replay import ReplayServer
from dense_ml.stream.sockets import LOOPBACK
from pipelines.common.project import Project
from pipelines.live.server import serving
from pipelines.live.simulated_stream import SimulatedStream

MINUTES = sized(60, tiny=3)
_MINUTE_S = sized(60, tiny=2)
# All that the server keeps has filled after the first third. The last third may be this far above the second.
MOST_GROWTH = 0.03
_OF_A_PAGE = ("/health", "/state", "/flows?wait_s=0", "/violations", "/events?switching=true", "/trend?branch=26-30")
_SIZES = "scenarios={train: 3000, validation: 600, test: 600, events: 600}"


def run() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["DENSE_HOME"] = folder
        project = Project.open(OPERATED, [_SIZES, "switching=null", "live.finetune=false", "live.events_mb=20"])
        megabytes, frames, events = _soak(project, Path(folder))
        disk_mb = sum(path.stat().st_size for path in Path(folder).glob("live/*/events/*/*")) / 1e6
    first, second, last = (part.mean() for part in np.array_split(np.array(megabytes), 3))
    return report(
        "an hour live",
        f"{frames:,} frames and {events} events, of which {disk_mb:.0f} MB are kept; memory by thirds {first:,.0f}, "
        f"{second:,.0f} and {last:,.0f} MB, so it grew {last / second - 1:.1%} (at most {MOST_GROWTH:.0%})",
        met=events > 0 and last <= (1 + MOST_GROWTH) * second,
    )


def _soak(project: Project, folder: Path) -> tuple[list[float], int, int]:
    """Return the memory in each minute, and the numbers of frames and of events."""
    simulated = SimulatedStream(project)
    # The lightest lines, since the stream does not follow these posts.
    flows_mw = np.abs(simulated.usual_flows_mw)
    index_of = project.grid.branches.index_of
    lines = sorted((each.opened[0] for each in single_outages(project.grid)), key=lambda name: flows_mw[index_of[name]])
    switching = itertools.cycle(itertools.product(lines[:6], ("open", "closed")))
    megabytes = []
    with (
        ReplayServer(simulated.playlist, LOOPBACK, 0) as source,
        serving(project, [source.url], record=folder / "recordings") as running,
        httpx.Client(base_url=running.url, trust_env=False, timeout=60) as web,
    ):
        service = running.service
        running.supervisor.start("simulates snapshots", simulated.send_snapshots, service.anchor.offer, service.stop)
        running.supervisor.start("simulates SCADA", simulated.send_scans, service.telemetry.offer, service.stop)
        for minute in range(MINUTES):
            web.post("/breakers", json=dict(zip(("branch", "state"), next(switching), strict=True)))
            ends_s = time.monotonic() + _MINUTE_S
            while time.monotonic() < ends_s:
                for path in _OF_A_PAGE:
                    web.get(path)
                time.sleep(1)
            gc.collect()
            megabytes.append(psutil.Process().memory_info().rss / 1e6)
            print(f"Minute {minute + 1}: {megabytes[-1]:,.0f} MB", flush=True)
        return megabytes, service.clients[0].counts["received"], service.anchor.event_counts.total()
