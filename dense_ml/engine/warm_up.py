"""Leaving nothing to compile or to import for the first real snapshot or switching of a stream."""

from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.engine.models import OneModel
from dense_ml.engine.serving import Derivations
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots

_FRAMES = 8


def warm_up(model: PmuEstimator) -> None:
    """Anchor a second of frames on their own estimate, work out their flows, and solve one power flow."""
    frames = Frames.evenly_spaced(model.placement.channels, model.usual_frame.repeat(_FRAMES, 0), rate_hz=_FRAMES)
    engine = Engine(Context(OneModel(model, Derivations()), model.snapshots), model.placement.switching)
    engine.add_snapshot(Snapshots(frames.times_ns[:1], model.run(frames.polar[:1]).of_every_bus()[0]))
    for row in range(len(frames)):
        answer = engine.add_frames(frames[row : row + 1])[-1]
    if model.ensemble and model.flow_errors:
        answer.flows(FlowEstimator(model, model.ensemble.grid, model.flow_errors))
    if model.ensemble:
        grid = model.ensemble.grid
        solve_power_flows(grid, Injections.of_case(grid), model.ensemble.simulation.power_flow)
