"""SciPy's stand-in for KLU against KLU itself, on every public grid that loads."""

import logging
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.common import report
from benchmarks.grids import MOST_BUSES, public_cases
from dense_ml.cases.loading import load_grid
from dense_ml.errors import InputError
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.settings import PowerFlowSettings

LOAD_LEVELS, TARGET_PU = np.linspace(0.9, 1, 5)[:, None], 1e-8


def run() -> bool:
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    apart, solved = {}, 0
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for name, source in public_cases(Path(scratch), []):
            with suppress(InputError):
                if len((grid := load_grid(source)).buses) > MOST_BUSES:
                    continue
                injections = Injections(*(LOAD_LEVELS * part for part in vars(Injections.of_case(grid)).values()))
                by_klu = solve_power_flows(grid, injections, PowerFlowSettings())
                with mock.patch.dict(os.environ, DENSE_NO_KLU="1"):  # the first task starts the other process
                    by_scipy = pool.submit(solve_power_flows, grid, injections, PowerFlowSettings()).result()
                # A flow that only one of them solves is a whole per unit apart.
                apart[name] = float(np.abs(np.nan_to_num(by_klu) - np.nan_to_num(by_scipy)).max())
                solved += int(np.isfinite(by_klu[:, 0]).sum())
    worst = max(apart, key=apart.__getitem__)
    text = f"{solved} flows on {len(apart)} grids, at most {apart[worst]:.1g} pu apart, on {worst} (target {TARGET_PU})"
    return report("solvers", text, met=apart[worst] <= TARGET_PU)
