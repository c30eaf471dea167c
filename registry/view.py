"""The view on which the MLflow UI opens: the runs that made or judged a model, a few columns, and a few charts."""

import json
from typing import Any

from registry.permissions import is_denial
from registry.workspace import Workspace

KEY = "dense"
MONITORED = "over_time/"  # before the metrics of the run that `dense refresh` adds to

_WIDTHS = {
    "attributes.`Models`": 160,
    "tags.`outcome`": 140,
    "metrics.`score`": 90,
    "metrics.`anchored/va_mae_rad`": 170,
    **{f"metrics.`{where}/{name}`": 145 for where in ("field", "test") for name in ("vm_mape_pct", "va_mae_rad")},
    "metrics.`anchored/vm_mape_pct`": 180,
    "metrics.`best/ratio_to_linear`": 150,
    "metrics.`field/vm_coverage_95_pct`": 190,
    "metrics.`gain_pct`": 90,
}
_SECTIONS = {
    "Production, over time": MONITORED,
    "From snapshots": "anchored/",
    "On measurements": "field/",
    "On simulated frames": "test/",
}


def opening_page(workspace: Workspace, experiment_name: str) -> str:
    """Store the view with the experiment, and return the part of the UI's address that opens it.

    A user who may only read gets the view that a teammate has stored, or else MLflow's own.
    """
    experiment = None if workspace.is_unmade else workspace.client.get_experiment_by_name(experiment_name)
    if experiment is None or experiment.lifecycle_stage == "deleted":
        return "/#/experiments"
    page = f"/#/experiments/{experiment.experiment_id}/runs?workflowType=machine_learning"
    tag = f"mlflow.sharedViewState.{KEY}"
    try:
        workspace.client.set_experiment_tag(experiment.experiment_id, tag, json.dumps(_state()))
    except Exception as error:
        if not is_denial(error):
            raise
        if tag not in experiment.tags:
            return page
    return f"{page}&viewStateShareKey={KEY}"


def _state() -> dict[str, Any]:
    section = {"display": True, "isReordered": True, "columns": 2}
    return {
        "searchFilter": "tags.kind != 'generate'",
        "selectedColumns": list(_WIDTHS),
        "columnOrder": list(_WIDTHS),
        "columnWidths": _WIDTHS,
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunSections": [{"uuid": prefix, "name": name} | section for name, prefix in _SECTIONS.items()],
        "compareRunCharts": [
            _chart(each, name) for each in _SECTIONS.values() for name in ("vm_mape_pct", "va_mae_rad")
        ],
    }


def _chart(prefix: str, metric: str) -> dict[str, Any]:
    chart = {"uuid": prefix + metric, "metricKey": prefix + metric, "metricSectionId": prefix, "type": "BAR"}
    if prefix != MONITORED:
        return chart
    axes = {"xAxisKey": "time", "useGlobalXaxisKey": False, "xAxisScaleType": "linear", "scaleType": "linear"}
    return chart | axes | {"type": "LINE", "lineSmoothness": 0, "displayPoints": True, "yAxisKey": "metric"}
