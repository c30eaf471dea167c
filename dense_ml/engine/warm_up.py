"""Leaving nothing to compile or to import for the first real snapshot or switching of a stream."""

from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.engine.models import OneModel
from dense_ml.engine.serving import Derivations
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots


def warm_up(model: PmuEstimator) -> None:
    """Anchor a few frames on their own estimate, and solve one power flow."""
    frames = Frames.evenly_spaced(model.placement.channels, model.usual_frame.repeat(4, 0))
    engine = Engine(Context(OneModel(model, Derivations()), model.snapshots), model.placement.switching)
    engine.add_snapshot(Snapshots(frames.times_ns[:1], model.run(frames.polar[:1]).of_every_bus()[0]))
    for row in range(len(frames)):
        engine.add_frames(frames[row : row + 1])
    if model.ensemble:
        grid = model.ensemble.grid
        solve_power_flows(grid, Injections.of_case(grid), model.ensemble.simulation.power_flow)
