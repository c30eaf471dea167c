"""Drafting a channel map from an export's header. It fills in only what the header makes plain."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dense_ml.arrays import quietly
from dense_ml.errors import InputError
from dense_ml.files.names import as_spreadsheet_text, clean
from dense_ml.files.tables import HIDDEN, Table
from dense_ml.files.time_columns import is_time_name
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import find_branch
from dense_ml.pmu.channel_map import channel_name, unit_name, units_for
from dense_ml.pmu.exports import JSIS_TYPES
from dense_ml.pmu.frame_file import open_export
from dense_ml.pmu.long_format import long_columns
from dense_ml.pmu.phase_letters import in_abc
from dense_ml.pmu.phasor_names import OTHER_SEQUENCE, POSITIVE, PhasorName, read_name
from dense_ml.pmu.quantity_files import COLUMN, QUANTITIES, quantity_files
from dense_ml.settings import ReadingSettings

_FEWEST_AMPERES = 30  # in a usual current; in per unit, none is so large


@dataclass(frozen=True)
class DraftRow:
    source: str
    channel: str
    unit: str
    note: str = ""
    phase: str = ""


def as_csv(rows: list[DraftRow]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    width = 6 if any(row.phase for row in rows) else 5
    writer.writerow(["source", "channel", "unit", "sign", "note", "phase"][:width])
    writer.writerows([as_spreadsheet_text(r.source), r.channel, r.unit, "", r.note, r.phase][:width] for r in rows)
    return text.getvalue()


def own_names(channels: Iterable[str]) -> list[DraftRow]:
    return [DraftRow(channel, channel, units_for(channel)[0]) for channel in channels]


def draft_map(
    path: Path, phasors: Collection[str], reading: ReadingSettings, grid: Grid | None = None
) -> list[DraftRow]:
    """A row for each column, or each tag of a long table. Which of the `phasors` it is, is guessed from its name."""
    table = open_export(path, reading)
    if quantity_files(path):
        return _without_rivals(_of_quantities(table, phasors, grid))
    if columns := long_columns(table):
        tags = dict.fromkeys(clean(text) for chunk in table.chunks() for text in dict.fromkeys(chunk.text(columns[0])))
        sources: list[tuple[str, list[str]]] = [(tag, []) for tag in tags]
    else:
        shown = [column for column, key in enumerate(table.keys) if key != HIDDEN]
        sources = [(table.name_of(i), [header[i] for header in table.extra_headers]) for i in shown]
    names = Counter(name for name, _ in sources)
    phasor_point = table.keys[:3] == ["ts", "f", "dfdt"]
    labelled = [
        (f"{name} {below[0]}" if names[name] > 1 and below else name, below)
        for name, below in sources
        if name not in ("", "EOF") and not is_time_name(name)
    ]
    renamed = in_abc(text for label, below in labelled for text in (label, *below[-1:]))
    rows = [
        replace(
            _draft_row(renamed.get(label, label), [renamed.get(text, text) for text in below], phasors, phasor_point),
            source=label,
        )
        for label, below in labelled
    ]
    return _without_rivals(_with_phases_settled(rows))


def _of_quantities(table: Table, phasors: Collection[str], grid: Grid | None) -> list[DraftRow]:
    """Such files name no units, so those are judged by the values' sizes."""
    columns = {column: found for column, name in enumerate(table.names) if (found := COLUMN.fullmatch(name))}
    sizes = np.abs(table.numbers_or_text(table.first, list(columns))[0])
    of_kind = np.array([found[1] for found in columns.values()])
    volts, amperes = (quietly(np.nanmedian, sizes[:, of_kind == kind]) for kind in ("BusVolMag", "LinCurMag"))
    units = {"V": "pu" if volts < 2 else "", "I": "A" if amperes > _FEWEST_AMPERES else "pu"}
    rows = []
    for column, name in list(enumerate(table.names))[1:]:
        if column not in columns:
            rows.append(DraftRow(name, "", "", "no bus or branch, it seems"))
            continue
        quantity, bus, far, circuit = columns[column].groups()
        (kind, part), phasor = QUANTITIES[quantity], _phasor(bus, far, circuit, grid)
        unit = "deg" if part == "ang" else units[kind]
        todo = ["check the unit" if unit else "unit: kV or kV-LL"] * (part == "mag")
        todo += [f"{phasor} is not among the grid's PMUs' phasors"] * (phasor not in phasors)
        rows.append(DraftRow(name, f"{phasor}_{part}" * (phasor in phasors), unit, "; ".join(todo)))
    return rows


def _phasor(bus: str, far: str | None, circuit: str | None, grid: Grid | None) -> str:
    if far is None:
        return f"V_{bus}"
    number = circuit or "1"
    with suppress(InputError):
        number = [*find_branch(grid, f"{bus}-{far}-{number}").split("-"), "1"][2] if grid else number
    return f"I_{bus}_{far}_{number}".removesuffix("_1")


def _with_phases_settled(rows: list[DraftRow]) -> list[DraftRow]:
    """Positive sequence is taken before phases. A lone VA beside a plain magnitude is the voltage's angle."""
    plain = {row.channel for row in rows if row.channel and not row.phase}
    phased = Counter(row.channel[:-4] for row in rows if row.channel and row.phase)

    def settled(row: DraftRow) -> DraftRow:
        phasor = row.channel[:-4]
        if not (row.phase and {f"{phasor}_mag", f"{phasor}_ang"} & plain):
            return row
        if phased[phasor] == 1 and row.phase == "A" and row.channel not in plain:
            return replace(row, phase="")
        return replace(row, channel="", note=f"not needed beside the positive sequence of {phasor}")

    return list(map(settled, rows))


def _without_rivals(rows: list[DraftRow]) -> list[DraftRow]:
    claims = Counter((row.channel, row.phase) for row in rows)
    return [
        replace(row, channel="", note=f"one of several that look like {row.channel}")
        if row.channel and claims[row.channel, row.phase] > 1
        else row
        for row in rows
    ]


def _draft_row(source: str, below: list[str], phasors: Collection[str], phasor_point: bool) -> DraftRow:
    stated = [unit_name(cell) for cell in [*below, *re.findall(r"[(\[]([^()]*)[)\]]\s*$", source)]]
    by_unit = next(("ang" if unit in ("deg", "rad") else "mag" for unit in stated if unit), None)
    jsis = JSIS_TYPES.get(below[0].lower()) if below else None
    name = read_name(source, f"{jsis[0]} {jsis[1]}" if jsis else "".join(below[-1:]), by_unit)
    if jsis and not name:
        name = PhasorName(*jsis, "", re.findall(r"[1-9]\d*", source))
    if name is None:
        return DraftRow(source, "", "", "no phasor, it seems")
    stem = f"{name.kind}_{name.part}"
    unit = next((unit for unit in stated if unit in units_for(stem)), "")
    if not unit and phasor_point:
        unit = "rad" if name.part == "ang" else "V" if name.kind == "V" else "A"
    if channel_name(source) == source:
        return DraftRow(source, source, unit or units_for(source)[0])
    if name.phase == OTHER_SEQUENCE:
        return DraftRow(source, "", unit, "neither a phase nor the positive sequence, it seems")
    unit = unit or ("deg" if name.part == "ang" else "")
    guess = channel_name("_".join([name.kind, *name.numbers[: 1 if name.kind == "V" else 3], name.part]))
    known = guess if guess and guess[:-4] in phasors else ""
    todo = ["check the channel" if known else f"name the channel, like {name.kind}_…_{name.part}"]
    todo += [] if unit else [f"unit: {' or '.join(units_for(stem))}"]
    return DraftRow(source, known, unit, "; ".join(todo), "" if name.phase == POSITIVE else name.phase)
