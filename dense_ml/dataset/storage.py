"""A dataset as one Parquet file, in per unit and radians, with its description in the file's metadata."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dense_ml.arrays import from_polar, to_polar
from dense_ml.dataset.data import SPLITS, Dataset, Split
from dense_ml.errors import InputError
from dense_ml.files.atomic import replacing
from dense_ml.files.versions import check_format
from dense_ml.pmu.placement import Placement
from dense_ml.settings import NoiseSettings

FORMAT_VERSION = 2


def _columns(placement: Placement) -> list[str]:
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
    splits = dataset.splits
    values = np.vstack(
        [np.hstack([to_polar(s.measured), to_polar(s.true), s.states], dtype=np.float32) for s in splits.values()]
    )
    labels = np.repeat(list(splits), [len(split) for split in splits.values()])
    table = pa.table(
        [labels, *np.ascontiguousarray(values.T)],
        names=["split", *_columns(dataset.placement)],
        metadata={"dense": json.dumps(about)},
    )
    with replacing(path) as scratch:
        pq.write_table(table, scratch, use_dictionary=["split"], write_statistics=False)


def load_dataset(path: Path) -> Dataset:
    try:
        table = pq.ParquetFile(path).read()
        about = json.loads(table.schema.metadata[b"dense"])
    except (OSError, KeyError, TypeError, pa.ArrowException) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it, and it will be generated again.") from error
    check_format(about["format_version"], FORMAT_VERSION, str(path))
    placement = Placement(**about["placement"])
    labels = table["split"].to_numpy()
    values = np.stack([table[name].to_numpy() for name in _columns(placement)], axis=1)
    width, splits = len(placement.channels), {}
    for name in SPLITS:
        measured, true, states = np.hsplit(values[labels == name].astype(np.float64), [width, 2 * width])
        splits[name] = Split(from_polar(measured), from_polar(true), states.copy())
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
