"""Recording the live estimator's frames and states to Parquet, off the frame path."""

import itertools
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml.errors import DenseError
from dense_ml.estimation.estimates import Estimates
from dense_ml.files.atomic import replacing
from dense_ml.files.writing import table_writer
from dense_ml.pmu.frames import Frames
from pipelines.common.recorded import FORMAT, RecordedBelief, footer_of
from pipelines.live.scheduling import make_way_for_frames
from pipelines.live.state import LiveAnswer
from registry.versions import Version

log = logging.getLogger(__name__)

BACKLOG = 2400
_FILE_S = 60
_TAKE_EVERY_S = 0.25
_RETRY_S = 2
_PATIENCE_S = 2
# Making a table holds up frames for as long with few rows as with many, so rows are saved up, to this many values.
_MOST_WAITING = 4_000_000


class Recorder:
    """A file appears when it is whole: each minute, and at shutdown.

    Args:
        is_quiet: It says whether no slow job is running. Frames are late when both compete with them.
    """

    def __init__(self, folder: Path, is_quiet: Callable[[], bool]) -> None:
        self._is_quiet = is_quiet
        self._folder = folder
        self.problem: str | None = None
        probe = folder / ".writable"
        with replacing(probe):
            pass
        probe.unlink()

    def run(self, answers: deque[LiveAnswer], stop: threading.Event) -> None:
        make_way_for_frames()
        while not stop.wait(0 if answers else 0.2) or answers:
            if not answers:
                continue
            try:
                path = self._folder / f"states-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z.parquet"
                beliefs: list[RecordedBelief] = []
                with table_writer(path, FORMAT, partial(footer_of, beliefs)) as append:
                    self._fill(append, beliefs, answers, stop)
                self.problem = None
            except (OSError, DenseError) as error:
                if not self.problem:
                    log.warning("Recording failed: %s", error)
                self.problem = f"recording failed: {error}"
                if stop.wait(_RETRY_S):
                    return

    def _fill(
        self,
        append: Callable[[pd.DataFrame], None],
        beliefs: list[RecordedBelief],
        answers: deque[LiveAnswer],
        stop: threading.Event,
    ) -> None:
        closes_at_s = time.monotonic() + _FILE_S
        columns = _optional_columns(answers[0])
        stopping = False
        last: LiveAnswer | None = None
        waiting: list[_Rows] = []
        while not stopping:
            stopping = stop.wait(_TAKE_EVERY_S) or time.monotonic() > closes_at_s
            batch = []
            for _ in range(len(answers)):
                # The first snapshot or dead bus brings a column, and so a new file.
                if _optional_columns(answers[0]) != columns:
                    stopping = True
                    break
                answer = answers.popleft()
                if last is None or answer.belief is not last.belief:
                    beliefs.append(RecordedBelief.of(answer))
                batch.append(last := answer)
            waiting += [_Rows.of(list(group)) for _, group in itertools.groupby(batch, _source)]
            if stopping or sum(2 * rows.estimates.states.size for rows in waiting) > _MOST_WAITING:
                self._await_quiet(stop)
                for _, parts in itertools.groupby(waiting, _source):
                    append(_table(list(parts)))
                waiting = []

    def _await_quiet(self, stop: threading.Event) -> None:
        deadline_s = time.monotonic() + _PATIENCE_S
        while not (self._is_quiet() or time.monotonic() > deadline_s or stop.wait(_TAKE_EVERY_S)):
            pass


@dataclass(frozen=True)
class _Rows:
    frames: Frames
    estimates: Estimates
    version: Version
    latencies_s: list[float]

    @classmethod
    def of(cls, answers: list[LiveAnswer]) -> "_Rows":
        frames, estimates = [answer.frames for answer in answers], [answer.estimates for answer in answers]
        return cls(
            Frames.joined(frames), Estimates.joined(estimates), answers[0].version, [a.latency_s for a in answers]
        )


def _source(answer: LiveAnswer | _Rows) -> tuple[str, str, str]:
    return answer.version.source, answer.estimates.topology, answer.estimates.placement.topology


def _optional_columns(answer: LiveAnswer) -> tuple[bool, ...]:
    estimates = answer.estimates
    return tuple(
        part is not None for part in (estimates.anchor_age_s, estimates.dead, estimates.unseen, estimates.bad_points)
    )


def _table(parts: list[_Rows]) -> pd.DataFrame:
    """An estimates file's columns, then the model and the phasors; so a recording is a frames file too."""
    frames, version = Frames.joined([part.frames for part in parts]).table(), parts[0].version
    latency_ms = 1000 * np.concatenate([part.latencies_s for part in parts])
    about = {"model": version.model, "version": version.number, "latency_ms": latency_ms}
    states = Estimates.joined([part.estimates for part in parts]).table()
    source = pd.DataFrame({name: states.pop(name) for name in ("answered_by", "bad_points") if name in states})
    return pd.concat([frames.iloc[:, :1], states, pd.DataFrame(about), frames.iloc[:, 1:], source], axis=1)
