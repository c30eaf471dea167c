"""Telemetry from a table, wide or long, under DeNSE's names or a historian's tags."""

from pathlib import Path

from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.time_numbers import Evidence
from dense_ml.grid.network import Grid
from dense_ml.records.history_map import read_history_map, renamed
from dense_ml.records.series import Wanted, read_series
from dense_ml.records.telemetry import Telemetry
from dense_ml.records.telemetry_points import POINT_NAME, Points
from dense_ml.settings import ReadingSettings

# No SCADA scans more than once a second, so smaller steps are fractions of a day.
_EVIDENCE = Evidence(of_days=lambda step: step < 0.5, of_seconds=lambda _: True)
_ADVICE = "Name its series as in vm_8, p_mw_8-30 and net_q_mvar_8, or give a map of its tags as `history_map`."


def read_telemetry(path: Path, case: Grid, reading: ReadingSettings, tags: Path | None = None) -> Telemetry:
    """Read every point of the case that the file has. The map of `tags` may have others too."""
    mapped = read_history_map(tags, case, lambda _: True, reading) if tags else {}

    def is_point(key: str) -> bool:
        return bool(POINT_NAME.fullmatch(mapped[key].column if key in mapped else key))

    wanted = Wanted(is_point, _EVIDENCE, "telemetry", _ADVICE, is_regular=False, resolution_ns=NS_PER_SECOND)
    series = read_series(path, reading, wanted, buses=1)
    values, columns = renamed(series.values, mapped)
    # Several tags of one load or one plant are its feeders or its units. Each counts with its latest value.
    by_point = values.rename(columns=columns)
    for name in by_point.columns[by_point.columns.duplicated()].unique():
        if name.startswith(("load_", "gen_")):
            parts = by_point.pop(name)
            by_point[name] = parts.ffill().sum(axis=1, skipna=False).where(parts.notna().any(axis=1).to_numpy())
    names = list(by_point.columns)
    times_ns = by_point.index.to_numpy()
    return Telemetry.of(Points.of(case), times_ns, names, by_point.to_numpy(), str(path), from_zero=series.from_zero)
