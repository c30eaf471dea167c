"""The plot of error against the number of PMUs."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dense_ml.estimation.plots import error_panels
from dense_ml.siting.advice import Advice

_MOST_LABELS = 12


def plot_advice(advice: Advice) -> Figure:
    figure, panels = error_panels("The linear estimator's error on held-out time; labels are the added buses", "PMUs")
    errors = [advice.present, *advice.added.values()]
    counts = range(len(advice.losses), len(advice.losses) + len(errors))
    for panel, values in zip(panels, zip(*((e.vm_mape_pct, e.va_mae_rad) for e in errors), strict=True), strict=True):
        panel.plot(counts, values, "o-")
        for label, count, value in zip(["now", *list(advice.added)[:_MOST_LABELS]], counts, values, strict=False):
            panel.annotate(str(label), (count, value), (0, 7), textcoords="offset points", ha="center", fontsize=8)
        panel.set_ylim(0, 1.15 * max(values))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
