"""The first look at each frame. It sees the raw phasors only, so it finds the same whatever is believed."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dense_ml.anchoring.instruments import Instruments
from dense_ml.engine.changes.change import Change
from dense_ml.engine.changes.island import Slipped
from dense_ml.engine.changes.step import Stepped
from dense_ml.engine.changes.upkeep import NoiseLearned
from dense_ml.engine.clock import Clock, Tick
from dense_ml.engine.snapshot_queue import SnapshotQueue
from dense_ml.engine.telemetry_queue import TelemetryQueue
from dense_ml.events.islands import SlipWatch
from dense_ml.events.steps import StepDetector
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import bus_of


class News(NamedTuple):
    changes: Sequence[Change] = ()
    went_back_to_ns: int | None = None


class Scanner:
    """It watches for steps, dips and islands, learns the noise, and pairs the snapshots and scans that are due.

    Attributes:
        dips_ns: The times of the frames that were within a fault's dip. Whoever answers them takes them out.
    """

    def __init__(
        self, snapshots: SnapshotQueue, telemetry: TelemetryQueue, instruments: Instruments | None, *, can_anchor: bool
    ) -> None:
        self._snapshots = snapshots
        self._telemetry = telemetry
        self._can_anchor = can_anchor
        self._clock = Clock()
        self._last_frame: Frames | None = None
        self._has_switched = False
        self.dips_ns: list[int] = []
        self.use(instruments)

    @property
    def latest_ns(self) -> int:
        return self._clock.latest_ns

    def use(self, instruments: Instruments | None) -> None:
        """Read the frames through these instruments from now on. An older model has none, and finds no steps."""
        self._instruments = instruments
        self._steps = StepDetector(instruments) if instruments else None
        self._slips = SlipWatch(instruments.known.channels.voltage_count if instruments else 0)

    def note_switching(self) -> Frames | None:
        """Return the last frame before switching that has just been reported."""
        self._has_switched = True
        return self._last_frame

    def rewind(self, time_ns: int) -> None:
        self._clock.set(time_ns)
        self._snapshots.rewind(time_ns)
        self._telemetry.rewind(time_ns)
        self._last_frame = None
        if self._steps:
            self._steps.restart()

    def scan(self, frames: Frames) -> Iterator[tuple[int, News]]:
        """Yield each row that brings news, with that news. The caller acts on it before the scan goes on."""
        if not self._can_anchor:
            self._clock.set(int(frames.times_ns.max(initial=self.latest_ns)))
            return
        for row, time_ns in enumerate(frames.times_ns.tolist()):
            tick = self._clock.tick(time_ns)
            if tick is Tick.STRAY:
                continue
            if tick is Tick.WENT_BACK:
                yield row, News(went_back_to_ns=time_ns)
            if changes := self._look_at(time_ns, frames if len(frames) == 1 else frames[row : row + 1]):
                yield row, News(changes)

    def _look_at(self, time_ns: int, frame: Frames) -> list[Change]:
        changes: list[Change] = []
        snapshots = self._snapshots
        if self._has_switched:
            self._has_switched = False
            snapshots.keep(frame)
        self._last_frame = frame
        if self._steps and self._instruments:
            changes += self._look_for_events(time_ns, frame, self._steps, self._instruments)
        if not (self._steps and self._steps.is_in_dip):
            snapshots.keep_each_second(time_ns, frame)
        if snapshots.waiting:
            changes += snapshots.pair_those_due(time_ns)
        if self._telemetry.is_busy:
            changes += self._telemetry.pair_those_due(time_ns)
        return changes

    def _look_for_events(
        self, time_ns: int, frame: Frames, steps: StepDetector, instruments: Instruments
    ) -> list[Change]:
        changes: list[Change] = []
        readings = instruments.read(frame)[0]
        if step := steps.add(time_ns, frame, readings):
            changes.append(Stepped.of(step, steps.lasting_noise))
            if not step.is_across_gap:
                self._snapshots.keep(step.after[:1])
        if steps.is_in_dip:
            self.dips_ns.append(time_ns)
        if steps.noise.has_changed():
            changes.append(NoiseLearned(time_ns, steps.noise.std))
        if self._slips.add(time_ns, readings):
            slipping = itertools.compress(instruments.known.channels.names, self._slips.slipping)
            changes.append(Slipped(time_ns, tuple(map(bus_of, slipping)), self._slips.since_ns))
        return changes
