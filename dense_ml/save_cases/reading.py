"""All the save cases of a folder or a zip, as snapshots."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from dense_ml.errors import InputError, listing
from dense_ml.executor import Executor, ThreadExecutor
from dense_ml.grid.network import Grid
from dense_ml.progress import progress
from dense_ml.records.snapshots import Snapshots
from dense_ml.save_cases.cache import CaseCache
from dense_ml.save_cases.files import CaseFile, list_cases
from dense_ml.save_cases.translation import Translated, translate

log = logging.getLogger(__name__)

# Starting other processes takes as long as reading about so many cases.
_WORTH_SPREADING = 40
_CASES_A_TASK = 10
_MOST_TOLD = 10


@dataclass(frozen=True)
class SaveCases:
    """Reads save cases in the terms of one case.

    Attributes:
        zone: That of a time which names none; by default UTC.
        home: The folder in which what has been read is kept. With None, nothing is.
        executor: Where many new files are read. It is used only with a `home`.
    """

    case: Grid
    zone: str | None = None
    home: Path | None = None
    executor: Executor = field(default_factory=ThreadExecutor)

    def snapshots(self, container: Path) -> Snapshots:
        """Return a row for each case that is of use, and warn of the others and of what could not be matched."""
        by_time: dict[int, tuple[str, Translated]] = {}
        problems = []
        for file, read in self.each(container):
            if isinstance(read, str):
                problems.append(f"{file.name} is passed over: {read}")
            elif read.time_ns in by_time:
                problems.append(f"{file.name} is passed over: it has the same time as {by_time[read.time_ns][0]}.")
            else:
                by_time[read.time_ns] = file.name, read
        if not by_time:
            cure = problems[0] if problems else "Put solved cases there, named as in se_20200705_0100.raw."
            raise InputError(f"{container} has no save case that can be used. {cure}")
        for problem in problems[:_MOST_TOLD]:
            log.warning("%s: %s", container, problem)
        if others := [problem.partition(" is passed over")[0] for problem in problems[_MOST_TOLD:]]:
            log.warning("%s: %d more are passed over: %s.", container, len(others), ", ".join(others))
        cases = [by_time[time_ns][1] for time_ns in sorted(by_time)]
        if unmatched := describe_unmatched(cases):
            log.warning("%s: %s", container, unmatched)
        return as_snapshots(cases, str(container))

    def each(self, container: Path) -> Iterator[tuple[CaseFile, Translated | str]]:
        """Yield each case with what was read of it, or with why it is of no use. Only one is in memory at a time."""
        files = list_cases(container)
        cache = CaseCache.within(self.home, self.case, self.zone)
        new = [file for file in files if not cache.has(file)]
        if cache.folder and len(new) >= _WORTH_SPREADING:
            self._read_into(cache, new)
        with progress(f"Reading {container.name}", len(files)) as report:
            for done, file in enumerate(files, 1):
                yield file, cache.find(file) or _read(self.case, self.zone, cache, file)
                report(done)

    def _read_into(self, cache: CaseCache, files: Sequence[CaseFile]) -> None:
        batches = [files[start : start + _CASES_A_TASK] for start in range(0, len(files), _CASES_A_TASK)]
        with progress(f"Reading {len(files):,} new save cases", len(batches)) as report:
            # Whatever a batch has failed to keep is read again, and then its error is raised.
            for done, _ in enumerate(self.executor.map(partial(_read_all, self.case, self.zone, cache), batches), 1):
                report(done)


def _read(case: Grid, zone: str | None, cache: CaseCache, file: CaseFile) -> Translated | str:
    read = translate(case, zone, file)
    cache.keep(file, read)
    return read


def _read_all(case: Grid, zone: str | None, cache: CaseCache, files: Sequence[CaseFile]) -> None:
    for file in files:
        _read(case, zone, cache, file)


def as_snapshots(cases: Sequence[Translated], source: str) -> Snapshots:
    times_ns = np.array([each.time_ns for each in cases], np.int64)
    saved = np.array([each.saved for each in cases], object)
    return Snapshots(times_ns, np.array([each.states for each in cases]), source, cases=saved)


def describe_unmatched(cases: Sequence[Translated]) -> str:
    """Return sentences on what only the save cases have, or only the config's case. They are empty if nothing."""

    def counted(names: Iterator[str]) -> str:
        return listing((f"{name} ({count:,})" if cases[1:] else name for name, count in Counter(names).items()), 12)

    strangers = counted(name for each in cases for name in each.strangers)
    lacking = counted(name for each in cases for name in each.lacking)
    if not (strangers or lacking):
        return ""
    sentences = [
        "some equipment could not be matched" + " (in brackets: in how many cases)" * bool(cases[1:]) + ".",
        f"Only in save cases, and left out: {strangers}." * bool(strangers),
        f"Only in the config's case: {lacking}." * bool(lacking),
    ]
    return " ".join(filter(None, sentences))
