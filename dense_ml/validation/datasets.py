"""Checking a generated dataset before anything is trained on it."""

from typing import Any

import numpy as np
import pandas as pd

from dense_ml.dataset.data import Dataset
from dense_ml.errors import CheckError
from dense_ml.validation.engine import failures, run_expectations
from dense_ml.validation.suite import expect

_EXPECTATIONS = [
    expect("a value that is not finite", "be_in_set", "finite", value_set=[True]),
    expect("a voltage below 0.7 pu", "be_between", "lowest_vm_pu", min_value=0.7, mostly=0.99),
    expect("a voltage above 1.3 pu", "be_between", "highest_vm_pu", max_value=1.3, mostly=0.99),
    expect("the same state in training and in held-out time", "be_in_set", "leaked", value_set=[False], mostly=0.99),
]


def validate_dataset(dataset: Dataset) -> Any:
    """Great Expectations' result, with a row for each ordinary scenario. Raises if the dataset is unfit."""
    seen = {hash(row.tobytes()) for row in dataset.train.states}
    tables = []
    for split, held_out in ((dataset.train, False), (dataset.validation, True), (dataset.test, True)):
        magnitudes = np.hsplit(split.states, 2)[0]
        columns = {
            "finite": np.isfinite(split.states).all(axis=1) & np.isfinite(split.measured).all(axis=1),
            "lowest_vm_pu": magnitudes.min(axis=1),
            "highest_vm_pu": magnitudes.max(axis=1),
            "leaked": [held_out and hash(row.tobytes()) in seen for row in split.states],
        }
        tables.append(pd.DataFrame(columns))
    result = run_expectations("scenarios", pd.concat(tables, ignore_index=True), "scenario", _EXPECTATIONS)
    if found := failures(result):
        problems = "; ".join(f"{count:,} scenarios have {problem}" for problem, (count, _) in found.items())
        raise CheckError(
            f"The dataset for {dataset.placement.topology_name} is not fit to train on: {problems}. Check that the "
            "history suits the grid. If voltages rise at light load, try power_flow.switch_shunts=true."
        )
    return result
