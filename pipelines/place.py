"""`dense place`: where the next PMUs help most, and what the loss of each present one costs."""

import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from dense_ml.errors import InputError, listing
from dense_ml.executor import Executor
from dense_ml.files.atomic import replacing, write_text
from dense_ml.files.names import as_spreadsheet_text
from dense_ml.grid.topology import Topology, cut_off
from dense_ml.models.metrics import Errors
from dense_ml.pmu.placement import MAX_PHASORS, phasor_positions, pmu_buses
from dense_ml.siting.advice import Advice, advise
from dense_ml.siting.candidate_pmus import CandidatePmus
from dense_ml.siting.plots import plot_advice
from pipelines.common.project import Project
from pipelines.generate import generate, solved_cache
from registry.reporting import error_metrics

log = logging.getLogger(__name__)

MAX_ADDED = 100


@dataclass(frozen=True)
class Placed:
    report: dict[str, Any]  # as `--json` prints it
    table_path: Path
    plot_path: Path


def place(
    project: Project,
    topology: Topology,
    count: int,
    executor: Executor,
    *,
    candidates: Sequence[str] = (),
    excluded: Sequence[str] = (),
    min_kv: float = 0,
) -> Placed:
    """Buses are given by number or name. With no `candidates`, every bus is one."""
    buses, weight = _candidates(project, topology, candidates, excluded, min_kv), project.config.training.angle_weight
    if not count <= min(len(buses), MAX_ADDED):
        raise InputError(
            f"--add: {count} is too many. Candidates with no PMU: {len(buses):,}. The limit is {MAX_ADDED}."
        )
    prepared, spec = generate(project, project.dataset_spec(topology), executor), project.small_spec(topology)
    stem = project.workspace.home / "reports" / f"{project.registry.model_name(topology)[:200]}-pmus"
    table_path, plot_path = (stem.with_name(f"{stem.name}.{suffix}") for suffix in ("csv", "png"))
    with project.tracker.run(f"place {count}: {topology.name}", "place") as run:
        given = {"add": count, "candidates": len(buses), "exclude": list(excluded), "min_kv": min_kv}
        run.params(given | {"topology": topology.name, "training.angle_weight": weight, "pmus": list(spec.pmus)})
        prepared.log_to(run)
        del prepared
        advice = advise(CandidatePmus.of(spec, buses, executor, solved_cache(project)), count, weight)
        for number, errors in enumerate([advice.present, *advice.added.values()]):
            run.metrics(error_metrics("linear", errors), len(advice.losses) + number)
        report = _report(project, topology, advice) | {"run_id": run.id}
        ranking = pd.DataFrame(report["ranking"])
        write_text(table_path, ranking.assign(name=ranking["name"].map(as_spreadsheet_text)).to_csv(index=False))
        with replacing(plot_path) as scratch:
            plot_advice(advice).savefig(scratch, dpi=110)
        run.file(table_path)
        run.file(plot_path, "plots")
        run.text("advice.json", json.dumps(report, indent=2))
        run.record.describe(f"Add PMUs at bus {listing(advice.added, MAX_ADDED)}.")
    if (phasors := len(phasor_positions(spec.grid, [*spec.pmus, *advice.added], topology)[0])) > MAX_PHASORS:
        log.warning("Together they measure %s phasors, and a model takes %s.", f"{phasors:,}", f"{MAX_PHASORS:,}")
    return Placed(report, table_path, plot_path)


def _candidates(
    project: Project, topology: Topology, named: Sequence[str], excluded: Sequence[str], min_kv: float
) -> list[int]:
    grid = project.grid

    def numbers(texts: Sequence[str], option: str) -> list[int]:
        # A name may hold a comma, so only a list of numbers is split.
        lists = (text.replace(",", " ").split() for text in texts)
        given: list[int | str] = []
        for text, words in zip(texts, lists, strict=True):
            given += map(int, words) if words and all(word.isdecimal() for word in words) else [text]
        return pmu_buses(grid, given, option)

    dead, unseen = cut_off(grid, topology)
    taken = {*pmu_buses(grid, project.config.pmus), *numbers(excluded, "--exclude"), *dead, *unseen}
    buses = numbers(named, "--candidate") if named else grid.buses.tolist()
    return [bus for bus in buses if bus not in taken and grid.base_kv[grid.node_of[bus]] >= min_kv]


def _report(project: Project, topology: Topology, advice: Advice) -> dict[str, Any]:
    grid = project.grid
    names = dict(zip(grid.buses.tolist(), grid.bus_names, strict=False))

    def row(bus: int, ratios: Sequence[float | None], errors: Errors | None = None) -> dict[str, Any]:
        about = {"bus": bus, "name": names.get(bus, ""), "kv": float(grid.base_kv[grid.node_of[bus]])}
        return about | (asdict(errors) if errors else {}) | {"vm_ratio": ratios[0], "va_ratio": ratios[1]}

    def rows(by_bus: dict[int, Any]) -> list[dict[str, Any]]:
        return [row(bus, each.ratios(advice.present) if each else (None, None), each) for bus, each in by_bus.items()]

    return {
        "added": list(advice.added),
        "pmus": sorted({*pmu_buses(grid, project.config.pmus), *advice.added}),
        "topology": topology.name,
        "present": asdict(advice.present),
        "steps": rows(advice.added),
        "losses": rows(advice.losses),
        "ranking": [row(bus, ratios) for bus, ratios in advice.ranking.items()],
    }
