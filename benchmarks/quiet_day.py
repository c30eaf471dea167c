"""A day of quiet frames at 30 a second, with noise like a PMU's in the field, must raise no alarm.

Every frame goes through the engine's scanner, and each step that it finds is explained as the engine would. Frames are
not estimated, which would take twenty minutes and can raise no event from a step.
"""

from dataclasses import replace

from benchmarks.common import report
from benchmarks.sizes import FIELD, sized
from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.engine.models import OneModel
from dense_ml.engine.serving import Derivations
from dense_ml.grid.topology import BASE
from dense_ml.pmu.frames import Frames
from dense_ml.settings import SnapshotSettings
from pipelines.generate import ensemble_of
from pipelines.reproduce.lab import DEFAULT, Data, Subject
from tests.fixtures.everyday import START_NS, Truth, ambient_frames

MINUTES = sized(24 * 60, tiny=2)


class _Scanning(Engine):
    def _answer(self, frames: Frames) -> list:
        self.collect()
        return []


def run() -> bool:
    data = Data(FIELD, ("scenarios={train: 2000, validation: 400, test: 100, events: 500}",))
    model = replace(Subject(data, DEFAULT, ("training.epochs=2",)).estimator(), ensemble=ensemble_of(data.project))
    engine = _Scanning(Context(OneModel(model, Derivations()), SnapshotSettings()), BASE)
    state = Truth.usual().solved()
    count = 0
    for frames in ambient_frames(model, MINUTES):
        engine.add_snapshot(state.snapshot((frames.times_ns[0] - START_NS) / 1e9))
        engine.add_frames(frames)
        count += len(frames)
    alarms = [f"{event.kind} {event.element}" for event in engine.events.events if event.is_alarm]
    used = engine.snapshots.outcomes.counts["used"]
    return report(
        "a quiet day",
        f"{count:,} frames and {used} snapshots; {len(alarms)} alarms ({', '.join(alarms[:5]) or 'none'}); "
        f"{len(engine.events.events) - len(alarms)} routine events",
        met=used > 0 and not alarms,
    )
