"""A dataset as one Parquet file, in per unit and radians, with its description in the file's metadata."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dense_ml.arrays import from_polar, table_precision, to_polar
from dense_ml.dataset.data import SPLITS, Dataset, Split
from dense_ml.errors import InputError
from dense_ml.files.atomic import replacing
from dense_ml.files.versions import check_format
from dense_ml.pmu.placement import Placement
from dense_ml.settings import NoiseSettings

FORMAT_VERSION = 3

_ROWS_IN_A_GROUP = 4000


def columns_of(placement: Placement) -> list[str]:
    phasors = [f"{name}_{part}" for name in placement.phasors for part in ("mag_pu", "ang_rad")]
    states = [f"{part}_{bus}" for part in ("vm_pu", "va_rad") for bus in placement.buses]
    return [*phasors, *(f"true_{name}" for name in phasors), *states]


def save_dataset(dataset: Dataset, path: Path) -> None:
    about = {
        "format_version": FORMAT_VERSION,
        "digest": dataset.digest,
        "placement": dataset.placement.model_dump(),
        "noise": dataset.noise.model_dump(),
        "failed_flows": dataset.failed_flows,
        "error_spread": None if dataset.error_spread is None else dataset.error_spread.tolist(),
        "warning": dataset.warning,
    }
    columns = [
        pa.field("split", pa.string()),
        *(pa.field(name, pa.float32()) for name in columns_of(dataset.placement)),
    ]
    schema = pa.schema(columns, metadata={"dense": json.dumps(about)})
    with (
        replacing(path) as scratch,
        pq.ParquetWriter(scratch, schema, use_dictionary=["split"], write_statistics=False) as writer,
    ):
        for name, split in dataset.splits.items():
            for start in range(0, len(split), _ROWS_IN_A_GROUP):
                part = split[start : start + _ROWS_IN_A_GROUP]
                values = np.vstack([to_polar(part.measured).T, to_polar(part.true).T, part.states.T], dtype=np.float32)
                writer.write_table(pa.table([[name] * len(part), *np.ascontiguousarray(values)], schema=schema))


def load_dataset(path: Path) -> Dataset:
    try:
        file = pq.ParquetFile(path)
        about = json.loads(file.schema_arrow.metadata[b"dense"])
        check_format(about["format_version"], FORMAT_VERSION, str(path))
        placement = Placement(**about["placement"])
        splits = _read_splits(file, placement)
    except (OSError, KeyError, TypeError, pa.ArrowException) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it, and it will be generated again.") from error
    # Version 1 has neither of the last two.
    return Dataset(
        digest=about["digest"],
        placement=placement,
        noise=NoiseSettings(**about["noise"]),
        failed_flows=about["failed_flows"],
        **splits,
        error_spread=np.array(about["error_spread"]) if about.get("error_spread") else None,
        warning=about.get("warning", ""),
    )


def _read_splits(file: pq.ParquetFile, placement: Placement) -> dict[str, Any]:
    """A row group at a time, so that the file is never in memory twice."""
    labels, width = file.read(["split"])["split"].to_numpy(), len(placement.channels)
    polar = np.empty((len(labels), 2 * width), np.float32)
    states, start = np.empty((len(labels), 2 * len(placement.buses)), table_precision(len(placement.buses))), 0
    for group in range(file.num_row_groups):
        table = file.read_row_group(group).select(columns_of(placement))
        values, rows = np.array([column.to_numpy() for column in table.columns]).T, slice(start, start + len(table))
        polar[rows], states[rows], start = values[:, : 2 * width], values[:, 2 * width :], rows.stop
    splits = {}
    for name in SPLITS:
        rows = slice(first := int(np.argmax(labels == name)), first + int(np.sum(labels == name)))
        measured, true = np.hsplit(polar[rows].astype(np.float64), 2)
        splits[name] = Split(from_polar(measured), from_polar(true), states[rows])
    return splits
