"""Telling a frame with a wrong timestamp from a clock that has really gone back."""

from enum import Enum, auto

from dense_ml.engine.belief import LONG_AGO_NS


class Tick(Enum):
    FORWARD = auto()
    STRAY = auto()  # it is before the frames so far. Only the next can say whether it is the start of something
    WENT_BACK = auto()  # the frames so far were ahead: one had a wrong stamp, or the source is starting again


class Clock:
    """A jump forward is believed at once, since recordings have gaps. It is undone if the next frame comes back."""

    def __init__(self) -> None:
        self.latest_ns = LONG_AGO_NS
        self._previous_ns = LONG_AGO_NS
        self._last_was_stray = False

    def tick(self, time_ns: int) -> Tick:
        if time_ns >= self.latest_ns:
            self._previous_ns = self.latest_ns
            self.latest_ns = time_ns
            self._last_was_stray = False
            return Tick.FORWARD
        if time_ns < self._previous_ns and not self._last_was_stray:
            self._last_was_stray = True
            return Tick.STRAY
        self.set(time_ns)
        return Tick.WENT_BACK

    def set(self, time_ns: int) -> None:
        self.latest_ns = time_ns
        self._previous_ns = time_ns
        self._last_was_stray = False
