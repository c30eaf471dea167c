"""Warnings of what the engine has come to believe. Each is given once."""

import logging

import numpy as np

from dense_ml.engine.belief import Belief
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.timestamps import format_times
from dense_ml.grid.topology import Topology

log = logging.getLogger(__name__)


class Notices:
    def __init__(self) -> None:
        self._suspected: set[Topology] = set()
        self._has_told_of_partial = False

    def tell_of(self, belief: Belief, time_ns: int, *, from_zero: bool) -> None:
        if belief.suspicion and (likeliest := belief.suspicion.topologies[0]) not in self._suspected:
            self._suspected.add(likeliest)
            log.warning(
                "From %s %s. Those rows are marked stale. If so, report it in a switching log, or run with%s.",
                _stamp(time_ns, from_zero),
                belief.suspicion,
                likeliest.flags or "out --open and --close",
            )
        if (lack := belief.lack) and belief.correction and not self._has_told_of_partial:
            self._has_told_of_partial = True
            log.warning("The snapshot of %s %s.", _stamp(belief.correction.time_ns, from_zero), lack)


def _stamp(time_ns: int, from_zero: bool) -> str:
    return f"{time_ns / NS_PER_SECOND:g} s" if from_zero else str(format_times(np.array([time_ns]))[0])
