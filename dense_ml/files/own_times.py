"""Tables in which each tag has a time column of its own before it, as a historian's add-in writes them."""

import bisect
from collections.abc import Sequence

from dense_ml.files.dates import is_stamp
from dense_ml.files.tables import Table
from dense_ml.files.time_columns import is_time_name


def own_time_columns(table: Table, values: Sequence[int]) -> dict[int, list[int]]:
    """Each such time column with its `values`. Empty unless there are several."""
    first, taken = next(table.chunks()), set(values)

    def is_time(column: int) -> bool:
        key = table.keys[column]
        return is_stamp(first.text(column)[0]) or (is_time_name(key) and table.keys.count(key) > 1)

    times = [column for column in range(max(values)) if column not in taken and is_time(column)]
    groups: dict[int, list[int]] = {}
    for column in values if times and times[0] < min(values) else ():
        groups.setdefault(times[bisect.bisect(times, column) - 1], []).append(column)
    return groups if len(groups) > 1 else {}
