"""How a config's grid is run: its history, and whatever the config leaves for trial flows to settle."""

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from dense_ml.dataset.spec import RECIPE
from dense_ml.errors import InputError, listing
from dense_ml.files.atomic import write_text
from dense_ml.files.digests import digest_of
from dense_ml.grid.network import Grid
from dense_ml.records.history import MODELLED_VARIATION, History
from dense_ml.records.history_file import read_history
from dense_ml.scenarios.benchmark import BUILT_IN, Demand, benchmark_history
from dense_ml.scenarios.loadability import Carrier
from dense_ml.settings import PowerFlowSettings
from pipelines.plumbing.config import Config

log = logging.getLogger(__name__)

# On a smaller grid, trial flows take less time than is worth a file or a message.
_LARGE_GRID_NODES = 400


@dataclass(frozen=True)
class Operation:
    history: History
    power_flow: PowerFlowSettings  # with no `auto` left in it
    description: str


def find_operation(config: Config, grid: Grid, cache: Path) -> Operation:
    if grid.load_p_mw.sum() <= 0:
        raise InputError(f"{config.grid} has no load. Save the case with a typical operating point in it.")
    if (config.zones or config.history_map) and config.history in BUILT_IN:
        key = "zones" if config.zones else "history_map"
        raise InputError(f"`{key}` maps the columns of a history file. Name that file as `history`.")
    carrier, demand = Carrier(grid, config.power_flow, config.uncertainty), Demand()

    def remembered(history_digest: str, choose: Callable[[], Any]) -> Any:
        if grid.node_count < _LARGE_GRID_NODES:
            return choose()
        settings = [section.model_dump() for section in (config.power_flow, config.uncertainty)]
        path = cache / f"operation-{digest_of([RECIPE, grid.digest, history_digest, settings])}.json"
        with suppress(OSError, ValueError):
            return json.loads(path.read_text())
        log.info("Trying what the grid can carry.")
        write_text(path, text := json.dumps(choose(), default=asdict))
        return json.loads(text)

    switched = config.power_flow.switch_shunts
    if config.history == "benchmark":
        chosen, switched = remembered("", carrier.demand)
        demand = chosen if isinstance(chosen, Demand) else Demand(**chosen)
        history = benchmark_history(grid, demand)
    else:
        history = BUILT_IN[config.history](grid) if config.history in BUILT_IN else _from_file(config, grid)
        if switched == "auto":
            switched = remembered(history.digest, lambda: carrier.shunt_switching(history))
    power_flow = config.power_flow.model_copy(update={"switch_shunts": switched})
    return Operation(history, power_flow, _describe(config, grid, history, demand, switched is True))


def _from_file(config: Config, grid: Grid) -> History:
    if not Path(config.history).is_absolute():
        raise InputError(f"history: '{config.history}' is neither a file nor a built-in ({listing(BUILT_IN)}).")
    zones, keep_mw = Path(config.zones) if config.zones else None, config.zone_scaling == "mw"
    tags = Path(config.history_map) if config.history_map else None
    return read_history(Path(config.history), grid, config.reading, zones=zones, keep_zone_mw=keep_mw, tags=tags)


def _describe(config: Config, grid: Grid, history: History, demand: Demand, switched: bool) -> str:
    levels = history.injections.level(grid)
    text = f"Load ({history.source or 'modelled'}): {levels.min():.0%} to {levels.max():.0%} of the case's"
    if demand.levels:
        by_bus = 100 * demand.variation * MODELLED_VARIATION
        text += f", varying by {by_bus:g} % a bus. That is narrower than the benchmark's, which the grid cannot carry"
    if grid.capacitor_pu.any():
        text += ". Capacitors " + ("switch out as the load falls" if switched else "do not switch with the load")
        text += ", as trial flows showed that they must" * (switched and config.power_flow.switch_shunts == "auto")
    if config.uncertainty.enabled:
        return (
            f"{text}. The case is taken as only roughly known{', and mended by past states' * bool(history.snapshots)}."
        )
    return f"{text}. The case is taken as exact{', so past states are not used' * bool(history.snapshots)}."
