"""Watching the measured currents for a branch that is not as it is believed to be. It needs no anchor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dense_ml.arrays import Array
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.events.steps import LONGEST_GAP_NS
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import branch_of, bus_of

IDLE_PU = 0.01
FLOWING_PU = 5 * IDLE_PU
_USUALLY_FLOWING_PU = 10 * IDLE_PU
_ENERGISED_PU = 0.5
# A step is named at its third frame, and gives more than this can. So this waits a little longer.
_LASTING_FRAMES = 5
# A current cannot flow in an open branch, so this many rule out only a bad value.
_FLOWING_FRAMES = 3
_REPEAT_FRAMES = 30


@dataclass(frozen=True)
class CurrentFinding:
    since_ns: int
    idle: frozenset[str]  # believed to be in service, and read as zero at both ends
    flowing: frozenset[str]  # believed to have tripped, and read as carrying current


class Run(NamedTuple):
    """The first few of some frames, which all contradict the topology or all do not."""

    length: int
    is_contradicted: bool = False
    finding: CurrentFinding | None = None  # at the last of them


class CurrentWatch:
    """Follows the frames of one believed topology.

    Args:
        tripped: The branches that are believed to be open, though nobody has reported them.
    """

    def __init__(self, model: PmuEstimator, topology: Topology, tripped: frozenset[str]) -> None:
        self._tripped_currents = _currents_of(model, tripped)
        self._ends = _metered_at_both_ends(model, topology.switched ^ model.placement.switching.switched)
        self._finding: CurrentFinding | None = None
        self._count = 0  # of the frames in a row that have shown it
        self.previous: tuple[Frames, int] | None = None  # the last frame answered, as a row of some frames

    def observe(self, frames: Frames, estimates: Estimates) -> Run:
        """Look at the first frames for as long as they are alike, or until a finding has lasted."""
        # The bad-data test flags a current of zero on a branch in service, so with no flag there is no idle branch.
        is_worth_a_look = self._tripped_currents or np.count_nonzero(estimates.flagged)
        run = self._first_run(frames, estimates) if is_worth_a_look else Run(len(frames))
        if not run.is_contradicted:
            self._count = 0
        return run

    def _first_run(self, frames: Frames, estimates: Estimates) -> Run:
        idle = {branch: _is_idle(frames, estimates, ends) for branch, ends in self._ends.items()}
        flowing = {branch: carries_current(frames, ends) for branch, ends in self._tripped_currents.items()}
        signs = np.array([np.zeros(len(frames), dtype=bool), *idle.values(), *flowing.values()])
        differs = (signs != signs[:, :1]).any(axis=0)
        length = int(differs.argmax()) if differs.any() else len(frames)

        was_idle = self._finding.idle if self._finding and self._count else frozenset()
        idle_now = frozenset(
            branch for branch in idle if idle[branch][0] and (branch in was_idle or not self._was_faint(branch, frames))
        )
        flowing_now = frozenset(branch for branch in flowing if flowing[branch][0])
        if not (idle_now or flowing_now):
            return Run(length)
        finding = self._finding
        if not (self._count and finding and (finding.idle, finding.flowing) == (idle_now, flowing_now)):
            finding = self._finding = CurrentFinding(int(frames.times_ns[0]), idle_now, flowing_now)
            self._count = 0
        lasting = _LASTING_FRAMES if idle_now else _FLOWING_FRAMES
        frames_to_wait = (lasting - self._count - 1) % _REPEAT_FRAMES + 1
        length = min(length, frames_to_wait)
        self._count += length
        return Run(length, is_contradicted=True, finding=finding if length == frames_to_wait else None)

    def _was_faint(self, branch: str, frames: Frames) -> bool:
        """Say whether the frame just before read little current too, as it does when a flow reverses."""
        if self.previous is None:
            return False
        earlier, row = self.previous
        previous = earlier[row : row + 1]
        is_just_before = 0 <= frames.times_ns[0] - previous.times_ns[0] <= LONGEST_GAP_NS
        magnitudes = previous.select([f"{name}_mag" for name in self._ends[branch]])
        return bool(is_just_before and (magnitudes < FLOWING_PU).all())


def carries_current(frames: Frames, phasors: list[str]) -> Array:
    """Say of each frame whether any of these currents flows."""
    magnitudes = frames.select([f"{name}_mag" for name in phasors])
    return np.count_nonzero(magnitudes > FLOWING_PU, axis=1) > 0


def flowing_branches(model: PmuEstimator, frames: Frames, branches: frozenset[str]) -> set[str]:
    """Return those of the branches that carry a measured current in every frame."""
    return {branch for branch, ends in _currents_of(model, branches).items() if carries_current(frames, ends).all()}


def _currents_of(model: PmuEstimator, branches: frozenset[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in model.placement.phasors + model.placement.opened_phasors if branches else ():
        if (branch := branch_of(name)) in branches:
            found.setdefault(str(branch), []).append(name)
    return found


def _metered_at_both_ends(model: PmuEstimator, ignored: frozenset[str]) -> dict[str, list[str]]:
    """Return the two currents of each branch that usually carries some. One dead channel alone proves nothing."""
    usually_flows = model.test.ordinary.typical_size() > _USUALLY_FLOWING_PU
    usually_flows[list(model.test.at_times_idle)] = False
    ends: dict[str, list[str]] = {}
    for name, branch, flows in zip(
        model.placement.phasors, model.placement.channel_branches[::2], usually_flows, strict=True
    ):
        if branch and flows and branch not in ignored:
            ends.setdefault(branch, []).append(name)
    return {branch: names for branch, names in ends.items() if len(names) == 2}


def _is_idle(frames: Frames, estimates: Estimates, ends: list[str]) -> Array:
    """Say of each frame whether both ends read no current, though both have a voltage and a current is expected."""
    magnitudes = frames.select([f"{name}_mag" for name in (*ends, *(f"V_{bus_of(end)}" for end in ends))])
    is_idle = np.hstack([np.abs(magnitudes[:, :2]) < IDLE_PU, magnitudes[:, 2:] > _ENERGISED_PU]).all(axis=1)
    if np.any(is_idle):
        # The bad-data test has replaced the zero by what the other phasors predict for a branch in service.
        assert estimates.phasors is not None
        is_idle &= np.abs(estimates.phasors[:, estimates.placement.phasors.index(ends[0])]) > _USUALLY_FLOWING_PU
    return np.asarray(is_idle)
