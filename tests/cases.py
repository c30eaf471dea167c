"""Small grids, written in the forms that utilities' tools write."""

import json
from pathlib import Path

import numpy as np

from dense_ml.cases import matpower as mp
from tests.physics import pypower

_RAWX_FIELDS = {
    "bus": "ibus name baskv ide area zone owner vm va",
    "load": "ibus loadid stat area zone pl ql",
    "generator": "ibus machid pg qg qt qb vs ireg mbase zr zx rt xt gtap stat rmpct pt pb",
    "acline": "ibus jbus ckt rpu xpu bpu rate1 rate2 rate3 gi bi gj bj stat",
}
_RAW_SECTIONS = "bus load fixshunt generator acline transformer area twotermdc vscdc impcor ntermdc msline zone"
_RAW_SECTIONS += " iatrans owner facts swshunt gne indmach"


def random_case(seed, buses=5):
    """A ring with chords at 400 kV, with two plants."""
    random = np.random.default_rng(seed)
    bus = np.zeros((buses, 13))
    bus[:, [mp.BUS_I, mp.BUS_TYPE]] = np.c_[np.arange(buses) + 1, [3, 2, *[1] * (buses - 2)]]
    bus[:, [mp.BUS_AREA, mp.VM, mp.BASE_KV, mp.VMAX, mp.VMIN]] = 1, 1, 400, 1.1, 0.9
    bus[2:, [mp.PD, mp.QD]] = random.uniform((20, 0), (90, 30), (buses - 2, 2)).round(1)
    gen = np.array([[n, mw, 0, 900, -900, pu, 100, 1, 900, 0] for n, mw, pu in ((1, 0, 1.03), (2, 50, 1.02))])
    chords = [random.choice(buses, 2, replace=False) for _ in range(random.integers(3))]
    ends = np.sort([*((n, (n + 1) % buses) for n in range(buses)), *chords]) + 1
    branch = np.zeros((len(ends), 11))
    branch[:, :5] = np.c_[ends, random.uniform((0.002, 0.02, 0), (0.01, 0.06, 0.05), (len(ends), 3)).round(3)]
    branch[:, mp.BR_STATUS] = 1
    return mp.Case(100, bus, gen, branch)


def psse_records(case, stored=None):
    """Every record has the id 1, as many public files have."""
    voltages = pypower(case)[0] if stored is None else stored
    return {
        "bus": [
            [int(n), f"'B{n:.0f}'", kv, int(kind), 1, 1, 1, round(abs(v), 6), round(np.angle(v, deg=True), 5)]
            for (n, kind, kv), v in zip(case.bus[:, [0, 1, mp.BASE_KV]].tolist(), voltages.tolist(), strict=False)
        ],
        "load": [[int(row[0]), "'1'", 1, 1, 1, *row[2:4]] for row in case.bus.tolist() if row[2]],
        "generator": [
            [int(row[0]), "'1'", *row[1:6], 0, 100, 0, 1, 0, 0, 1, 1, 100, 900, 0] for row in case.gen.tolist()
        ],
        "acline": [[int(row[0]), int(row[1]), "'1'", *row[2:5], *[0] * 7, 1] for row in case.branch.tolist()],
    }


def write_raw(records, name="case.raw"):
    rows = (row for section in _RAW_SECTIONS.split() for row in [*records.get(section, ()), ["0 / end"]])
    Path(name).write_text("\n".join(["0, 100, 33, 0, 1, 50", "", "", *(",".join(map(str, r)) for r in rows), "Q\n"]))
    return Path(name)


def write_rawx(records, **tables):
    def plain(value):
        return value.strip("'") if isinstance(value, str) else value

    network = {"caseid": {"fields": ["ic", "sbase", "rev", "basfrq"], "data": [0, 100, 35, 50]}} | {
        name: {"fields": fields.split(), "data": [list(map(plain, row)) for row in records[name]]}
        for name, fields in _RAWX_FIELDS.items()
    }
    Path("case.rawx").write_text(json.dumps({"network": network | tables}))
    return Path("case.rawx")


def write_ucte(case, *, regulated=True):
    """With no slack, as most such files have."""
    lines, ohms, circuits = ["##C 2007.05.01", "##N", "##ZFR"], 400**2 / case.base_mva, []
    plants = {row[0]: row for row in case.gen}
    for number, _, mw, mvar in case.bus[:, :4]:
        plant = plants.get(number, np.zeros(6))
        kind, kv = (2, f"{400 * plant[mp.VG]:6.2f}") if plant[0] and regulated else (0, " " * 6)
        powers = " ".join(f"{value:7.2f}" for value in (mw, mvar, -plant[1] - 200 * (number == 1), 0))
        limits = "     0.0 -9000.0  9000.0 -9000.0" * bool(plant[0])
        lines.append(f"FN{number:04.0f}11 {'':12} 0 {kind} {kv} {powers}{limits}")
    lines.append("##L")
    for start, end, r, x, b in case.branch[:, :5]:
        circuits.append(ends := f"FN{start:04.0f}11 FN{end:04.0f}11")
        lines.append(f"{ends} {circuits.count(ends)} 0 {r * ohms:6.3f} {x * ohms:6.3f} {b / ohms * 1e6:8.4f}   2000")
    Path("case.uct").write_text("\n".join(lines) + "\n")
    return Path("case.uct")
