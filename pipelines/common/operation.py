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
from dense_ml.grid.revision import Revisions
from dense_ml.records.history import MODELLED_VARIATION, History
from dense_ml.records.history_file import read_history
from dense_ml.save_cases.history import history_of
from dense_ml.scenarios.benchmark import Demand, benchmark_history, texas_history
from dense_ml.scenarios.commitment import ready_to_commit, with_modelled_commitment
from dense_ml.scenarios.loadability import Carrier
from dense_ml.scenarios.operated import operated_history
from dense_ml.settings import PowerFlowSettings, UncertaintySettings
from pipelines.common.config import Config
from pipelines.common.snapshots import holds_save_cases, read_save_cases

log = logging.getLogger(__name__)

# On a smaller grid, trial flows take less time than is worth a file or a message. So their answers, which are a few
# bytes each, are kept only in this process.
_LARGE_GRID_NODES = 400
_answers: dict[str, str] = {}


BUILT_IN: dict[str, Callable[[Grid], History]] = {
    "benchmark": benchmark_history,
    "texas": texas_history,
    "operated": operated_history,
}


@dataclass(frozen=True)
class Operation:
    grid: Grid  # the config's, with what the history shows of its units
    history: History
    power_flow: PowerFlowSettings  # with no `auto` left in it
    uncertainty: UncertaintySettings
    description: str


def find_operation(config: Config, grid: Grid, cache: Path, revisions: Revisions = tuple) -> Operation:
    if grid.load_p_mw.sum() <= 0:
        raise InputError(f"{config.grid} has no load. Save the case with a typical operating point in it.")
    if (config.zones or config.history_map) and config.history in BUILT_IN:
        key = "zones" if config.zones else "history_map"
        raise InputError(f"`{key}` maps the columns of a history file. Name that file as `history`.")
    asked, demand = config.power_flow, Demand()
    commits = asked.commitment is True or (asked.commitment == "auto" and config.uncertainty.enabled)

    def remembered(carrier: Carrier, question: str, choose: Callable[[Carrier], Any]) -> Any:
        settings = [section.model_dump() for section in (carrier.power_flow, carrier.uncertainty)]
        digest = digest_of([RECIPE, carrier.grid.digest, question, settings])
        if grid.node_count < _LARGE_GRID_NODES:
            text = _answers.get(digest) or json.dumps(choose(carrier), default=asdict)
            _answers[digest] = text
            return json.loads(text)
        path = cache / f"operation-{digest}.json"
        with suppress(OSError, ValueError):
            return json.loads(path.read_text())
        log.info("Trying what the grid can carry.")
        write_text(path, text := json.dumps(choose(carrier), default=asdict))
        return json.loads(text)

    switched = asked.switch_shunts
    if config.history == "benchmark":
        carrier = Carrier(grid, asked.model_copy(update={"commitment": False}), config.uncertainty)
        chosen, switched = remembered(carrier, "demand", Carrier.demand)
        demand = Demand(**chosen)
        history = benchmark_history(grid, demand)
    else:
        history = (
            BUILT_IN[config.history](grid) if config.history in BUILT_IN else _from_file(config, grid, cache, revisions)
        )
    uncertainty = config.uncertainty.scaled(demand.doubt)
    ready = ready_to_commit(grid, history) if commits else grid
    if switched == "auto":
        carrier = Carrier(ready, asked.model_copy(update={"commitment": commits}), uncertainty)
        switched = remembered(carrier, f"shunts {history.digest}", lambda it: it.shunt_switching(history))

    reach = None
    if commits:
        carrier = Carrier(ready, asked.model_copy(update={"switch_shunts": switched}), uncertainty)
        reach = remembered(carrier, f"commitment {history.digest}", lambda it: it.commitment(history))
        reach = 0.0 if reach is None and asked.commitment is True else reach
    power_flow = asked.model_copy(update={"switch_shunts": switched, "commitment": reach is not None})
    committed = with_modelled_commitment(ready, history, reach) if reach else history
    sentences = [
        _of_demand(grid, history, demand),
        _of_units(reach, committed is not history) * commits,
        _of_capacitors(config, switched is True) * bool(grid.capacitor_pu.any()),
        _of_the_case(config, history, demand),
    ]
    description = " ".join(f"{sentence}." for sentence in sentences if sentence)
    return Operation(grid if reach is None else ready, committed, power_flow, uncertainty, description)


def _from_file(config: Config, grid: Grid, cache: Path, revisions: Revisions) -> History:
    if not Path(config.history).is_absolute():
        raise InputError(f"history: '{config.history}' is neither a file nor a built-in ({listing(BUILT_IN)}).")
    if holds_save_cases(Path(config.history)):
        if config.zones or config.history_map:
            raise InputError("`history` is save cases, which need no `zones` or `history_map`. Leave those out.")
        return history_of(read_save_cases(Path(config.history), grid, config, cache), grid)
    zones, keep_mw = Path(config.zones) if config.zones else None, config.zone_scaling == "mw"
    tags = Path(config.history_map) if config.history_map else None
    return read_history(
        Path(config.history), grid, config.reading, zones=zones, keep_zone_mw=keep_mw, tags=tags, revisions=revisions
    )


def _of_demand(grid: Grid, history: History, demand: Demand) -> str:
    levels = history.injections.level(grid)
    text = f"Load ({history.source or 'modelled'}): {levels.min():.0%} to {levels.max():.0%} of the case's"
    if demand.levels:
        by_bus = 100 * demand.variation * MODELLED_VARIATION
        text += f", varying by {by_bus:g} % a bus. That is narrower than the benchmark's, which the grid cannot carry"
    return text


def _of_units(reach: float | None, is_modelled: bool) -> str:
    if reach is None:
        return "Every unit stays as the case has it, since trial flows failed when units stopped"
    if not is_modelled:
        return "Units start and stop with their plant's output"
    which = "Plants" if reach == 1 else f"The smallest plants, with {reach:.0%} of the generation,"
    return f"{which} start and stop as modelled, where the history has no output for them"


def _of_capacitors(config: Config, switched: bool) -> str:
    reason = ", as trial flows showed that they must" * (config.power_flow.switch_shunts == "auto")
    return f"Capacitors switch out as the load falls{reason}" if switched else "Capacitors do not switch with the load"


def _of_the_case(config: Config, history: History, demand: Demand) -> str:
    if not config.uncertainty.enabled:
        return f"The case is taken as exact{', so past states are not used' * bool(history.snapshots)}"
    narrowed = f", with {demand.doubt:.0%} of the config's uncertainty, since it cannot carry its own load with more"
    mended = ", and mended by past states" * bool(history.snapshots)
    return f"The case is taken as only roughly known{narrowed * (demand.doubt < 1)}{mended}"
