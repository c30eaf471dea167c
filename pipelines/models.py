"""`dense models`: what the registry holds."""

from datetime import UTC, datetime
from typing import Any

from registry.versions import CALIBRATION_TAG, DRIFT_TAG, FIELD_TAG, GATE_TAG, PRODUCTION, STAGING, Registry, Version


def list_models(registry: Registry) -> list[dict[str, Any]]:
    """One entry for each topology, with its versions, oldest first."""
    models = {model.name: model for model in registry.models()}
    entries: dict[str, dict[str, Any]] = {
        name: {
            "name": name,
            "topology": model.topology.name,
            "open": list(model.topology.opened),
            "closed": list(model.topology.closed),
            **{alias: model.aliases.get(alias) for alias in (STAGING, PRODUCTION)},
            "versions": [],
        }
        for name, model in models.items()
    }
    versions = registry.versions()
    runs = {(version.model, version.number): version.run_id for version in versions}
    for version in versions:
        if version.model not in models:
            continue
        tags, parent = version.tags, None
        if "parent_model" in tags and tags.get("parent_version", "").isdecimal():
            number = int(tags["parent_version"])
            released = entries.get(tags["parent_model"], {}).get(PRODUCTION)
            # A model that was deleted or renamed counts its versions from 1 again.
            run_id = runs.get((tags["parent_model"], number))
            replaced = released != number or tags.get("parent_run", run_id) != run_id
            parent = {"name": tags["parent_model"], "version": number, "replaced": replaced}
        entries[version.model]["versions"].append(
            {
                "version": version.number,
                "aliases": sorted(alias for alias, n in models[version.model].aliases.items() if n == version.number),
                "created": datetime.fromtimestamp(version.created_ms // 1000, UTC).isoformat(),
                "family": tags.get("family"),
                **{name: version.figure(name) for name in ("vm_mape_pct", "va_mae_rad")},
                "dataset": tags.get("dataset"),
                "calibration": tags.get(CALIBRATION_TAG),
                "field": _field(version),
                **{name: tags.get(name) for name in (GATE_TAG, DRIFT_TAG)},
                "run_id": version.run_id,
                "parent": parent,
            }
        )
    return [entry for entry in entries.values() if entry["versions"]]


def _field(version: Version) -> dict[str, Any] | None:
    """Its latest figures on measurements."""
    figures = "vm_mape_pct", "va_mae_rad", "vm_coverage_95_pct", "va_coverage_95_pct"
    found = {name: version.figure(FIELD_TAG + name) for name in figures}
    about = {name: version.tags.get(FIELD_TAG + name) for name in ("against", "data")}
    return found | about if any(found.values()) else None
