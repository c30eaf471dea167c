"""Drawing the equipment of a grid that is only roughly its case file."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dense_ml.arrays import Array
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, expected_equipment
from dense_ml.grid.sections import origins, placed
from dense_ml.records.history import MODELLED_VARIATION
from dense_ml.scenarios.sampling import rebalanced
from dense_ml.settings import PowerFlowSettings, UncertaintySettings

# Of a set-point's variance, this share is common to the whole grid, as when operators raise the voltage everywhere.
_COMMON_SHARE = 0.1
# Generators this close (on 100 MVA) are one plant with one set-point, or they would fight each other.
_SAME_PLANT_PU = 0.003
# Parallel transformers step together. Only this share of a ratio's variance is each one's own.
_OWN_TAP_SHARE = 0.1
# A leg of a three-winding transformer can have next to no impedance (on 100 MVA).
_TIE_PU = 5e-4
# A shunt that would move its own voltage by more is no bank, but part of an equivalent.
_LARGEST_BANK_STEP_PU = 0.05
# Draws are cut off here, so that no impedance changes its sign.
_MOST_DEVIATIONS = 3.0


def draw_equipment(
    grid: Grid,
    injections: Injections,
    power_flow: PowerFlowSettings,
    settings: UncertaintySettings,
    random: np.random.Generator,
) -> Equipment:
    """Equipment for each scenario: what is expected at its load, and with uncertainty on, a draw around that."""
    expected, lines = expected_equipment(grid, injections, power_flow), grid.branches
    if not settings.enabled:
        return expected

    def normal(columns: int) -> Array:
        return random.standard_normal((len(injections), columns)).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)

    def grouped(groups: Array) -> Array:
        labels = np.unique(groups, return_inverse=True)[1]
        return normal(labels.max(initial=-1) + 1)[:, labels]

    can_hold = grid.units.node[~np.isnan(grid.units.set_point_pu) & (power_flow.commitment is True)]
    units, plants = np.union1d(np.flatnonzero(grid.regulating), can_hold), _plants(grid)
    moves = np.zeros((len(injections), grid.node_count), dtype=complex)
    moves[:, units] = np.sqrt(_COMMON_SHARE) * normal(1) + np.sqrt(1 - _COMMON_SHARE) * grouped(plants[units])
    # The grid outside turns the other infeeds against the slack.
    others = np.flatnonzero(grid.is_infeed & (plants != plants[grid.slack]))
    moves[:, others] += 1j * grouped(plants[others])

    tapped, steps = np.flatnonzero(has_taps(grid)), np.zeros((len(injections), len(lines.ratio)))
    low, high = np.sort([lines.from_node[tapped], lines.to_node[tapped]], axis=0)
    shared = grouped(low * grid.node_count + high) * np.where(low == lines.from_node[tapped], 1, -1)
    steps[:, tapped] = np.sqrt(1 - _OWN_TAP_SHARE) * shared + np.sqrt(_OWN_TAP_SHARE) * normal(len(tapped))
    steps[:, star_ties(grid)] = 0

    banks = grid.capacitor_pu * (grid.capacitor_pu < _LARGEST_BANK_STEP_PU * np.abs(grid.admittance.diagonal()))
    out = (grid.shunt_pu - expected.shunt_pu).imag
    wrong = (random.random(moves.shape) < settings.capacitors_share) & (banks > 0)

    r, x, b = (np.exp(settings.impedances_pct / 100 * times * normal(len(lines.ratio))) for times in (2, 1, 1))
    return replace(
        expected,
        set_point_pu=grid.voltage_pu * np.exp(settings.set_points_pct / 100 * moves),
        shunt_pu=grid.shunt_pu - 1j * np.where(wrong, banks - out, out),
        impedance_pu=lines.impedance_pu.real * r + 1j * lines.impedance_pu.imag * x,
        ratio=lines.ratio * (1 + settings.taps_pct / 100 * steps),
        charging=b,
    )


def carried_over(
    equipment: Equipment, switched: Grid, settings: UncertaintySettings, random: np.random.Generator
) -> Equipment:
    """Equipment that was drawn for a case, in another topology. A transformer that closes draws its own tap."""
    case, ratio = equipment.grid, equipment.ratio
    if settings.enabled:
        ratio, closed = ratio.copy(), has_taps(switched) & ~case.branches.in_service
        steps = random.standard_normal((len(ratio), closed.sum())).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        ratio[:, closed] *= 1 + settings.taps_pct / 100 * steps
    shunt_pu = placed(equipment.shunt_pu, switched, "load") + (
        switched.shunt_pu - placed(case.shunt_pu, switched, "load")
    )
    set_point_pu = equipment.set_point_pu
    if switched.moves:
        set_point_pu = switched.voltage_pu * (set_point_pu / case.voltage_pu)[:, origins(switched)]
    return replace(equipment, grid=switched, set_point_pu=set_point_pu, ratio=ratio, shunt_pu=shunt_pu)


@lru_cache(2)
def has_taps(grid: Grid) -> Array:
    """Which branches are transformers: those with a ratio, or between two voltage levels and no plain line."""
    lines = grid.branches
    is_transformer = (_levels_differ(grid) & ~lines_across_levels(grid)) | ~np.isclose(np.abs(lines.ratio), 1)
    return lines.in_service & ~lines.is_equivalent & is_transformer


def lines_across_levels(grid: Grid) -> Array:
    """A reduced case has these, where one bus stands for a substation's several voltages."""
    return _levels_differ(grid) & (False if grid.branches.is_line is None else grid.branches.is_line)


def _levels_differ(grid: Grid) -> Array:
    return ~np.isclose(grid.base_kv[grid.branches.from_node], grid.base_kv[grid.branches.to_node], rtol=0.15)


@lru_cache(2)
def star_ties(grid: Grid) -> Array:
    """Such legs keep their ratio. The other two make up any ratios, and a change here would throw Newton's method."""
    lines, tapped = grid.branches, has_taps(grid)
    legs, others = (
        np.bincount(np.r_[lines.from_node[kind], lines.to_node[kind]], minlength=grid.node_count)
        for kind in (tapped, lines.in_service & ~tapped)
    )
    is_star = (legs == 3) & (others == 0) & (grid.load_p_mw == 0) & ~grid.regulating
    is_tie = np.abs(lines.impedance_pu) * 100 / grid.base_mva < _TIE_PU
    return tapped & is_tie & (is_star[lines.from_node] | is_star[lines.to_node])


@lru_cache(2)
def _plants(grid: Grid) -> Array:
    """A label for each node, shared by those that almost no impedance joins."""
    lines = grid.branches
    close = lines.in_service & (np.abs(lines.impedance_pu) * 100 / grid.base_mva < _SAME_PLANT_PU)
    links = sparse.coo_array((close[close], (lines.from_node[close], lines.to_node[close])), (grid.node_count,) * 2)
    return connected_components(links, directed=False)[1]


def vary_assumed(scenarios: Injections, assumed: Array, size_pct: float, random: np.random.Generator) -> Injections:
    """Vary what a history lacks: the Mvar and the generation that are `History.assumed`, and any range of load."""
    scenarios = _with_load_range(scenarios, random)
    draws = random.standard_normal((2, *scenarios.gen_p_mw.shape)).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    reactive, output = 1 + size_pct / 100 * draws * assumed[:, None]
    movable = np.maximum(scenarios.gen_p_mw, 0) * assumed[1]
    moved = movable * output
    moved *= movable.sum(axis=1, keepdims=True) / np.maximum(moved.sum(axis=1, keepdims=True), 1e-9)
    return Injections(scenarios.load_p_mw, scenarios.load_q_mvar * reactive, scenarios.gen_p_mw + moved - movable)


def _with_load_range(scenarios: Injections, random: np.random.Generator) -> Injections:
    """Return the scenarios with loads that vary by at least `MODELLED_VARIATION`, if their total varies by less.

    A few hours of steady load are not all that the load can do. A model that took them so would reject a sound current
    as soon as the load moved. Half of the variance that is added is common to all loads, and half is each one's own.
    """
    total_mw = scenarios.load_p_mw.sum(axis=1)
    size_mw = np.abs(scenarios.load_p_mw).sum(axis=1).mean()
    lacking_variance = MODELLED_VARIATION**2 - total_mw.var() / size_mw**2
    if not lacking_variance > 0:
        return scenarios
    together = random.standard_normal((len(scenarios), 1))
    alone = random.standard_normal(scenarios.load_p_mw.shape)
    factors = 1 + np.sqrt(lacking_variance) * ((together + alone) / np.sqrt(2)).clip(
        -_MOST_DEVIATIONS, _MOST_DEVIATIONS
    )
    varied = Injections(scenarios.load_p_mw * factors, scenarios.load_q_mvar * factors, scenarios.gen_p_mw)
    return rebalanced(varied, varied.load_p_mw.sum(axis=1) - total_mw)
