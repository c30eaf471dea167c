"""An experiment's measurements, as tables and a plot."""

import itertools
import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from dense_ml.estimation.plots import ERROR_LABELS
from dense_ml.models.metrics import Errors

PRINTED = "paper, printed"
MAGNITUDE, ANGLE = ERROR_LABELS


@dataclass
class Results:
    """A measurement that is added again, for another seed, gives its cell a spread."""

    row_label: str
    records: list[dict[str, Any]] = field(default_factory=list)
    in_paper: bool = True

    def add(self, row: object, column: str, metric: str, value: float) -> None:
        self.records.append({"row": str(row), "column": column, "metric": metric, "value": float(value)})

    def add_errors(self, row: object, errors: dict[str, Errors]) -> None:
        for column, pair in errors.items():
            self.add(row, column, MAGNITUDE, pair.vm_mape_pct)
            self.add(row, column, ANGLE, pair.va_mae_rad)

    def by_metric(self) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
        """Each metric's means and standard deviations, with rows and columns in the order in which they came."""
        tables = {}
        for metric, records in pd.DataFrame(self.records).groupby("metric", sort=False):
            columns = sorted(records["column"].unique(), key=lambda column: column != PRINTED)
            cells = records.groupby(["row", "column"])["value"]
            mean, spread = (
                s.unstack().reindex(index=records["row"].unique(), columns=columns) for s in (cells.mean(), cells.std())
            )
            tables[str(metric)] = mean, spread
        return tables

    def markdown(self) -> str:
        lines = []
        for metric, (mean, spread) in self.by_metric().items():
            printed = [PRINTED] * (self.in_paper and not any(record["column"] == PRINTED for record in self.records))
            header = [self.row_label, *printed, *mean.columns]
            lines += [f"**{metric}**", "", _table_row(header), _table_row(["---"] * len(header))]
            for row in mean.index:
                cells = [_cell(mean.at[row, column], spread.at[row, column], column) for column in mean]
                lines.append(_table_row([row, *["plot only"] * len(printed), *cells]))
            lines.append("")
        return "\n".join(lines)

    def csv(self) -> str:
        """Return the same figures as `markdown`, with a row for each."""
        rows = [
            (metric, row, column, *_cell(mean.at[row, column], spread.at[row, column], column).partition(" ± ")[::2])
            for metric, (mean, spread) in self.by_metric().items()
            for row, column in itertools.product(mean.index, mean.columns)
            if pd.notna(mean.at[row, column])
        ]
        table = pd.DataFrame(rows, columns=["metric", self.row_label, "column", "mean", "std"])
        return table.to_csv(index=False, lineterminator="\n")

    def figure(self, title: str) -> Figure:
        tables = dict(itertools.islice(self.by_metric().items(), 2))
        figure = Figure(figsize=(11, 4.2), layout="constrained")
        figure.suptitle(title)
        for panel, (metric, (mean, spread)) in zip(
            figure.subplots(1, len(tables), squeeze=False)[0], tables.items(), strict=True
        ):
            mean = mean.where(mean > _PLOTTED_FROM)
            is_curve = all(row[0].isdigit() for row in mean.index)
            for number, column in enumerate(mean):
                shift = 0 if is_curve else 0.09 * (number - (len(mean.columns) - 1) / 2)
                style = {
                    "fmt": _MARKERS[number % len(_MARKERS)] + "-" * is_curve,
                    "color": _COLOURS.get(column, f"C{number + 2}"),
                }
                panel.errorbar(
                    [i + shift for i in range(len(mean))], mean[column], spread[column].fillna(0), label=column, **style
                )
            slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if len(mean) > 5 and not is_curve else {}
            panel.set_xticks(
                range(len(mean)),
                [textwrap.fill(row, 30 if slant else 10 if len(mean) == 5 else 14) for row in mean.index],
                fontsize=9,
                **slant,
            )
            panel.set(xlabel=self.row_label, ylabel=metric, yscale="log", xlim=(-0.5, len(mean) - 0.5))
            is_narrow = panel.get_ylim()[1] < 5 * panel.get_ylim()[0]
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if is_narrow else (1, 2, 5)))
            panel.yaxis.set_major_formatter("{x:g}")
            panel.yaxis.set_minor_formatter("")
            panel.grid(alpha=0.3, which="both")
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
        return figure


# A log scale has no place for a bus whose voltage is held exactly.
_PLOTTED_FROM = 1e-6
_MARKERS = "osD^vP*X"
_COLOURS = {PRINTED: "black", "default": "C0", "paper's method": "C1", "linear": "C2", "constant": "0.6"}


def _table_row(cells: list[Any]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _cell(mean: float, spread: float, column: str) -> str:
    if pd.isna(mean):
        return "–"
    if column == PRINTED:
        return f"{mean:g}"
    digits = max(2 - math.floor(math.log10(mean)), 0) if mean > 0 else 3
    return f"{mean:.{digits}f}" + ("" if pd.isna(spread) else f" ± {spread:.{digits}f}")
