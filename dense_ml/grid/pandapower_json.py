"""pandapower networks, through pandapower's own conversion to bus and branch matrices."""

import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.text import read_text
from dense_ml.grid import matpower as mp
from dense_ml.grid.assembly import assemble
from dense_ml.grid.network import Grid

log = logging.getLogger(__name__)

_BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
_INJECTIONS = ("load", "sgen", "gen", "ext_grid", "storage", "motor", "ward")
# A list of what is modelled, so that an element which pandapower adds later is refused and not ignored.
_MODELLED = {"bus", "trafo3w", "shunt", *_BRANCH_ENDS, *_INJECTIONS}


def read_pandapower(path: Path) -> Grid:
    """Buses are numbered by the index of `net.bus`."""
    import pandapower

    text = read_text(path, max_bytes=mp.MAX_CASE_BYTES)
    try:
        net = pandapower.from_json_string(text, convert=True)
        if not isinstance(net, pandapower.pandapowerNet) or net.bus.empty:
            raise ValueError("it holds no buses")
    except Exception as error:  # pandapower raises many kinds for a damaged file
        raise InputError(f"{path} is not a pandapower network ({error}). Write it with pandapower.to_json.") from error
    return from_net(net, str(path))


def from_net(net: Any, source: str) -> Grid:
    from pandapower.pypower.idx_brch import BR_B_ASYM, BR_G, BR_G_ASYM

    _refuse_unmodelled(net, source)
    ppc = _convert(net, source)
    bus, gen, branch = (ppc[name].real.copy() for name in ("bus", "gen", "branch"))
    row_of = net._pd2ppc_lookups["bus"]
    live = bus[:, mp.BUS_TYPE] != mp.ISOLATED
    _refuse_unsupplied(net, net.bus.index[live[row_of[net.bus.index]]], source)

    # Rows that no bus names, such as the star point of a three-winding transformer, are numbered after the last bus.
    numbers = np.full(len(bus), -1)
    descending = np.sort(net.bus.index)[::-1]
    numbers[row_of[descending]] = descending
    numbers[numbers < 0] = descending[0] + 1 + np.arange((numbers < 0).sum())
    bus[:, mp.BUS_I] = numbers
    gen[:, mp.GEN_BUS] = numbers[gen[:, mp.GEN_BUS].astype(int)]
    branch[:, :2] = numbers[branch[:, :2].astype(int)]
    # A branch whose ends a closed switch joins carries no series current, and pandapower allows it.
    for row in np.flatnonzero((branch[:, 0] == branch[:, 1]) & (branch[:, mp.BR_STATUS] > 0)):
        raise InputError(f"{source}: closed switches short a branch at bus {branch[row, 0]:.0f}. Open one of them.")
    grid = assemble(mp.Case(float(ppc["baseMVA"]), bus[:, :10], gen[:, :8], branch[:, :11]), source)

    ends = branch[:, :2].astype(int)
    for table, (start, stop) in net._pd2ppc_lookups["branch"].items():
        if table in _BRANCH_ENDS:
            ends[start:stop] = net[table][list(_BRANCH_ENDS[table])].to_numpy()
        elif table == "trafo3w":
            high, middle, low = np.split(np.arange(start, stop), 3)
            ends[high, 0], ends[middle, 1], ends[low, 1] = net.trafo3w[["hv_bus", "mv_bus", "lv_bus"]].to_numpy().T
    from_shunt = grid.branches.from_shunt_pu + branch[:, BR_G] / 2
    to_shunt = from_shunt + (branch[:, BR_G_ASYM] + 1j * branch[:, BR_B_ASYM]) / 2
    buses = net.bus.index.to_numpy()[live[row_of[net.bus.index]] & net.bus.in_service.to_numpy()]
    node_of_row = np.cumsum(live) - 1

    # pandapower counts static generators as negative load; a history lists them as generation.
    sgen = net.sgen[net.sgen.in_service & net.sgen.bus.isin(buses)]
    sgen_p, sgen_q = (
        np.bincount(node_of_row[row_of[sgen.bus.to_numpy(int)]], sgen[column] * sgen.scaling, grid.node_count)
        for column in ("p_mw", "q_mvar")
    )
    return replace(
        grid,
        buses=buses.astype(int),
        bus_nodes=node_of_row[row_of[buses]],
        load_p_mw=np.round(grid.load_p_mw + sgen_p, 9),
        load_q_mvar=np.round(grid.load_q_mvar + sgen_q, 9),
        gen_p_mw=grid.gen_p_mw + sgen_p,
        fixed_gen_q_mvar=grid.fixed_gen_q_mvar + sgen_q,
        branches=replace(
            grid.branches, from_bus=ends[:, 0], to_bus=ends[:, 1], from_shunt_pu=from_shunt, to_shunt_pu=to_shunt
        ),
    )


def _convert(net: Any, source: str) -> dict[str, Any]:
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            to_ppc(net, init="flat", mode="pf", trafo_model=net.user_pf_options.get("trafo_model", "t"))
            # That sets the options, but its own result lacks the branches' conductances and what is out of service.
            return dict(_pd2ppc(net)[0])
    except Exception as error:
        raise InputError(
            f"{source}: pandapower cannot build this network ({error}). Run pandapower.diagnostic on it."
        ) from error


def _refuse_unmodelled(net: Any, source: str) -> None:
    found: dict[str, Any] = {}
    for name, table in net.items():
        if not name.startswith(("_", "res_")) and "in_service" in getattr(table, "columns", ()):
            active = table[table.in_service.astype(bool)]
            if name not in _MODELLED:
                found[name] = active.index
            elif name == "load":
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
