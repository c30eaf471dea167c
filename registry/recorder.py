"""What a tracking backend must do."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from dense_ml.dataset.data import Dataset


class Recorder(Protocol):
    """One run in a tracking tool. `registry.tracking.Run` calls these in any order, and `finish` last.

    An error in MLflow's recorder fails the run. One in a mirror is a warning, and that gets no more but `finish`.
    """

    def params(self, values: Mapping[str, object]) -> None:
        """Settings, by dotted name. It may be called several times."""

    def metrics(self, values: Mapping[str, float], step: int | None) -> None:
        """Points on curves at this step, or final figures if there is none. Each name ends in its unit."""

    def file(self, path: Path, folder: str | None) -> None:
        """Keep a file, in this folder of the run or at its top. It may be deleted once this returns."""

    def dataset(self, name: str, dataset: Dataset, path: Path) -> None:
        """The run's input. Its file at `path` is named by its content, and never changes."""

    def model(self, name: str, folder: Path) -> None:
        """Keep a packaged MLflow model, which will be registered as `name`."""

    def finish(self, status: str) -> None:
        """`status` is FINISHED, FAILED or KILLED. It must return in a bounded time."""
