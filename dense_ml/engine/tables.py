"""The engine's answers as the tables that users see. The commands and Python share these."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dense_ml.engine.answer import Answer
from dense_ml.engine.node_voltages import section_names, section_voltages
from dense_ml.estimation.estimates import with_columns_for
from dense_ml.events.event import Event
from dense_ml.grid.busbars import numbers_in
from dense_ml.grid.network import Grid
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import cut_off
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots


class CutOffColumns(NamedTuple):
    """Whether a table has the columns `dead` and `unseen`, and of which second sections. Every row has the same."""

    dead: bool = False
    unseen: bool = False
    sections: tuple[str, ...] = ()

    @classmethod
    def of(cls, switching: Switching, snapshots: Snapshots | None, case: Grid) -> "CutOffColumns":
        """Return the columns that the topologies of a log, and of any save cases, call for."""
        topologies = set(switching.topologies)
        if snapshots is not None and snapshots.cases is not None:
            topologies |= {each.topology for each in snapshots.cases}
        found = [cut_off(case, topology) for topology in topologies]
        sections = sorted({name for each in topologies for name in section_names(each).values()}, key=numbers_in)
        return cls(any(each.dead for each in found), any(each.unseen for each in found), tuple(sections))


def states_table(answer: Answer, columns: CutOffColumns) -> pd.DataFrame:
    table = with_columns_for(answer.estimates, columns.dead, columns.unseen).table()
    if columns.sections:
        table = pd.concat([table, _sections_table(answer, columns.sections)], axis=1)
    # An event may cut buses off in a table that has no such column. Their empty values then say so.
    is_from_events = answer.estimates.unseen and not (columns.unseen or answer.served.cut_off.unseen)
    return table.drop(columns="unseen") if is_from_events else table


def _sections_table(answer: Answer, sections: tuple[str, ...]) -> pd.DataFrame:
    """Return the voltages of these second sections. They are empty while the busbar is whole."""
    names = section_names(answer.served.topology)
    voltages = {names[split]: values for split, values in section_voltages(answer).items()}
    columns = {}
    for name in sections:
        values = voltages.get(name, np.full(len(answer), complex(np.nan, np.nan)))
        columns[f"section_vm_{name}"] = np.abs(values).round(9)
        columns[f"section_va_{name}"] = np.where(values == 0, np.nan, np.angle(values, deg=True)).round(9)
    return pd.DataFrame(columns)


def in_order_of_rows(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join tables whose index holds their frames' row numbers."""
    return (pd.concat(parts) if len(parts) > 1 else parts[0]).sort_index()


def events_table(events: Sequence[Event], *, from_zero: bool) -> pd.DataFrame:
    times_ns = np.array([event.time_ns for event in events], dtype=np.int64)
    table = pd.DataFrame({"timestamp": Frames([], times_ns, np.empty((len(events), 0)), from_zero).timestamps()})
    for name in ("kind", "element", "probability", "others", "verdict"):
        table[name] = pd.Series([getattr(event, name) for event in events], dtype=object)
    return table.assign(
        probability=table["probability"].astype(float).round(4),
        others=table["others"].map(" ".join),
        size_mw=pd.Series([event.size_mw for event in events], dtype=float),
        size_mvar=pd.Series([event.size_mvar for event in events], dtype=float),
        alarm=pd.Series([event.is_alarm for event in events], dtype=bool),
    )
