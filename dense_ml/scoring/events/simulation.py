"""Events that are simulated in worlds which differ from the case.

Each world is one of a model's scenarios, with its own impedances, taps and set-points, and with one more branch out.
The model's anchor is what a state estimator would give there: the case's power flow, for injections that are a little
off. An event is drawn from the causes' own priors, and solved in the world's grid. Its step, with the instruments'
errors and noise, is then ranked as the engine ranks one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.channels import difference
from dense_ml.anchoring.instruments import Instruments
from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.anchoring.tracker import Tracker
from dense_ml.arrays import Array, random_stream
from dense_ml.dataset.world import WorldSizes
from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.events.causes import CAUSES
from dense_ml.events.causes.cause import Candidate, Cause, Situation
from dense_ml.events.first_instant import FirstInstant
from dense_ml.events.kinds import BRANCH, LOAD
from dense_ml.events.naming import Name, names_of
from dense_ml.events.noise import Threshold, noise_std
from dense_ml.events.ranking import Observed, Ranking, rank_causes
from dense_ml.events.step_statistics import mean_square, shift_variance
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import Topology, cut_off
from dense_ml.progress import progress
from dense_ml.scenarios.sampling import redispatched
from dense_ml.scenarios.uncertainty import draw_equipment
from dense_ml.settings import UncertaintySettings

FEWEST_EVENTS = 12
_EVENTS_A_WORLD = 6
# Each event costs some power flows, whose time grows with the grid.
_NODES_IN_ALL_EVENTS = 40_000
_INJECTION_ERROR = 0.02
_MAGNITUDE_ERROR = 0.0005
_GAIN_ERROR = 0.007
# Of the events, these shares are two trips at once, and three loads at once, which no cause describes.
_PAIRS_SHARE = 0.1
_STRANGE_SHARE = 0.1
# Of the switching, this share is seen in its first instant.
_FIRST_INSTANT_SHARE = 0.5
_ATTEMPTS = 4


@dataclass(frozen=True, eq=False)
class SimulatedEvent:
    names: frozenset[Name]  # the truth. It is empty if the right answer is `unknown`
    anchor: Anchor
    ranking: Ranking | None  # None if the PMUs did not notice it


def simulate_events(model: PmuEstimator, split: str, count: int) -> list[SimulatedEvent]:
    """Return up to `count` events in the scenarios of a split. There are none if that would be too few to judge by."""
    assert model.ensemble
    count = min(count, max(_NODES_IN_ALL_EVENTS // model.ensemble.grid.node_count, 2 * FEWEST_EVENTS))
    if count < FEWEST_EVENTS:
        return []
    random = random_stream(model.ensemble.simulation.seed, f"{split} events")
    scenarios = model.ensemble.injections(split)
    events: list[SimulatedEvent] = []
    with progress("Simulating events", count) as report:
        for row in random.integers(len(scenarios), size=_ATTEMPTS * count // _EVENTS_A_WORLD).tolist():
            events += _events_in_a_world(model, scenarios[[row]], min(_EVENTS_A_WORLD, count - len(events)), random)
            report(len(events))
            if len(events) == count:
                break
    return events if len(events) >= FEWEST_EVENTS else []


def _events_in_a_world(
    model: PmuEstimator, scenario: Injections, count: int, random: np.random.Generator
) -> Iterator[SimulatedEvent]:
    instruments = Instruments.of(model)
    known = instruments.known
    channels = known.channels
    if not (world := _world(model, scenario, random)):
        return
    truth, anchor = world
    shares = np.take(WorldSizes().noise, channels.branches.repeat(2) >= 0)
    of_a_frame = noise_std(shares, anchor.readings, channels.voltage_count)
    of_a_step = of_a_frame * np.sqrt(shift_variance(5))
    tracker = Tracker.of(anchor, of_a_frame)
    before = channels.computed(truth.grid, truth.voltages)
    causes = [cause for kind in CAUSES if len((cause := kind(Situation(truth, known))).places)]
    for _ in range(count):
        candidates, is_strange = _drawn(causes, random)
        if (after := _readings_after(truth, candidates, instruments, random)) is None:
            continue
        change = difference(after, before, channels.voltage_count)[0]
        change *= 1 + _GAIN_ERROR * random.standard_normal(len(change))
        change += of_a_step * random.standard_normal(len(change))
        is_noticed = mean_square(change, of_a_step**2) > Threshold(len(change)).value
        ranking = rank_causes(tracker, anchor, Observed(before, before + change, of_a_step)) if is_noticed else None
        yield SimulatedEvent(frozenset(() if is_strange else names_of(candidates)), anchor, ranking)


def _world(
    model: PmuEstimator, scenario: Injections, random: np.random.Generator
) -> tuple[OperatingPoint, Anchor] | None:
    """Return the true state of one world, and the model's anchor in it. None if either has no power flow."""
    assert model.ensemble
    instruments = Instruments.of(model)
    known = instruments.known
    topology = _with_an_outage(model, random)
    grid = known.grid_in(topology)
    injections = redispatched(grid, scenario.placed_in(grid))
    uncertainty = model.ensemble.simulation.uncertainty
    equipment = draw_equipment(
        grid, injections, known.power_flow, uncertainty if uncertainty.enabled else UncertaintySettings(), random
    )
    true_voltages = solve_power_flows(grid, injections, known.power_flow, equipment)[0]
    lines = replace(grid.branches, impedance_pu=equipment.impedance_pu[0], ratio=equipment.ratio[0])
    lines = replace(
        lines,
        from_shunt_pu=lines.from_shunt_pu * equipment.charging[0],
        to_shunt_pu=lines.to_shunt_pu * equipment.charging[0],
    )
    true_grid = replace(grid, branches=lines, shunt_pu=equipment.shunt_pu[0])

    errors = 1 + _INJECTION_ERROR * random.standard_normal((3, 1, grid.node_count))
    reported = Injections(*(np.array(list(vars(injections).values())) * errors))
    as_case = replace(
        equipment,
        impedance_pu=grid.branches.impedance_pu[None],
        ratio=grid.branches.ratio[None],
        charging=np.ones_like(equipment.charging),
    )
    voltages = solve_power_flows(grid, reported, known.power_flow, as_case, true_voltages[None])[0]
    if np.isnan([true_voltages, voltages]).any():
        return None
    voltages = voltages * (1 + _MAGNITUDE_ERROR * random.standard_normal(len(voltages)))
    readings = np.where(
        known.channels.is_live(grid).repeat(2), known.channels.computed(true_grid, true_voltages), np.nan
    )
    no_states = np.zeros(2 * grid.node_count)
    no_flows = np.zeros((3, len(lines.ratio)))
    anchor = Anchor(instruments, 0, 0, topology, voltages, no_states, no_states, no_flows, no_flows, readings)
    return OperatingPoint.of(true_grid, known.power_flow, true_voltages, anchor.known.usual), anchor


def _with_an_outage(model: PmuEstimator, random: np.random.Generator) -> Topology:
    """Return the model's topology with one more branch open, which can then close. That must cut nothing off."""
    known = Instruments.of(model).known
    topology = model.placement.switching
    lines = known.grid_in(topology).branches
    outage = topology.opening([lines.names[random.choice(np.flatnonzero(lines.in_service))]])
    return outage if cut_off(known.case, outage) == cut_off(known.case, topology) else topology


def _drawn(causes: list[Cause], random: np.random.Generator) -> tuple[list[Candidate], bool]:
    """Return the candidates of one event, and whether it is one that no cause describes."""
    cause = causes[random.integers(len(causes))]
    count = 1
    if (draw := random.random()) < _PAIRS_SHARE + _STRANGE_SHARE:
        kind, several = (BRANCH, 2) if draw < _PAIRS_SHARE else (LOAD, 3)
        able = ((each, several) for each in causes if each.kind == kind and len(each.places) > several)
        cause, count = next(able, (cause, count))
    candidates = []
    for number in random.choice(len(cause.places), count, replace=False, p=cause.rates / cause.rates.sum()).tolist():
        prior = cause.sizes
        sizes = random.normal(prior.mean[number], prior.std[number])
        is_within = prior.least[number] <= sizes[0] <= prior.most[number]
        sizes[0] = (
            sizes[0]
            if is_within
            else np.clip(2 * prior.mean[number, 0] - sizes[0], prior.least[number], prior.most[number])
        )
        candidates.append(Candidate(cause, number, sizes))
    return candidates, count == 3


def _readings_after(
    truth: OperatingPoint, candidates: list[Candidate], instruments: Instruments, random: np.random.Generator
) -> Array | None:
    """Return the true readings after an event. None if it leaves no power flow, or cuts a bus off."""
    changed = truth
    try:
        for candidate in candidates:
            changed = candidate.applied(changed)
    except InputError:
        return None
    voltages = truth.solved_as(changed)
    if np.isnan(voltages).any() or changed.grid.dead_nodes != truth.grid.dead_nodes:
        return None
    if candidates[0].cause.is_switch and random.random() < _FIRST_INSTANT_SHARE:
        voltages = FirstInstant(truth, random.uniform(0.1, 0.5)).voltages_as(changed)
    return instruments.known.channels.computed(changed.grid, voltages)
