"""One trend as the shapes of a small SVG chart."""

import itertools
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from dense_ml.estimation.estimates import CORRECTED, OK
from pipelines.events.details import Details, Trend

Z_95 = 1.96
WIDTH, HEIGHT = 400, 150
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 390, 8, 128


@dataclass(frozen=True)
class Stretch:
    """Successive values that are all sound, or all in doubt. Each shape is SVG's list of points."""

    line: str
    band: str
    is_sound: bool


@dataclass(frozen=True)
class Chart:
    stretches: list[Stretch]
    times: list[tuple[float, str]]  # each mark's place, and its label
    levels: list[tuple[float, str]]
    event_x: float

    @classmethod
    def of(cls, trend: Trend, details: Details) -> "Chart":
        seconds = np.array(details.seconds)
        values, std = np.array([trend.values, trend.std], dtype=float)
        lows, highs = values - Z_95 * std, values + Z_95 * std
        is_sound = np.isin(details.status, (OK, CORRECTED))
        # A fault's dip has bands that would flatten all the rest.
        edges = np.r_[values, lows[is_sound], highs[is_sound]]
        levels = np.array(MaxNLocator(4).tick_values(np.nanmin(edges), np.nanmax(edges)))
        span_s = min(seconds.min(), -1), max(seconds.max(), 1)

        def x(at_s: np.ndarray) -> np.ndarray:
            return np.interp(at_s, span_s, (_LEFT, _RIGHT)).round(1)

        def y(at: np.ndarray) -> np.ndarray:
            return np.interp(at, levels[[0, -1]], (_BOTTOM, _TOP)).round(1)

        def points(rows: list[int], at: np.ndarray) -> str:
            return " ".join(f"{a},{b}" for a, b in zip(x(seconds[rows]), y(at[rows]), strict=True))

        stretches = []
        is_known = ~np.isnan(lows)
        for (known, sound), group in itertools.groupby(range(len(values)), lambda k: (is_known[k], is_sound[k])):
            rows = list(group)
            # Each begins where the one before has ended.
            rows = [rows[0] - 1] * bool(rows[0] and is_known[rows[0] - 1]) + rows
            if known:
                stretches.append(
                    Stretch(points(rows, values), f"{points(rows, highs)} {points(rows[::-1], lows)}", sound)
                )
        marks = np.array([each for each in MaxNLocator(5).tick_values(*span_s) if span_s[0] <= each <= span_s[1]])
        return cls(
            stretches=stretches,
            times=[(at, f"{each + 0:+g} s" if each else "0") for at, each in zip(x(marks), marks, strict=True)],
            levels=[(at, f"{round(each, 6) + 0:g}") for at, each in zip(y(levels), levels, strict=True)],
            event_x=float(x(np.zeros(1))[0]),
        )
