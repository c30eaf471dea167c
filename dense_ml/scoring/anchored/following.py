"""Running the engine through windows, exactly as it would be served."""

from dataclasses import dataclass, replace
from typing import Any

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
from dense_ml.flows.measuring import flow_errors_of
from dense_ml.grid.flows import flows_in_state
from dense_ml.pmu.frames import Frames
from dense_ml.progress import progress
from dense_ml.records.snapshots import Snapshots
from dense_ml.scoring.anchored.windows import SCAN_REACH_NS, Windows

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
    anchor_flow_variance: Array
    has_event: Array

    def from_true_start(self, windows: Windows) -> Values:
        """Return where the changes would have led from the truth, which leaves the snapshots' own errors out."""
        return Values(windows.start.states + self.change.states, windows.start.flows + self.change.flows)


def follow(model: PmuEstimator, windows: Windows) -> Followed:
    """Give each window to an engine of its own. The model must have its ensemble."""
    assert model.ensemble
    context = Context(OneModel(model, Derivations()), model.snapshots)
    flow_estimator = FlowEstimator(model, model.ensemble.grid, flow_errors_of(model))
    rows = []
    with progress("Following snapshots", len(windows)) as report:
        for number in range(len(windows)):
            engine = Engine(context, windows.placement.switching, gives_notices=False)
            answer = _last_answer(engine, windows, number)
            flows = answer.flows(flow_estimator)
            estimates = Values(answer.estimates.states[0], flows.flows[0])
            std = Values(answer.estimates.std[0], flows.std[0])
            has_event = np.array(bool(engine.events.unreported()))
            rows.append(Followed(estimates, std, *_change(answer, windows, like=estimates), has_event))
            report(number + 1)
    return _stacked(rows)


def _stacked(rows: list[Any]) -> Any:
    """Return one dataclass like these, whose arrays have a row for each of them."""
    first = rows[0]
    if isinstance(first, np.ndarray):
        return np.array(rows)
    return replace(first, **{name: _stacked([getattr(row, name) for row in rows]) for name in vars(first)})


def _last_answer(engine: Engine, windows: Windows, number: int) -> Answer:
    placement = windows.placement
    times_ns = _FRAME_NS * np.arange(windows.start.polar.shape[1])
    snapshot = np.full((1, 2 * len(placement.every_bus)), np.nan)
    snapshot[0, placement.live_states] = windows.snapshots[number]
    engine.add_frames(Frames(placement.channels, times_ns, windows.start.polar[number]))
    engine.add_snapshot(Snapshots(times_ns[:1], snapshot))
    if windows.telemetry is not None:
        start_ns = int(windows.start_ns[number])
        for time_ns in (start_ns, start_ns + int(windows.age_ns[number])):
            scan = windows.telemetry.as_of(time_ns, SCAN_REACH_NS)
            engine.add_telemetry(replace(scan, times_ns=scan.times_ns - start_ns))
    answers = engine.add_frames(
        Frames(placement.channels, windows.age_ns[number] + times_ns, windows.end.polar[number])
    )
    engine.settle()
    return answers[-1][-1:]


def _change(answer: Answer, windows: Windows, like: Values) -> tuple[Values, Values, Array]:
    """Return the change since the anchor, its standard deviations, and the variance of the anchor's flows."""
    if (followed := answer.followed[0]) is None:
        unknown = Values(np.nan * like.states, np.nan * like.flows)
        return unknown, unknown, unknown.flows
    anchor = followed.anchor
    nodes = windows.grid.live_bus_nodes
    positions = np.r_[nodes, nodes + windows.grid.node_count]
    flows = flows_in_state(anchor.grid, followed.states) - flows_in_state(anchor.grid, anchor.states)
    change = Values((followed.states - anchor.states)[positions], flows)
    std = Values(np.sqrt(followed.key.unseen.states[positions]), np.sqrt(followed.key.unseen.flows))
    return change, std, anchor.flow_variance
