"""Screening a pandapower file before pandapower reads it.

Such a file names the module of each object in it, and pandapower imports whatever is named. So only the types that a
network needs get through, at any depth, and pandapower is given the screened copy and never the file's own text.
"""

import json
import re
from pathlib import Path
from typing import Any

from dense_ml.errors import InputError

# Their content is JSON within a string.
_CONTAINERS = re.compile(
    r"pandas(\.core\.frame)?:DataFrame|pandas(\.core\.series)?:Series|pandapower\.auxiliary:pandapowerNet"
    r"|pandapower\.control\.util\.characteristic:(Spline|LogSpline)?Characteristic"
)
_VALUES = re.compile(
    r"builtins:(complex|tuple|set|frozenset)|numpy:(array|bool_?|(u?int|float|complex)\d+)"
    r"|pandas(\.core\.indexes\.(base|range|numeric))?:(Range|Int64)?Index"
)
# A power flow has no use for these, so they are left out unread.
_UNUSED = re.compile(r"(pandapower\.(control|timeseries|protection)|geopandas|shapely|networkx)(\.[\w.]+)?:\w+")
# pandapower passes every further key to the type, or to pandas' reader.
_KEYS = {
    *("_module", "_class", "_object", "dtype", "orient", "typ"),
    *("is_multiindex", "is_multicolumn", "index_name", "index_names", "column_name", "column_names"),
}


def screened(text: str, path: Path) -> str:
    try:
        return json.dumps(_screen(json.loads(text), path, ""))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a pandapower network ({error}). Write it with pandapower.to_json.") from error


def _screen(value: Any, path: Path, place: str) -> Any:
    if isinstance(value, list):
        return [_screen(item, path, place) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _screen(item, path, place or key) for key, item in value.items()}

    kind, content = f"{value['_module']}:{value.get('_class')}", value.get("_object", "")
    where = f"{path}, in '{place[:40]}'" if place else str(path)
    is_container, is_unused = _CONTAINERS.fullmatch(kind), _UNUSED.fullmatch(kind)
    if not (is_container or is_unused or _VALUES.fullmatch(kind)):
        raise InputError(
            f"{where}: it asks for the Python object {kind.replace(':', '.')[:80]!r}, which a network does not need "
            "and DeNSE will not load. Take it out of the network, and save that with pandapower.to_json."
        )
    if not is_container and is_unused:
        return None
    if strange := sorted(set(value) - _KEYS):
        raise InputError(f"{where}: {strange[0][:40]!r} has no place there. Save it again with pandapower.to_json.")
    rest = {key: _screen(item, path, place) for key, item in value.items() if key not in ("_module", "_object")}
    # Text that is not JSON fails here. pandapower would take it for the name of another file to read.
    nested = is_container and isinstance(content, str)
    content = _screen(json.loads(content) if nested else content, path, place)
    return {"_module": value["_module"], **rest, "_object": json.dumps(content) if nested else content}
