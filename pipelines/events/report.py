"""An event's report: one page of HTML that needs no other file. The live page shows the same."""

from functools import cache
from pathlib import Path

import jinja2

from dense_ml.grid.network import Grid
from pipelines.events.chart import HEIGHT, WIDTH, Z_95, Chart
from pipelines.events.details import Details, Quantity
from pipelines.events.summary import Trip

STYLE = Path(__file__).with_name("report.css")
_UNITS = {"p_mw": "MW", "q_mvar": "Mvar", "vm": "pu", "loading_pct": "%"}
_DIGITS = {"p_mw": 1, "q_mvar": 1, "vm": 4, "loading_pct": 0}


def report_of(event: Trip, details: Details, grid: Grid, *, is_whole_page: bool = True) -> str:
    """Without `is_whole_page` it has no head, for a page that has the style already."""
    names = dict(zip(map(str, grid.buses.tolist()), grid.bus_names, strict=False))

    def named(element: str) -> str:
        ends = [names.get(bus, "") for bus in element.split("-")[:2]]
        return f"{element} {' – '.join(ends)}" if all(ends) else element

    return _template().render(
        event=event,
        details=details,
        charts=[(trend, Chart.of(trend, details)) for trend in details.trends],
        style=STYLE.read_text(encoding="utf-8") if is_whole_page else None,
        named=named,
    )


@cache
def _template() -> jinja2.Template:
    # Names come from the user's files, so everything is escaped.
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.globals.update(units=_UNITS, band=_band, rounded=_rounded, size=(WIDTH, HEIGHT))
    return environment.from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))


def _band(value: float | None, std: float | None, quantity: Quantity) -> str:
    if value is None or std is None:
        return "unknown"
    return f"{_rounded(value, _DIGITS[quantity])} ± {_rounded(Z_95 * std, _DIGITS[quantity])}"


def _rounded(value: float, digits: int) -> str:
    """Adding zero turns a negative zero into a plain one."""
    return f"{round(value, digits) + 0.0:.{digits}f}"
