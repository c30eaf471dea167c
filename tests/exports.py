"""Frames of the 118-bus grid, written as utilities' exporters write them. Each returns its channel map's rows."""

import csv

import numpy as np

PHASE_KV, BASE_A = 345 / 3**0.5, 100_000 / (3**0.5 * 345)
PER_UNIT = {
    "kV": PHASE_KV,
    "V": 1000 * PHASE_KV,
    "kV-LL": 345,
    "A": BASE_A,
    "kA": BASE_A / 1000,
    "deg": 1,
    "rad": np.pi / 180,
}


def write_rows(path, rows, **options):
    with path.open("w", newline="") as file:
        csv.writer(file, **options).writerows(rows)
    return path


def write_map(path, rows):
    return write_rows(path, [("source", "channel", "unit"), *rows])


def _converted(frames, name, volts="kV", amps="A", angles="rad"):
    """(source, channel, unit, values) for each channel. `name` gets the kind, the buses and the part."""
    columns = []
    for channel in frames.columns[1:]:
        kind, *buses, part = channel.split("_")
        unit = angles if part == "ang" else volts if kind == "V" else amps
        columns.append((name(kind, buses, part), channel, unit, frames[channel] * PER_UNIT[unit]))
    return columns


def _rows(times, columns):
    return zip(times, *(values for *_, values in columns), strict=True)


def open_historian(frames, path):
    columns = _converted(frames, lambda kind, buses, part: f"SUB{'-'.join(buses)}:{kind}PH{part[0].upper()}")
    header = ["Timestamp", *(f"[{i}] {column[0]}" for i, column in enumerate(columns))]
    descriptions = ["", *(f"Point, number {i}" for i in range(len(columns)))]
    times = frames["timestamp"].dt.strftime("%m/%d/%Y %H:%M:%S.%f").str[:-3]
    write_rows(path, [header, descriptions, *_rows(times, columns)], quoting=csv.QUOTE_NONNUMERIC)
    return [column[:3] for column in columns]


def connection_tester(frames, path, status=None):
    """`status` gives a bus its column of status words."""

    def name(kind, buses, part):
        words = {"V": "Voltage0", "I": "Current1", "mag": "Magnitude", "ang": "Angle"}
        return f"SUB{buses[0]} {words[kind]} {words[part]} L{'-'.join(buses)}"

    columns = _converted(frames, name, volts="V")
    ordered = []
    for bus in dict.fromkeys(column[1].split("_")[1] for column in columns):
        ordered.append((f"SUB{bus} Status", (status or {}).get(int(bus), ["0"] * len(frames))))
        ordered += sorted((c for c in columns if c[1].split("_")[1] == bus), key=lambda column: column[1])
    ordered.append(("EOF", [""] * len(frames)))
    times = frames["timestamp"].dt.strftime("%Y-%m-%d %H:%M:%S.%f")
    write_rows(path, [["Timestamp", *(column[0] for column in ordered)], *_rows(times, ordered)])
    return [column[:3] for column in columns]


def phasor_point(frames, path):
    columns = _converted(frames, lambda kind, buses, part: f"{kind.lower()}_st{'to'.join(buses)}_{part[0]}", volts="V")
    every = [("f", [60] * len(frames)), ("dfdt", [0] * len(frames)), *columns]
    write_rows(path, [["ts", *(c[0] for c in every)], *_rows(frames["timestamp"].astype("int64") / 1e9, every)])
    return [column[:3] for column in columns]


def jsis(frames, path):
    columns = _converted(frames, lambda kind, buses, part: f"S{'.'.join(buses)}.{kind}P{part[0].upper()}")
    headers = [
        ["Time", *(column[0] for column in columns)],
        ["T", *(column[0][-3:] for column in columns)],
        ["sec", *(column[2].upper() for column in columns)],
        ["Time", *["a phasor"] * len(columns)],
    ]
    write_rows(path, [*headers, *_rows(frames["timestamp"].dt.strftime("%m/%d/%y %H:%M:%S.%f"), columns)])
    return [column[:3] for column in columns]


def long_by_tag(frames, path):
    columns = _converted(frames, lambda kind, buses, part: f"{kind} {'/'.join(buses)} {part}", "kV-LL", "kA", "deg")
    rows = [(time, c[0], value) for c in columns for time, value in zip(frames["timestamp"], c[3], strict=True)]
    write_rows(path, [("Time", "Tag", "Value"), *rows])
    return [column[:3] for column in columns]


LAYOUTS = [open_historian, connection_tester, phasor_point, jsis, long_by_tag]
