"""The paper's three-bus example: the voltage at bus 3 from current magnitudes."""

import numpy as np
from sklearn.linear_model import LinearRegression

from dense_ml.arrays import random_stream
from dense_ml.cases import matpower as mp
from dense_ml.cases.assembly import assemble
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.settings import PowerFlowSettings
from pipelines.reproduce.lab import PAPER, Lab
from pipelines.reproduce.results import PRINTED, Results

_TABLE_XI = {
    "case 1: angle of V1": (["V1 angle"], 0.001),
    "case 2: I12": (["I12"], 0.00014),
    "case 3: I3": (["I3"], 0.00021),
    "case 4: I12, I21": (["I12", "I21"], 0.00094),
    "case 5: I12, I3": (["I12", "I3"], 0.00005),
}
_METRIC = "MAE of the magnitude at bus 3 (pu)"


def _grid() -> Grid:
    """Table X, on a base of 1 MVA so that MW are per unit."""
    bus, gen, branch = np.zeros((3, 10)), np.zeros((1, 8)), np.zeros((3, 11))
    bus[:, mp.BUS_I], bus[:, mp.BUS_TYPE], bus[:, mp.BS] = (1, 2, 3), (mp.SLACK, mp.PQ, mp.PQ), (1 / 100, 0, 1 / 40)
    bus[:, mp.PD] = 0, 0.5, 2
    gen[0, [mp.GEN_BUS, mp.VG, mp.GEN_STATUS]] = 1
    branch[:, :4], branch[:, mp.BR_STATUS] = [(1, 2, 0.05, 0.1), (2, 3, 0, 0.05), (3, 1, 0.02, 0.05)], 1
    return assemble(mp.Case(1, bus, gen, branch), "Table X")


def three_bus(lab: Lab) -> Results:
    results, grid, count = Results("Measured"), _grid(), 500 if lab.quick else 10_000
    for seed in range(lab.seeds):
        random = random_stream(seed, "three buses")
        slack_pu = random.normal(1, 0.0001, (count, 1))
        # A slack at a times the voltage is the same as powers divided by a squared, and all voltages times a.
        powers = (
            (np.array(mean) + (np.array(mean) > 0) * random.normal(0, 0.04, (count, 3))) / slack_pu**2
            for mean in ((0, 0.5, 2), (0, 0.1, 0.5), (0, 2, 0))
        )
        voltages = slack_pu * solve_power_flows(grid, Injections(*powers), PowerFlowSettings())
        from_end, to_end = (np.abs(matrix @ voltages.T) for matrix in grid.branch_admittances)
        injected = np.abs(grid.admittance @ voltages.T)
        sensors = {"V1 angle": np.zeros(count), "I12": from_end[0], "I21": to_end[0], "I3": injected[2]}
        target = np.abs(voltages[:, 2])
        for row, (names, printed) in _TABLE_XI.items():
            measured = np.stack([sensors[name] for name in names], axis=1)
            predicted = LinearRegression().fit(measured, target).predict(measured)
            results.add(row, PRINTED, _METRIC, printed)
            results.add(row, PAPER, _METRIC, np.abs(predicted - target).mean())
            results.add(row, "constant", _METRIC, np.abs(target.mean() - target).mean())
    return results
