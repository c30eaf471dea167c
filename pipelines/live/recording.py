"""Recording the live estimator's frames and states to Parquet, off the frame path."""

import itertools
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from dense_ml.errors import DenseError
from dense_ml.estimation.estimates import Estimates
from dense_ml.files.atomic import replacing
from dense_ml.files.writing import table_writer
from dense_ml.pmu.frames import Frames
from pipelines.live.state import Answer

log = logging.getLogger(__name__)

BACKLOG = 2400
_FILE_S = 60
_FLUSH_S = 2
_FORMAT = {"dense": '{"format_version": 4}'}


class Recorder:
    """A file appears when it is whole: each minute, and at shutdown."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.problem: str | None = None
        probe = folder / ".writable"
        with replacing(probe):
            pass
        probe.unlink()

    def run(self, answers: deque[Answer], stop: threading.Event) -> None:
        while not stop.wait(0 if answers else 0.2) or answers:
            if not answers:
                continue
            try:
                with table_writer(
                    self._folder / f"states-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z.parquet", _FORMAT
                ) as append:
                    self._fill(append, answers, stop)
                self.problem = None
            except (OSError, DenseError) as error:
                if not self.problem:
                    log.warning("Recording failed: %s", error)
                self.problem = f"recording failed: {error}"
                if stop.wait(_FLUSH_S):
                    return

    @staticmethod
    def _fill(append: Callable[[pd.DataFrame], None], answers: deque[Answer], stop: threading.Event) -> None:
        closes_at, stopping, columns = time.monotonic() + _FILE_S, False, _optional_columns(answers[0])
        while not stopping and time.monotonic() < closes_at:
            stopping, batch = stop.wait(_FLUSH_S), []
            for _ in range(len(answers)):
                # The first snapshot or dead bus brings a column, and so a new file.
                if _optional_columns(answers[0]) != columns:
                    stopping = True
                    break
                batch.append(answers.popleft())
            for _, group in itertools.groupby(batch, _source):
                append(_table(list(group)))


def _source(answer: Answer) -> tuple[str, str, str]:
    return answer.version.source, answer.estimates.topology, answer.estimates.placement.topology


def _optional_columns(answer: Answer) -> tuple[bool, ...]:
    estimates = answer.estimates
    return tuple(part is not None for part in (estimates.anchor_age_s, estimates.dead, estimates.unseen))


def _table(answers: list[Answer]) -> pd.DataFrame:
    """An estimates file's columns, then the model and the phasors; so a recording is a frames file too."""
    frames, version = Frames.joined([answer.frames for answer in answers]).table(), answers[0].version
    about = {"model": version.model, "version": version.number, "latency_ms": [1000 * a.latency_s for a in answers]}
    states = Estimates.joined([answer.estimates for answer in answers]).table()
    source = states.pop("answered_by")
    return pd.concat([frames.iloc[:, :1], states, pd.DataFrame(about), frames.iloc[:, 1:], source], axis=1)
