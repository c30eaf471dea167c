"""`dense replay`: play a frames file as a C37.118 stream."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dense_ml.errors import InputError, listing
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.topology import BASE
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import place_pmus
from dense_ml.stream.replay import Playlist
from pipelines.common.project import Project

MAX_RATE = 240
_LEAD_S = 0.3  # in which the first frames are read


def on_the_clock(load: Callable[[], Iterable[Frames]], rate: int, cycle: int | None) -> Iterator[Frames]:
    """The frames, stamped evenly from now. With the number of frames in their `cycle` they repeat, and the clock
    chooses the first, so that sources which start at different times still play the same frame together.
    """
    tick = math.ceil((time.time() + _LEAD_S) * rate)
    skip = tick % cycle if cycle else 0
    for frames in itertools.chain.from_iterable(load() for _ in (itertools.count() if cycle else [0])):
        frames, skip = frames[skip:], max(skip - len(frames), 0)
        seconds, ticks = np.divmod(np.arange(tick, tick + len(frames)), rate)
        yield replace(frames, times_ns=seconds * NS_PER_SECOND + ticks * NS_PER_SECOND // rate)
        tick += len(frames)


def file_playlist(
    project: Project, path: Path, channels: Path | None, rate: int | None, pmus: Sequence[int], *, loop: bool
) -> Playlist:
    """The file keeps its own timestamps, unless it has no dates, or is played at another rate or in a loop."""
    placement = place_pmus(project.grid, project.config.pmus, BASE)[0]
    if unknown := set(pmus) - set(placement.pmus):
        raise InputError(f"--pmu: there is none at bus {listing(unknown)}. They are at {listing(placement.pmus, 20)}.")
    file = FrameFile(path, placement, project.channel_map(channels), project.config.reading)
    steps_s = np.diff(np.unique(next(file.chunks()).times_ns)) / NS_PER_SECOND
    # Timestamps to the millisecond make single steps uneven, so the ordinary ones are averaged.
    own_rate = round(1 / steps_s[steps_s < 1.5 * np.median(steps_s)].mean()) if len(steps_s) else 30
    chosen = rate or own_rate
    if not 1 <= chosen <= MAX_RATE:
        raise InputError(f"{path} has {chosen} frames a second, outside 1 to {MAX_RATE}. Choose a --rate.")
    if loop or file.from_zero or chosen != own_rate:
        cycle = sum(map(len, file.chunks())) if loop else None
        return Playlist(lambda: on_the_clock(file.chunks, chosen, cycle), placement, chosen, pmus, on_the_clock=True)
    return Playlist(file.chunks, placement, chosen, pmus)
