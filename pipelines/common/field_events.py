"""The events that a version raises on the user's own frames, for `dense score`, `dense refresh` and the gate."""

from dataclasses import dataclass, replace

import numpy as np

from dense_ml.engine.changes.change import Context
from dense_ml.engine.models import OneModel
from dense_ml.engine.playback import Playback
from dense_ml.engine.serving import Derivations
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.events.step_statistics import FRAMES_AFTER
from dense_ml.events.steps import LONGEST_GAP_NS
from dense_ml.field.archive import Archive
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.placement import with_closable_phasors
from dense_ml.progress import progress
from dense_ml.records.snapshots import Snapshots
from dense_ml.records.telemetry import Telemetry
from dense_ml.records.telemetry_breakers import with_breakers
from pipelines.common.archives import FieldFiles
from pipelines.common.project import Project

# The engine takes about a minute over so many on a small grid. That is an hour at 30 frames a second.
MOST_FRAMES = 108_000


@dataclass(frozen=True)
class FieldEvents:
    alarms: int
    routine: int
    watched_hours: float  # between anchored frames that follow each other closely enough to show a step
    source: str

    @property
    def metrics(self) -> dict[str, float]:
        days = self.watched_hours / 24
        return {"events/alarms_a_day": self.alarms / days, "events/routine_a_day": self.routine / days}

    def __str__(self) -> str:
        alarms, routine = self.metrics.values()
        return (
            f"{alarms:,.1f} alarms and {routine:,.1f} routine events a day, from {self.alarms:,} and {self.routine:,} "
            f"in {60 * self.watched_hours:,.1f} minutes of {self.source}"
        )


def count_events(
    project: Project,
    files: FieldFiles,
    archive: Archive,
    snapshots: Snapshots | None,
    telemetry: Telemetry | None,
    model: PmuEstimator,
) -> FieldEvents | None:
    """Run the engine over the first `MOST_FRAMES` that follow each other. None if no frame could show an event.

    Args:
        archive: The sample of the same files. Its noise is unknown if no frames are close in time.
        snapshots: Of the model's buses.
    """
    if snapshots is None or model.ensemble is None or np.isnan(archive.jitter).all():
        return None
    placement = model.placement
    states = np.full((len(snapshots), 2 * len(placement.every_bus)), np.nan)
    states[:, placement.live_states] = snapshots.states
    channel_map = project.channel_map(files.channels)
    file = FrameFile(files.archive, with_closable_phasors(placement, project.grid), channel_map, project.config.reading)
    switching = project.switching(
        placement.switching, files.switching, from_zero=file.from_zero, date_order=file.date_order
    )
    if telemetry is not None:
        switching = with_breakers(switching, telemetry)
    context = Context(OneModel(model, Derivations()), project.config.snapshots, telemetry=project.config.telemetry)
    playback = Playback(context, switching, replace(snapshots, states=states), telemetry)

    anchored_ns = []
    left = MOST_FRAMES
    with progress("Counting events", min(archive.frame_count, MOST_FRAMES)) as report:
        for frames in file.chunks():
            for answer, _ in playback.play(frames[:left]):
                assert answer.estimates.anchor_age_s is not None
                anchored_ns.append(answer.frames.times_ns[~np.isnan(answer.estimates.anchor_age_s)])
            left -= len(frames)
            report(MOST_FRAMES - max(left, 0))
            if left <= 0:
                break
    steps_ns = np.diff(np.unique(np.concatenate(anchored_ns)))
    watched_ns = steps_ns[steps_ns <= LONGEST_GAP_NS]
    if len(watched_ns) <= FRAMES_AFTER:
        return None
    alarms = sum(event.is_alarm for event in playback.events)
    return FieldEvents(alarms, len(playback.events) - alarms, float(watched_ns.sum() / NS_PER_HOUR), archive.name)
