"""Rewriting a PSS/E case where pypowsybl would misread it.

It has no version 34, and one slack. It passes over switching devices, loads' own generation, voltage limits, and
branches to a bus that it cannot find. It moves a switched shunt to a whole step, and gives a constant-admittance load's
Mvar the wrong sign.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/]*)\s*(,|/.*)?""")
_RATES = [f"rate{number}" for number in range(1, 13)]
# Fields go by RAWX's names, as far as the last one that is needed.
_FIELDS = {
    "bus": "ibus name baskv ide area zone owner vm va nvhi nvlo",
    "load": "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm",
    "sysswd": f"ibus jbus ckt xpu {' '.join(_RATES)} stat",
}
_SECTIONS = (
    *("system", "bus", "load", "fixshunt", "generator", "acline", "sysswd", "transformer", "area", "twotermdc"),
    *("vscdc", "impcor", "ntermdc", "msline", "zone", "iatrans", "owner", "facts", "swshunt"),
)
_SINCE_34 = ("system", "sysswd")

Record = dict[str, Any]


class BusFacts(NamedTuple):
    """What the bus records say that pypowsybl's network will not, by bus number."""

    slacks: list[int]
    vm_limits_pu: dict[int, tuple[float, float]]  # the normal ones, low and high; 0 for none


def fields_of(line: str) -> list[str]:
    """Separated by commas or blanks, up to a slash."""
    fields, position = [], 0
    while position < len(line.rstrip()) and (match := _FIELD.match(line, position)):
        fields.append("'" + match[1][1:-1].replace("'", " ") + "'" if match[1].startswith('"') else match[1])
        position = match.end()
    return fields


def mended_raw(lines: list[str], version: int) -> tuple[str, BusFacts]:
    """`lines` begin with the case's own, and have no comments. 34 comes out as 33."""
    sections = _split(lines[3:], version)
    buses, loads = (_records(name, sections[name]) for name in ("bus", "load"))
    fields = _FIELDS["load"].split()[:14]
    sections["load"] = [
        [str(load.get(name, "")) for name in fields[: max(len(load), 7)]] for load in _constant_loads(loads, buses)
    ]
    # A record that has its name gives its state four fields before that, however many ratings it has.
    devices = [[*row[:4], *"0" * 12, row[-5]] if row[4:] and "'" in row[-1] else row for row in sections["sysswd"]]
    for line in map(_as_line, _records("sysswd", devices)):
        ends, impedance = [line["ibus"], line["jbus"], line["ckt"]], ["0", str(line["xpu"]), "0"]
        sections["acline"].append([*ends, *impedance, "''", *"0" * 16, str(line["stat"])])
    for row in sections["acline"]:
        row[1] = row[1].removeprefix("-")  # which marks the metered end
    _check_ends([row[:2] for row in sections["acline"]], buses)
    state, initial = (4, 11) if version == 35 else (3, 9)
    for number, row in enumerate(row + [""] * initial for row in sections["swshunt"]):
        sections["fixshunt"].append([row[0], f"'S{number}'", row[state] or "1", "0", row[initial] or "0"])
    sections["sysswd"] = sections["swshunt"] = []
    if version == 34:
        sections["acline"] = [row[:6] + row[7:10] + row[19:] for row in sections["acline"]]
        sections["impcor"], version = [], 33
    header = ["0", fields_of(lines[0])[1] or "100", str(version), *fields_of(lines[0])[3:]]
    names = (name for name in _SECTIONS if version > 33 or name not in _SINCE_34)
    rows = (",".join(row) for name in names for row in [*sections[name], ["0 / END"]])
    return "\n".join([",".join(header), "", "", *rows, "Q", ""]), _bus_facts(buses)


def mend_rawx(network: dict[str, Any]) -> BusFacts:
    """In place."""

    def records(name: str) -> list[Record]:
        table = network.get(name) or {"fields": [], "data": []}
        return [dict(zip(table["fields"], row, strict=False)) for row in table["data"]]

    def write(name: str, rows: list[Record]) -> None:
        if fields := list(dict.fromkeys(field for row in rows for field in row)):
            network[name] = {"fields": fields, "data": [[row.get(field) for field in fields] for row in rows]}

    write("load", _constant_loads(records("load"), records("bus")))
    write("acline", records("acline") + list(map(_as_line, records("sysswd"))))
    _check_ends([[line["ibus"], line["jbus"]] for line in records("acline")], records("bus"))
    held = [
        {
            "ibus": shunt["ibus"],
            "shntid": f"S{number}",
            "stat": int(shunt.get("stat") != 0),
            "bl": shunt.get("binit") or 0,
        }
        for number, shunt in enumerate(records("swshunt"))
    ]
    write("fixshunt", records("fixshunt") + held)
    for name in ("sysswd", "swshunt"):
        network.pop(name, None)
    return _bus_facts(records("bus"))


def _check_ends(branches: list[list[Any]], buses: list[Record]) -> None:
    known = {int(bus["ibus"]) for bus in buses}
    for ends in branches:
        if not known.issuperset(map(int, ends)):
            raise ValueError(f"branch {ends[0]}-{ends[1]} names a bus that the case lacks")


def _bus_facts(buses: list[Record]) -> BusFacts:
    return BusFacts(
        [int(bus["ibus"]) for bus in buses if str(bus.get("ide")) == "3"],
        {int(bus["ibus"]): (float(bus.get("nvlo") or 0), float(bus.get("nvhi") or 0)) for bus in buses},
    )


def _split(lines: list[str], version: int) -> dict[str, list[list[str]]]:
    rows: Iterator[list[str]] = (fields_of(line) for line in lines if line.strip())
    first = next((line for line in lines if line.strip()), "")
    has_system = version > 33 and not re.match(r"\s*[1-9]", first)
    sections: dict[str, list[list[str]]] = {name: [] for name in _SECTIONS}
    for name in _SECTIONS[not has_system :]:
        while (name != "sysswd" or version > 33) and (row := next(rows, ["Q"]))[0] != "0":
            if row[0] in ("Q", "q"):
                return sections | {"system": []}
            sections[name].append(row)
            if name == "transformer":
                # Its further lines may begin with a zero too. Version 34's windings lose nine ratings.
                impedances, *windings = (next(rows, []) for _ in range(3 if row[2:3] in ([], ["0"], [""]) else 4))
                sections[name] += [impedances, *(w[:6] + w[15:26] if version == 34 else w for w in windings)]
    return sections | {"system": []}


def _records(name: str, rows: list[list[str]]) -> list[Record]:
    return [dict(zip(_FIELDS[name].split(), row, strict=False)) for row in rows]


def _constant_loads(loads: list[Record], buses: list[Record]) -> list[Record]:
    """Each as the power that it draws at the stored voltage, less its own generation."""
    voltages = {str(bus["ibus"]): float(bus.get("vm") or 1) for bus in buses}
    for load in loads:
        part = {name: float(load.get(name) or 0) for name in _FIELDS["load"].split()[5:]}
        volts, generating = voltages.get(str(load["ibus"]), 1), part["dgenm"] > 0
        powers = {
            "pl": part["pl"] + part["ip"] * volts + part["yp"] * volts**2 - part["dgenp"] * generating,
            "ql": part["ql"] + part["iq"] * volts - part["yq"] * volts**2 - part["dgenq"] * generating,
        } | dict.fromkeys(("ip", "iq", "yp", "yq", "dgenp", "dgenq"), 0.0)
        load |= {name: value for name, value in powers.items() if name in load or name in ("pl", "ql")}
    return loads


def _as_line(device: Record) -> Record:
    """A device that is stuck closed has the state 2."""
    closed = int(str(device.get("stat")) != "0")
    given = {"ckt": device.get("ckt") or "1", "rpu": 0.0, "xpu": device.get("xpu") or 0.0001, "stat": closed}
    return {name: device[name] for name in ("ibus", "jbus")} | given
