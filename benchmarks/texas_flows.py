"""Texas's power flows on every core, beside pandapower's, both with reactive limits on."""

import logging
import warnings
from functools import partial

import numpy as np
import pandapower
from pandapower.converter.pypower import from_ppc

from benchmarks.common import ALL_CORES, report, timed
from benchmarks.sizes import TEXAS, sized
from dense_ml.cases.loading import matpower_data
from dense_ml.cases.matpower import read_matpower
from dense_ml.dataset.solving import solve_scenarios
from pipelines.common.project import Project

# As many flows as the preset's smallest split, since flows that are closer in load solve sooner.
FLOWS = sized(1200, tiny=20)
LOOPED = 10
TARGET = 20


def run() -> bool:
    spec = Project.open(TEXAS).dataset_spec()
    hours = spec.history.injections[spec.history.rows_of("test")[:FLOWS]]
    solve = partial(solve_scenarios, spec, "test", executor=ALL_CORES)
    solve(hours[:2])
    seconds, flows = timed(partial(solve, hours))
    ours = FLOWS / seconds
    theirs = _pandapowers_rate()
    return report(
        "Texas's flows",
        f"{ours:.0f} a second, {np.isnan(flows.voltages[:, 0]).sum()} failed, against pandapower's {theirs:.1f} on the "
        f"case's own load: {ours / theirs:.0f} times (target {TARGET})",
        met=ours >= TARGET * theirs,
    )


def _pandapowers_rate() -> float:
    """Return its flows a second."""
    case = read_matpower(matpower_data() / f"{Project.open(TEXAS).config.grid}.m")
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The converter wants MATPOWER's optional columns too.
        tables = {name: np.pad(getattr(case, name), ((0, 0), (0, 21))) for name in ("bus", "gen", "branch")}
        net = from_ppc({"version": "2", "baseMVA": case.base_mva, **tables})
        solve = partial(pandapower.runpp, net, enforce_q_lims=True)
        solve()
        return LOOPED / timed(lambda: [solve() for _ in range(LOOPED)])[0]
