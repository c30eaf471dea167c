"""pandapower networks, through pandapower's own conversion to bus and branch matrices."""

import copy
import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dense_ml.arrays import Array
from dense_ml.cases import matpower as mp
from dense_ml.cases.assembly import assemble, open_bypassed_branches, open_dangling_branches, report_isolated
from dense_ml.cases.pandapower_extras import with_extras
from dense_ml.cases.pandapower_screen import screened
from dense_ml.errors import InputError, listing
from dense_ml.files.text import read_text
from dense_ml.grid.network import Grid

log = logging.getLogger(__name__)

_BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
_INJECTIONS = ("load", "sgen", "gen", "ext_grid", "storage", "motor", "ward", "xward")
# A list of what is modelled, so that an element which pandapower adds later is refused and not ignored.
_MODELLED = {"bus", "trafo3w", "shunt", "dcline", *_BRANCH_ENDS, *_INJECTIONS}
# Stored options that ask for another kind of power flow, each with the value that does not.
_ORDINARY_OPTIONS = {"distributed_slack": False, "tdpf": False, "ac": True, "mode": "pf"}
# These say only how pandapower's own solver goes about it. Every other stored option is honoured.
_SOLVER_OPTIONS = {
    **dict.fromkeys(("init_vm_pu", "init_va_degree", "recycle")),
    **dict.fromkeys(("init_results", "lightsim2grid", "numba"), False),
    **{"algorithm": "nr", "init": "flat", "max_iteration": 10, "tolerance_mva": 1e-8, "check_connectivity": True},
}
_DEFAULT_OPTIONS = {
    **dict.fromkeys(("calculate_voltage_angles", "enforce_q_lims", "voltage_depend_loads"), True),
    **{"enforce_p_lims": False, "trafo_model": "t", "trafo_loading": "current"},
}


def read_pandapower(path: Path) -> Grid:
    """Buses are numbered by the index of `net.bus`."""
    text = screened(read_text(path, max_bytes=mp.MAX_CASE_BYTES), path)
    import pandapower

    try:
        net = pandapower.from_json_string(text, convert=False)
        if not isinstance(net, pandapower.pandapowerNet) or net.bus.empty:
            raise ValueError("it holds no buses")
        # Their objects were left unread, and bringing an old file up to date would look into them.
        unread = {name: net[name] for name in ("controller", "protection") if len(net.get(name, ()))}
        net.update({name: table[:0] for name, table in unread.items()})
        pandapower.convert_format(net)
        net.update(unread)
    except Exception as error:  # pandapower raises many kinds for a damaged file
        raise InputError(f"{path} is not a pandapower network ({error}). Write it with pandapower.to_json.") from error
    return from_net(net, str(path))


def from_net(net: Any, source: str) -> Grid:
    from pandapower.pypower.idx_brch import BR_B_ASYM, BR_G, BR_G_ASYM

    _refuse_unmodelled(net, source)
    if len(lacking := net.bus.index[~(net.bus.vn_kv > 0) & net.bus.in_service]):
        raise InputError(
            f"{source}: bus {listing(lacking)} has no base voltage, so its ohms cannot be turned into per unit. Give "
            "each bus its vn_kv."
        )
    # pandapower counts static generators as negative load; a history lists them as generation.
    demand = _convert(net, source, static_generators=False)[1]["bus"].real[:, [mp.PD, mp.QD]]
    original = net
    net, ppc = _convert(original, source)
    bus, gen, branch = (ppc[name].real.copy() for name in ("bus", "gen", "branch"))
    static_p, static_q = (demand - bus[:, [mp.PD, mp.QD]]).T
    bus[:, [mp.PD, mp.QD]] = demand
    row_of = net._pd2ppc_lookups["bus"]
    supplied = bus[row_of[net.bus.index], mp.BUS_TYPE] != mp.ISOLATED
    _refuse_unsupplied(net, net.bus.index[supplied], source)
    report_isolated(net.bus.index[~supplied & net.bus.in_service], source)
    buses = net.bus.index.to_numpy()[supplied & net.bus.in_service.to_numpy()]
    if not net._options["enforce_q_lims"]:
        log.info("%s: generators have no reactive limits, as its stored option enforce_q_lims says.", source)
        gen[:, mp.QMIN], gen[:, mp.QMAX] = -np.inf, np.inf

    banks = net.shunt.bus[net.shunt.in_service & (net.shunt.q_mvar < 0)].to_numpy(int)
    capacitors_mvar = np.maximum(bus[:, mp.BS], 0) * np.isin(np.arange(len(bus)), row_of[banks])
    from_shunt = (branch[:, BR_G] + 1j * branch[:, mp.BR_B]) / 2
    to_shunt = from_shunt + (branch[:, BR_G_ASYM] + 1j * branch[:, BR_B_ASYM]) / 2
    base_mva = float(ppc["baseMVA"])
    dangling_pu = open_dangling_branches(bus, branch, from_shunt, to_shunt, row_of[buses], base_mva)
    bypassed = open_bypassed_branches(bus, branch, from_shunt, to_shunt, base_mva)

    # Rows that no bus names, such as the star point of a three-winding transformer, are numbered after the last bus.
    numbers = np.full(len(bus), -1)
    descending = np.sort(net.bus.index)[::-1]
    numbers[row_of[descending]] = descending
    numbers[numbers < 0] = descending[0] + 1 + np.arange((numbers < 0).sum())
    bus[:, mp.BUS_I] = numbers
    gen[:, mp.GEN_BUS] = numbers[gen[:, mp.GEN_BUS].astype(int)]
    branch[:, :2] = numbers[branch[:, :2].astype(int)]
    if len(bypassed):
        at = listing(branch[bypassed, 0].astype(int))
        log.info("%s: closed switches bypass a branch at bus %s. It counts as open, and keeps its shunts.", source, at)
    grid = assemble(mp.Case(base_mva, bus[:, :10], gen[:, :8], branch[:, :11]), source)

    ends, is_equivalent = branch[:, :2].astype(int), np.zeros(len(branch), dtype=bool)
    for table, (start, stop) in net._pd2ppc_lookups["branch"].items():
        is_equivalent[start:stop] = table == "xward"
        if table in _BRANCH_ENDS:
            ends[start:stop] = net[table][list(_BRANCH_ENDS[table])].to_numpy()
        elif table == "trafo3w":
            high, middle, low = np.split(np.arange(start, stop), 3)
            ends[high, 0], ends[middle, 1], ends[low, 1] = net.trafo3w[["hv_bus", "mv_bus", "lv_bus"]].to_numpy().T

    # pandapower stands a generator in for each end of a DC line. It holds its voltage, and its power is fixed.
    terminals = net.gen[~net.gen.index.isin(original.gen.index) & net.gen.in_service]
    dc_mw = np.bincount(row_of[terminals.bus.to_numpy(int)], terminals.p_mw, len(bus))
    live = bus[:, mp.BUS_TYPE] != mp.ISOLATED
    grid = replace(
        grid,
        buses=buses.astype(int),
        bus_nodes=(np.cumsum(live) - 1)[row_of[buses]],
        gen_p_mw=np.round(grid.gen_p_mw + (static_p - dc_mw)[live], 9),
        fixed_gen_q_mvar=np.round(grid.fixed_gen_q_mvar + static_q[live], 9),
        fixed_p_mw=dc_mw[live],
        capacitor_pu=capacitors_mvar[live] / base_mva,
        branches=replace(
            grid.branches,
            from_bus=ends[:, 0],
            to_bus=ends[:, 1],
            from_shunt_pu=from_shunt,
            to_shunt_pu=to_shunt,
            is_equivalent=is_equivalent,
            dangling_pu=dangling_pu,
        ),
    )
    return with_extras(grid, net, original)


def _convert(net: Any, source: str, *, static_generators: bool = True) -> tuple[Any, dict[str, Any]]:
    """A copy of the network as `runpp` prepares it, and its matrices.

    pandapower's public `to_ppc` ignores stored options, and drops conductances and what is out of service.
    """
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

    net = copy.deepcopy(net)
    net.sgen["in_service"] &= static_generators
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _init_runpp_options(net, passed_parameters=_SOLVER_OPTIONS, **_SOLVER_OPTIONS, **_DEFAULT_OPTIONS)
            _add_auxiliary_elements(net)
            return net, dict(_pd2ppc(net)[0])
    except Exception as error:
        raise InputError(
            f"{source}: pandapower cannot build this network ({error}). Run pandapower.diagnostic on it."
        ) from error


def _refuse_unmodelled(net: Any, source: str) -> None:
    stored = net.get("user_pf_options") or {}
    for name, ordinary in _ORDINARY_OPTIONS.items():
        if stored.get(name, ordinary) not in (ordinary, None):
            raise InputError(
                f"{source}: its stored option {name}={stored[name]} cannot be modelled. "
                f"Call pandapower.set_user_pf_options(net, {name}={ordinary!r}), and save it again."
            )
    found: dict[str, Any] = {}
    for name, table in net.items():
        if not name.startswith(("_", "res_")) and "in_service" in getattr(table, "columns", ()):
            active = table[table.in_service.astype(bool)]
            if name not in _MODELLED:
                found[name] = active.index
            elif name == "load" and stored.get("voltage_depend_loads", True):
                found["voltage-dependent load"] = active.index[active.filter(like="const_").fillna(0).any(axis=1)]
            elif name == "impedance":
                uneven = (active.rft_pu != active.rtf_pu) | (active.xft_pu != active.xtf_pu)
                found["asymmetric impedance"] = active.index[uneven]
    named = [f"{name} {listing(index)}" for name, index in found.items() if len(index)]
    if named:
        raise InputError(
            f"{source}: these elements cannot be modelled: {'; '.join(named)}. "
            "Replace them with loads, generators, shunts or lines, or set in_service=False."
        )


def _refuse_unsupplied(net: Any, supplied: Array, source: str) -> None:
    for name in _INJECTIONS:
        table = net[name][net[name].in_service]
        buses = table.bus.to_numpy(int)
        cut_off = ~np.isin(buses, supplied) & net.bus.in_service.loc[buses].to_numpy()
        if cut_off.any():
            raise InputError(
                f"{source}: {name} {listing(table.index[cut_off])} has no path to the slack. "
                "Connect it, or set in_service=False."
            )
