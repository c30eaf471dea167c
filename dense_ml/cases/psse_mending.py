"""What is changed in a PSS/E case's records, RAW or RAWX, where pypowsybl would misread them.

It has one slack. It passes over switching devices, loads' own generation, voltage limits, branches to a bus that it
cannot find, and a record that repeats another's id. It moves a switched shunt to a whole step, gives a
constant-admittance load's Mvar the wrong sign, refuses a transformer with no reactance, and has no default for a
transformer's base or its ratios.
"""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from dense_ml.cases.psse_dc import dc_injections
from dense_ml.errors import listing

log = logging.getLogger(__name__)

Record = dict[str, Any]  # by RAWX's names
Records = dict[str, list[Record]]  # by section

_TIE_PU = 0.0001
IDS = {"load": "loadid", "fixshunt": "shntid", "generator": "machid", "acline": "ckt", "transformer": "ckt"}
_LOAD_PARTS = ("pl", "ql", "ip", "iq", "yp", "yq", "dgenp", "dgenq", "dgenm")


@dataclass(frozen=True)
class Facts:
    """What the records say that pypowsybl's network will not. Buses go by their numbers."""

    slacks: list[int]
    vm_limits_pu: dict[int, tuple[float, float]]  # the normal ones, low and high; 0 for none
    dc_mva: list[tuple[int, complex]]
    counts: dict[str, int]
    areas_and_zones: dict[int, tuple[float, float]]
    ratings_mva: dict[tuple[int, int, str], list[float]]  # by buses and circuit id. A star point is bus 0
    unconverted: dict[str, list[int]]  # with the buses at which each kind stands, where that is known


def mend(case: Records, base_mva: float) -> Facts:
    """In place. A section that the case lacks is empty."""
    vm_pu = {int(bus["ibus"]): float(bus.get("vm") or 1) for bus in case["bus"]}
    for load in case["load"]:
        load |= constant_power(load, vm_pu.get(int(load["ibus"]), 1))
    case["acline"] += map(_as_line, case["sysswd"])
    case["fixshunt"] += [_as_fixed(shunt, number) for number, shunt in enumerate(case["swshunt"])]
    for line in case["acline"]:
        line["jbus"] = abs(int(line["jbus"]))  # the sign marks the metered end
    base_kv = {int(bus["ibus"]): _number(bus, "baskv") for bus in case["bus"]}
    for transformer in case["transformer"]:
        transformer |= _with_defaults(transformer, base_mva, base_kv)
    for section, field in IDS.items():
        for record in case[section]:
            if not vm_pu.keys() >= set(buses := buses_of(record)):
                kind = {"acline": "branch", "fixshunt": "shunt"}.get(section, section)
                raise ValueError(f"{kind} {'-'.join(map(str, buses))} names a bus that the case lacks")
        tell_apart(case[section], field)
    dc_mva = [end for line in case["twotermdc"] for end in dc_injections(line, vm_pu)]
    if lacking := {bus for bus, _ in dc_mva} - vm_pu.keys():
        raise ValueError(f"a DC line names bus {min(lacking)}, which the case lacks")
    case["sysswd"], case["swshunt"], case["twotermdc"] = [], [], []
    branches = [each for each in case["acline"] + case["transformer"] if len(set(buses_of(each))) > 1]
    return Facts(
        [int(bus["ibus"]) for bus in case["bus"] if str(bus.get("ide")) == "3"],
        {int(bus["ibus"]): (_number(bus, "nvlo"), _number(bus, "nvhi")) for bus in case["bus"]},
        dc_mva,
        {"buses": len(case["bus"]), "loads": len(case["load"]), "generators": len(case["generator"])}
        | {"branches": len(branches)},
        {int(bus["ibus"]): (_number(bus, "area"), _number(bus, "zone")) for bus in case["bus"]},
        dict(pair for branch in branches for pair in _ratings(branch)),
        _unconverted(case),
    )


def _with_defaults(transformer: Record, base_mva: float, base_kv: dict[int, float]) -> Record:
    """Return a transformer's impedances, bases and ratios, with PSS/E's defaults for those that it leaves out."""
    buses = buses_of(transformer)
    filled = {}
    for pair in ("1_2", "2_3", "3_1")[: 3 if buses[2:] else 1]:
        filled[f"r{pair}"] = _number(transformer, f"r{pair}")
        filled[f"x{pair}"] = _number(transformer, f"x{pair}") or _TIE_PU
        filled[f"sbase{pair}"] = _number(transformer, f"sbase{pair}") or base_mva
    is_in_kv = _number(transformer, "cw") == 2
    for winding, bus in enumerate(buses, 1):
        filled[f"windv{winding}"] = _number(transformer, f"windv{winding}") or (base_kv.get(bus, 1) if is_in_kv else 1)
    return filled


def id_of(text: object) -> str:
    """Return a record's id without its quotes and blanks. PSS/E takes none for 1."""
    return str(text or "").strip("'\" ") or "1"


def _ratings(branch: Record) -> Iterator[tuple[tuple[int, int, str], list[float]]]:
    buses = buses_of(branch)
    is_transformer = "kbus" in branch
    for winding, ends in enumerate([(bus, 0) for bus in buses] if buses[2:] else [buses], 1):
        fields = (f"wdg{winding}" * is_transformer + f"rate{number}" for number in "123")
        yield (ends[0], ends[1], id_of(branch.get("ckt"))), [_number(branch, field) for field in fields]


def _number(record: Record, field: str) -> float:
    return float(record.get(field) or 0)


def buses_of(record: Record) -> list[int]:
    return [bus for end in ("ibus", "jbus", "kbus") if (bus := abs(int(_number(record, end))))]


def tell_apart(records: list[Record], field: str) -> None:
    """One that repeats another's id at the same buses gets the first number that is free."""
    groups = defaultdict(list)
    for record in records:
        groups[frozenset(buses_of(record))].append(record)
    repeated = []
    for group in groups.values():
        ids = [id_of(record.get(field)) for record in group]
        for position, record in enumerate(group):
            if ids[position] in ids[:position]:
                repeated.append(f"'{ids[position]}' at {'-'.join(map(str, buses_of(record)))}")
                record[field] = ids[position] = next(str(n) for n in itertools.count(1) if str(n) not in ids)
    if repeated:
        log.info("Records that repeat an id (%s) are all kept, each with the next free number.", listing(repeated))


def _unconverted(case: Records) -> dict[str, list[int]]:
    def at(records: Iterable[Record]) -> list[int]:
        return sorted({bus for record in records for bus in buses_of(record)})

    corrected = (each for each in case["transformer"] if any(_number(each, f"tab{winding}") for winding in "123"))
    found = {
        "series FACTS": at(each for each in case["facts"] if _number(each, "jbus") and str(each.get("mode")) != "0"),
        "induction machines": at(each for each in case["indmach"] if str(each.get("stat")) != "0"),
        "impedance corrections": at(corrected if case["impcor"] else ()),
    }
    elsewhere = {"multi-terminal DC lines": case["ntermdc"], "GNE devices": case["gne"]}
    return {kind: buses for kind, buses in found.items() if buses} | {kind: [] for kind in elsewhere if elsewhere[kind]}


def constant_power(load: Record, vm_pu: float) -> Record:
    """What it draws at the stored voltage, less its own generation."""
    part = {name: _number(load, name) for name in _LOAD_PARTS}
    generating = part["dgenm"] > 0
    return {name: 0.0 for name in _LOAD_PARTS[2:-1] if name in load} | {
        "pl": part["pl"] + part["ip"] * vm_pu + part["yp"] * vm_pu**2 - part["dgenp"] * generating,
        "ql": part["ql"] + part["iq"] * vm_pu - part["yq"] * vm_pu**2 - part["dgenq"] * generating,
    }


def _as_line(device: Record) -> Record:
    """A device that is stuck closed has the state 2."""
    given = {"ckt": device.get("ckt") or "1", "rpu": 0.0, "xpu": device.get("xpu") or _TIE_PU}
    return {name: device[name] for name in ("ibus", "jbus")} | given | {"stat": int(str(device.get("stat")) != "0")}


def _as_fixed(shunt: Record, number: int) -> Record:
    state = int(str(shunt.get("stat")) != "0")
    return {"ibus": shunt["ibus"], "shntid": f"S{number}", "stat": state, "gl": 0.0, "bl": shunt.get("binit") or 0}
