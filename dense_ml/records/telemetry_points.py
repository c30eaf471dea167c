"""Every point that SCADA could have in a case, in one fixed order. So any scan is a row of one table."""

import re
from functools import lru_cache

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.grid.busbars import numbers_in
from dense_ml.grid.network import Grid

POINT_NAME = re.compile(
    r"(?P<of_a_bus>vm|net_p_mw|net_q_mvar|load_p_mw|load_q_mvar|gen_p_mw)_(?P<bus>\d{1,18})"
    r"|(?P<of_a_branch>p_mw|q_mvar|closed)_(?P<branch>\d{1,18}[-_]\d{1,18}(?:[-_]\d{1,2})?)"
)


class Points:
    """Where each kind of point lies in a row. Flows are by branch end, with the to ends after the from ends.

    Attributes:
        spans: The slice of each kind, by the start of its columns' names.
        quantity_count: So many points come first, and follow from the grid's voltages alone. The loads and the plants'
            outputs after them are parts of those injections, and the breakers come last.
    """

    def __init__(self, case: Grid) -> None:
        self.case = case
        buses = len(case.buses)
        branches = len(case.branches.ratio)
        counts = dict.fromkeys(("vm", "net_p_mw", "net_q_mvar"), buses)
        counts |= dict.fromkeys(("p_mw", "q_mvar"), 2 * branches)
        self.quantity_count = sum(counts.values())
        counts |= dict.fromkeys(("load_p_mw", "load_q_mvar", "gen_p_mw"), buses) | {"closed": branches}
        ends = np.cumsum(list(counts.values())).tolist()
        self.spans = {kind: slice(end - counts[kind], end) for kind, end in zip(counts, ends, strict=True)}
        self.count = ends[-1]
        self._row_of_bus = {bus: row for row, bus in enumerate(case.buses.tolist())}
        self._circuits: dict[frozenset[int], dict[int, int]] = {}
        lines = case.branches
        for branch, pair in enumerate(zip(lines.from_bus.tolist(), lines.to_bus.tolist(), strict=True)):
            self._circuits.setdefault(frozenset(pair), {})[lines.circuits[branch]] = branch
        self.position = lru_cache(2 * self.count)(self._position)

    @staticmethod
    @lru_cache(4)
    def of(case: Grid) -> "Points":
        return Points(case)

    def name(self, position: int) -> str:
        kind, span = next((kind, span) for kind, span in self.spans.items() if position < span.stop)
        if kind not in ("p_mw", "q_mvar", "closed"):
            return f"{kind}_{self.case.buses[position - span.start]}"
        lines = self.case.branches
        is_to_end, branch = divmod(position - span.start, len(lines.ratio))
        if kind == "closed":
            return f"closed_{lines.names[branch]}"
        ends = (lines.from_bus[branch], lines.to_bus[branch])[:: -1 if is_to_end else 1]
        return f"{kind}_{'-'.join(map(str, [*ends, *numbers_in(lines.names[branch])[2:]]))}"

    def are(self, *kinds: str) -> Array:
        """Say of each point whether it is of one of these kinds."""
        is_of_them = np.zeros(self.count, dtype=bool)
        for kind in kinds:
            is_of_them[self.spans[kind]] = True
        return is_of_them

    def _position(self, name: str) -> int:
        """Return where a point lies. Raises InputError if the name is of no point, or the grid lacks its element."""
        if not (parts := POINT_NAME.fullmatch(name)):
            raise InputError("It is no point. Use names such as vm_8, p_mw_8-30, net_q_mvar_8 and closed_8-30.")
        if parts["bus"]:
            if int(parts["bus"]) not in self._row_of_bus:
                raise InputError(f"The grid has no bus {parts['bus']} in service.")
            return self.spans[parts["of_a_bus"]].start + self._row_of_bus[int(parts["bus"])]
        lines = self.case.branches
        near, far, *circuit = map(int, re.split("[-_]", parts["branch"]))
        circuits = self._circuits.get(frozenset((near, far)), {})
        # Two buses alone name their first circuit, or their only one.
        number = circuit[0] if circuit else min(circuits) if len(circuits) == 1 else 1
        if (branch := circuits.get(number)) is None:
            raise InputError(f"The grid has no branch {parts['branch']}.")
        is_to_end = parts["of_a_branch"] != "closed" and near != lines.from_bus[branch]
        return self.spans[parts["of_a_branch"]].start + int(is_to_end) * len(lines.ratio) + branch
