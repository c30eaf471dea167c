"""`dense estimate`: states from a PMU file, each frame in the topology in force."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dense_ml.anchoring.events import LOGGED, Event
from dense_ml.errors import InputError
from dense_ml.estimation.estimates import with_columns_for
from dense_ml.files.writing import check_output_name, table_writer
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.settings import BadDataMethod
from pipelines.common.file_job import FileJob, check_outputs
from pipelines.common.frame_counts import FrameCounts
from pipelines.common.project import Project
from registry.usage import count_frames

if TYPE_CHECKING:
    from pipelines.common.flows_file import FlowTables


def estimate(
    project: Project,
    path: Path,
    output: Path,
    topology: Topology,
    *,
    channels: Path | None = None,
    switching_log: Path | None = None,
    bddc: BadDataMethod | None = None,
    validate: bool = True,
    anchor: Path | None = None,
    flows: Path | None = None,
    events: Path | None = None,
    version: str | None = None,
) -> FrameCounts:
    """With a `switching_log`, or one in the config, `topology` is the one in force before its first entry."""
    config, outputs = project.config, [output, *([flows] if flows else [])]
    if events and not anchor:
        raise InputError("--events needs --anchor, since a trip is named from the state before it. Give the snapshots.")
    written = [*outputs, *([events] if events else [])]
    for each in written:
        check_output_name(each)
    check_outputs(written, [path, channels, switching_log, anchor, *config.files])
    job = FileJob(project, path, topology, channels, switching_log, bddc, version, anchor)
    known = job.snapshots
    if events and job.model.ensemble is None:
        raise InputError(f"{job.version} was stored without its case, so it cannot name events. Train it again.")
    flow_tables = _open_flows(project) if flows else None
    columns = job.cuts_off()

    def tables(frames: Frames, topology: Topology) -> Iterator[pd.DataFrame]:
        """One for each output."""
        in_force, estimates = job.estimate(frames, topology)
        estimates = with_columns_for(estimates, *columns)
        yield estimates.table()
        if flow_tables:
            yield flow_tables.table(in_force, estimates)

    with ExitStack() as stack:
        appenders = [stack.enter_context(table_writer(each)) for each in outputs]
        for frames, runs in job.chunks(f"Estimating {path.name}", profiled=validate, in_order=known is not None):
            made = [[table.set_axis(rows) for table in tables(frames[rows], in_force)] for in_force, rows in runs]
            for append, parts in zip(appenders, zip(*made, strict=True), strict=True):
                table = (pd.concat(parts) if len(parts) > 1 else parts[0]).sort_index()
                table.insert(0, "timestamp", frames.timestamps())
                append(table)
        if validate:
            job.check_file()
        if known:
            job.counted.events = [event for event in known.events if event.verdict != LOGGED]
        if events:
            stack.enter_context(table_writer(events))(_events_table(job.counted.events, job.file.from_zero))
    count_frames(project.registry, job.without_version)
    job.counted.snapshots, job.counted.violations = known.report() if known else None, str(flow_tables or "")
    return job.counted


def _events_table(events: list[Event], from_zero: bool) -> pd.DataFrame:
    times_ns = np.array([event.time_ns for event in events], dtype=np.int64)
    table = pd.DataFrame({"timestamp": Frames([], times_ns, np.empty((len(events), 0)), from_zero).timestamps()})
    for name in ("kind", "element", "probability", "others", "verdict"):
        table[name] = pd.Series([getattr(event, name) for event in events], dtype=object)
    return table.assign(probability=table["probability"].astype(float).round(4), others=table["others"].map(" ".join))


def _open_flows(project: Project) -> "FlowTables":
    # Loaded here, so that estimates without flows start no slower.
    from pipelines.common.flows_file import FlowTables

    return FlowTables(project)
