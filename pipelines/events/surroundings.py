"""The answers around each event: one a second for a while on both sides, and every frame close to it."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from dense_ml.arrays import Array
from dense_ml.engine.answer import Answer
from dense_ml.engine.belief import Belief
from dense_ml.estimation.estimates import CORRECTED, EXTREME, OK, UNRELIABLE
from dense_ml.events.event import Event
from dense_ml.files.dates import NS_PER_SECOND

BEFORE_NS = 20 * NS_PER_SECOND
AFTER_NS = 20 * NS_PER_SECOND
_CLOSE_NS = 3 * NS_PER_SECOND // 2
_LATEST_FRAMES = 300
_LATEST_SECONDS = 90
# The last frames before a step may already hold a little of it, and machines swing for a while after.
_MARGIN_NS = NS_PER_SECOND // 10
_SETTLING_NS = 2 * NS_PER_SECOND


class LatestAnswers:
    """Each answer here is of one frame."""

    def __init__(self) -> None:
        self._frames = deque[Answer](maxlen=_LATEST_FRAMES)
        self._seconds = deque[Answer](maxlen=_LATEST_SECONDS)

    @property
    def last(self) -> Answer | None:
        return self._frames[-1] if self._frames else None

    def add(self, answer: Answer) -> None:
        if not self._frames or self._frames[-1].time_ns // NS_PER_SECOND != answer.time_ns // NS_PER_SECOND:
            self._seconds.append(answer)
        self._frames.append(answer)

    def around(self, time_ns: int) -> list[Answer]:
        close = [each for each in self._frames if abs(each.time_ns - time_ns) <= _CLOSE_NS]
        return close + [each for each in self._seconds if -BEFORE_NS <= each.time_ns - time_ns <= AFTER_NS]


def rows_worth_keeping(times_ns: Array, events: Iterable[Event]) -> Array:
    """Return the rows of a long answer that the record of one of these events, or of one just after it, could need."""
    is_kept = np.r_[True, np.diff(times_ns // NS_PER_SECOND) != 0] | (times_ns >= times_ns[-1] - _CLOSE_NS)
    for event in events:
        is_kept |= np.abs(times_ns - event.time_ns) <= _CLOSE_NS
    return np.flatnonzero(is_kept)


@dataclass
class Surroundings:
    """Those of one event, as they come.

    Attributes:
        belief: The first that had the event, if that is known.
    """

    event: Event
    belief: Belief | None = None
    _by_time: dict[int, Answer] = field(default_factory=dict)

    def add(self, answers: Iterable[Answer]) -> None:
        self._by_time |= {answer.time_ns: answer for answer in answers}

    @property
    def answers(self) -> list[Answer]:
        return [self._by_time[time_ns] for time_ns in sorted(self._by_time)]

    def before(self) -> Answer | None:
        """Return the last answer before the event, and before any fault's dip that led to it."""
        earlier = [each for each in self.answers if each.time_ns < self.event.time_ns - _MARGIN_NS][::-1]
        lately = (each for each in earlier if each.time_ns > self.event.time_ns - _CLOSE_NS)
        return next(filter(_is_steady_or_stale, lately), next(iter(earlier), None))

    def after(self, others: Iterable[Event]) -> Answer | None:
        """Return an answer that has the event, once the grid has settled and before any of the `others` comes."""
        time_ns = self.event.time_ns
        next_ns = min((each.time_ns for each in others if each.time_ns > time_ns + _MARGIN_NS), default=np.inf)
        later = [each for each in self.answers if each.time_ns >= time_ns + _MARGIN_NS]
        alone = [each for each in later if each.time_ns < next_ns] or later[:1]
        # If it was over before it was named, only the first frames are sure to be of it.
        alone = [each for each in alone if self.event.key in each.events] or (alone[:1] if self.belief else alone)
        sound = [each for each in alone if each.estimates.status[0] in (OK, CORRECTED)] or alone
        return next((each for each in sound if each.time_ns >= time_ns + _SETTLING_NS), sound[-1] if sound else None)

    def is_named_after(self, answer: Answer) -> bool:
        """Say whether an answer after the event was given before the event was known."""
        return self.belief is not None and self.event.key not in answer.events


def _is_steady_or_stale(answer: Answer) -> bool:
    return answer.estimates.status[0] not in (EXTREME, UNRELIABLE)
