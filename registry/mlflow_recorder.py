"""Recording a run in MLflow. It uses the client, not MLflow's global active run, so threads cannot mix runs up."""

import json
import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mlflow import entities

from dense_ml.dataset.data import Dataset
from dense_ml.dataset.storage import columns_of
from dense_ml.field.archive import Archive
from registry.paging import every_page
from registry.provenance import git_commit, has_ended, process_name, user_name

MODEL_FOLDER = "model"
_OF_THE_MODEL = ("test/", "bad_data/", "pmu_loss/", "anchored/", "field/calibrated/")
_MOST_COLUMNS = 12_000  # MLflow keeps a megabyte of a schema
_PROCESS_TAG = "dense.process"
_PARENT_TAG = "mlflow.parentRunId"


def close_abandoned_runs(client: Any, experiment_id: str, parent: str | None = None) -> None:
    """Mark as KILLED the runs whose process is gone, their children, and all unfinished children of `parent`."""
    running = list(every_page(client.search_runs, [experiment_id], "attributes.status = 'RUNNING'"))
    ended = {run.info.run_id for run in running if has_ended(run.data.tags.get(_PROCESS_TAG, ""))}
    for run in running:
        if run.info.run_id in ended or run.data.tags.get(_PARENT_TAG, "") in {*ended, parent}:
            client.set_terminated(run.info.run_id, "KILLED")


class MlflowRecorder:
    def __init__(
        self, client: Any, experiment_id: str, name: str, kind: str, parent: str | None, resume: str | None
    ) -> None:
        self._client, self._experiment_id, self.name = client, experiment_id, name
        self._model_id, self._figures, self._inputs = "", dict[str, float](), dict[str, tuple[str, str]]()
        if resume:
            self.run_id = resume
            self.tag(_PROCESS_TAG, process_name())
            client.update_run(resume, status="RUNNING")
            return
        tags = {
            "kind": kind,
            "mlflow.user": user_name(),
            "mlflow.source.name": "dense",
            "mlflow.source.git.commit": git_commit(),
            _PROCESS_TAG: process_name(),
            **({_PARENT_TAG: parent} if parent else {}),
        }
        self.run_id = client.create_run(experiment_id, tags=tags, run_name=name[:250]).info.run_id

    def tag(self, key: str, value: object) -> None:
        self._client.set_tag(self.run_id, key, value)

    def describe(self, markdown: str) -> None:
        self.tag("mlflow.note.content", markdown)

    def rename(self, name: str) -> None:
        self._client.update_run(self.run_id, name=name)

    def close_children(self) -> None:
        """For the end of a search or a sweep, when a child that still runs has lost its worker."""
        close_abandoned_runs(self._client, self._experiment_id, self.run_id)

    def params(self, values: Mapping[str, object]) -> None:
        self._client.log_batch(self.run_id, params=[entities.Param(key, str(v)[:6000]) for key, v in values.items()])

    def metrics(self, values: Mapping[str, float], step: int | None) -> None:
        now_ms = int(time.time() * 1000)
        self._figures |= {key: float(value) for key, value in values.items() if step is None}
        self._client.log_batch(
            self.run_id, [entities.Metric(k, float(v), now_ms, step or 0) for k, v in values.items()]
        )

    def points(self, values: Mapping[str, float], time_ms: int) -> None:
        """On curves over the grid's own time, which no mirror gets."""
        points = [entities.Metric(k, v, time_ms, time_ms // 1000) for k, v in values.items() if math.isfinite(v)]
        self._client.log_batch(self.run_id, points)

    def file(self, path: Path, folder: str | None) -> None:
        self._client.log_artifact(self.run_id, str(path), folder)

    def dataset(self, name: str, dataset: Dataset, path: Path) -> None:
        profile = {
            "num_rows": sum(map(len, dataset.splits.values())),
            "rows": {split: len(frames) for split, frames in dataset.splits.items()},
            "failed_flows": dataset.failed_flows,
        }
        columns = {"split": "string"} | dict.fromkeys(columns_of(dataset.placement), "float")
        self._input(name, dataset.digest, path, columns, profile, "training")

    def measurements(self, archive: Archive, path: Path, context: str) -> None:
        profile = {"num_rows": archive.frame_count, "span_s": archive.span_s, "pairs": len(archive.paired)}
        columns = {"timestamp": "datetime"} | dict.fromkeys(archive.frames.channels, "double")
        self._input(archive.name, archive.digest, path.resolve(), columns, profile, context)

    def _input(
        self, name: str, digest: str, path: Path, columns: dict[str, str], profile: dict[str, Any], context: str
    ) -> None:
        specs = [{"type": kind, "name": column, "required": True} for column, kind in columns.items()]
        schema, profile = {"mlflow_colspec": specs[:_MOST_COLUMNS]}, profile | {"num_columns": len(columns)}
        entity = entities.Dataset(name, digest, "local", *map(json.dumps, ({"uri": str(path)}, schema, profile)))
        self._inputs[context] = name, digest
        tag = entities.InputTag("mlflow.data.context", context)
        self._client.log_inputs(self.run_id, [entities.DatasetInput(entity, [tag])])

    def begin_model(self, name: str, tags: Mapping[str, str]) -> str:
        """The id of the logged model that `model` will fill. It has the run's settings of the network and training."""
        params = self._client.get_run(self.run_id).data.params
        shown = {key: value for key, value in params.items() if key.startswith(("model.", "training.", "topology"))}
        made = self._client.create_logged_model(
            self._experiment_id, name.replace(".", "_"), self.run_id, dict(tags), shown
        )
        self._model_id = str(made.model_id)
        return self._model_id

    def model(self, name: str, folder: Path) -> None:
        """The logged model gets the run's final figures, each with the dataset that it is of."""
        client, model_id = self._client, self._model_id
        # Programs load `runs:/<id>/model`, so the run keeps a copy.
        client.log_artifacts(self.run_id, str(folder), MODEL_FOLDER)
        client.log_model_artifacts(model_id, str(folder))
        client.log_outputs(self.run_id, [entities.LoggedModelOutput(model_id, 0)])
        now_ms, metrics = int(time.time() * 1000), []
        for key, value in self._figures.items():
            if key.startswith(_OF_THE_MODEL):
                dataset = self._inputs.get("calibration" if key.startswith("field/") else "training", (None, None))
                metrics.append(entities.Metric(key, value, now_ms, 0, model_id, *dataset))
        client.log_batch(self.run_id, metrics)
        client.finalize_logged_model(model_id, "READY")

    def model_file(self, path: Path) -> None:
        """One more file of the logged model, which no mirror gets."""
        self._client.log_model_artifact(self._model_id, str(path))

    def finish(self, status: str) -> None:
        self._client.set_terminated(self.run_id, status)
