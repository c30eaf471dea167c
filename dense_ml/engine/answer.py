"""What the engine gives for some frames."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.follower import FollowedFrame
from dense_ml.arrays import Array
from dense_ml.engine.belief import Belief
from dense_ml.engine.doubts import Doubts
from dense_ml.engine.serving import Served
from dense_ml.estimation.estimates import Estimates
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.flows.estimator import FlowEstimates, FlowEstimator
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames

# An event is named within this time, even if that takes two scans of telemetry.
NAMING_NS = 15 * NS_PER_SECOND


@dataclass(frozen=True, eq=False)
class Answer:
    """Successive frames that one estimator has answered, in one believed topology."""

    frames: Frames
    estimates: Estimates
    served: Served
    reported: Topology  # it differs from `served.topology` by the branches that events have switched
    followed: Sequence[FollowedFrame | None]  # by frame
    doubts: Doubts = Doubts()  # noqa: RUF009 - it is immutable
    belief: Belief | None = None  # without its tracker. Joined answers have the first one's

    @property
    def events(self) -> frozenset[tuple[int, str, str]]:
        """The keys of the events that it rests on."""
        return frozenset(event.key for event in self.belief.events) if self.belief else frozenset()

    @property
    def time_ns(self) -> int:
        """Of its first frame."""
        return int(self.frames.times_ns[0])

    @property
    def setting(self) -> Hashable:
        """Answers that agree in this can be joined."""
        return self.served, self.reported, self.doubts, self.estimates.unseen, self.events

    @classmethod
    def joined(cls, answers: Sequence["Answer"]) -> "Answer":
        if len(answers) == 1:
            return answers[0]
        return replace(
            answers[0],
            frames=Frames.joined([answer.frames for answer in answers]),
            estimates=Estimates.joined([answer.estimates for answer in answers]),
            followed=[frame for answer in answers for frame in answer.followed],
        )

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, rows: slice) -> "Answer":
        return replace(self, frames=self.frames[rows], estimates=self.estimates[rows], followed=self.followed[rows])

    def flows(self, estimator: FlowEstimator) -> FlowEstimates:
        """Return the frames' flows. They are worked out only on request, since many users want voltages alone."""
        if None in self.followed:
            estimated = estimator.run(self.estimates, self.served.topology)
        else:
            shape = len(self.followed), 3, estimator.branch_count
            estimated = FlowEstimates(np.empty(shape), np.empty(shape))
        is_sure = self.served.topology == self.reported and not (self.doubts.twins or self.doubts.undecided)
        for row, followed in enumerate(self.followed):
            if followed:
                estimated.flows[row], estimated.std[row] = followed.key.flows(followed.states, estimator)
                if not is_sure:
                    self._widen_for_doubts(estimated.flows[row], estimated.std[row], followed.anchor)
        if self.doubts.cut_off and (instruments := self.served.instruments):
            lines = instruments.known.case.branches
            is_unknown = np.isin([lines.from_bus, lines.to_bus], self.doubts.cut_off).any(axis=0)
            estimated.flows[:, :, is_unknown] = estimated.std[:, :, is_unknown] = np.nan
        return estimated

    def _widen_for_doubts(self, flows: Array, std: Array, anchor: Anchor) -> None:
        """Widen one frame's `std` (3, branches) in place, for the branches that may not be as they are believed."""
        index_of = anchor.grid.branches.index_of
        if anchor.gives_flows:
            # Nobody has reported that these are open, so their zero keeps a band.
            branches = [index_of[name] for name in self.served.topology.opened_since(self.reported)]
            std[:, branches] = np.sqrt(std[:, branches] ** 2 + anchor.flow_variance[:, branches])
        self.doubts.widen(flows, std, index_of)


def knowing_its_events(answer: Answer, later: Iterable[Answer], time_ns: int) -> Answer:
    """Return the answer for a time, or the first of the `later` ones that has the events up to then.

    An event is named some frames after its own time, so the answer at that time does not have it yet.
    """
    for each in later:
        if each.time_ns > time_ns + NAMING_NS:
            break
        if any(answer.time_ns - NAMING_NS <= key[0] <= time_ns for key in each.events - answer.events):
            return each
    return answer
