"""Results as text for standard output."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    import pandas as pd

    from dense_ml.models.metrics import Errors
    from dense_ml.scoring.evidence import Evidence
    from dense_ml.scoring.trials import Score
    from pipelines.common.served import AnchoredScores
    from pipelines.train import Registered

_ROWS_SHOWN = 15
_MOST_BRANCHES_IN_A_ROW = 4


def short(path: Path) -> str:
    """A path as the user would type it from here."""
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*headers, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    Console(markup=False, highlight=False, emoji=False, width=250).print(table)


def print_errors(rows: Mapping[str, "Errors"]) -> None:
    print_table(
        ("Test errors, held-out time", "magnitude MAPE %", "angle MAE rad"),
        ((name, f"{errors.vm_mape_pct:.4f}", f"{errors.va_mae_rad:.5f}") for name, errors in rows.items()),
    )


def print_field_scores(title: str, scores: Mapping[str, "Score"], names: Mapping[str, str]) -> None:
    def row(score: "Score") -> list[str]:
        cover = "{:.0%}, {:.0%}".format(*score.coverage) if score.coverage else ""
        cells = f"{score.errors.vm_mape_pct:.4f}", f"{score.errors.va_mae_rad:.5f}", cover
        return [cell.replace("nan%", "–").replace("nan", "–") for cell in cells]

    print(f"\n{title}", end="")
    headers = "Estimator", "magnitude MAPE %", "angle MAE rad", "in their 95 % bands"
    print_table(headers, ([names.get(name, name), *row(score)] for name, score in scores.items()))


def print_anchored(found: "AnchoredScores | None", names: Mapping[str, str]) -> None:
    if found is None:
        return
    formats = {"vm_error": "{:.4f}", "va_error": "{:.5f}", "mw_error": "{:.2f}", "mvar_error": "{:.2f}"}

    def row(figures: Mapping[str, float]) -> list[str]:
        errors = [form.format(figures[key]) if key in figures else "–" for key, form in formats.items()]
        covered = (f"{figures[key]:.0%}" for key in ("vm_covered", "va_covered", "mw_covered") if key in figures)
        return [*errors, ", ".join(covered)]

    print(f"Anchored: {found.description}", end="")
    headers = "Estimator", "magnitude MAPE %", "angle MAE rad", "MW", "Mvar", "in their 95 % bands"
    print_table(headers, ([names.get(name, name), *row(score.figures)] for name, score in found.scores.items()))
    if found.is_measured:
        print(
            "The flows' truth is the next snapshot's voltages through the case's taps. That flatters the baselines' "
            "Mvar, which share those taps."
        )


def print_named_events(version: str, evidence: "Evidence") -> None:
    (shares,) = evidence.scores.values()
    text = f"{version}: of {evidence.name}, the PMUs notice {shares['noticed']:.0%}."
    if "named" in shares:
        text += (
            f" Of those it names {shares['named']:.0%}, and is sure of a wrong cause in {shares['sure_and_wrong']:.0%}."
        )
    print(text)


def print_trained(registered: "Registered") -> None:
    """Print a new version's errors on held-out time: from the PMUs alone, and then from snapshots."""
    from pipelines.common.served import VERSION

    print_errors(error_rows(registered))
    print_anchored(registered.anchored, {VERSION: str(registered.version)})


def duration(seconds: float) -> str:
    size, unit = next((u for u in ((86400, "days"), (3600, "hours"), (60, "minutes")) if seconds >= 2 * u[0]), (1, "s"))
    return f"{seconds / size:.3g} {unit}"


def error_rows(registered: "Registered", *, baselines: bool = True) -> dict[str, "Errors"]:
    from dense_ml.estimation.evaluation import BAD_SHARE
    from dense_ml.models.metrics import Errors

    version, evaluation = registered.version, registered.scored.evaluation
    rows = dict(registered.scored.held_out.baselines) if baselines else {}
    if "stale_vm_mape_pct" in version.tags:
        stale = Errors(float(version.tags["stale_vm_mape_pct"]), float(version.tags["stale_va_mae_rad"]))
        count = len(version.topology.switched)
        changes = version.topology.description if count <= _MOST_BRANCHES_IN_A_ROW else f"{count} branches switched"
        rows[f"{version.tags['parent_model']} with {changes} (stale)"] = stale
    rows[str(version)] = evaluation.clean
    if baselines:
        rows |= {f"  with {BAD_SHARE:.0%} bad values": evaluation.bad_data, "  with PMUs lost": evaluation.pmu_loss}
    return rows


def print_sweep(table: "pd.DataFrame") -> None:
    rows = []
    for label, column, digits in (("magnitude MAPE %", "vm_mape_pct", 4), ("angle MAE rad", "va_mae_rad", 5)):
        for kind, errors in (("stale", table[f"stale_{column}"].dropna()), ("fine-tuned", table[column].dropna())):
            if len(errors):
                figures = f"{errors.median():.{digits}f}", f"{errors.max():.{digits}f}"
                rows.append((label, kind, *figures, table["topology"][errors.idxmax()]))
    print_table(("Error", "model", "median", "worst", "worst topology"), rows)
    for row in table[table["note"] != ""].itertuples():
        print(f"{row.topology}: {row.outcome}: {row.note}")
    counts = ", ".join(f"{count} {outcome}" for outcome, count in Counter(table["outcome"]).items())
    kinds = "outages and closings" if table["topology"].str.startswith("close").any() else "outages"
    print(f"{len(table)} {kinds}: {counts or 'every outage would cut off a bus'}.")


def print_advice(report: Mapping[str, Any]) -> None:
    def cells(row: Mapping[str, Any]) -> list[object]:
        ratios = ("no estimate" if row[key] is None else f"{row[key]:.3f}" for key in ("vm_ratio", "va_ratio"))
        return [row["bus"], row["name"], f"{row['kv']:g}", *ratios]

    def errors(row: Mapping[str, float]) -> list[str]:
        return [f"{row['vm_mape_pct']:.4f}", f"{row['va_mae_rad']:.5f}"]

    about = "name", "kV", "magnitude, × now", "angle, × now"
    print("The linear estimator's errors on simulated held-out time, as PMUs are added in turn:", end="")
    now = ["now", "", "", "", "", *errors(report["present"])]
    print_table(("Add", *about, "MAPE %", "MAE rad"), [now, *([*cells(row), *errors(row)] for row in report["steps"])])
    ranking, losses = report["ranking"], report["losses"]
    print(f"The best of {len(ranking):,} candidates, each alone, on the days that they were chosen on:", end="")
    print_table(("Bus", *about), map(cells, ranking[:5]))
    print(f"Losing a present PMU{f', the worst {_ROWS_SHOWN} of {len(losses)}' * (len(losses) > _ROWS_SHOWN)}:", end="")
    print_table(("Lose", *about), map(cells, losses[:_ROWS_SHOWN]))
