"""Independent solvers, and small grids to try them on."""

import numpy as np
from pypower.api import makeYbus, ppoption, runpf

from dense_ml.cases import matpower as mp


def as_ppc(case):
    def padded(table, width, value):
        return np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=value)

    tables = {"bus": padded(case.bus, 13, 1), "gen": padded(case.gen, 21, 0), "branch": padded(case.branch, 13, 0)}
    return {"version": "2", "baseMVA": case.base_mva, **tables}


def pypower(case):
    result, converged = runpf(as_ppc(case), ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return result["bus"][:, mp.VM] * np.exp(1j * np.deg2rad(result["bus"][:, mp.VA])), result


def pypower_admittances(case):
    """The bus matrix and both ends' branch matrices, for a case whose buses are numbered from 1."""
    ppc = as_ppc(case)
    ppc["bus"][:, mp.BUS_I] -= 1
    ppc["branch"][:, :2] -= 1
    return makeYbus(case.base_mva, ppc["bus"], ppc["branch"])


def small_case(loads, generators, branches):
    """Bus 1 is the slack. Rows: (MW, Mvar); (bus, MW, set-point, Qmin, Qmax); (from, to, r, x, b)."""
    bus, gen, branch = np.zeros((len(loads), 10)), np.zeros((len(generators), 8)), np.zeros((len(branches), 11))
    bus[:, mp.BUS_I], bus[:, [mp.PD, mp.QD]] = np.arange(len(bus)) + 1, loads
    bus[:, [mp.BUS_TYPE, mp.BUS_AREA, mp.VM, mp.BASE_KV]] = mp.PQ, 1, 1, 138
    gen[:, [mp.GEN_BUS, mp.PG, mp.VG, mp.QMIN, mp.QMAX]], gen[:, [mp.MBASE, mp.GEN_STATUS]] = generators, (100, 1)
    bus[gen[:, mp.GEN_BUS].astype(int) - 1, mp.BUS_TYPE] = mp.PV
    bus[0, mp.BUS_TYPE] = mp.SLACK
    branch[:, :5], branch[:, mp.BR_STATUS] = branches, 1
    return mp.Case(100.0, bus, gen, branch)


def random_case(random):
    """Meshed, with tight reactive limits, taps, capacitors, and some branches of almost no impedance."""
    count = int(random.integers(3, 13))
    ends = [(int(random.integers(1, bus)), bus) for bus in range(2, count + 1)]
    ends += [tuple(random.choice(count, 2, replace=False) + 1) for _ in range(count // 3)]
    x = random.choice([2e-4, 5e-3, 0.02, 0.06], len(ends))
    units = [
        (bus, random.uniform(0, 70), random.uniform(0.98, 1.04), -random.uniform(0, 40), random.uniform(5, 90))
        for bus in range(1, count + 1)
        if bus == 1 or random.random() < 0.6
    ]
    loads = random.uniform(0, 1, (count, 2)) * (60, 20)
    case = small_case(loads, units, np.c_[ends, x / 8, x, random.uniform(0, 0.1, len(x))])
    case.branch[:, mp.TAP] = np.where((x > 0.01) & (random.random(len(x)) < 0.4), random.uniform(0.97, 1.03, len(x)), 0)
    case.bus[:, mp.BS] = 10 * (random.random(count) < 0.3)
    return case


def feeder_case(count=8):
    """Radial, with no source but the slack, which an unsolved case gives no output."""
    loads = [(0, 0), *((0.3 + 0.1 * (bus % 3), 0.12) for bus in range(count - 1))]
    lines = [(max(bus - 1 - 2 * (bus % 4 == 0), 1), bus, 0.25, 0.3, 0) for bus in range(2, count + 1)]
    case = small_case(loads, [(1, 0, 1.0, -99, 99)], lines)
    case.bus[:, mp.BASE_KV] = 12.47
    return case
