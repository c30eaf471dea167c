"""The changes of belief in order of time, and the slow job that works them out.

A change may be learned of late, as a snapshot usually is. It is put in its place, and those after it are worked out
again. So the same changes give the same belief, whenever their jobs ran. Only a snapshot that comes after a newer one
may fare otherwise: it is outdated if that one has been taken up already. And scans come every few seconds, so only one
a minute is kept to be worked out again.
"""

import bisect
import itertools
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from typing import NamedTuple

from dense_ml.engine.belief import LONG_AGO_NS, Belief
from dense_ml.engine.changes.change import Change, Changed, Context
from dense_ml.executor import one_blas_thread
from dense_ml.files.dates import NS_PER_SECOND

# A snapshot that is older than this many changes comes too late. Of those in the last minutes, more are kept.
_MOST_CHANGES = 64
_MOST_RECENT_CHANGES = 256
_RECENT_NS = 120 * NS_PER_SECOND
_LONGEST_BACKLOG = 4
# Of the routine changes, the latest few are kept, and before those one in each such time.
_LATEST_ROUTINE = 3
_ROUTINE_EVERY_NS = 60 * NS_PER_SECOND


def work_out(belief: Belief, changes: tuple[Change, ...], context: Context) -> list[Changed]:
    """Apply the changes in turn. This is the slow job. Only the last belief gets a tracker, which is large."""
    results = []
    with one_blas_thread():
        for change in changes:
            result = change.apply(belief, context)
            belief = result.belief
            results.append(result._replace(belief=replace(belief, tracker=None)))
        results[-1] = results[-1]._replace(belief=belief.with_tracker())
    return results


class Worked(NamedTuple):
    change: Change
    result: Changed


@dataclass
class _Job:
    future: Future[list[Changed]]
    still_valid: int  # how many of its results: a change may since have been put before the others


class Timeline:
    """Only its owner calls it. At most one job runs at a time, on the executor."""

    def __init__(self, start: Belief, context: Context, executor: Executor) -> None:
        self._context = context
        self._executor = executor
        self._job: _Job | None = None
        self._changes: list[Change] = []
        self._beliefs = [start]  # before the first change, and after each that has been worked out
        self._start_ns = LONG_AGO_NS

    @property
    def belief(self) -> Belief:
        """The belief after the last change that has been worked out."""
        return self._beliefs[-1]

    @property
    def is_settled(self) -> bool:
        return self._job is None and len(self._beliefs) > len(self._changes)

    @property
    def running(self) -> Future[list[Changed]] | None:
        return self._job.future if self._job else None

    def reaches_back_to(self, time_ns: int) -> bool:
        return time_ns >= self._start_ns

    def add(self, change: Change) -> None:
        position = bisect.bisect_right(self._changes, _order(change), key=_order)
        self._changes.insert(position, change)
        self._forget_results_from(position)

    @property
    def pending(self) -> tuple[Change, ...]:
        """The changes that have not been worked out yet."""
        return tuple(self._changes[len(self._beliefs) - 1 :])

    def drop_backlog(self) -> list[Change]:
        """Forget all but the latest few of the routine changes that no job has begun, and return them."""
        first = len(self._beliefs) - 1 + (self._job.still_valid if self._job else 0)
        routine = [change for change in self._changes[first:] if change.is_routine]
        dropped = routine[:-_LATEST_ROUTINE] if self._job else []
        for change in dropped:
            self._changes.remove(change)
        return dropped

    def rewind(self, time_ns: int) -> list[Change]:
        """Forget the changes after this time, and return them. Before all that is remembered, there is no anchor."""
        is_kept = [change.known_at_ns <= time_ns for change in self._changes]
        forgotten = [change for change in self._changes if change.known_at_ns > time_ns]
        self._changes = list(itertools.compress(self._changes, is_kept))
        self._forget_results_from([*is_kept, False].index(False))
        if not self.reaches_back_to(time_ns):
            self._beliefs = [Belief(self.belief.reported, noise=self.belief.noise)]
            self._start_ns = LONG_AGO_NS
            self._forget_results_from(0)
        return forgotten

    def start_job(self) -> None:
        """Start to work out the changes that have not been, unless a job is running."""
        if not self._job and len(self.pending) > _LONGEST_BACKLOG:
            self._join_pending()
        if not self._job and (due := self.pending):
            self._job = _Job(self._executor.submit(work_out, self.belief, due, self._context), len(due))

    def collect(self) -> list[Worked]:
        """Take in the results of a job that has finished, and return them."""
        job = self._job
        assert job
        self._job = None
        first = len(self._beliefs) - 1
        results = job.future.result()[: job.still_valid]
        if results:
            self._beliefs[-1] = replace(self.belief, tracker=None)
            self._beliefs += [result.belief for result in results]
        worked = list(map(Worked, self._changes[first:], results))
        self._thin_out()
        self._forget_the_oldest()
        return worked

    def _join_pending(self) -> None:
        """Shorten a backlog, such as a flood of switching makes, so that it holds nothing else up."""
        first = len(self._beliefs) - 1
        joined = self._changes[first : first + 1]
        for change in self._changes[first + 1 :]:
            both = joined[-1].joined_with(change)
            joined[-1:] = [both] if both else [joined[-1], change]
        self._changes[first:] = joined

    def _forget_results_from(self, position: int) -> None:
        if self._job:
            first_in_job = len(self._beliefs) - 1
            self._job.still_valid = max(min(self._job.still_valid, position - first_in_job), 0)
        del self._beliefs[position + 1 :]

    def _thin_out(self) -> None:
        """Forget the changes that no later one needs. One that began or ended an event stays."""
        for place in sorted([*self._spare_routine(), *self._idle_guesses()], reverse=True):
            del self._changes[place]
            del self._beliefs[place + 1]

    def _spare_routine(self) -> Iterator[int]:
        """Yield the places of the routine changes that later ones make up for."""
        routine = [place for place, change in enumerate(self._worked) if change.is_routine]
        kept_ns = LONG_AGO_NS
        for place in routine[:-_LATEST_ROUTINE]:
            if self._is_telling(place) or self._changes[place].time_ns >= kept_ns + _ROUTINE_EVERY_NS:
                kept_ns = self._changes[place].time_ns
            else:
                yield place

    def _idle_guesses(self) -> Iterator[int]:
        """Yield the places of the older guesses that an anchor has shown to be idle. Each gap in a stream makes one."""
        worked = self._worked
        for place, change in enumerate(worked):
            is_old = change.time_ns < worked[-1].time_ns - _RECENT_NS
            if change.is_a_guess and is_old and self._beliefs[place].anchor and not self._is_telling(place):
                yield place

    def _is_telling(self, place: int) -> bool:
        before, after = self._beliefs[place : place + 2]
        return before.events != after.events or before.unnamed is not after.unnamed

    @property
    def _worked(self) -> list[Change]:
        return self._changes[: len(self._beliefs) - 1]

    def _forget_the_oldest(self) -> None:
        worked = self._worked
        recent = sum(change.time_ns > worked[-1].time_ns - _RECENT_NS for change in worked)
        if (count := len(worked) - max(_MOST_CHANGES, min(recent, _MOST_RECENT_CHANGES))) > 0:
            self._start_ns = self._changes[count - 1].time_ns + 1
            del self._changes[:count]
            del self._beliefs[:count]


def _order(change: Change) -> tuple[int, int]:
    return change.time_ns, change.rank
