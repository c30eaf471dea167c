"""Reading a thousand of Texas's save cases: the first time, a second time, and as RAW."""

import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import report, timed
from benchmarks.sizes import sized
from dense_ml.cases.export.solved_case import SolvedCase
from dense_ml.cases.loading import load_grid
from dense_ml.engine.solved_case import solution_of
from dense_ml.executor import usable_cores
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import BASE, apply_topology, single_outages
from dense_ml.save_cases.reading import SaveCases
from dense_ml.settings import PowerFlowSettings
from pipelines.common.executors import ProcessExecutor

CASES = sized(1000, tiny=10)
RAW_CASES = sized(40, tiny=2)
# The files take turns among so many states, each at its own load and with its own line out.
_STATES = 5
_SAMPLE_S = sized(0.5, tiny=0.001)


def _states(case: Grid) -> list[SolvedCase]:
    settings = PowerFlowSettings(switch_shunts=False, commitment=False)
    states = []
    for number, topology in enumerate([BASE, *single_outages(case)[: _STATES - 1]]):
        injections = Injections(*((1 - number / 100) * part for part in vars(Injections.of_case(case)).values()))
        voltages = solve_power_flows(apply_topology(case, topology), injections, settings)[0]
        std = np.full((2, case.node_count), 1e-3)
        states.append(SolvedCase(solution_of(case, topology, voltages, std, injections, settings), ()))
    return states


def _write(folder: Path, texts: list[str], suffix: str, count: int) -> None:
    folder.mkdir()
    for number in range(count):
        time = datetime(2026, 1, 1) + timedelta(minutes=5 * number)
        (folder / f"se_{time:%Y%m%d_%H%M}{suffix}").write_text(texts[number % len(texts)])


def _measured(work: Callable[[], int]) -> tuple[float, int, list[float]]:
    """Return the seconds, the result, and all processes' memory in MB as it went."""
    samples: list[float] = []
    done = threading.Event()

    def sample() -> None:
        while not done.wait(_SAMPLE_S):
            processes = [psutil.Process(), *psutil.Process().children()]
            with suppress(psutil.Error):
                samples.append(sum(each.memory_info().rss for each in processes) / 1e6)

    threading.Thread(target=sample, daemon=True).start()
    seconds, result = timed(work)
    done.set()
    return seconds, result, samples


def run() -> bool:
    case = load_grid(sized("case_ACTIVSg2000", tiny="case118"))
    states = _states(case)
    with tempfile.TemporaryDirectory() as scratch:
        reader = SaveCases(case, None, Path(scratch, "cache"), ProcessExecutor(usable_cores()))

        def read(folder: str) -> int:
            return sum(not isinstance(each, str) for _, each in reader.each(Path(scratch, folder)))

        _write(Path(scratch, "m"), [each.text("matpower") for each in states], ".m", CASES)
        _write(Path(scratch, "raw"), [each.text("raw") for each in states], ".raw", RAW_CASES)
        first_s, count, memory_mb = _measured(lambda: read("m"))
        second_s, again = timed(lambda: len(reader.snapshots(Path(scratch, "m"))))
        raw_s, raw_count = timed(lambda: read("raw"))
    early_mb, late_mb = (max(part) for part in np.array_split(memory_mb, 2))
    is_whole = (count, again, raw_count) == (CASES, CASES, RAW_CASES)
    return report(
        "save cases",
        f"{count:,} in MATPOWER's form take {first_s:.0f} s (at most 300), and {second_s:.1f} s the second time "
        f"(at most 10), which is {first_s / second_s:.0f} times as fast. Memory peaks at {early_mb:.0f} MB in the "
        f"first half and {late_mb:.0f} MB in the second. {raw_count} as RAW take {raw_s:.0f} s, or "
        f"{raw_s / RAW_CASES * CASES / 60:.0f} minutes a thousand",
        met=is_whole and first_s < 300 and second_s < 10 and late_mb < 1.1 * early_mb,
    )
