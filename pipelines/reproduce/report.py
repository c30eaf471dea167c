"""Running experiments, and gathering all that have been run into one page."""

import json
import logging
import textwrap
from collections.abc import Sequence
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from dense_ml.errors import InputError, listing, suggest
from dense_ml.files.atomic import replacing, write_text
from dense_ml.files.versions import check_format
from pipelines.common.project import Project
from pipelines.reproduce.catalogue import EXPERIMENTS, PREAMBLE, SHOWN_AS_PLOTS
from pipelines.reproduce.lab import Lab
from pipelines.reproduce.results import Results
from registry.tracking import Tracker

log = logging.getLogger(__name__)

FORMAT_VERSION = 2


def reproduce(project: Project, names: Sequence[str], lab: Lab, folder: Path | None) -> Path:
    """Run the named experiments, or all of them, and return the report's path.

    The report holds every experiment that this workspace has run, so they can be run one by one.
    """
    for name in names:
        if name not in EXPERIMENTS:
            raise InputError(
                f"There is no experiment '{name}'.{suggest(name, EXPERIMENTS)} They are {listing(EXPERIMENTS, 20)}."
            )
    chosen = dict.fromkeys(part for each in names or EXPERIMENTS for part in (each, *EXPERIMENTS[each].parts))
    if any(EXPERIMENTS[name].uses_least_squares for name in chosen):
        # If its library is missing, this says so now, and not after an hour of other experiments.
        import_module("dense_ml.baselines.least_squares")
    store = project.workspace.home / "reports" / ("paper-quick" if lab.quick else "paper")
    tracker = Tracker(project.workspace, "reproduce", project.config.wandb)
    for name in chosen:
        experiment = EXPERIMENTS[name]
        log.info("Experiment %s: %s", name, experiment.title)
        with tracker.run(name + " (quick)" * lab.quick, "reproduce") as run:
            run.params({"seeds": lab.seeds, "quick": lab.quick, "overrides": list(lab.overrides)})
            results = experiment.run(lab)
            stored = {"format_version": FORMAT_VERSION, "command": _command(name, lab), "results": asdict(results)}
            write_text(store / f"{name}.json", json.dumps(stored))
            run.file(store / f"{name}.json")
            run.figure(name, results.figure(experiment.title))
            run.record.describe(f"{experiment.note}\n\n{results.markdown()}")
    return _write_report(store, folder or store, lab.quick)


def _command(name: str, lab: Lab) -> str:
    options = ["--quick"] if lab.quick else [] if lab.seeds == Lab.seeds else [f"--seeds {lab.seeds}"]
    return " ".join(["dense reproduce", name, *options, *(f"--set {override}" for override in lab.overrides)])


def _write_report(store: Path, folder: Path, quick: bool) -> Path:
    warning = "**These are `--quick` runs, on tiny datasets and networks. Their numbers mean nothing.**\n\n" * quick
    sections = [f"# Results\n\n{warning}{PREAMBLE}"]
    for name, experiment in EXPERIMENTS.items():
        if (store / f"{name}.json").exists():
            stored = json.loads((store / f"{name}.json").read_text(encoding="utf-8"))
            check_format(stored["format_version"], FORMAT_VERSION, f"{store / name}.json")
            results = Results(**stored["results"])
            with replacing(folder / "plots" / f"{name}.png") as scratch:
                results.figure(experiment.title).savefig(scratch, dpi=90)
            figures = results.markdown()
            if name in SHOWN_AS_PLOTS:
                write_text(folder / "plots" / f"{name}.csv", results.csv())
                figures = f"[{name}.csv](plots/{name}.csv) has the figures.\n"
            parts = [f"## {experiment.title}", f"`{stored['command']}`", textwrap.fill(experiment.note, 120)]
            sections.append("\n\n".join([*parts, f"{figures}\n![{experiment.title}](plots/{name}.png)\n"]))
    write_text(folder / "results.md", "\n".join(sections))
    return folder / "results.md"
