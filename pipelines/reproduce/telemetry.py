"""With SCADA between the snapshots: beside the PMUs alone, and beside weighted least squares on the same values."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dense_ml.anchoring.anchor import node_voltages
from dense_ml.arrays import Array, from_polar
from dense_ml.dataset.modelled_scada import SCAN_S, ModelledScada
from dense_ml.dataset.world import Observed, World, hours_of, times_ns_of
from dense_ml.engine.changes.change import Context
from dense_ml.engine.models import OneModel
from dense_ml.engine.playback import Playback
from dense_ml.engine.serving import Derivations
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.measuring import flow_errors_of
from dense_ml.grid.flows import MW
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import BASE, Topology, apply_topology, single_outages
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import phasor_positions
from dense_ml.progress import progress
from dense_ml.records.telemetry import Telemetry
from pipelines.reproduce.drift import with_learned_drift
from pipelines.reproduce.field import hours_in, worlds
from pipelines.reproduce.lab import Lab
from pipelines.reproduce.results import Results
from pipelines.reproduce.snapshot_age import METRICS, errors_of

OURS = "anchored, with telemetry"
PEER = "least squares"

_EVERY_HOURS = 211
_QUICKLY_EVERY_HOURS = 1401
_FRAMES_AT_ONCE = 10
_FRAME_S = 0.1
_TRIPPED_LINES = 3
# Each figure of the peer's is the best that any of these gives: a factor on the points' true errors, and its doubt of
# the snapshot's voltages and injections. The largest doubts leave the snapshot only what nothing else observes.
_WEIGHTS = list(itertools.product((0.5, 1, 2), ((1, 0.3), (5, 1), (25, 3), (125, 30))))


@dataclass(frozen=True)
class _Situation:
    """Times are in seconds after the snapshot. Frames come for a second around each scan, and around the event."""

    scans_s: tuple[float, ...]  # the last is scored
    event_s: float = np.inf
    outage: Topology = BASE
    loses_plant: bool = False


def with_telemetry(lab: Lab) -> Results:
    results = Results("Situation", in_paper=False)
    for data in lab.datasets("ieee118-operated"):
        model = with_learned_drift(lab, data)
        context = Context(OneModel(model, Derivations()), model.snapshots)
        for world in worlds(lab, data):
            hours = hours_in(world, "test")[:: _QUICKLY_EVERY_HOURS if lab.quick else _EVERY_HOURS]
            found = defaultdict[tuple[str, str, str, object], list[float]](list)
            with progress("Estimating", len(hours)) as report:
                for number, hour in enumerate(hours):
                    for row, situation in _situations(world, hours[0], number):
                        for column, weights, errors in _Trial(world, hour, situation).errors(context):
                            for metric, error in zip(METRICS, errors, strict=True):
                                found[row, column, metric, weights].append(error)
                    report(number + 1)
            best: dict[tuple[str, str, str], float] = {}
            for (row, column, metric, _), errors in found.items():
                # Weights with which the peer has not always converged are not judged on the rest alone.
                if len(errors) == len(found[row, OURS, metric, None]):
                    best[row, column, metric] = min(best.get((row, column, metric), np.inf), float(np.mean(errors)))
            for (row, column, metric), error in best.items():
                results.add(row, column, metric, error)
    return results


def _situations(world: World, first_hour: float, number: int) -> Iterator[tuple[str, _Situation]]:
    flows_mw = np.abs(world.observe(np.array([first_hour])).flows[0, MW])
    outages = sorted(
        single_outages(world.grid), key=lambda each: -flows_mw[world.grid.branches.index_of[each.opened[0]]]
    )
    around_event = (0, 292, 296, 300, 304, 308)
    yield "quiet, 5 minutes on", _Situation((0, 296, 300))
    yield "7 s after a line trips", _Situation(around_event, 301.5, outages[10 * (number % _TRIPPED_LINES)])
    yield "7 s after half a plant is lost", _Situation(around_event, 301.5, loses_plant=True)
    for minutes in (30, 120):
        yield (
            f"no snapshot for {minutes} minutes",
            _Situation((*range(0, 60 * minutes + 1, 600), 60 * minutes + SCAN_S)),
        )


class _Trial:
    def __init__(self, world: World, hour: float, situation: _Situation) -> None:
        self._world = world
        self._hour = hour
        self._situation = situation
        self._scada = ModelledScada(world.grid, world.seed)

    def errors(self, context: Context) -> Iterator[tuple[str, object, list[float]]]:
        """Yield each estimator's name, its weights and its errors at the end. Nothing if a power flow has failed."""
        situation = self._situation
        starts_s = sorted([*situation.scans_s, *[situation.event_s - 0.45] * np.isfinite(situation.event_s).item()])
        seconds = np.add.outer(starts_s, _FRAME_S * np.arange(_FRAMES_AT_ONCE)).ravel()
        is_after = seconds >= situation.event_s
        seen = [self._observed(seconds[is_after == after], after) for after in np.unique(is_after)]
        telemetry = self._scada.scans(times_ns_of(self._hour + np.array(situation.scans_s) / 3600), self._quantities)
        if sum(len(each.frames) for each in seen) < len(seconds) or np.isnan(telemetry.values).any():
            return
        channels = seen[0].frames.channels
        frames = Frames.joined([Frames(channels, each.frames.times_ns, each.frames.select(channels)) for each in seen])
        for column, given in (("anchored", None), (OURS, telemetry)):
            playback = Playback(context, Switching.never(BASE), seen[0].snapshots[:1], given)
            answer = list(playback.play(frames))[-1][0][-1:]
            served = answer.served.estimator
            flows = answer.flows(FlowEstimator(served, self._world.grid, flow_errors_of(served)))
            yield column, None, errors_of(answer.estimates.states[0], flows.flows[0], seen[-1])
        yield from self._of_the_peer(seen, telemetry[-1:])

    def _of_the_peer(self, seen: list[Observed], scan: Telemetry) -> Iterator[tuple[str, object, list[float]]]:
        """Yield the errors of weighted least squares on the last frame and scan, for each set of weights.

        It is told the topology, each point's true error, and which points are faulty. Weights with which it does not
        converge are left out.
        """
        from dense_ml.baselines.least_squares import LeastSquares, PowerGridError, Scada

        world = self._world
        topology = self._situation.outage
        grid = apply_topology(world.grid, topology)
        positions = phasor_positions(world.grid, world.pmus, topology)[2]
        snapshot = node_voltages(grid, seen[0].snapshots.states[:1])[0]
        values, std = np.full((2, scan.points.quantity_count), np.nan)
        values[scan.positions] = np.where(self._scada.is_faulty, np.nan, scan.values[0])
        std[scan.positions] = np.sqrt(2) * self._scada.std(scan.values[0])
        # The case does not say whether a bank is in.
        std[scan.points.spans["net_q_mvar"]] += grid.base_mva * np.abs(grid.shunt_pu[grid.bus_nodes])
        for factor, doubt in _WEIGHTS:
            try:
                peer = LeastSquares(grid, np.array(positions), snapshot, doubt, Scada(values, factor * std))
                yield PEER, (factor, doubt), errors_of(*peer.estimate(from_polar(seen[-1].frames.polar)[-1]), seen[-1])
            except PowerGridError:
                continue

    def _observed(self, seconds: Array, is_after: bool) -> Observed:
        return self._world.observe(self._hour + seconds / 3600, *self._grid_then(len(seconds), is_after))

    def _quantities(self, times_ns: Array) -> Array:
        hours = hours_of(times_ns)
        before, after = (self._world.quantities(hours, *self._grid_then(len(hours), each)) for each in (False, True))
        return np.where(3600 * (hours[:, None] - self._hour) >= self._situation.event_s, after, before)

    def _grid_then(self, count: int, is_after: bool) -> tuple[Topology, Array]:
        return self._situation.outage if is_after else BASE, np.full(count, is_after and self._situation.loses_plant)
