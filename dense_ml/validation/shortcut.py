"""Seeing that a suite holds, without the seconds that Great Expectations takes to start. It reports nothing itself."""

from typing import Any

import pandas as pd


def plainly_holds(table: pd.DataFrame, expectations: list[dict[str, Any]]) -> bool:
    """False as well for an expectation that is not known here."""
    return all(_holds(table, entry["type"], dict(entry["kwargs"])) for entry in expectations)


def _holds(table: pd.DataFrame, kind: str, limits: dict[str, Any]) -> bool:
    values = table[limits.pop("column")].dropna()
    match kind.removeprefix("expect_column_values_to_"):
        case "be_in_set" if limits.keys() == {"value_set"}:
            return bool(values.isin(limits["value_set"]).all())
        case "be_unique" if not limits:
            return bool(values.is_unique)
        case "be_between" if limits.keys() <= {"min_value", "max_value"}:
            return bool(
                values.between(limits.get("min_value", -float("inf")), limits.get("max_value", float("inf"))).all()
            )
    return False
