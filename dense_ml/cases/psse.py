"""A PSS/E case as records by section, and written again once they are mended. pypowsybl has no RAW version 34."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from dense_ml.cases import psse_dc
from dense_ml.cases.psse_mending import Facts, Record, Records, mend

_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/]*)\s*(,|/.*)?""")
# A name may have apostrophes of its own, as 'O'DALE' has. It then ends at the one that ends its field.
_ODD_NAME = re.compile(
    r"""(?:^|(?<=[\s,]))'([^',]*(?:'(?![\s,/]|$)[^',]*|'(?=\s+\w[^',]*'\s*,)[^',]*)+)'(?=[\s,/]|$)"""
)
_SECTIONS = (
    *("system", "bus", "load", "fixshunt", "generator", "acline", "sysswd", "transformer", "area", "twotermdc"),
    *("vscdc", "impcor", "ntermdc", "msline", "zone", "iatrans", "owner", "facts", "swshunt", "gne", "indmach"),
)
_SINCE_34 = ("system", "sysswd")
# The buses of a case are what its substations' switches make, so those are not needed.
_SUBSTATIONS = ("sub", "subnode", "subswd", "subterm")
_LINES = "lines"  # in a record of a RAW file: its fields as they were read

# A section's fields, for each line of its records, as far as the last one that is needed. A number skips so many.
_WINDING = "windv{n} 2 wdg{n}rate1 wdg{n}rate2 wdg{n}rate3 {skip} tab{n}"
_FIELDS = {
    "bus": ["ibus 1 baskv ide area zone 1 vm va nvhi nvlo"],
    "load": ["ibus loadid stat 2 pl ql ip iq yp yq 3 dgenp dgenq dgenm"],
    "fixshunt": ["ibus shntid stat gl bl"],
    "generator": ["ibus machid"],
    "acline": ["ibus jbus ckt rpu xpu 1 rate1 rate2 rate3 4 stat"],
    "sysswd": ["ibus jbus ckt xpu 12 stat"],
    "transformer": [
        "ibus jbus kbus ckt cw",
        "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1",
        *(_WINDING.format(n=n, skip=7) for n in "123"),
    ],
    "twotermdc": [psse_dc.FIELDS, *(" ".join(n + side for n in psse_dc.CONVERTER_FIELDS.split()) for side in "ri")],
    "facts": ["1 ibus jbus mode"],
    "swshunt": ["ibus 2 stat 5 binit"],
    "indmach": ["ibus 1 stat"],
}
_FIELDS_OF_35 = _FIELDS | {
    "acline": ["ibus jbus ckt rpu xpu 2 rate1 rate2 rate3 13 stat"],
    "transformer": [*_FIELDS["transformer"][:2], *(_WINDING.format(n=n, skip=17) for n in "123")],
    "swshunt": ["ibus 3 stat 6 binit"],
}


def fields_of(line: str) -> list[str]:
    """Separated by commas or blanks, up to a slash."""
    if line.count("'") > 2:
        line = _ODD_NAME.sub(lambda name: "'" + name[1].replace("'", " ") + "'", line)
    fields, position = [], 0
    while position < len(line.rstrip()) and (match := _FIELD.match(line, position)):
        fields.append("'" + match[1][1:-1].replace("'", " ") + "'" if match[1].startswith('"') else match[1])
        position = match.end()
    return fields


def mended_raw(lines: list[str], version: int) -> tuple[str, Facts]:
    """`lines` begin with the case's own, and have no comments. 34 comes out as 33."""
    fields, case = _FIELDS_OF_35 if version == 35 else _FIELDS, defaultdict[str, list[Record]](list)
    for name, numbers in records_in(lines, version):
        if not (rows := _laid_out(name, [fields_of(lines[number]) for number in numbers], version)):
            continue
        case[name].append(_record(rows, fields.get(name, [])))
    facts = mend(case, float(fields_of(lines[0])[1] or 100))
    if version == 34:
        case["impcor"], version = [], 33
    for load in case["load"]:
        load[_LINES][0][14:] = []
        for field in ("dgenp", "dgenq", "dgenm"):
            load.pop(field, None)
    header = ["0", fields_of(lines[0])[1] or "100", str(version), *fields_of(lines[0])[3:]]
    header += ["0", "0", "60"][len(header) - 3 :]  # pypowsybl takes a file that leaves these out for no RAW
    written = [",".join(header), "", ""]
    for name in _SECTIONS[:-2]:
        if version > 33 or name not in _SINCE_34:
            records = case[name] if name != "system" else []
            written += [line for record in records for line in _written(record, fields.get(name, []))] + ["0 / END"]
    return "\n".join([*written, "Q", ""]), facts


class RawText:
    """A RAW file whose records can be changed and added to. Every other line is written back as it was.

    Args:
        layouts_by_version: The fields that are named, by section.
    """

    def __init__(self, text: str, layouts_by_version: Mapping[int, dict[str, list[str]]]) -> None:
        self._lines = text.split("\n")
        self._heading = [number for number, line in enumerate(self._lines) if not line.startswith("@!")][:3]
        version = int(float(fields_of(self._lines[self._heading[0]])[2]))
        self._layouts = layouts_by_version[version]
        self._closings: dict[str, int] = {}
        self._as_read: list[tuple[str, Record, Record, list[int]]] = []
        self.records = defaultdict[str, list[Record]](list)
        for name, numbers in records_in(self._lines, version):
            rows = [fields_of(self._lines[number]) for number in numbers]
            if rows[0][0] == "0":
                self._closings[name] = numbers[0]
            elif name in self._layouts:
                self.records[name].append(record := _record(rows, self._layouts[name]))
                self._as_read.append((name, record, record.copy(), numbers))

    def written(self, titles: Sequence[str]) -> str:
        lines = self._lines.copy()
        for number, title in zip(self._heading[1:], titles, strict=True):
            lines[number] = title
        for name, record, as_read, numbers in self._as_read:
            if any(str(value) != str(as_read.get(field)) for field, value in record.items()):
                for number, line in zip(numbers, _written(record, self._layouts[name]), strict=True):
                    lines[number] = line
        for name, records in self.records.items():
            if new := [line for each in records if _LINES not in each for line in _written(each, self._layouts[name])]:
                lines[self._closings[name]] = "\n".join([*new, lines[self._closings[name]]])
        return "\n".join(lines)


def mend_rawx(network: dict[str, Any]) -> Facts:
    """In place."""
    case: Records = defaultdict(list)
    for name in network.keys() & set(_SECTIONS):
        case[name] = [dict(zip(network[name]["fields"], row, strict=False)) for row in network[name]["data"]]
    about = dict(zip(network["caseid"]["fields"], network["caseid"]["data"], strict=False))
    facts = mend(case, float(about["sbase"]))
    for name in (*_SUBSTATIONS, "gne", "indmach", *_FIELDS.keys() - {"bus", "facts"}):
        network.pop(name, None)
        if name != "indmach" and name in _FIELDS and (rows := case[name]):
            names = list(dict.fromkeys(field for row in rows for field in row))
            network[name] = {"fields": names, "data": [[row.get(field) for field in names] for row in rows]}
    return facts


def _record(rows: list[list[str]], layouts: list[str]) -> Record:
    named = {
        field: row[position]
        for row, layout in zip(rows, layouts, strict=False)
        for field, position in _positions(layout).items()
        if position < len(row)
    }
    return named | {_LINES: rows}


@cache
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


def records_in(lines: list[str], version: int) -> Iterator[tuple[str, list[int]]]:
    """Yield each record's section, and the indices of its lines. A section's closing line is a record too."""
    # The case's own line comes first, and then two lines of title, which may be empty.
    after_titles = [number for number, line in enumerate(lines) if not line.startswith("@!")][3:]
    filled = [number for number in after_titles if lines[number].strip()]
    has_system = version > 33 and not (filled and re.match(r"\s*[1-9]", lines[filled[0]]))
    numbers = iter(filled)
    for name in _SECTIONS[not has_system :]:
        if name == "sysswd" and version <= 33:
            continue
        for number in numbers:
            start = _FIELD.match(lines[number])[1]  # type: ignore[index]
            if start in ("Q", "q"):
                return
            # Its further lines may begin with a zero too.
            yield name, [number, *itertools.islice(numbers, 0 if start == "0" else _further_lines(name, lines[number]))]
            if start == "0":
                break
            if name == "gne":
                return  # its further lines cannot be told from what follows


def _further_lines(section: str, first: str) -> int:
    if section == "transformer":
        return 3 if fields_of(first)[2:3] in ([], ["0"], [""]) else 4
    return 2 if section == "twotermdc" else 0


def _laid_out(section: str, rows: list[list[str]], version: int) -> list[list[str]]:
    """Return a record's lines with version 34's laid out as 33's, which have nine ratings fewer. A closing has none."""
    row = rows[0]
    if row[0] == "0":
        return []
    if section == "sysswd" and row[4:] and "'" in row[-1]:
        # A record that has its name gives its state four fields before that, however many ratings it has.
        return [[*row[:4], *"0" * 12, row[-5]]]
    if (section, version) == ("transformer", 34):
        return [*rows[:2], *(winding[:6] + winding[15:26] for winding in rows[2:])]
    return [row[:6] + row[7:10] + row[19:]] if (section, version) == ("acline", 34) else rows
