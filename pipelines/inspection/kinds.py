"""Which kind of input a file is."""

from functools import partial
from pathlib import Path

from dense_ml.cases.loading import NOT_READ, SUFFIXES
from dense_ml.errors import InputError, listing
from dense_ml.files.maps import MAP_COLUMNS
from dense_ml.files.names import name_key
from dense_ml.files.tables import Table
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.vocabulary import names
from dense_ml.pmu.channel_map import channel_name
from dense_ml.pmu.frame_file import MAX_FRAMES_BYTES
from dense_ml.pmu.phasor_names import read_name
from dense_ml.pmu.quantity_files import quantity_files
from dense_ml.records.history_file import is_history_column
from dense_ml.records.long_history import is_long_name
from dense_ml.records.telemetry_points import POINT_NAME
from dense_ml.records.units import STATE_COLUMN, without_unit
from dense_ml.settings import ColumnSettings
from pipelines.common.config import Config

GRID = "grid"
DESCRIPTIONS = {
    "frames": "PMU frames",
    "history": "a history",
    "snapshots": "snapshots",
    "telemetry": "telemetry",
    "switching": "a switching log",
    "channels": "a channel map",
    "history_map": "a map of tags",
    "zones": "a zone map",
    "buses": "a list of buses",
    GRID: "a grid",
}
_IN_THE_CONFIG = ("grid", "history", "switching", *MAP_COLUMNS)
_MOST_NAMES = 2000
_WIDEST_LONG_TABLE = 120  # with a column for each quarter of an hour


def kind_of(path: Path, config: Config) -> str:
    """Return what the config has the file for, or else what its ending or its header shows it to be."""
    for key in _IN_THE_CONFIG:
        if getattr(config, key) == str(path.resolve()):
            return key
    if quantity_files(path):
        return "frames"
    if path.is_dir() or path.suffix.lower() in (*SUFFIXES, *NOT_READ):
        return "snapshots" if path.is_dir() and not any(path.rglob("*.[xX][mM][lL]")) else GRID

    stated = {kind: set(map(name_key, roles or ())) for kind, roles in config.reading.columns}
    reading = config.reading.model_copy(update={"columns": ColumnSettings()})
    opened = partial(Table, path, "frames", reading, _is_known, max_bytes=MAX_FRAMES_BYTES)
    table = opened(timed=False)
    kind = _by_header(table) or _by_series(opened(timed=True))
    by_config = [each for each, keys in stated.items() if keys.intersection(table.keys)]
    # A history is the only kind whose series may go by any names, those of zones or of tags.
    by_config += ["history"] * any(map(is_time_name, table.keys))
    if not (kind or by_config):
        raise InputError(
            f"{path}: its header ({listing(table.names, 5)}) does not show what kind of table it is. Name that with "
            "--as, as in --as history."
        )
    return kind or by_config[0]


def _is_known(cell: str) -> bool:
    key = name_key(cell)
    is_role = key in ("source", "channel", "column", "id", *names("branch"), *names("state"))
    return is_role or is_time_name(cell) or is_long_name(cell) or bool(_kind_of_series(key))


def _by_header(table: Table) -> str | None:
    keys = set(table.keys)
    if not any(map(is_time_name, keys)):
        for kind, columns in MAP_COLUMNS.items():
            if all(each.endswith("?") or keys.intersection(each.split()) for each in columns):
                return kind
    has_values = any(map(_kind_of_series, keys)) or keys.intersection(names("value"))
    return "switching" if keys.intersection((*names("branch"), *names("from_bus"))) and not has_values else None


def _by_series(table: Table) -> str | None:
    """Judge it by the names of its series, which a long table has in its rows."""
    keys = table.keys
    if len(keys) < _WIDEST_LONG_TABLE and not any(map(_kind_of_series, keys)) and table.has_rows():
        cells = (cell for column in range(len(keys)) for cell in list(dict.fromkeys(table.first.text(column))))
        keys = [*keys, *[name_key(cell) for cell in cells if cell[:1].isalpha()][:_MOST_NAMES]]
    kinds = set(map(_kind_of_series, keys))
    for kind in ("frames", "telemetry", "history", "snapshots"):
        if kind in kinds:
            return kind
    if set(table.keys).intersection(names("bus")):
        return "snapshots" if any(without_unit(key)[0] in names("va") for key in table.keys) else "history"
    # A name as it is written has capitals to part its words, as in VoltageMag.
    spellings = [*table.names[:_MOST_NAMES], *keys[:_MOST_NAMES]]
    return "frames" if any(read_name(name, "", None) for name in spellings) else None


def _kind_of_series(key: str) -> str | None:
    for name in (key, without_unit(key)[0]):
        if channel_name(name):
            return "frames"
        if is_history_column(name):
            return "snapshots" if STATE_COLUMN.fullmatch(name) else "history"
        if POINT_NAME.fullmatch(name):
            return "telemetry"
    return None
