"""A RAW case's own text, with only those fields changed that hold its state."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dense_ml.arrays import Array
from dense_ml.cases import matpower as mp
from dense_ml.cases.export.solution import Solution
from dense_ml.cases.psse import RawText
from dense_ml.cases.psse_mending import IDS, Record, buses_of, constant_power, id_of, tell_apart
from dense_ml.grid.sections import Kind, node_after_moves, origins, placed

_WINDINGS = [f"windv{number} 1 ang{number}" for number in "123"]
_FIELDS_OF_33 = {
    "bus": ["ibus name baskv ide area zone owner vm va"],
    "load": ["ibus loadid stat area zone pl ql ip iq yp yq 3 dgenp dgenq dgenm"],
    "fixshunt": ["ibus shntid stat gl bl"],
    "generator": ["ibus machid pg qg 2 vs ireg 6 stat"],
    "acline": ["ibus jbus ckt 10 stat"],
    "sysswd": ["ibus jbus ckt 13 stat"],
    "transformer": ["ibus jbus kbus ckt cw 6 stat", "9 vmstar anstar", *_WINDINGS],
    "swshunt": ["ibus 2 stat 5 binit"],
}
_FIELDS_OF_34 = _FIELDS_OF_33 | {"acline": ["ibus jbus ckt 20 stat"]}
_FIELDS_OF_35 = _FIELDS_OF_34 | {
    "generator": ["ibus machid pg qg 2 vs ireg 7 stat"],
    "swshunt": ["ibus 3 stat 6 binit"],
}
_FIELDS = {32: _FIELDS_OF_33, 33: _FIELDS_OF_33, 34: _FIELDS_OF_34, 35: _FIELDS_OF_35}
# A three-winding transformer's state, by which of its windings are in service.
_STATES_BY_WINDINGS = {(True, True, True): 1, (True, False, True): 2, (True, True, False): 3, (False, True, True): 4}
_NEGLIGIBLE_MVA = 1e-4


def rewritten_raw(text: str, solution: Solution, titles: Sequence[str]) -> str:
    raw = RawText(text, _FIELDS)
    records = raw.records
    # Records that repeat an id were told apart in this same way when the case was read.
    for section, field in IDS.items():
        tell_apart(records[section], field)
    rewriter = _Rewriter(records, solution)
    rewriter.write_buses()
    rewriter.write_loads()
    rewriter.write_shunts()
    rewriter.write_generators()
    rewriter.write_branches()
    # Buses that have merged may have used the same ids.
    for section, field in IDS.items():
        tell_apart(records[section], field)
    return raw.written(titles)


class _Rewriter:
    def __init__(self, records: dict[str, list[Record]], solution: Solution) -> None:
        self._records = records
        self._solution = solution
        self._case = solution.case
        self._grid = solution.grid
        self._buses = {int(bus["ibus"]): bus for bus in records["bus"]}
        # A star point has no record, so the sections' numbers are counted without those.
        self._numbers = solution.numbers(0)
        self._numbers[self._case.node_count :] = (
            max(self._buses) + 1 + np.arange(self._grid.node_count - self._case.node_count)
        )

    def write_buses(self) -> None:
        solution = self._solution
        for node, parent in enumerate(origins(self._grid).tolist()):
            if parent not in self._case.bus_at:
                continue
            bus = self._buses[self._case.bus_at[parent]]
            if node != parent:
                bus = {name: value for name, value in bus.items() if name in _FIELDS_OF_33["bus"][0].split()}
                self._records["bus"].append(bus)
            voltage = solution.voltages[node]
            bus |= {"ibus": self._numbers[node], "ide": solution.bus_kinds[node]}
            if solution.bus_kinds[node] != mp.ISOLATED:
                bus |= {"vm": _figure(abs(voltage)), "va": _figure(np.angle(voltage, deg=True))}

    def write_loads(self) -> None:
        """Share each bus's change among its loads by their sizes. It goes into their constant-power part."""
        by_node = self._moved("load", "load")
        for node in np.flatnonzero(~self._grid.is_dead).tolist():
            loads = [each for each in by_node[node] if _is_on(each)]
            drawn = [constant_power(each, abs(self._solution.voltages[node])) for each in loads]
            powers = np.array([complex(each["pl"], each["ql"]) for each in drawn])
            change = self._solution.load[node] - powers.sum()
            if abs(change) < _NEGLIGIBLE_MVA:
                continue
            if not loads:
                loads = [{"ibus": self._numbers[node], "loadid": "1", "stat": 1, "area": "", "zone": ""}]
                self._records["load"] += loads
            sizes = np.abs(np.resize(powers, len(loads))) + 1e-9
            for load, share in zip(loads, change * sizes / sizes.sum(), strict=True):
                _add(load, pl=share.real, ql=share.imag)

    def write_shunts(self) -> None:
        """Make each bus's change by switching a bank of just that size, or else by a switched shunt, or a new one."""
        fixed = self._moved("fixshunt", "load")
        switched = self._moved("swshunt", "load")
        changes = self._case.base_mva * (self._grid.shunt_pu - placed(self._case.shunt_pu, self._grid, "load"))
        for node in np.flatnonzero(np.abs(changes) > _NEGLIGIBLE_MVA).tolist():
            change = changes[node]
            toggled = (each for each in fixed[node] if abs(_on_switching(each) - change) < _NEGLIGIBLE_MVA)
            if bank := next(toggled, None):
                bank["stat"] = int(not _is_on(bank))
            elif switched[node] and abs(change.real) < _NEGLIGIBLE_MVA:
                bank = max(switched[node], key=_is_on)
                bank |= {"binit": _figure(float(bank.get("binit") or 0) * _is_on(bank) + change.imag), "stat": 1}
            else:
                if not (bank := next(filter(_is_on, fixed[node]), None)):
                    bank = {"ibus": self._numbers[node], "shntid": "1", "stat": 1}
                    self._records["fixshunt"].append(bank)
                _add(bank, gl=change.real, bl=change.imag)

    def write_generators(self) -> None:
        solution = self._solution
        own = solution.particulars.generators
        keys = zip(own.node.tolist(), own.id.tolist(), own.is_converter.tolist(), strict=True)
        units = dict(zip(keys, solution.generators.itertuples(), strict=False))
        for record in self._records["generator"]:
            if not (
                unit := units.get((self._case.node_of.get(int(record["ibus"])), id_of(record.get("machid")), False))
            ):
                continue
            record |= {"ibus": self._numbers[unit.node], "stat": int(unit.on)}
            if unit.on:
                regulated = self._grid.node_of.get(int(record.get("ireg") or 0), unit.node)
                held_pu = abs(solution.voltages[regulated]) or unit.vm
                record |= {"pg": _figure(unit.p), "qg": _figure(unit.q), "vs": _figure(held_pu)}

    def write_branches(self) -> None:
        lines = self._case.branches
        by_ends: dict[tuple[int | str, ...], list[int]] = {}
        by_star = defaultdict[tuple[int, str], dict[int, int]](dict)
        ends = zip(lines.from_bus.tolist(), lines.to_bus.tolist(), lines.labels, strict=True)
        for index, (start, end, label) in enumerate(ends):
            if end in self._buses:
                by_ends[start, end, id_of(label)] = [index]
            else:
                by_star[end, id_of(label)][start] = index
        for (_, label), legs in by_star.items():
            by_ends[*legs, label] = list(legs.values())
        for record in self._records["acline"] + self._records["sysswd"] + self._records["transformer"]:
            if indices := by_ends.get((*buses_of(record), id_of(record.get("ckt")))):
                self._write_branch(record, indices)

    def _write_branch(self, record: Record, indices: list[int]) -> None:
        """`indices` are of the branch, or of a three-winding transformer's legs."""
        lines = self._grid.branches
        ends = self._solution.branch_ends
        for winding, index in enumerate(indices, 1):
            factor = lines.ratio[index] / self._case.branches.ratio[index]
            if "kbus" in record and abs(factor - 1) > 1e-6:
                # With winding code 2 a ratio is in kV, and one that is left out is the bus's base voltage.
                nominal = self._case.base_kv[ends[0, index]] if str(record.get("cw")) == "2" else 1
                record[f"windv{winding}"] = _figure(float(record.get(f"windv{winding}") or nominal) * abs(factor))
                _add(record, **{f"ang{winding}": np.angle(factor, deg=True)})
        is_on = tuple(lines.in_service[indices].tolist())
        record["stat"] = _STATES_BY_WINDINGS.get(is_on, 0) if indices[1:] else int(is_on[0])
        if indices[1:] and (star := self._solution.voltages[ends[1, indices[0]]]) and any(is_on):
            record |= {"vmstar": _figure(abs(star)), "anstar": _figure(np.angle(star, deg=True))}
        nodes = ends[0, indices] if indices[1:] else ends[:, indices[0]]
        for field, node, bus in zip(("ibus", "jbus", "kbus"), nodes.tolist(), buses_of(record), strict=False):
            if node >= 0 and self._numbers[node] != bus:
                record[field] = self._numbers[node]

    def _moved(self, section: str, kind: Kind) -> defaultdict[int, list[Record]]:
        """Put each record of a section at the bus that it has moved to, if any, and return them by node."""
        by_node = defaultdict(list)
        for record in self._records[section]:
            if (node := self._case.node_of.get(int(record["ibus"]))) is not None:
                node = node_after_moves(node, self._grid, kind)
                record["ibus"] = self._numbers[node]
                by_node[node].append(record)
        return by_node


def _is_on(record: Record) -> bool:
    return str(record.get("stat")) != "0"


def _on_switching(shunt: Record) -> complex:
    """Return how a bus's shunt would change, in MW and Mvar, if this fixed one were switched."""
    size = complex(float(shunt.get("gl") or 0), float(shunt.get("bl") or 0))
    return -size if _is_on(shunt) else size


def _add(record: Record, **changes: float) -> None:
    record |= {field: _figure(float(record.get(field) or 0) + change) for field, change in changes.items()}


def _figure(value: float | Array) -> str:
    return f"{value:.10g}"
