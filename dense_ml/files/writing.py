"""Writing a table chunk by chunk, as CSV or Parquet, whole or not at all."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from dense_ml.errors import InputError
from dense_ml.files.atomic import replacing
from dense_ml.files.timestamps import format_times


def check_output_name(path: Path) -> None:
    if not path.name.lower().endswith((".csv", ".csv.gz", ".parquet")):
        raise InputError(f"{path}: the output's name must end in .csv, .csv.gz or .parquet.")


@contextmanager
def table_writer(
    path: Path, metadata: dict[str, str] | None = None, at_the_end: Callable[[], dict[str, str]] = dict
) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yield a function that appends rows. Their text is the product's own, and never needs quotes.

    A Parquet file has the `metadata` in its schema, and what `at_the_end` gives in its footer.
    """
    check_output_name(path)
    is_parquet = path.suffix.lower() == ".parquet"
    with replacing(path) as scratch, ExitStack() as stack:
        writer = None

        def append(rows: pd.DataFrame) -> None:
            nonlocal writer
            if not is_parquet and isinstance(rows["timestamp"].dtype, pd.DatetimeTZDtype):
                rows = rows.assign(timestamp=format_times(rows["timestamp"].array.asi8))
            table = _as_arrow(rows, metadata)
            if writer is None and is_parquet:
                labels = rows.columns[rows.dtypes == "object"].tolist()
                writer = stack.enter_context(
                    pq.ParquetWriter(scratch, table.schema, use_dictionary=labels, write_statistics=["timestamp"])
                )
            elif writer is None:
                compression = "gzip" if path.suffix.lower() == ".gz" else None
                stream = stack.enter_context(pa.output_stream(scratch, compression=compression))
                options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
                stream.write((",".join(rows.columns) + "\n").encode())
                writer = stack.enter_context(pyarrow.csv.CSVWriter(stream, table.schema, write_options=options))
            writer.write_table(table)

        yield append
        if writer is not None and is_parquet and (footer := at_the_end()):
            writer.add_key_value_metadata(footer)


def _as_arrow(rows: pd.DataFrame, metadata: dict[str, str] | None) -> pa.Table:
    """`from_pandas` takes seconds on a large grid's tens of thousands of columns. Here they are slices of one array."""
    is_number = (rows.dtypes == np.float64).to_numpy()
    numbers = pa.array(rows.loc[:, is_number].to_numpy().T.ravel(), from_pandas=True)
    count = len(rows)
    columns = [numbers.slice(position * count, count) for position in range(is_number.sum())]
    for index in np.flatnonzero(~is_number):
        columns.insert(index, pa.array(rows.iloc[:, index], from_pandas=True))
    return pa.Table.from_arrays(columns, rows.columns.tolist(), metadata=metadata)


def write_table(path: Path, table: pd.DataFrame) -> None:
    with table_writer(path) as append:
        append(table)
