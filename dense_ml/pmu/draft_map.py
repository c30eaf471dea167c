"""Drafting a channel map from an export's header. It fills in only what the header makes plain."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from dense_ml.files.names import as_spreadsheet_text, clean
from dense_ml.files.time_columns import is_time_name
from dense_ml.pmu.channel_map import channel_name, unit_name, units_for
from dense_ml.pmu.exports import JSIS_TYPES
from dense_ml.pmu.frame_file import open_export
from dense_ml.pmu.long_format import long_columns
from dense_ml.pmu.placement import Placement
from dense_ml.settings import ReadingSettings

_WORDS = {
    "V": {"v", "voltage", "volt", "vm", "va", "vpm", "vpa", "vphm", "vpha"},
    "I": {"i", "current", "im", "ia", "ipm", "ipa", "iphm", "ipha"},
    "mag": {"m", "mag", "magnitude", "vm", "im", "vpm", "ipm", "vphm", "iphm", "pm"},
    "ang": {"a", "ang", "angle", "va", "ia", "vpa", "ipa", "vpha", "ipha", "pa"},
}


@dataclass(frozen=True)
class DraftRow:
    source: str
    channel: str
    unit: str
    note: str = ""


def as_csv(rows: list[DraftRow]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["source", "channel", "unit", "sign", "note"])
    writer.writerows([as_spreadsheet_text(row.source), row.channel, row.unit, "", row.note] for row in rows)
    return text.getvalue()


def own_names(placement: Placement) -> list[DraftRow]:
    return [DraftRow(channel, channel, units_for(channel)[0]) for channel in placement.channels]


def draft_map(path: Path, placement: Placement, reading: ReadingSettings) -> list[DraftRow]:
    """A row for each column, or each tag of a long table. A channel is guessed from the bus numbers in the name."""
    table = open_export(path, reading)
    if columns := long_columns(table):
        tags = dict.fromkeys(clean(text) for chunk in table.chunks() for text in dict.fromkeys(chunk.text(columns[0])))
        sources: list[tuple[str, list[str]]] = [(tag, []) for tag in tags]
    else:
        sources = [(name, [header[i] for header in table.extra_headers]) for i, name in enumerate(table.names)]
    names = Counter(name for name, _ in sources)
    phasor_point = table.keys[:3] == ["ts", "f", "dfdt"]
    rows = [
        _draft_row(f"{name} {below[0]}" if names[name] > 1 and below else name, below, placement, phasor_point)
        for name, below in sources
        if name not in ("", "EOF") and not is_time_name(name)
    ]
    claims = Counter(row.channel for row in rows)
    return [
        DraftRow(row.source, "", row.unit, f"one of several that look like {row.channel}")
        if row.channel and claims[row.channel] > 1
        else row
        for row in rows
    ]


def _draft_row(source: str, below: list[str], placement: Placement, phasor_point: bool) -> DraftRow:
    # Point ids, Connection Tester's running numbers and voltage levels are not buses.
    name = re.sub(r"^\[.*?\]|(?<=Voltage)\d+|(?<=Current)\d+|(?<=-P[MA])\d+|\d+ ?kV", " ", source)
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", " ".join([name, *below[-1:]]))
    words = set(re.findall("[a-z]+", text.lower()))
    kinds, parts = ([key for key in keys if words & _WORDS[key]] for keys in (("V", "I"), ("mag", "ang")))
    if below and below[0].lower() in JSIS_TYPES:
        kinds, parts = ([word] for word in JSIS_TYPES[below[0].lower()])
    if len(kinds) != 1 or len(parts) != 1:
        return DraftRow(source, "", "", "no phasor, it seems")
    stem = f"{kinds[0]}_{parts[0]}"
    stated = [unit_name(cell) for cell in [*below, *re.findall(r"\(([^()]*)\)\s*$", source)]]
    unit = next((unit for unit in stated if unit in units_for(stem)), "")
    if not unit and phasor_point:
        unit = "rad" if parts == ["ang"] else "V" if kinds == ["V"] else "A"
    if channel_name(source) == source:
        return DraftRow(source, source, unit or units_for(source)[0])
    unit = unit or ("deg" if parts == ["ang"] else "")
    numbers = [str(int(number)) for number in re.findall(r"\d+", name)]
    if len(numbers) > 1 and numbers[0] == numbers[1]:
        numbers.pop(0)  # the station's number, repeated in the phasor's label
    guess = channel_name("_".join([kinds[0], *numbers[: 1 if kinds == ["V"] else 3], parts[0]]))
    known = guess if guess in placement.channels else ""
    todo = ["check the channel" if known else f"name the channel, like {stem[0]}_…_{parts[0]}"]
    return DraftRow(
        source, known or "", unit, "; ".join(todo + ([] if unit else [f"unit: {' or '.join(units_for(stem))}"]))
    )
