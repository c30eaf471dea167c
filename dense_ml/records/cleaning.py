"""Mending a history's values, and saying what was mended."""

import logging
import warnings

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.numbers import NO_DATA_CODES
from dense_ml.records.history import MIN_ROWS

log = logging.getLogger(__name__)

_SPIKE_DISTANCE = 5
_LARGER_PLANT = 2
_LONGEST_INTERPOLATED_GAP = 3


def clean_history(values: pd.DataFrame, source: str, plants_mw: dict[str, float]) -> pd.DataFrame:
    """`values` has times as its index. The result is in order of time, with no gap, spike or empty column.

    `plants_mw` has the columns of generation, each with a size that a plant of this grid may well have.
    """

    def tell(message: str, *args: object) -> None:
        log.warning("%s: " + message, source, *args)

    values = values.sort_index(kind="stable").replace([np.inf, -np.inf], np.nan)
    if len(empty := values.columns[values.isna().all()]):
        tell("dropped columns with no values: %s.", listing(empty))
        values = values.drop(columns=empty)
    copies = pd.util.hash_pandas_object(values).duplicated().to_numpy()
    sparse = values.isna().mean(axis=1).reset_index(drop=True) > 0.5
    in_long_gap = sparse & (sparse.groupby((~sparse).cumsum()).transform("sum") > _LONGEST_INTERPOLATED_GAP)
    blank = in_long_gap.to_numpy() | (values.fillna(0) == 0).all(axis=1).to_numpy()
    for rows, kind in ((copies, "repeated"), (blank, "mostly empty or all zero")):
        if rows.any():
            tell("dropped %d rows that are %s.", rows.sum(), kind)
    values = values[~copies & ~blank]
    if len(values) < MIN_ROWS:
        raise InputError(f"{source} has {len(values)} usable rows, and needs {MIN_ROWS}. Export a longer period.")
    if repeats := values.index.duplicated().sum():
        log.info("%s: repeated times, as when clocks go back: %d. All their rows are kept.", source, repeats)

    # A peaker idles for weeks, so it is the grid's largest plant that says what it cannot give.
    real_mw = _LARGER_PLANT * np.array([plants_mw.get(name, 0) for name in values])
    is_output = (np.abs(values.to_numpy()) < real_mw) & ~values.isin(NO_DATA_CODES).to_numpy()
    spikes = _spikes(values.to_numpy()) & ~is_output
    if spikes.any():
        tell("replaced %d spikes in %s.", spikes.sum(), listing(values.columns[spikes.any(axis=0)]))
    if (gaps := values.isna().to_numpy()).any():
        tell("filled %d empty cells in %s.", gaps.sum(), listing(values.columns[gaps.any(axis=0)]))
    if spikes.any() or gaps.any():
        values = _filled(values.mask(spikes))
    if len(constant := values.columns[(values.max() == values.min()) & (values.max() != 0)]):
        tell("these columns never change, and are kept so: %s.", listing(constant))
    return values


def _spikes(values: Array) -> Array:
    """Historians' codes for no data, and values far beyond their own column's size or the whole system's.

    A column that is mostly zero, such as a peaking plant's, has no size of its own to judge by.
    """
    values = np.where(np.isin(values, NO_DATA_CODES), np.inf, values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        low, median, high = np.nanpercentile(np.where(np.isinf(values), np.nan, values), [5, 50, 95], axis=0)
    distance, own_size = np.abs(values - np.nan_to_num(median)), np.maximum(high - low, np.abs(median))
    system_size = np.nansum(np.abs(median)) + np.nanmedian(own_size)
    return (distance > _SPIKE_DISTANCE * own_size) & (median != 0) | (distance > _SPIKE_DISTANCE * system_size)


def _filled(values: pd.DataFrame) -> pd.DataFrame:
    """Short gaps are interpolated. In longer ones a column follows the others, at its own usual size."""
    present = values.notna().to_numpy()
    rows = np.arange(len(values))[:, None]
    before = np.maximum.accumulate(np.where(present, rows, -len(values)))
    after = np.minimum.accumulate(np.where(present, rows, 2 * len(values))[::-1])[::-1]
    short = after - before <= _LONGEST_INTERPOLATED_GAP + 1
    usual = values.mean().fillna(0).to_numpy()
    level = values.abs().sum(axis=1).to_numpy() / np.maximum(present @ np.abs(usual), 1e-9)
    return values.interpolate().where(short, np.outer(level, usual))
