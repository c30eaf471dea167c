"""Every public grid that loads, up to 3,500 buses, from a config with only its name and PMUs to a validated dataset.

The splits are a tenth of their default sizes, which keeps the run to minutes. `python -m benchmarks.grids NAME ...`
tries some at full size.
"""

import logging
import sys
import tempfile
import traceback
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import ALL_CORES, report, timed
from benchmarks.sizes import sized
from dense_ml.cases.loading import load_grid, matpower_data
from dense_ml.errors import DenseError, InputError
from dense_ml.grid.network import Grid
from pipelines.common.config import Config
from pipelines.common.project import Project
from pipelines.generate import Prepared, prepare
from registry.workspace import Workspace

MOST_BUSES = 3500
MOST_PMUS = 20
TARGET = 0.9
SMALL = {"train": 1500, "validation": 250, "test": 400, "events": 300}
# Beside its `case…` functions. The low-voltage networks are left out.
PANDAPOWER_NETWORKS = (
    *("GBnetwork", "GBreducednetwork", "iceland", "create_cigre_network_hv", "create_cigre_network_mv"),
    *("mv_oberrhein", "simple_mv_open_ring_net", "example_simple", "example_multivoltage"),
)
PANDAPOWER_TOO_LARGE = ("case6470rte", "case6495rte", "case6515rte", "case9241pegase")


def public_cases(folder: Path, names: list[str]) -> Iterator[tuple[str, str]]:
    import pandapower
    from pandapower import networks

    names = names or sized([], tiny=["case14", "pandapower.case9"])
    for path in sorted(matpower_data().glob("case*.m")):
        if path.stem in names or (not names and path.stat().st_size < 1.2e6):
            yield path.stem, path.stem
    cases = [name for name in dir(networks) if name.startswith("case") and name not in PANDAPOWER_TOO_LARGE]
    for name in (*cases, *PANDAPOWER_NETWORKS):
        if f"pandapower.{name}" in names or not names:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pandapower.to_json(getattr(networks, name)(), str(folder / f"{name}.json"))
            yield f"pandapower.{name}", str(folder / f"{name}.json")


def _pmus(grid: Grid) -> list[int]:
    """A tenth of the buses: those of the highest voltage with the most branches."""
    degree = np.abs(grid.incidence).sum(axis=0)[grid.bus_nodes]
    best = np.lexsort((-degree, -grid.base_kv[grid.bus_nodes]))
    return grid.buses[best[: np.clip(len(best) // 10, 1, MOST_PMUS)]].tolist()


def _prepared(project: Project) -> Prepared:
    return prepare(project, project.dataset_spec(), ALL_CORES)


def run(names: list[str] | None = None) -> bool:
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    tried, failed, crashed, unread = 0, [], [], []
    with tempfile.TemporaryDirectory() as scratch:
        for name, source in public_cases(Path(scratch), names or []):
            try:
                try:
                    grid = load_grid(source)
                except InputError as error:
                    print(f"       {name} does not load: {str(error).partition(': ')[2]}", flush=True)
                    unread.append(name)
                    continue
                if len(grid.buses) > MOST_BUSES:
                    continue
                tried += 1
                config = Config(name="grid", grid=source, pmus=_pmus(grid), scenarios={} if names else SMALL)
                project = Project(config, Workspace.at(Path(scratch)))
                seconds, prepared = timed(partial(_prepared, project))
                prepared.path.unlink()
                lost = list(prepared.dataset.failed_flows.values())
                print(f"       {name}, {seconds:.0f} s, failed flows {lost}. {prepared.operation}", flush=True)
            except DenseError as error:
                print(f"       {name} gives no dataset: {error}", flush=True)
                failed.append(name)
            except Exception:
                traceback.print_exc()
                crashed.append(name)
    good = tried - len(failed) - len(crashed)
    return report(
        "grids",
        f"{good} of {tried} give a dataset (target {TARGET:.0%}); none: {', '.join(failed) or 'no grid'}; "
        f"tracebacks: {', '.join(crashed) or 'none'}; {len(unread)} more do not load",
        met=good >= TARGET * tried and not crashed,
    )


if __name__ == "__main__":
    sys.exit(not run(sys.argv[1:]))
