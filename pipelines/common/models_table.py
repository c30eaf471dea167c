"""The table that `dense models` prints."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dense_ml.errors import listing
from pipelines.common.output import print_table

if TYPE_CHECKING:
    from pipelines.common.topology_use import Use
    from registry.versions import Registry

Entry = dict[str, Any]  # a model or a version, as `pipelines.models.list_models` gives it

_ROWS_SHOWN = 15
_BASE_VERSIONS_SHOWN = 5
_USES_SHOWN = 5


def print_models(models: list[Entry], *, everything: bool) -> None:
    """Print a row for each version that holds an alias or is recent. A long list keeps the rows that need attention."""
    pairs = [
        (model, version)
        for model in models
        for version in reversed(model["versions"])
        if everything or version["aliases"] or version in _recent(model)
    ]
    if not everything:
        most_urgent = sorted(pairs, key=lambda pair: _urgency(*pair))[:_ROWS_SHOWN]
        pairs = [pair for pair in pairs if pair in most_urgent]
    ambiguous = _ambiguous_files([version for _, version in pairs])
    rows = [_row(model, version, ambiguous) for model, version in pairs]
    headers = [header for header in rows[0] if header == "stage" or any(row[header] for row in rows)]
    print_table(headers, ([row[header] for header in headers] for row in rows))
    print("Errors are in magnitude and angle. Compare two only if they are from the same data.")

    released = sum(model["production"] is not None for model in models)
    staged = sum(model["staging"] not in (None, model["production"]) for model in models)
    print(f"Topologies: {len(models)}. In production: {released}. Waiting in staging: {staged}.")
    if orphans := [model["topology"] for model in models if _is_orphaned(model["versions"][-1])]:
        print(f"Parent since replaced ({len(orphans)}): {listing(orphans, 4)}. Fine-tune them again.")
    if hidden := sum(len(model["versions"]) for model in models) - len(pairs):
        print(f"{hidden} more versions: see them with --all, or one topology's with --open.")


def print_topology_use(uses: Sequence["Use"], registry: "Registry") -> None:
    if not uses:
        return
    print(f"\nTopologies that have no version of their own ({len(uses):,}), the most used first:", end="")
    rows = ((use.topology.description, f"{use.frames:,}", f"{use.hours:,.0f}") for use in uses[:_USES_SHOWN])
    print_table(("Topology", "frames estimated", "hours in the log"), rows)
    print(f"To give the first one: {registry.command('finetune --to production', uses[0].topology)}")


def _recent(model: Entry) -> list[Entry]:
    return list(model["versions"][-_BASE_VERSIONS_SHOWN if model["topology"] == "base" else -1 :])


def _is_orphaned(version: Entry) -> bool:
    return bool(version["parent"] and version["parent"]["replaced"])


def _urgency(model: Entry, version: Entry) -> tuple[bool, ...]:
    """Return a key that sorts the base topology first, and then the versions that somebody must act on."""
    return model["topology"] != "base", not _is_orphaned(version), bool(version["aliases"]), bool(model["production"])


def _ambiguous_files(versions: list[Entry]) -> set[str]:
    """Return the descriptions of measurements that stand for more than one set of frames."""
    digests = defaultdict(set)
    for field in (version["field"] for version in versions if version["field"]):
        digests[field["data"]].add(field["frames"])
    return {data for data, found in digests.items() if len(found) > 1}


def _row(model: Entry, version: Entry, ambiguous: set[str]) -> dict[str, object]:
    parent = version["parent"]
    field = version["field"]
    return {
        "Topology": model["topology"],
        "version": version["version"],
        "stage": ", ".join(version["aliases"] + ["withdrawn"] * version["withdrawn"]),
        "gate": (version["gate"] or "").split(" ")[0],
        "family": (version["family"] or "") + ", calibrated" * bool(version["calibration"]),
        "simulated errors": _errors(version),
        "simulated on": version["simulated_on"] or "",
        "measured errors": _errors(field) + " at PMUs" * (field["against"] == "PMUs") if field else "",
        "measured on": _measured_on(field, ambiguous) if field else "",
        "drift": (version["drift"] or "").split(",")[0],
        "created (UTC)": version["created"][:16].replace("T", " "),
        "parent": f"{parent['name']} v{parent['version']}{' (replaced)' * parent['replaced']}" if parent else "",
    }


def _errors(figures: Entry) -> str:
    if figures["vm_mape_pct"] is None and figures["va_mae_rad"] is None:
        return ""
    return f"{figures['vm_mape_pct'] or '–'} %, {figures['va_mae_rad'] or '–'} rad"


def _measured_on(field: Entry, ambiguous: set[str]) -> str:
    data = field["data"] or "unknown data"
    return f"{data} (frames {field['frames'] or 'unknown'})" if field["data"] in ambiguous else data
