"""What every change of belief has in common."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from dense_ml.anchoring.anchor import Anchor
from dense_ml.arrays import Array
from dense_ml.engine.belief import Belief
from dense_ml.engine.models import Models
from dense_ml.events.event import Event
from dense_ml.pmu.frames import Frames
from dense_ml.settings import BadDataMethod, SnapshotSettings, TelemetrySettings


@dataclass(frozen=True)
class Context:
    """All that a change may use, apart from itself and the belief before it."""

    models: Models
    settings: SnapshotSettings
    bddc: BadDataMethod | None = None
    is_outdated: bool = False  # whether the network has been revised since the models were made
    telemetry: TelemetrySettings = TelemetrySettings()  # noqa: RUF009 - it is immutable


class Changed(NamedTuple):
    belief: Belief
    ended: tuple[Event, ...] = ()  # the events that no longer stand, each with its last verdict
    outcome: str | None = None  # what became of a snapshot, or of a scan


@dataclass(frozen=True, eq=False)
class Change:
    """Something that happened at one time. It carries the frames that it needs, and reads no state of the engine's.

    So it gives the same result whenever it is worked out, and on whichever thread.

    A change that is seen in a frame has that frame's time. One that comes between frames, as a report does, has the
    last frame's time plus 1 ns. Changes at the same time go in order of rank:

        -1  Resumed         It replaces the whole belief.
         0  Switched        A step at the same time is then known to be that switching.
         1  all others
         2  SnapshotTaken   It shows the grid after whatever its frame shows.
         3  Scanned         It is measured from that snapshot.

    Attributes:
        outlasts_rewind: Whether it is of the engine and not of the grid, and so holds when the clock goes back.
        is_routine: Whether the next of its kind makes up for it, so that the timeline need not keep it.
    """

    time_ns: int
    rank: ClassVar[int] = 1
    outlasts_rewind: ClassVar[bool] = False
    is_routine: ClassVar[bool] = False

    @property
    def known_at_ns(self) -> int:
        """The time that the frames must have reached for it to have happened."""
        return self.time_ns

    @property
    def is_a_guess(self) -> bool:
        """Whether it only asks if something has happened. If nothing has, the timeline need not keep it for long."""
        return False

    def apply(self, belief: Belief, context: Context) -> Changed:
        raise NotImplementedError

    def joined_with(self, later: "Change") -> "Change | None":
        """Return one change that leads where this and the next do, or None if there is none."""
        return None


def readings_in(frame: Frames, anchor: Anchor, context: Context) -> Array:
    """Return the readings of one frame that the bad-data test believes, in the anchor's topology."""
    estimates = context.models.served(anchor.topology).run(frame, context.bddc)
    return anchor.instruments.believed(frame, estimates)[0]
