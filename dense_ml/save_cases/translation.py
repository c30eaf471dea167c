"""One save case, read in the terms of the model's own case."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.cases.loading import read_case
from dense_ml.cases.matching import Matching
from dense_ml.cases.stored_solution import stored_voltages
from dense_ml.errors import InputError
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import apply_topology
from dense_ml.records.saved_case import SavedCase
from dense_ml.save_cases.files import CaseFile
from dense_ml.save_cases.times import time_in, time_in_path
from dense_ml.save_cases.topology import SavedTopology

_NOTHING = complex(np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class Translated:
    time_ns: int
    states: Array  # of every bus of the case, with NaN for one that the save case lacks
    saved: SavedCase
    # What only one of the two has, as a user would call it.
    strangers: tuple[str, ...]
    lacking: tuple[str, ...]


class PassingProblem(str):
    """Why a case could not be read this time. The next try may succeed."""


def translate(case: Grid, zone: str | None, file: CaseFile) -> Translated | str:
    """Return a save case in the case's terms, or else a sentence on why it is of no use."""
    path = None
    try:
        with file.unpacked() as path, _quietly():
            numbers = dict(zip(case.bus_ids, case.buses.tolist(), strict=False))
            other = read_case(path, str(path), numbers)[0]
        assert other.particulars
        time_ns = time_in_path(file.name, zone) or time_in(other.particulars.title, zone)
        if time_ns is None:
            raise InputError("neither its name nor its title has a time. Name it as in se_20200705_0100.raw.")
        return _translated(case, other, time_ns)
    except Exception as error:  # a damaged file may fail anywhere in a converter, and the other cases are still of use
        problem = str(error) if isinstance(error, InputError) else f"it cannot be read ({error!r})."
        problem = problem.replace(f"{path}: ", "").replace(f"{path}, ", "").replace(str(path), "it")
        return PassingProblem(problem) if _is_the_machines(error) else problem


def _is_the_machines(error: BaseException | None) -> bool:
    """Say whether the disk, a permission or the memory is behind an error, and not the file's content."""
    if error is None:
        return False
    is_own = isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno is not None)
    return is_own or _is_the_machines(error.__context__)


@contextmanager
def _quietly() -> Iterator[None]:
    """Hold back the readers' remarks, which would be the same for each of thousands of files."""
    logger = logging.getLogger("dense_ml.cases")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _translated(case: Grid, other: Grid, time_ns: int) -> Translated:
    matching = Matching.between(case, other)
    if not matching.is_of_one_grid:
        raise InputError(
            f"it is of another grid: {len(matching.branches):,} of its {len(other.branches.ratio):,} branches are "
            f"among the {len(case.branches.ratio):,} of the config's case."
        )
    voltages = stored_voltages(other, "it")
    layout = SavedTopology(matching)
    switched = apply_topology(case, layout.topology)

    # Where each node of the case, in this topology, is in the save case.
    places = np.full(switched.node_count, -1)
    places[list(layout.homes)] = list(layout.homes.values())
    second_sections = [layout.splits[split] for split in layout.topology.splits if split.onto is None]
    places[case.node_count :] = second_sections
    by_node = np.where((places >= 0) & ~switched.is_dead, voltages[places], _NOTHING)
    by_bus = by_node[switched.bus_nodes]
    with np.errstate(all="ignore"):
        section_ratios = [
            voltages[layout.splits[split]] / by_node[switched.node_of[split.bus]] if split.onto is None else _NOTHING
            for split in layout.topology.splits
        ]
    saved = SavedCase(
        topology=layout.topology,
        ratio=_ratios(matching),
        section_ratios=np.array(section_ratios, np.complex64),
        **_by_node(case, other, layout),
        **_units(case, other, layout),
    )
    states = np.r_[np.abs(by_bus), np.angle(by_bus)].astype(np.float32)
    return Translated(time_ns, states, saved, *_unmatched(matching))


def _by_node(case: Grid, other: Grid, layout: SavedTopology) -> dict[str, Array]:
    """Return the loads, plants and shunts. Merged buses share theirs in the case's proportions."""
    theirs, mine = np.array(list(layout.owners.items())).T
    nodes, homes = np.array(list(layout.homes.items())).T
    owners = np.array([layout.owners[home] for home in homes])

    def gathered(values: Array, sizes: Array) -> Array:
        summed = np.zeros(case.node_count, values.dtype)
        np.add.at(summed, mine, values[theirs])
        weights = np.abs(sizes[nodes]) + 1e-9 * (nodes == owners)
        result = np.full(case.node_count, np.nan, np.result_type(values, np.float32))
        with np.errstate(invalid="ignore"):
            result[nodes] = np.where(weights > 0, summed[owners] * weights / np.bincount(owners, weights)[owners], 0)
        return result.astype(np.complex64 if np.iscomplexobj(values) else np.float32)

    plant_sizes = np.abs(case.gen_p_mw) + case.regulating
    holders = gathered(1.0 * other.regulating, plant_sizes)
    set_points = gathered(np.abs(other.voltage_pu) * other.regulating, plant_sizes) / np.maximum(holders, 1e-9)
    return {
        "load_p_mw": gathered(other.load_p_mw, case.load_p_mw),
        "load_q_mvar": gathered(other.load_q_mvar, case.load_p_mw),
        # A DC link's transfer is fixed in the case, so its changes count as a plant's.
        "gen_p_mw": gathered(other.gen_p_mw + other.fixed_p_mw, plant_sizes) - case.fixed_p_mw.astype(np.float32),
        "set_point_pu": set_points,
        "q_min_mvar": gathered(np.where(other.regulating, other.q_min_mvar, 0), plant_sizes),
        "q_max_mvar": gathered(np.where(other.regulating, other.q_max_mvar, 0), plant_sizes),
        "fixed_gen_q_mvar": gathered(other.fixed_gen_q_mvar, plant_sizes),
        "shunt_pu": gathered(_own_shunts(other) * other.base_mva / case.base_mva, case.shunt_pu)
        + (case.shunt_pu - _own_shunts(case)).astype(np.complex64),
    }


def _own_shunts(grid: Grid) -> Array:
    """Return the shunts without the lines that are open at one end, which the topology accounts for."""
    lines = grid.branches
    shunts = grid.shunt_pu.astype(complex)
    if lines.dangling_pu is not None:
        np.subtract.at(shunts, np.maximum(lines.from_node, lines.to_node), lines.dangling_pu)
    return shunts


def _ratios(matching: Matching) -> Array:
    ratios = np.full(len(matching.case.ends), _NOTHING, np.complex64)
    given = matching.other.grid.branches
    for theirs, mine in matching.branches.items():
        if given.in_service[theirs]:
            ratios[mine] = 1 / given.ratio[theirs] if matching.is_turned(theirs) else given.ratio[theirs]
    return ratios


def _units(case: Grid, other: Grid, layout: SavedTopology) -> dict[str, Array]:
    """Match the units of each busbar by their ids. One that the save case leaves out there is off."""
    unit_mw = np.full(len(case.units.node), np.nan, np.float32)
    unit_on = unit_mw.copy()
    if case.particulars and other.particulars:
        theirs = other.particulars.generators
        owners = theirs.node.map(layout.owners)
        # A file with no ids has its units numbered at each bus, so a plant on two sections has a first unit on both.
        is_parted = owners.isin(owners[theirs.assign(node=owners).duplicated(["node", "id"])].dropna())
        in_order = (theirs.groupby(owners, dropna=False).cumcount() + 1).astype(str)
        rows = {key: row for row, key in enumerate(zip(owners, theirs.id.mask(is_parted, in_order), strict=True))}
        mine = case.particulars.generators
        found = np.array([rows.get(key, -1) for key in zip(mine.node.tolist(), mine.id.tolist(), strict=True)], int)
        homes = mine.node.map(layout.homes)
        has_none = homes.notna() & ~homes.isin(theirs.node) & ~mine.node.isin(owners)
        # Which of a merged busbar's units are whose, nothing tells.
        is_merged = mine.node.groupby(homes).transform("nunique") > 1
        is_known = ((mine.node.isin(mine.node[found >= 0]) & ~is_merged) | has_none).to_numpy()
        unit_on[is_known] = np.r_[other.units.is_on, False][found[is_known]]
        unit_mw[is_known] = np.r_[other.units.p_mw, 0][found[is_known]]
    return {"unit_mw": unit_mw, "unit_on": unit_on}


def _unmatched(matching: Matching) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return what only the save case has, and what only the case has."""

    def left_over(grid: Grid, buses: set[int], branches: set[int]) -> tuple[str, ...]:
        names = grid.branches.names if len(branches) < len(grid.branches.ratio) else []
        return (
            *(f"bus {bus}" for bus in grid.node_of if bus not in buses),
            *(f"branch {name}" for index, name in enumerate(names) if index not in branches),
        )

    matched = set(matching.branches.values())
    # A bus whose branches are all there has only merged into another, or is isolated.
    accounted_for = {bus for bus, at in matching.case.branches_at.items() if at and matched.issuperset(at)}
    return (
        left_over(matching.other.grid, {*matching.buses, *matching.sections}, set(matching.branches)),
        left_over(matching.case.grid, {*matching.buses.values(), *accounted_for}, matched),
    )
