"""The view on which the MLflow UI opens: the runs that made or judged a model, a few columns, and a few charts."""

import json
from typing import Any

KEY = "dense"
MONITORED = "over_time/"  # before the metrics of the run that `dense refresh` adds to

_COLUMNS = (
    "attributes.`Models`",
    "tags.`outcome`",
    *(f"metrics.`{where}/{name}`" for where in ("test", "field") for name in ("vm_mape_pct", "va_mae_rad")),
    "metrics.`field/vm_coverage_95_pct`",
    "metrics.`gain_pct`",
)
_ERRORS = {"vm_mape_pct": "magnitude MAPE (%)", "va_mae_rad": "angle MAE (rad)"}
_SECTIONS = {"On measurements": "field/", "On simulated frames": "test/", "Production, over time": MONITORED}


def publish_view(client: Any, experiment_id: str) -> str:
    """Store it with the experiment. Returns the part of the UI's address that opens it."""
    client.set_experiment_tag(experiment_id, f"mlflow.sharedViewState.{KEY}", json.dumps(_state()))
    return f"/#/experiments/{experiment_id}/runs?workflowType=machine_learning&viewStateShareKey={KEY}"


def _state() -> dict[str, Any]:
    sections = [
        {"uuid": prefix, "name": name, "display": True, "isReordered": True} for name, prefix in _SECTIONS.items()
    ]
    return {
        "searchFilter": "tags.kind != 'generate'",
        "selectedColumns": _COLUMNS,
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunSections": sections,
        "compareRunCharts": [_chart(prefix, *error) for prefix in _SECTIONS.values() for error in _ERRORS.items()],
    }


def _chart(prefix: str, metric: str, title: str) -> dict[str, Any]:
    chart = {"uuid": prefix + metric, "metricKey": prefix + metric, "metricSectionId": prefix, "displayName": title}
    chart |= {"type": "BAR"}
    if prefix != MONITORED:
        return chart
    axes = {"xAxisKey": "time", "useGlobalXaxisKey": False, "xAxisScaleType": "linear", "scaleType": "linear"}
    return chart | axes | {"type": "LINE", "lineSmoothness": 0, "displayPoints": True, "yAxisKey": "metric"}
