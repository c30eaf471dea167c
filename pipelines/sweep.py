"""`dense finetune --all`: a gated model for every topology that is one branch from the case."""

import logging
import math
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from dense_ml.estimation.evaluation import HeldOut
from dense_ml.estimation.plots import error_panels
from dense_ml.files.atomic import replacing, write_text
from dense_ml.files.names import as_spreadsheet_text
from dense_ml.grid.topology import BASE, Topology, single_closings, single_outages
from pipelines.common.executors import open_workers, require_server
from pipelines.common.project import Project
from pipelines.finetune import finetune, recipe
from pipelines.generate import prepare
from pipelines.promote import promote_up_to
from registry.promotion import GateRefusal
from registry.releases import is_withdrawn
from registry.versions import PRODUCTION, Version

log = logging.getLogger(__name__)

CURRENT, REFUSED, FAILED = "current", "refused", "failed"
ERROR_COLUMNS = ("stale_vm_mape_pct", "vm_mape_pct", "stale_va_mae_rad", "va_mae_rad")


@dataclass(frozen=True)
class Outcome:
    topology: str
    outcome: str  # the stage reached, or one of CURRENT, REFUSED and FAILED
    version: Version | None = None
    note: str = ""

    def row(self) -> dict[str, object]:
        errors = {name: (self.version and self.version.figure(name)) or math.nan for name in ERROR_COLUMNS}
        number = self.version.number if self.version else None
        return asdict(self) | {"version": number, **errors, "note": as_spreadsheet_text(self.note)}


@dataclass(frozen=True)
class Swept:
    table: pd.DataFrame
    table_path: Path
    plot_path: Path


def sweep(project: Project, stage: str, jobs: int, scheduler: str | None, *, islanding: bool = False) -> Swept:
    """A version that is current is gated again if need be, but never made again; so a second run resumes."""
    require_server(project, scheduler)
    parent = project.registry.holder(BASE, PRODUCTION)
    topologies = single_outages(project.grid) + single_closings(project.grid)
    if islanding:
        topologies += single_outages(project.grid, islanding=True)
    aliases = {model.topology: model.aliases for model in project.registry.models()}
    by_recipe = {(version.topology, version.tags.get("recipe")): version for version in project.registry.versions()}
    outcomes = {}
    for topology in topologies:
        version = by_recipe.get((topology, recipe(project, topology, parent)))
        if version and version.number in (aliases.get(topology, {}).get(alias) for alias in (stage, PRODUCTION)):
            outcomes[topology] = Outcome(topology.name, CURRENT, version)
        elif version and is_withdrawn(project.registry, version):
            outcomes[topology] = Outcome(
                topology.name, REFUSED, version, "it was rolled back; only `dense promote --version` releases it"
            )
    due = [topology for topology in topologies if topology not in outcomes]
    log.info("%d topologies, of which %d are done. The parent is %s.", len(topologies), len(outcomes), parent)

    with project.tracker.run("finetune all outages", "sweep") as run:
        run.params({"parent": f"models:/{parent.model}/{parent.number}", "outages": len(topologies), "to": stage})
        try:
            with open_workers(project, jobs, scheduler) as workers:
                task = partial(_do_outage, workers.project, parent, stage, run.id)
                for done, (index, result) in enumerate(workers.tasks.map(task, due), 1):
                    if isinstance(result, Exception):
                        result = Outcome(due[index].name, FAILED, note=" ".join(str(result).split()) or repr(result))
                    outcomes[due[index]] = result
                    level = logging.WARNING if result.note else logging.INFO
                    log.log(
                        level, "%s: %s (%d of %d). %s", result.topology, result.outcome, done, len(due), result.note
                    )
        finally:
            run.record.close_children()
        table = pd.DataFrame([outcomes[topology].row() for topology in topologies], columns=_COLUMNS)
        table["version"] = table["version"].astype("Int64")
        path = project.workspace.home / "reports" / f"{project.config.name}-outages.csv"
        write_text(path, table.to_csv(index=False))
        with replacing(path.with_suffix(".png")) as scratch:
            plot_outages(table).savefig(scratch, dpi=110)
        run.file(path)
        run.file(path.with_suffix(".png"), "plots")
        run.metrics({f"outages/{name}": count for name, count in table["outcome"].value_counts().items()})
    return Swept(table, path, path.with_suffix(".png"))


_COLUMNS = ["topology", "outcome", "version", *ERROR_COLUMNS, "note"]


def _do_outage(project: Project, parent: Version, stage: str, sweep_run_id: str, topology: Topology) -> Outcome:
    wanted = recipe(project, topology, parent)
    if made := [version for version in project.registry.versions(topology) if version.tags.get("recipe") == wanted]:
        version, held_out = made[-1], HeldOut(prepare(project, project.dataset_spec(topology)).problem)
    else:
        registered = finetune(project, topology, parent=parent, sweep_run_id=sweep_run_id)
        version, held_out = registered.version, registered.scored.held_out
    try:
        promote_up_to(project, version, stage, held_out)
    except GateRefusal as refusal:
        return Outcome(topology.name, REFUSED, version, refusal.objection)
    return Outcome(topology.name, stage, version)


def plot_outages(table: pd.DataFrame) -> Figure:
    figure, panels = error_panels("Test error with one branch switched", "Topologies, in order of stale error")
    for panel, stale, tuned in zip(panels, ERROR_COLUMNS[0::2], ERROR_COLUMNS[1::2], strict=True):
        ordered = table.dropna(subset=stale).sort_values(stale, ignore_index=True)
        panel.plot(ordered[stale], ".", label="base model (stale)")
        panel.plot(ordered[tuned], ".", label="fine-tuned")
        if len(ordered):
            panel.set_yscale("log")
            worst = ordered.iloc[-1]
            panel.annotate(f"{worst.topology} ", (len(ordered) - 1, worst[stale]), ha="right", va="center")
    panels[0].legend(loc="center left")
    return figure
