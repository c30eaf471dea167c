"""Scores that the gate has worked out before. A model on the same frames gives the same again."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass, field
from pathlib import Path

from dense_ml.files.atomic import write_text
from dense_ml.files.digests import digest_of
from dense_ml.models.metrics import Errors
from registry.provenance import git_commit

Scores = dict[str, Errors]  # by condition


@dataclass(frozen=True)
class Remembered:
    """With no `folder`, nothing is."""

    folder: Path | None = None
    fingerprints: dict[str, str] = field(default_factory=dict)  # of each model's files, by what the gate calls it

    def scores(self, name: str, frames: str, work_out: Callable[[], Scores]) -> Scores:
        """`frames` must name all else that the scores depend on."""
        if self.folder is None:
            return work_out()
        path = self.folder / f"scores-{digest_of([git_commit(), self.fingerprints[name], frames])}.json"
        with suppress(OSError, ValueError, TypeError, AttributeError):
            return {condition: Errors(*pair) for condition, pair in json.loads(path.read_text()).items()}
        scores = work_out()
        write_text(path, json.dumps({condition: astuple(errors) for condition, errors in scores.items()}))
        return scores
