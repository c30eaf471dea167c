"""A PSS/E case as records by section, and written again once they are mended. pypowsybl has no RAW version 34."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from dense_ml.cases import psse_dc
from dense_ml.cases.psse_mending import Facts, Record, Records, mend

_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/]*)\s*(,|/.*)?""")
_SECTIONS = (
    *("system", "bus", "load", "fixshunt", "generator", "acline", "sysswd", "transformer", "area", "twotermdc"),
    *("vscdc", "impcor", "ntermdc", "msline", "zone", "iatrans", "owner", "facts", "swshunt", "gne", "indmach"),
)
_SINCE_34 = ("system", "sysswd")
# The buses of a case are what its substations' switches make, so those are not needed.
_SUBSTATIONS = ("sub", "subnode", "subswd", "subterm")
_LINES = "lines"  # in a record of a RAW file: its fields as they were read

# A section's fields, for each line of its records, as far as the last one that is needed. A number skips so many.
_FIELDS = {
    "bus": ["ibus 2 ide 3 vm va nvhi nvlo"],
    "load": ["ibus loadid stat 2 pl ql ip iq yp yq 3 dgenp dgenq dgenm"],
    "fixshunt": ["ibus shntid stat gl bl"],
    "generator": ["ibus machid"],
    "acline": ["ibus jbus ckt rpu xpu 8 stat"],
    "sysswd": ["ibus jbus ckt xpu 12 stat"],
    "transformer": ["ibus jbus kbus ckt", "1 x1_2 2 x2_3 2 x3_1", *(f"13 tab{winding}" for winding in "123")],
    "twotermdc": [psse_dc.FIELDS, *(" ".join(n + side for n in psse_dc.CONVERTER_FIELDS.split()) for side in "ri")],
    "facts": ["1 ibus jbus mode"],
    "swshunt": ["ibus 2 stat 5 binit"],
    "indmach": ["ibus 1 stat"],
}
_FIELDS_OF_35 = _FIELDS | {
    "acline": ["ibus jbus ckt rpu xpu 18 stat"],
    "transformer": [*_FIELDS["transformer"][:2], *(f"23 tab{winding}" for winding in "123")],
    "swshunt": ["ibus 3 stat 6 binit"],
}


def fields_of(line: str) -> list[str]:
    """Separated by commas or blanks, up to a slash."""
    fields, position = [], 0
    while position < len(line.rstrip()) and (match := _FIELD.match(line, position)):
        fields.append("'" + match[1][1:-1].replace("'", " ") + "'" if match[1].startswith('"') else match[1])
        position = match.end()
    return fields


def mended_raw(lines: list[str], version: int) -> tuple[str, Facts]:
    """`lines` begin with the case's own, and have no comments. 34 comes out as 33."""
    fields, case = _FIELDS_OF_35 if version == 35 else _FIELDS, defaultdict[str, list[Record]](list)
    for name, rows in _split(lines[3:], version):
        named = {
            field: row[position]
            for row, layout in zip(rows, fields.get(name, ()), strict=False)
            for field, position in _positions(layout).items()
            if position < len(row)
        }
        case[name].append(named | {_LINES: rows})
    facts = mend(case)
    if version == 34:
        case["impcor"], version = [], 33
    for load in case["load"]:
        load[_LINES][0][14:] = []
        for field in ("dgenp", "dgenq", "dgenm"):
            load.pop(field, None)
    header = ["0", fields_of(lines[0])[1] or "100", str(version), *fields_of(lines[0])[3:]]
    written = [",".join(header), "", ""]
    for name in _SECTIONS[:-2]:
        if version > 33 or name not in _SINCE_34:
            records = case[name] if name != "system" else []
            written += [line for record in records for line in _written(record, fields.get(name, []))] + ["0 / END"]
    return "\n".join([*written, "Q", ""]), facts


def mend_rawx(network: dict[str, Any]) -> Facts:
    """In place."""
    case: Records = defaultdict(list)
    for name in network.keys() & set(_SECTIONS):
        case[name] = [dict(zip(network[name]["fields"], row, strict=False)) for row in network[name]["data"]]
    facts = mend(case)
    for name in (*_SUBSTATIONS, "gne", "indmach", *_FIELDS.keys() - {"bus", "facts"}):
        network.pop(name, None)
        if name != "indmach" and name in _FIELDS and (rows := case[name]):
            names = list(dict.fromkeys(field for row in rows for field in row))
            network[name] = {"fields": names, "data": [[row.get(field) for field in names] for row in rows]}
    return facts


def _positions(layout: str) -> dict[str, int]:
    names = [name for word in layout.split() for name in ([""] * int(word) if word.isdigit() else [word])]
    return {name: position for position, name in enumerate(names) if name}


def _written(record: Record, layouts: list[str]) -> Iterator[str]:
    """Its lines as they were read, with its named fields as they now are. A new record is zero elsewhere."""
    is_new = _LINES not in record
    for number, row in enumerate(record.get(_LINES, [[]])):
        for field, position in _positions(layouts[number] if number < len(layouts) else "").items():
            if field in record:
                value = str(record[field])
                row += ["0" * is_new] * (position + 1 - len(row))
                row[position] = f"'{value}'" if field.endswith(("id", "ckt")) and "'" not in value else value
        yield ",".join(row)


def _split(lines: list[str], version: int) -> Iterator[tuple[str, list[list[str]]]]:
    """Each record's section and its lines. Version 34's are laid out as 33's, which have nine ratings fewer."""
    rows: Iterator[list[str]] = (fields_of(line) for line in lines if line.strip())
    first = next((line for line in lines if line.strip()), "")
    has_system = version > 33 and not re.match(r"\s*[1-9]", first)
    for name in _SECTIONS[not has_system :]:
        while (name != "sysswd" or version > 33) and (row := next(rows, ["Q"]))[0] != "0":
            if row[0] in ("Q", "q"):
                return
            if name == "transformer":
                # Its further lines may begin with a zero too.
                impedances, *windings = (next(rows, []) for _ in range(3 if row[2:3] in ([], ["0"], [""]) else 4))
                yield name, [row, impedances, *(w[:6] + w[15:26] if version == 34 else w for w in windings)]
            elif name == "twotermdc":
                yield name, [row, next(rows, []), next(rows, [])]
            elif name == "sysswd" and row[4:] and "'" in row[-1]:
                # A record that has its name gives its state four fields before that, however many ratings it has.
                yield name, [[*row[:4], *"0" * 12, row[-5]]]
            else:
                yield name, [row[:6] + row[7:10] + row[19:] if (name, version) == ("acline", 34) else row]
            if name == "gne":
                return  # its further lines cannot be told from what follows
