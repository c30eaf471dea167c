"""One small interface for recording a run. MLflow keeps the record, and W&B may mirror it."""

import logging
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dense_ml.dataset.data import Dataset
from registry.mlflow_recorder import MlflowRecorder, close_abandoned_runs
from registry.recorder import Recorder
from registry.settings import WandbSettings
from registry.wandb_recorder import WandbRecorder
from registry.workspace import Workspace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)


class Run:
    """Sends each record to MLflow and then to the mirror. A mirror that fails gets no more, and the run goes on."""

    def __init__(self, record: MlflowRecorder, mirror: Recorder | None) -> None:
        self.id = record.run_id
        self.name = record.name
        self.record = record
        self.has_failed = False  # a job sets this when it ran to its end, and its check said no
        self._mirror = mirror
        self._is_mirrored = mirror is not None

    def params(self, values: Mapping[str, object]) -> None:
        self._send("params", values)

    def metrics(self, values: Mapping[str, float], step: int | None = None) -> None:
        self._send("metrics", values, step)

    def file(self, path: Path, folder: str | None = None) -> None:
        self._send("file", path, folder)

    def text(self, name: str, text: str) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, name).write_text(text, encoding="utf-8")
            self.file(Path(scratch, name))

    def figure(self, name: str, figure: "Figure") -> None:
        with tempfile.TemporaryDirectory() as scratch:
            figure.savefig(Path(scratch, f"{name}.png"), dpi=110)
            self.file(Path(scratch, f"{name}.png"), "plots")

    def dataset(self, name: str, dataset: Dataset, path: Path) -> None:
        self._send("dataset", name, dataset, path)

    def model(self, name: str, folder: Path) -> None:
        self._send("model", name, folder)

    def finish(self, status: str) -> None:
        # Even a mirror that failed, which then says what it has not sent.
        self._is_mirrored = self._mirror is not None
        self._send("finish", status)

    def _send(self, method: str, *args: Any) -> None:
        getattr(self.record, method)(*args)
        if self._is_mirrored:
            self._is_mirrored = bool(_mirror_works(lambda: getattr(self._mirror, method)(*args)))


def _mirror_works(call: Any) -> Any:
    try:
        return call() or True
    except Exception as error:
        log.warning("W&B failed (%s), so the rest of this run is in MLflow only.", " ".join(str(error).split())[:200])
        return None


@dataclass(frozen=True)
class Tracker:
    workspace: Workspace
    experiment: str
    wandb: WandbSettings

    @property
    def without_mirror(self) -> "Tracker":
        return replace(self, wandb=WandbSettings())

    def latest(self, tags: Mapping[str, str], *, finished: bool = False) -> Any:
        """MLflow's newest run with these tags, whose values hold no quote. None if there is none."""
        terms = [f"tags.`{key}` = '{value}'" for key, value in tags.items()] + ["status = 'FINISHED'"] * finished
        experiment_id = self.workspace.experiment_id(self.experiment)
        return next(iter(self.workspace.client.search_runs([experiment_id], " AND ".join(terms), max_results=1)), None)

    @contextmanager
    def run(self, name: str, kind: str, *, parent: str | None = None, resume: str | None = None) -> Iterator[Run]:
        """A run that ends as FINISHED, FAILED or KILLED, however the block does. `resume` reopens an earlier one."""
        experiment_id = self.workspace.experiment_id(self.experiment)
        if parent is None:
            close_abandoned_runs(self.workspace.client, experiment_id)
        record = MlflowRecorder(self.workspace.client, experiment_id, name, kind, parent, resume)
        mirror = None
        if self.wandb.enabled:
            mirror = _mirror_works(
                lambda: WandbRecorder(
                    self.wandb, self.workspace.home, self.experiment, name, kind, record.run_id, parent
                )
            )
        run = Run(record, mirror)
        try:
            yield run
        except BaseException as error:
            run.finish("FAILED" if isinstance(error, Exception) else "KILLED")
            raise
        run.finish("FAILED" if run.has_failed else "FINISHED")
