"""Where the gate's verdict is kept: on the version's page, with its tables in a file of the version's run."""

import itertools
from pathlib import PurePosixPath

from mlflow.exceptions import MlflowException

from registry.gate_report import GateReport
from registry.version_record import plain, set_headline
from registry.versions import GATE_TAG, Registry, Version

_FOLDER = "gate"
_LONGEST_TAG = 50_000


def record_verdict(
    registry: Registry, version: Version, stage: str, report: GateReport, forced_because: str | None
) -> str:
    """Put the verdict and its objections on the version.

    Returns:
        A Markdown link to the tables. It is empty if the version has no run that can take them, and then the
        `gate.report` tag holds them.
    """
    if not report.objections:
        verdict = f"passed for {stage}"
        sentence = ""
    elif forced_because:
        verdict = f"forced to {stage}"
        sentence = f"The gate was overruled: {plain(' '.join(forced_because.split()))}. "
    else:
        verdict = f"refused for {stage}"
        sentence = ""
    try:
        path, link = _store_tables(registry, version, stage, f"{version}: {verdict}\n\n{report}\n")
        whereabouts = f"{path}, in the artifacts of its run"
    except (MlflowException, OSError):
        link = ""
        whereabouts = str(report)[:_LONGEST_TAG]
    registry.tag(version, {GATE_TAG: verdict, f"{GATE_TAG}.report": whereabouts})
    cures = [f"What to do: {cure}." for cure in report.cures if not forced_because]
    set_headline(registry, version, verdict, sentence + link, [*report.objections, *cures])
    return link


def _store_tables(registry: Registry, version: Version, stage: str, text: str) -> tuple[str, str]:
    """Write a new file, so that no earlier verdict's tables are lost. Return its path and a link to it."""
    client = registry.client
    run = client.get_run(version.run_id).info
    taken = {PurePosixPath(file.path).name for file in client.list_artifacts(run.run_id, _FOLDER)}
    names = itertools.chain([f"{stage}.txt"], (f"{stage}-{number}.txt" for number in itertools.count(2)))
    path = f"{_FOLDER}/{next(name for name in names if name not in taken)}"
    client.log_text(run.run_id, text, path)
    return path, f"[The gate's tables](#/experiments/{run.experiment_id}/runs/{run.run_id}/artifacts/{path})"
