"""The few plants and branches whose trip could explain a step, each with the steps that it would make."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dense_ml.anchoring.anchor import Anchor, PossibleState
from dense_ml.anchoring.channels import difference
from dense_ml.anchoring.tracker import Tracker
from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.events.first_instant import FirstInstant
from dense_ml.grid.flows import MVA, flows_at
from dense_ml.grid.network import Grid

Kind = Literal["plant", "branch"]

_REACTANCES_PU = (0.25, 0.15, 0.4)
_SHORTLISTED = 6  # by each of the two kinds of signature
# A branch's other paths take its flow, so opening it acts as a transfer that is several times that.
_TRANSFER = 3.0
_IDLE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Signature:
    step: Array  # in the readings
    size_std: float  # as a share
    settled: PossibleState | None  # where the grid settles, if it does


@dataclass(frozen=True, eq=False)
class Candidate:
    kind: Kind
    name: str
    index: int  # of its node or its branch
    signatures: list[Signature]
    cuts_off: bool = False


def fallen_branches(anchor: Anchor, before: Array, after: Array) -> Array:
    """Return the branches whose current has fallen to nothing at a measured end, and flows on at none."""
    channels = anchor.known.channels
    was, now = (np.hypot(each[0::2], each[1::2]) for each in (before, after))
    fallen = (channels.branches >= 0) & (now < _IDLE_SHARE * was) & (was > 0.05)
    return np.setdiff1d(channels.branches[fallen], channels.branches[now > 0.5 * was])


def shortlist(tracker: Tracker, anchor: Anchor, step: Array, fallen: Array) -> list[Candidate]:
    """Return the candidates whose linearised signatures fit best, each with its signatures from full power flows.

    Args:
        anchor: The state before the step, which is near the tracker's own.
        step: The change in the readings.
        fallen: The branches whose measured current has fallen to nothing. They are always candidates.
    """
    point = anchor.point
    channels = anchor.known.channels
    lines = anchor.grid.branches
    instants = [FirstInstant(point, reactance) for reactance in _REACTANCES_PU]
    weights = tracker.weights * ~np.isnan(step) * ~np.isin(channels.branches, fallen).repeat(2)
    # The last axis is the common turn.
    axes = tracker.axes[:, :-1].T * weights
    settled = tracker.sensitivities[:-1]
    instant = instants[0].sensitivities(axes @ channels.jacobian(anchor.grid, anchor.voltages))
    plants = np.flatnonzero(point.gen_mw > 0)
    is_measured = np.isin(np.arange(len(lines.ratio)), [*channels.branches[weights[0::2] > 0], *fallen])
    branches = np.flatnonzero(lines.in_service & ~is_measured)
    chosen = set()
    for sensitivities, holding in (
        (settled, tracker.anchor.point.holds_voltage),
        (instant, np.zeros_like(point.holds_voltage)),
    ):
        misfits = _misfits(anchor, sensitivities, holding, plants, branches, axes @ np.nan_to_num(step))
        chosen |= set(np.argsort(misfits)[:_SHORTLISTED].tolist())
    found = [_plant(anchor, instants, plants[k]) for k in sorted(chosen) if k < len(plants)]
    opened = [*fallen.tolist(), *(branches[k - len(plants)] for k in sorted(chosen) if k >= len(plants))]
    return found + list(filter(None, (_branch(anchor, instants, index) for index in opened)))


def _misfits(
    anchor: Anchor, sensitivities: Array, holding: Array, plants: Array, branches: Array, step: Array
) -> Array:
    """Return a rough cost for each plant, then each branch, as if it were injections of about its size at its ends."""
    point = anchor.point
    grid = anchor.grid
    nodes = grid.node_count
    table = sensitivities.T.astype(np.float32)
    start = grid.branches.from_node[branches]
    end = grid.branches.to_node[branches]
    output = (point.gen_mw[plants] / grid.base_mva)[:, None]
    flow = _TRANSFER * flows_at(grid, anchor.voltages[None])[0, MVA, branches, None] / grid.base_mva
    reactive = table[:nodes] * ~holding[:, None]
    # A plant that held its voltage lets it go by some per cent.
    released = table[plants] * np.where(holding[plants, None], 0.03, output / 2)
    columns = np.concatenate(
        [
            np.stack([table[nodes + plants] * output, released, 0 * released], axis=1),
            np.stack([table[nodes + start] - table[nodes + end], reactive[start] / 2, reactive[end] / 2], axis=1)
            * flow[:, None].astype(np.float32),
        ],
        dtype=np.float32,
    )
    # The noise is taken to grow with the step, since these signatures are rough.
    noise = 1 + 0.01 * (step @ step) / len(step)
    gram = (columns @ columns.transpose(0, 2, 1)).astype(np.float64) / noise
    gram += np.eye(3) * (1 + 1e-6 * np.trace(gram, axis1=1, axis2=2))[:, None, None]
    pulls = columns @ step.astype(np.float32) / noise
    return np.linalg.slogdet(gram)[1] - np.sum(pulls * np.linalg.solve(gram, pulls[..., None])[..., 0], axis=1)


def _plant(anchor: Anchor, instants: list[FirstInstant], node: int) -> Candidate:
    """Return the candidate for a plant that loses all of its output, or some of its units."""
    grid = anchor.grid
    whole = anchor.point.without_plant(node)
    half = anchor.point.without_plant(node, 0.5)
    signatures = _signatures(anchor, grid, whole, [each.without_plant(node) for each in instants])
    if not np.isnan(half).any():
        signatures.append(Signature(_step(anchor, grid, half), 0.5, PossibleState(1, grid, half)))
    buses = grid.buses[grid.bus_nodes == node]
    return Candidate("plant", str(buses[0]) if len(buses) else "", node, signatures)


def _branch(anchor: Anchor, instants: list[FirstInstant], index: int) -> Candidate | None:
    name = anchor.grid.branches.names[index]
    try:
        grid = anchor.known.grid_in(anchor.topology.opening([name]))
    except InputError:
        return None
    signatures = _signatures(
        anchor, grid, anchor.point.solved_in(grid), [each.without_branch(index) for each in instants]
    )
    return Candidate("branch", name, index, signatures, grid.dead_nodes != anchor.grid.dead_nodes)


def _signatures(anchor: Anchor, grid: Grid, settled: Array, at_first: list[Array]) -> list[Signature]:
    outcome = None if np.isnan(settled).any() else PossibleState(1, grid, settled)
    first = [Signature(_step(anchor, grid, voltages), 0.2, outcome) for voltages in at_first]
    return [Signature(_step(anchor, grid, settled), 0.1, outcome), *first] if outcome else first


def _step(anchor: Anchor, grid: Grid, voltages: Array) -> Array:
    channels = anchor.known.channels
    after, before = (channels.computed(g, v) for g, v in ((grid, voltages), (anchor.grid, anchor.voltages)))
    return difference(after, before, channels.voltage_count)[0]
