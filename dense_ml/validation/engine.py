"""Running Great Expectations, in memory and with its telemetry off. It is slow to import, so it loads on first use."""

import logging
import os
import threading
import warnings
from typing import Any

import pandas as pd

# Great Expectations keeps its context in a global.
_lock = threading.Lock()


def run_expectations(name: str, table: pd.DataFrame, row_name: str, expectations: list[dict[str, Any]]) -> Any:
    """Validate a table against expectations in Great Expectations' JSON form. `row_name` says what its index is."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    logging.getLogger("great_expectations").setLevel(logging.ERROR)
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import great_expectations as gx
        from great_expectations.data_context.types import base
        from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

        context = gx.get_context(
            mode="ephemeral",
            project_config=base.DataContextConfig(
                store_backend_defaults=base.InMemoryStoreBackendDefaults(),
                progress_bars=base.ProgressBarsConfig(globally=False),
                analytics_enabled=False,
            ),
        )
        asset = context.data_sources.add_pandas("dense").add_dataframe_asset(name)
        batch = asset.add_batch_definition_whole_dataframe(name).get_batch(
            {"dataframe": table.reset_index(names=row_name)}
        )
        suite = gx.ExpectationSuite(name, [ExpectationConfiguration(**entry) for entry in expectations])
        detail = {"partial_unexpected_count": 5000, "unexpected_index_column_names": [row_name]}
        result = batch.validate(suite, result_format={"result_format": "SUMMARY", **detail})
    for outcome in result.results:
        if not outcome.success and "unexpected_count" not in outcome.result:
            raise RuntimeError(
                f"Great Expectations could not run {outcome.expectation_config}: {outcome.exception_info}"
            )
    return result


def failures(result: Any) -> dict[str, tuple[int, list[Any]]]:
    """For each problem found, how many rows have it, and the index labels of the first 5,000."""
    return {
        outcome.expectation_config.meta["problem"]: (
            outcome.result["unexpected_count"],
            [
                row[outcome.result["unexpected_index_column_names"][0]]
                for row in outcome.result["partial_unexpected_index_list"]
            ],
        )
        for outcome in result.results
        if not outcome.success
    }
