"""The expectation suite that travels with a model: limits from its training data, in Great Expectations' own form.

Great Expectations takes seconds for every hundred columns and needs a file in memory. So a file is first reduced, in
one streaming pass, to a table with a row for each channel and a table of its times, and the suite judges those.
"""

from typing import Any

import numpy as np

from dense_ml.dataset.data import Dataset

FORMAT_VERSION = 2

_MOST_MISSING = 0.02
_LONGEST_UNCHANGED_FRAMES = 20
_LONGEST_STEP = 1.5  # in frame periods
_MAJORITY = 0.5


def expect(problem: str, kind: str, column: str, **limits: object) -> dict[str, Any]:
    return {
        "type": f"expect_column_values_to_{kind}",
        "kwargs": {"column": column, **limits},
        "meta": {"problem": problem},
    }


def derive_suite(dataset: Dataset) -> dict[str, Any]:
    placement = dataset.placement
    ordinary = np.abs(dataset.train.measured)
    lowest, highest = (
        ordinary.min(axis=0),
        np.maximum(ordinary.max(axis=0), np.abs(dataset.events.measured).max(axis=0)),
    )
    is_voltage = np.arange(len(placement.phasors)) < len(placement.pmus)
    # Wide enough for any emergency, and narrow enough to catch a factor of root three.
    low = np.where(is_voltage, 0.7 * lowest, 0)
    high = np.where(is_voltage, 1.3 * ordinary.max(axis=0), 3 * highest + 1)
    return {
        "format_version": FORMAT_VERSION,
        "magnitudes_pu": {
            name: {"low": float(low[i]), "typical": float(ordinary[:, i].mean()), "high": float(high[i])}
            for i, name in enumerate(placement.phasors)
        },
        "channels": [
            expect("absent", "be_in_set", "present", value_set=[True]),
            expect("text", "be_between", "text_cells", max_value=0),
            expect("units", "be_between", "share_in_other_unit", max_value=_MAJORITY),
            expect("range", "be_between", "values_out_of_range", max_value=0),
            expect("missing", "be_between", "share_missing", max_value=_MOST_MISSING),
            expect("frozen", "be_between", "longest_unchanged_frames", max_value=_LONGEST_UNCHANGED_FRAMES),
            expect("reversed", "be_between", "share_reversed", max_value=_MAJORITY),
        ],
        "times": [
            expect("duplicate times", "be_unique", "microseconds"),
            expect("unordered times", "be_between", "step_s", min_value=0),
            expect("gaps", "be_between", "step_in_frame_periods", max_value=_LONGEST_STEP),
        ],
    }
