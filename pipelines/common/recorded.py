"""The anchors in a recording, and answering one of its frames again from them.

A recording's footer has an entry for each belief that answered any of its rows. So each file stands alone.
"""

import base64
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dense_ml.engine.answer import NAMING_NS, Answer
from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.engine.restart import Kept
from dense_ml.errors import InputError
from dense_ml.files.versions import check_format
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames, in_radians

FORMAT_VERSION = 5
FORMAT = {"dense": json.dumps({"format_version": FORMAT_VERSION})}
_FOOTER_KEY = "dense_anchors"


@dataclass(frozen=True)
class RecordedBelief:
    since_ns: int  # the first row that it answered
    topology: str  # as it is spelled
    events_ns: tuple[int, ...]  # the times of its events
    anchor: str | None  # a `Kept` in base 64, if a snapshot was in use

    @classmethod
    def of(cls, answer: Answer) -> "RecordedBelief":
        kept = Kept.of(answer.belief, answer.served) if answer.belief else None
        anchor = base64.b64encode(kept.as_bytes()).decode() if kept else None
        return cls(answer.time_ns, answer.served.topology.spelled, tuple(key[0] for key in answer.events), anchor)

    def answer(self, frame: Frames, context: Context, source: str) -> Answer:
        """Answer one frame under this belief. Any estimator that it needs is derived first."""
        kept = Kept.from_bytes(base64.b64decode(self.anchor), source) if self.anchor else None
        topology = Topology.named(self.topology)
        # The engine resumes only after all that a belief has seen, and this may be that very frame.
        just_after = replace(frame, times_ns=frame.times_ns + 1)
        if kept and not kept.belief_for(context.models.served(topology), int(just_after.times_ns[0]), context.settings):
            kept = None
        engine = Engine(context, kept.reported if kept else topology, gives_notices=False)
        engine.earlier = kept
        return replace(engine.add_frames(just_after)[-1], frames=frame)


def footer_of(beliefs: Sequence[RecordedBelief]) -> dict[str, str]:
    return {_FOOTER_KEY: json.dumps([vars(belief) for belief in beliefs])}


def recordings_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("states-*.parquet")) if folder.is_dir() else []


class Recordings:
    """Some recordings, of which only the footers are read at first."""

    def __init__(self, paths: Sequence[Path]) -> None:
        spans = {path: _span_ns(path) for path in paths}
        self._spans = dict(sorted(spans.items(), key=lambda item: item[1]))

    def answer_at(self, time_ns: int, context: Context) -> Answer | None:
        """Return the answer to the last frame up to this time, or to the first that has the events up to then."""
        earlier = [path for path, (first_ns, _) in self._spans.items() if first_ns <= time_ns]
        if not earlier:
            return None
        path = earlier[-1]
        belief = [each for each in _beliefs_in(path) if each.since_ns <= time_ns][-1]
        following = [each for each, span in self._spans.items() if time_ns < span[1] and span[0] <= time_ns + NAMING_NS]
        for other in following:
            for later in _beliefs_in(other):
                is_news = any(time_ns - NAMING_NS <= at <= time_ns for at in {*later.events_ns} - {*belief.events_ns})
                if is_news and time_ns < later.since_ns <= time_ns + NAMING_NS:
                    return later.answer(_frame_in(other, later.since_ns), context, str(other))
        return belief.answer(_frame_in(path, time_ns), context, str(path))


def _opened(path: Path) -> pq.ParquetFile:
    try:
        file = pq.ParquetFile(path)
        version = json.loads(file.metadata.metadata[b"dense"])["format_version"]
    except (OSError, pa.ArrowException, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is no recording, or is damaged ({error}). Move it out of its folder.") from error
    check_format(version, FORMAT_VERSION, str(path))
    return file


def _times_ns(file: pq.ParquetFile) -> np.ndarray:
    return file.read(["timestamp"])["timestamp"].cast(pa.timestamp("ns", "UTC")).cast(pa.int64()).to_numpy()


def _span_ns(path: Path) -> tuple[int, int]:
    times_ns = _times_ns(_opened(path))
    return int(times_ns[0]), int(times_ns.max())


def _beliefs_in(path: Path) -> list[RecordedBelief]:
    file = _opened(path)
    if footer := file.metadata.metadata.get(_FOOTER_KEY.encode()):
        return [RecordedBelief(**each) for each in json.loads(footer)]
    # Before format 5 a recording has no anchors, and only the names of its topologies.
    names = file.read(["topology"])["topology"].to_numpy()
    starts = np.flatnonzero(np.r_[True, names[1:] != names[:-1]])
    return [
        RecordedBelief(int(time_ns), name, (), None)
        for time_ns, name in zip(_times_ns(file)[starts], names[starts], strict=True)
    ]


def _frame_in(path: Path, until_ns: int) -> Frames:
    """Return the last frame up to this time."""
    file = _opened(path)
    times_ns = _times_ns(file)
    row = int(np.flatnonzero(times_ns <= until_ns)[-1])
    channels = [name for name in file.schema_arrow.names if name.startswith(("V_", "I_"))]
    polar = file.read(channels).slice(row, 1).to_pandas().to_numpy(dtype=np.float64)
    return Frames(channels, times_ns[row : row + 1], in_radians(polar))
