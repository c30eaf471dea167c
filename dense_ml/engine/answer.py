"""What the engine gives for some frames."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.anchoring.follower import FollowedFrame
from dense_ml.engine.serving import Served
from dense_ml.estimation.estimates import Estimates
from dense_ml.flows.estimator import FlowEstimates, FlowEstimator
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames


@dataclass(frozen=True, eq=False)
class Answer:
    """Successive frames that one estimator has answered, in one believed topology."""

    frames: Frames
    estimates: Estimates
    served: Served
    reported: Topology  # it differs from `served.topology` by the branches that are believed to have tripped
    followed: Sequence[FollowedFrame | None]  # by frame

    @classmethod
    def joined(cls, answers: Sequence["Answer"]) -> "Answer":
        """All must have the same `served` and `reported`."""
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
        estimated = estimator.run(self.estimates, self.served.topology)
        tripped = self.served.topology.switched ^ self.reported.switched
        for row, followed in enumerate(self.followed):
            if followed is None:
                continue
            followed.fuse_flows(estimated.flows[row], estimated.std[row])
            if tripped and followed.anchor.gives_flows:
                # It may be a parallel circuit that has tripped, so the zero on this one keeps a band.
                branches = [followed.anchor.grid.branches.index_of[name] for name in tripped]
                estimated.std[row][:, branches] = np.sqrt(followed.anchor.flow_variance[:, branches])
        return estimated
