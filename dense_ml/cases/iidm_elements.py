"""IIDM's many kinds of element, as one table of branches and one of injections."""

from typing import Any

import numpy as np
import pandas as pd

_AT = "bus_breaker_bus_id"
_NO_LIMIT_MVAR = 1e9


def branch_table(network: Any, buses: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Pi sections `z`, `y1`, `y2` behind a ratio `rho` at end 1, and the points that they need beside the buses.

    Those are star points, boundary nodes and open ends. `named1` and `named2` are the ends whether open or not.
    """
    parts: list[pd.DataFrame] = []
    hidden: list[pd.DataFrame] = []

    def add(
        table: pd.DataFrame, ends: list[tuple[Any, Any]], z: Any, y1: Any, y2: Any = 0, rho: Any = 1, leg: int = 0
    ) -> None:
        part = pd.DataFrame({"id": table.index, "name": table.name, "z": z, "y1": y1, "y2": y2, "rho": rho, "leg": leg})
        for side, (point, connected) in enumerate(ends, 1):
            point, own = pd.Series(point, table.index), f"open end {len(parts)} {side} " + table.index.to_series()
            part[f"named{side}"], part[f"bus{side}"] = point.where(point != "", own), point.where(connected, own)
            kv = pd.concat([buses, *hidden]).kv.groupby(level=0).first().reindex(point).fillna(1).to_numpy()
            hidden.append(pd.DataFrame({"kv": kv}, own)[~np.asarray(connected)])
        parts.append(part)

    def end(table: pd.DataFrame, side: int) -> tuple[Any, Any]:
        return table[f"bus_breaker_bus{side}_id"], table[f"connected{side}"]

    def winding(table: pd.DataFrame, leg: object) -> dict[str, Any]:
        r, x, g, b = (table[f"{part}{leg}_at_current_tap"] for part in "rxgb")
        return {
            "z": r + 1j * x,
            "y1": g + 1j * b,
            "rho": table[f"rho{leg}"] * np.exp(1j * np.deg2rad(table[f"alpha{leg}"])),
        }

    lines, two, three, edges = (
        getattr(network, f"get_{kind}")(all_attributes=True)
        for kind in ("lines", "2_windings_transformers", "3_windings_transformers", "boundary_lines")
    )
    add(
        lines,
        [end(lines, 1), end(lines, 2)],
        lines.r + 1j * lines.x,
        lines.g1 + 1j * lines.b1,
        lines.g2 + 1j * lines.b2,
    )
    add(two, [end(two, 1), end(two, 2)], **winding(two, ""))
    stars = "star " + three.index.astype(str)
    hidden.append(pd.DataFrame({"kv": three.rated_u0.to_numpy()}, stars))
    for leg in (1, 2, 3):
        add(three, [end(three, leg), (stars, np.ones(len(three), bool))], **winding(three, leg), leg=leg)
    hidden.append(pd.DataFrame({"kv": buses.kv.reindex(edges[_AT]).to_numpy()}, outside := _boundary_nodes(edges)))
    ends = [(edges[_AT], edges.connected), (outside, np.ones(len(edges), bool))]
    add(edges, ends, edges.r + 1j * edges.x, edges.g + 1j * edges.b)
    points = pd.concat([part for part in hidden if len(part)] or hidden[:1]).astype(float).fillna(1).rename(index=str)
    # Star points come first, so that their numbers do not change with what is open.
    points = (
        points[~points.index.duplicated()]
        .sort_index()
        .sort_index(key=lambda keys: ~keys.astype(str).str.startswith("star "), kind="stable")
    )
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True), points


def injection_table(network: Any, points: pd.DataFrame, *, keep_paired: bool) -> pd.DataFrame:
    """What is connected, and the generators that are not `on`, as MW and Mvar into its `bus`; a shunt's at 1 pu.

    `vm` is the set-point of one that has any. The `kind` is load, shunt, generator, or fixed for one whose MW do not
    follow the load. Where a tie line's halves meet, an injection is real in UCTE (`keep_paired`), and elsewhere only
    stands for the other half.
    """
    parts = []

    def add(kind: str, table: pd.DataFrame, p: Any, q: Any, **more: Any) -> None:
        about = {"kind": kind, "bus": table[_AT], "on": table.connected, "fuel": table.get("energy_source", "")}
        about |= {"id": table.index, "mbase": table.get("rated_s", np.nan)}
        part = pd.DataFrame(about | {"p": p, "q": q} | more, table.index)
        part = part[part.on | ((kind == "generator") & part.bus.isin(points.index))]
        parts.append(part.astype(dict.fromkeys(["p", "q", *more], float)).fillna({"p": 0, "q": 0}))

    def read(kind: str) -> pd.DataFrame:
        return getattr(network, f"get_{kind}")(all_attributes=True)

    def control(table: pd.DataFrame, on: Any, low: Any, high: Any) -> dict[str, Any]:
        limits = {
            "q_min": low.where(low > -_NO_LIMIT_MVAR, -np.inf),
            "q_max": high.where(high < _NO_LIMIT_MVAR, np.inf),
        }
        return limits | {"vm": _local_set_points(table, points).where(on)}

    def sizes(table: pd.DataFrame) -> dict[str, Any]:
        return {"p_min": table.min_p, "p_max": table.max_p}

    def squares(table: pd.DataFrame) -> Any:
        return points.kv.reindex(table[_AT]).to_numpy() ** 2

    loads, shunts, plants, batteries, compensators = map(
        read, ("loads", "shunt_compensators", "generators", "batteries", "static_var_compensators")
    )
    add("load", loads, -loads.p0, -loads.q0)
    add("shunt", shunts, -shunts.g * squares(shunts), shunts.b * squares(shunts))
    # A file seldom says that a unit which is off would regulate. Its set-point does.
    regulates = plants.voltage_regulator_on | (~plants.connected & (plants.target_v > 0))
    held = control(plants, regulates, plants.min_q_at_target_p, plants.max_q_at_target_p)
    # A solver that shares the slack stores other outputs than were asked for.
    # An exporter that has solved nothing stores zeros.
    solved = (-plants.p).where((plants.p != 0) | (plants.q.fillna(0) != 0))
    add("generator", plants, solved.fillna(plants.target_p), plants.target_q, **held, **sizes(plants))
    add("generator", batteries, batteries.target_p, batteries.target_q, **sizes(batteries))
    on, reach = compensators.regulating, compensators[["b_min", "b_max"]].mul(squares(compensators), axis=0)
    held = control(compensators, on & (compensators.regulation_mode == "VOLTAGE"), reach.b_min, reach.b_max)
    add("fixed", compensators, 0, -compensators.target_q.where(on, compensators.q), **held)

    voltage_source, line_commutated = read("vsc_converter_stations"), read("lcc_converter_stations")
    dc_mw = _dc_powers(read("hvdc_lines"), pd.concat([voltage_source.loss_factor, line_commutated.loss_factor]))
    held = control(voltage_source, voltage_source.voltage_regulator_on, voltage_source.min_q, voltage_source.max_q)
    add("fixed", voltage_source, dc_mw.reindex(voltage_source.index), voltage_source.target_q, **held)
    power = dc_mw.reindex(line_commutated.index)
    add("fixed", line_commutated, power, -power.abs() * np.tan(np.arccos(line_commutated.power_factor.astype(float))))

    edges = read("boundary_lines")
    edges = edges.assign(**{_AT: _boundary_nodes(edges)})[~edges.paired | keep_paired]
    share = 1 / (1 + edges.paired)  # each half is given the whole
    add("load", edges, -edges.p0 * share, -edges.q0 * share)
    beyond = network.get_boundary_lines_generation().join(edges[[_AT, "connected"]], how="inner")
    vm = (beyond.target_v / np.sqrt(squares(beyond))).where(beyond.voltage_regulator_on)
    add("generator", beyond, beyond.target_p * share, beyond.target_q * share, vm=vm, q_min=-np.inf, q_max=np.inf)
    columns = ["kind", "bus", "on", "fuel", "p", "q", "vm", "q_min", "q_max", "p_min", "p_max", "id", "mbase"]
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True).reindex(columns=columns)


def slack_bus(network: Any) -> str | None:
    """The bus that the file names as its slack or its angles' reference."""
    buses = network.get_bus_breaker_view_buses()
    for node in network.get_extensions("slackTerminal").bus_id:
        for bus in buses.index[(buses.bus_id == node) & (buses.synchronous_component == 0)]:
            return str(bus)
    priorities = network.get_extensions("referencePriorities").priority
    first = network.get_generators(attributes=[_AT])[_AT].reindex(priorities[priorities > 0].sort_values().index)
    return next(iter(first.dropna()), None)


def _boundary_nodes(edges: pd.DataFrame) -> pd.Index:
    """The two halves of a tie line meet at one."""
    return pd.Index("boundary " + edges.tie_line_id.where(edges.paired, edges.index.to_series()).astype(str))


def _local_set_points(table: pd.DataFrame, points: pd.DataFrame) -> pd.Series:
    """One that regulates another bus holds its own at the stored voltage, which is what did that."""
    own, far = (points.reindex(table[column]).set_axis(table.index) for column in (_AT, f"regulated_{_AT}"))
    asked = table.target_v / far.kv.fillna(own.kv)
    return own.vm.where((own.node != far.node) & far.node.notna() & own.vm.notna(), asked)


def _dc_powers(links: pd.DataFrame, loss_pct: pd.Series) -> pd.Series:
    """MW into the AC grid, by converter station."""
    powers: dict[str, float] = {}
    for link in links[links.connected1 & links.connected2].itertuples():
        stations = link.converter_station1_id, link.converter_station2_id
        sending, receiving = stations if link.converters_mode.startswith("SIDE_1_RECTIFIER") else stations[::-1]
        sent = link.target_p * (1 - loss_pct[sending] / 100)
        arrived = sent - link.r * (sent / link.nominal_v) ** 2
        powers |= {sending: -link.target_p, receiving: arrived * (1 - loss_pct[receiving] / 100)}
    return pd.Series(powers, dtype=float)
