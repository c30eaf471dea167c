"""Load by zone, spread over buses by a zone-to-bus map."""

from pathlib import Path

from dense_ml.errors import InputError
from dense_ml.files.maps import map_rows
from dense_ml.files.names import name_key
from dense_ml.files.numbers import parse_number
from dense_ml.grid.network import Grid
from dense_ml.settings import ReadingSettings


def read_zone_map(path: Path, grid: Grid, reading: ReadingSettings) -> dict[str, list[int]]:
    """Each zone's nodes, by the name key of the zone, from rows of `zone,bus`."""
    zone_of: dict[int, str] = {}
    for place, (zone, text) in map_rows(path, "zones", reading):
        bus = parse_number(text, ".")
        if not zone or bus is None or bus not in grid.node_of:
            raise InputError(f"{place}: '{zone}', '{text}' is not a zone and a bus of the grid. Correct the row.")
        if zone_of.setdefault(grid.node_of[int(bus)], name_key(zone)) != name_key(zone):
            raise InputError(f"{place}: bus {text} is in two zones. Keep it in one.")
    return {zone: [node for node in zone_of if zone_of[node] == zone] for zone in dict.fromkeys(zone_of.values())}
