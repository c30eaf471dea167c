"""What a tracking backend must do."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from dense_ml.dataset.data import Dataset


class Recorder(Protocol):
    def params(self, values: Mapping[str, object]) -> None: ...

    def metrics(self, values: Mapping[str, float], step: int | None) -> None:
        """Points on curves, or final figures if there is no step."""

    def file(self, path: Path, folder: str | None) -> None: ...

    def dataset(self, name: str, dataset: Dataset, path: Path) -> None: ...

    def model(self, name: str, folder: Path) -> None: ...

    def finish(self, status: str) -> None:
        """`status` is FINISHED, FAILED or KILLED."""
