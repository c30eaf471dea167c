"""Tables in which each tag has a time column of its own before it, as a historian's add-in writes them."""

import bisect
import re
from collections.abc import Sequence

from dense_ml.files.dates import is_stamp
from dense_ml.files.tables import HIDDEN, Table
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.vocabulary import squeezed


def own_time_columns(table: Table, values: Sequence[int]) -> dict[int, list[int]]:
    """Each such time column with its `values`. Empty unless there are several."""
    first = table.first
    taken = {*values, *(column for column, key in enumerate(table.keys) if key == HIDDEN)}

    def is_time(column: int) -> bool:
        key = table.keys[column]
        return is_stamp(first.text(column)[0]) or (is_time_name(key) and table.keys.count(key) > 1)

    times = [column for column in range(max(values)) if column not in taken and is_time(column)]
    groups: dict[int, list[int]] = {}
    for column in values if times and times[0] < min(values) else ():
        groups.setdefault(times[bisect.bisect(times, column) - 1], []).append(column)
    return groups if len(groups) > 1 and _are_alike(table, groups) else {}


def _are_alike(table: Table, groups: dict[int, list[int]]) -> bool:
    """Say whether one pattern repeats. Otherwise a second time among the values is a rival of the first."""

    def stem(time: int) -> str:
        return re.sub(r"\d", "", squeezed(table.keys[time]).replace(squeezed(table.names[groups[time][0]]), ""))

    is_even = len(groups) > 2 and len({len(values) for values in groups.values()}) == 1
    return is_even or len(set(map(stem, groups)) - {"", "unnamed"}) <= 1
