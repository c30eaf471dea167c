"""Telemetry from a table, wide or long, under DeNSE's names or a historian's tags."""

from collections import Counter
from pathlib import Path

import numpy as np

from dense_ml.errors import InputError
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.numbers import NO_DATA_CODES
from dense_ml.files.time_numbers import Evidence
from dense_ml.grid.network import Grid
from dense_ml.records.history_map import Mapped, read_history_map, renamed
from dense_ml.records.series import SeriesTable, Wanted
from dense_ml.records.telemetry import Telemetry
from dense_ml.records.telemetry_points import POINT_NAME, Points
from dense_ml.settings import ReadingSettings

# No SCADA scans more than once a second, so smaller steps are fractions of a day.
_EVIDENCE = Evidence(of_days=lambda step: step < 0.5, of_seconds=lambda _: True)
_ADVICE = "Name its series as in vm_8, p_mw_8-30 and net_q_mvar_8, or give a map of its tags as `history_map`."


def read_tags(path: Path | None, case: Grid, reading: ReadingSettings) -> dict[str, Mapped]:
    """Return those tags of a history's map that are of points of telemetry."""
    mapped = read_history_map(path, case, lambda _: True, reading) if path else {}
    return {key: tag for key, tag in mapped.items() if POINT_NAME.fullmatch(tag.column)}


def wanted_telemetry(tags: dict[str, Mapped]) -> Wanted:
    return Wanted(
        kind="telemetry",
        is_series=lambda key: key in tags or bool(POINT_NAME.fullmatch(key)),
        evidence=_EVIDENCE,
        what="telemetry",
        advice=_ADVICE,
        is_regular=False,
        resolution_ns=NS_PER_SECOND,
        meaning=lambda key: tags[key].column if key in tags else key,
    )


def read_telemetry(path: Path, case: Grid, reading: ReadingSettings, tags: dict[str, Mapped]) -> Telemetry:
    """Read every point that the file has, under its own name or one of the `tags`."""
    series = SeriesTable(path, reading, wanted_telemetry(tags)).read(buses=1)
    values, columns = renamed(series.values, tags)
    by_point = values.rename(columns=columns).sort_index(kind="stable")
    for name, count in parts_of_points(tags).items():
        parts = by_point.loc[:, by_point.columns == name].replace(list(NO_DATA_CODES), np.nan)
        if parts.shape[1] == count:
            # Each part counts with its latest value.
            total = parts.ffill().sum(axis=1, skipna=False).to_numpy()
            by_point = by_point.drop(columns=name).assign(**{name: np.where(parts.notna().any(axis=1), total, np.nan)})
        elif parts.shape[1]:
            raise InputError(f"{path} has {parts.shape[1]} of the {count} tags that add up to {name}. Export them all.")
    names = list(by_point.columns)
    times_ns = by_point.index.to_numpy()
    return Telemetry.of(Points.of(case), times_ns, names, by_point.to_numpy(), str(path), from_zero=series.from_zero)


def parts_of_points(tags: dict[str, Mapped]) -> dict[str, int]:
    """Return how many tags each load or plant has that has several. They are its feeders or its units."""
    counts = Counter(tag.column for tag in tags.values() if tag.column.startswith(("load_", "gen_")))
    return {name: count for name, count in counts.items() if count > 1}
