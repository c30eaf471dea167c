"""Results as text for standard output."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

from dense_ml.errors import listing

if TYPE_CHECKING:
    import pandas as pd

    from dense_ml.models.metrics import Errors
    from dense_ml.scoring.trials import Score
    from pipelines.common.topology_use import Use
    from pipelines.train import Registered
    from registry.versions import Registry

_ROWS_SHOWN, _USES_SHOWN = 15, 5
_MOST_BRANCHES_IN_A_ROW = 4


def short(path: Path) -> str:
    """A path as the user would type it from here."""
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*headers, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    Console(markup=False, highlight=False, emoji=False, width=200).print(table)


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


def print_models(models: list[dict[str, Any]], *, everything: bool) -> None:
    """A row for each version that holds an alias or is the newest. A long list keeps the rows that need attention."""
    pairs = [
        (model, version)
        for model in models
        for version in reversed(model["versions"])
        if everything or version["aliases"] or version in model["versions"][-5 if model["topology"] == "base" else -1 :]
    ]

    def is_orphaned(version: dict[str, Any]) -> bool:
        return bool(version["parent"] and version["parent"]["replaced"])

    def urgency(index: int) -> tuple[bool, ...]:
        model, version = pairs[index]
        return (
            model["topology"] != "base",
            not is_orphaned(version),
            bool(version["aliases"]),
            bool(model["production"]),
        )

    shown = sorted(sorted(range(len(pairs)), key=urgency)[: None if everything else _ROWS_SHOWN])
    rows = [_model_row(*pairs[index]) for index in shown]
    headers = [header for header in rows[0] if header == "stage" or any(row[header] for row in rows)]
    print_table(headers, ([row[header] for header in headers] for row in rows))
    released = sum(model["production"] is not None for model in models)
    staged = sum(model["staging"] not in (None, model["production"]) for model in models)
    hidden = sum(len(model["versions"]) for model in models) - len(shown)
    print(f"Topologies: {len(models)}. In production: {released}. Waiting in staging: {staged}.")
    if orphans := [model["topology"] for model in models if is_orphaned(model["versions"][-1])]:
        print(f"Parent since replaced ({len(orphans)}): {listing(orphans, 4)}. Fine-tune them again.")
    if hidden:
        print(f"{hidden} more versions: see them with --all, or one topology's with --open.")


def print_topology_use(uses: Sequence["Use"], registry: "Registry") -> None:
    if not uses:
        return
    print(f"\nTopologies that have no version of their own ({len(uses):,}), the most used first:", end="")
    rows = ((use.topology.description, f"{use.frames:,}", f"{use.hours:,.0f}") for use in uses[:_USES_SHOWN])
    print_table(("Topology", "frames estimated", "hours in the log"), rows)
    print(f"To give the first one: {registry.command('finetune --to production', uses[0].topology)}")


def _model_row(model: dict[str, Any], version: dict[str, Any]) -> dict[str, object]:
    parent, field = version["parent"], version["field"]
    measured = field and "{} %, {} rad".format(*(field[key] or "–" for key in ("vm_mape_pct", "va_mae_rad")))
    return {
        "Topology": model["topology"],
        "version": version["version"],
        "stage": ", ".join(version["aliases"]),
        "family": (version["family"] or "") + ", calibrated" * bool(version["calibration"]),
        "magnitude %": version["vm_mape_pct"] or "",
        "angle rad": version["va_mae_rad"] or "",
        "on measurements": measured + " at PMUs" * (field["against"] == "PMUs") if field else "",
        "gate": (version["gate"] or "").split(" ")[0],
        "drift": (version["drift"] or "").split(",")[0],
        "created (UTC)": version["created"][:16].replace("T", " "),
        "parent": f"{parent['name']} v{parent['version']}{' (replaced)' * parent['replaced']}" if parent else "",
    }
