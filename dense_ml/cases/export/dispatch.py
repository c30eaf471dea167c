"""Sharing each plant's output among its units."""

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.grid.network import Grid

_WIDEST_MVAR = 9999.0
_IDLE_PU = 0.05  # of a unit whose size the case does not give


def stays_off(grid: Grid, running: Array, output_mw: Array) -> Array:
    """Say of each node whether it has units, none of them runs, and its output is too small for one to have started.

    Such an output is the estimate's error. So is a negative one, where no unit can pump.
    """
    assert grid.particulars
    nodes = grid.units.node
    least_mw = grid.particulars.generators.p_min.fillna(0).to_numpy()
    idle_mw = grid.units.idle_mw(grid.node_count)[nodes]
    idle_mw = np.where(idle_mw > 0, idle_mw, _IDLE_PU * grid.base_mva)
    generates = output_mw[nodes] > np.maximum(least_mw / 2, idle_mw)
    pumps = (least_mw < 0) & (-output_mw[nodes] > idle_mw)
    is_on = np.bincount(nodes, running | generates | pumps, grid.node_count) > 0
    return (np.bincount(nodes, minlength=grid.node_count) > 0) & ~is_on & ~grid.is_infeed


def generators_in(grid: Grid, running: Array, output_mw: Array) -> pd.DataFrame:
    """Return the case's generators by the nodes of a grid in some topology, with those that run `on`.

    A plant that has output but no unit running has its largest on. An infeed or a DC converter that the file does not
    list as a generator gets a row of its own, after the others.
    """
    assert grid.particulars
    table = grid.particulars.generators.assign(node=grid.units.node, on=running & ~grid.is_dead[grid.units.node])
    is_source = ((output_mw != 0) | grid.is_infeed) & ~grid.is_dead
    machines = table[~table.is_converter]
    lacking = np.setdiff1d(np.flatnonzero(is_source), machines.node[machines.on])
    largest = machines[machines.node.isin(lacking)].sort_values("p_max", na_position="first").groupby("node").tail(1)
    table.loc[largest.index, "on"] = True

    infeeds = np.setdiff1d(lacking, machines.node)
    converters = np.setdiff1d(np.flatnonzero((grid.fixed_p_mw != 0) & ~grid.is_dead), table.node[table.is_converter])
    if len(nodes := np.r_[infeeds, converters]):
        added = pd.DataFrame({"node": nodes, "on": True, "id": "", "row": -1, "p": 0.0, "q": 0.0})
        added["is_converter"] = np.arange(len(nodes)) >= len(infeeds)
        table = pd.concat([table, added], ignore_index=True)
    # Whatever runs at an infeed holds its voltage.
    is_unheld = grid.is_infeed[table.node] & ~table.node.isin(table.node[table.on & table.vm.notna()])
    return table.assign(vm=table.vm.mask(is_unheld & table.on, 1.0))


def reactive_range_mvar(generators: pd.DataFrame, node_count: int) -> Array:
    """Return the least and the most Mvar (2, nodes) that each node's running units can give together.

    A unit that does not hold a voltage counts with its fixed Mvar in both.
    """
    running = generators[generators.on]
    limits = running.q_min.fillna(-np.inf), running.q_max.fillna(np.inf)
    return np.array(
        [np.bincount(running.node, each.where(running.vm.notna(), running.q.fillna(0)), node_count) for each in limits]
    )


def dispatched(
    generators: pd.DataFrame, grid: Grid, generation: Array, voltages: Array, usual_mw: Array
) -> pd.DataFrame:
    """Return the generators with their `p`, their `q`, and as `vm` the voltage that each holds.

    Args:
        generation: By node, in MW and Mvar, without the MW of DC converters.
        usual_mw: By generator. Each starts from this, and takes a share of the rest by how far it can still move.
    """
    nodes = generators.node.to_numpy()
    is_on = generators.on.to_numpy()
    is_machine = is_on & ~generators.is_converter.to_numpy()
    holds = is_on & generators.vm.notna().to_numpy()

    least_mw = generators.p_min.fillna(0).to_numpy()
    most_mw = generators.p_max.fillna(np.inf).to_numpy()
    start_mw = np.clip(usual_mw, least_mw, np.maximum(most_mw, least_mw)) * is_machine
    rest_mw = generation.real - np.bincount(nodes, start_mw, grid.node_count)
    room_mw = np.where(rest_mw[nodes] > 0, most_mw - start_mw, start_mw - least_mw)
    # P_i = P0_i + (P_plant − Σ P0) · room_i / Σ room
    p = start_mw + _shared(rest_mw, nodes, room_mw, is_machine)
    p += _shared(grid.fixed_p_mw, nodes, np.ones(len(nodes)), is_on & ~is_machine)

    # Those that hold the voltage all stand at the same share of their range.
    least_mvar = generators.q_min.fillna(-np.inf).clip(lower=-_WIDEST_MVAR).to_numpy()
    most_mvar = generators.q_max.fillna(np.inf).clip(upper=_WIDEST_MVAR).to_numpy()
    start_mvar = np.where(holds, least_mvar, generators.q.fillna(0)) * is_on
    rest_mvar = generation.imag - np.bincount(nodes, start_mvar, grid.node_count)
    # Q_i = Qmin_i + (Q_plant − Σ Qmin) · (Qmax_i − Qmin_i) / Σ (Qmax − Qmin)
    q = start_mvar + _shared(rest_mvar, nodes, most_mvar - least_mvar, holds)
    return generators.assign(p=p, q=q, vm=generators.vm.mask(holds, np.abs(voltages[nodes])))


def _shared(totals: Array, nodes: Array, weights: Array, takes_part: Array) -> Array:
    """Divide each node's total among its units that take part, in proportion to their weights."""
    # The small addition shares it evenly where no unit has any weight.
    weights = (np.clip(weights, 0, _WIDEST_MVAR) + 1e-9) * takes_part
    return totals[nodes] * weights / np.maximum(np.bincount(nodes, weights)[nodes], 1e-30)
