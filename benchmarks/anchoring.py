"""What anchoring adds to a streamed frame's time, snapshots included."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import report, timed
from dense_ml.anchoring.stage import USED, warm_up
from dense_ml.arrays import to_polar
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.records.snapshots import Snapshots
from dense_ml.settings import SnapshotSettings
from pipelines.live.anchor import LiveAnchor
from pipelines.reproduce.lab import DEFAULT, Data, Subject

RATE, SNAPSHOT_EVERY_S, MOST_ADDED = 30, 30, 0.2


def compare(preset: str, frames: int) -> bool:
    """Frames are clean, which is when the estimator is quickest and anchoring's share largest."""
    subject = Subject(Data(preset), DEFAULT)
    estimator, problem = subject.estimator(), subject.data.problem()
    polar, states = to_polar(problem.dataset.test.measured[:frames]), problem.dataset.test.states
    anchor, seconds = LiveAnchor(SnapshotSettings(), expected=True), np.zeros(2)
    warm_up(estimator.run(polar[:1]), estimator.error_modes)
    with threadpool_limits(1):
        for row in range(frames):
            times_ns = np.array([row * NS_PER_SECOND // RATE])
            estimating, estimates = timed(partial(estimator.run, polar[row : row + 1]))
            anchoring = timed(partial(anchor.apply, times_ns, estimates, estimator.error_modes))[0]
            if row % (RATE * SNAPSHOT_EVERY_S) == 0:
                anchoring += timed(partial(anchor.offer, Snapshots(times_ns, states[row : row + 1])))[0]
            seconds += estimating, anchoring
    (alone_ms, added_ms), used = 1000 * seconds / frames, anchor.figures()["snapshots"].get(USED, 0)
    return report(
        f"anchoring, {preset}, one core",
        f"{added_ms:.3f} ms on top of {alone_ms:.3f} ms a frame, with {used} snapshots used: "
        f"{added_ms / alone_ms:.1%} more (at most {MOST_ADDED:.0%})",
        met=added_ms <= MOST_ADDED * alone_ms and used > 0,
    )


def run() -> bool:
    return all([compare("ieee118", frames=3600), compare("texas2000", frames=1800)])
