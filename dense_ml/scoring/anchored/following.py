"""Running the engine through windows, exactly as it would be served."""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.engine.answer import Answer
from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.engine.models import OneModel
from dense_ml.engine.serving import Derivations
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.measuring import measure_flow_errors
from dense_ml.grid.flows import flows_in_state
from dense_ml.pmu.frames import Frames
from dense_ml.progress import progress
from dense_ml.records.snapshots import Snapshots
from dense_ml.scoring.anchored.windows import Windows

_FRAME_NS = NS_PER_SECOND // 30


@dataclass(frozen=True, eq=False)
class Values:
    """States (windows, 2 * buses) and flows (windows, 3, branches), or their standard deviations."""

    states: Array
    flows: Array


@dataclass(frozen=True, eq=False)
class Followed:
    """What the engine gave at the end of each window."""

    estimates: Values
    std: Values
    # The tracker's own part of that: the change since the anchor. It is NaN where the snapshot was not used.
    change: Values
    change_std: Values
    has_event: Array

    def from_true_start(self, windows: Windows) -> Values:
        """Return where the changes would have led from the truth, which leaves the snapshots' own errors out."""
        return Values(windows.start.states + self.change.states, windows.start.flows + self.change.flows)


def follow(model: PmuEstimator, windows: Windows) -> Followed:
    """Give each window to an engine of its own. The model must have its ensemble."""
    assert model.ensemble
    context = Context(OneModel(model, Derivations()), model.snapshots)
    flow_errors = model.flow_errors or measure_flow_errors(model, model.ensemble)
    flow_estimator = FlowEstimator(model, model.ensemble.grid, flow_errors)
    rows = []
    has_event = []
    with progress("Following snapshots", len(windows)) as report:
        for number in range(len(windows)):
            engine = Engine(context, windows.placement.switching)
            answer = _last_answer(engine, windows, number)
            flows = answer.flows(flow_estimator)
            served = [answer.estimates.states[0], flows.flows[0], answer.estimates.std[0], flows.std[0]]
            rows.append(served + (_change(answer, windows) or [np.nan * each for each in served]))
            has_event.append(bool(engine.events.unreported()))
            report(number + 1)
    arrays = [np.array(each) for each in zip(*rows, strict=True)]
    return Followed(
        Values(*arrays[:2]), Values(*arrays[2:4]), Values(*arrays[4:6]), Values(*arrays[6:]), np.array(has_event)
    )


def _last_answer(engine: Engine, windows: Windows, number: int) -> Answer:
    placement = windows.placement
    times_ns = _FRAME_NS * np.arange(windows.start.polar.shape[1])
    snapshot = np.full((1, 2 * len(placement.every_bus)), np.nan)
    snapshot[0, placement.live_states] = windows.snapshots[number]
    engine.add_frames(Frames(placement.channels, times_ns, windows.start.polar[number]))
    engine.add_snapshot(Snapshots(times_ns[:1], snapshot))
    answers = engine.add_frames(
        Frames(placement.channels, windows.age_ns[number] + times_ns, windows.end.polar[number])
    )
    engine.settle()
    return answers[-1][-1:]


def _change(answer: Answer, windows: Windows) -> list[Array]:
    """Return the change in the states and the flows, and then the standard deviations of both. Empty with no anchor."""
    if (followed := answer.followed[0]) is None:
        return []
    anchor = followed.anchor
    nodes = windows.grid.live_bus_nodes
    positions = np.r_[nodes, nodes + windows.grid.node_count]
    return [
        (followed.states - anchor.states)[positions],
        flows_in_state(anchor.grid, followed.states) - flows_in_state(anchor.grid, anchor.states),
        np.sqrt(followed.unseen.states[positions]),
        np.sqrt(followed.unseen.flows),
    ]
