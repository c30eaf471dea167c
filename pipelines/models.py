"""`dense models`: what the registry holds."""

from datetime import UTC, datetime
from typing import Any

from registry.releases import withdrawn_versions
from registry.version_record import last_move
from registry.versions import (
    ARCHIVE_TAG,
    CALIBRATION_TAG,
    DRIFT_TAG,
    FIELD_TAG,
    GATE_TAG,
    PRODUCTION,
    STAGING,
    RegisteredModel,
    Registry,
    Version,
)


def list_models(registry: Registry) -> list[dict[str, Any]]:
    """Return one entry for each topology, with its versions, oldest first."""
    models = {model.name: model for model in registry.models()}
    versions = registry.versions()
    runs = {(version.model, version.number): version.run_id for version in versions}
    entries = []
    for model in models.values():
        own = [version for version in versions if version.model == model.name]
        withdrawn = withdrawn_versions(model, own)
        listed = [
            _described(version, model)
            | {"withdrawn": version.number in withdrawn, "parent": _parent(version, models, runs)}
            for version in own
        ]
        entries.append(
            {
                "name": model.name,
                "topology": model.topology.name,
                "open": list(model.topology.opened),
                "closed": list(model.topology.closed),
                **{alias: model.aliases.get(alias) for alias in (STAGING, PRODUCTION)},
                "versions": listed,
            }
        )
    return [entry for entry in entries if entry["versions"]]


def _described(version: Version, model: RegisteredModel) -> dict[str, Any]:
    tags = version.tags
    return {
        "version": version.number,
        "aliases": sorted(alias for alias, number in model.aliases.items() if number == version.number),
        "created": datetime.fromtimestamp(version.created_ms // 1000, UTC).isoformat(),
        "family": tags.get("family"),
        **{name: version.figure(name) for name in ("vm_mape_pct", "va_mae_rad")},
        "dataset": tags.get("dataset"),
        "simulated_on": _simulated_on(version),
        "calibration": tags.get(CALIBRATION_TAG),
        "field": _field(version),
        GATE_TAG: _verdict(version, model),
        DRIFT_TAG: tags.get(DRIFT_TAG),
        "run_id": version.run_id,
    }


def _parent(
    version: Version, models: dict[str, RegisteredModel], runs: dict[tuple[str, int], str]
) -> dict[str, Any] | None:
    """Describe the version that this one was fine-tuned from, and say whether that has left production."""
    tags = version.tags
    if "parent_model" not in tags or not tags.get("parent_version", "").isdecimal():
        return None
    name = tags["parent_model"]
    number = int(tags["parent_version"])
    is_released = name in models and models[name].aliases.get(PRODUCTION) == number
    # A model that was deleted or renamed counts its versions from 1 again.
    run_id = runs.get((name, number))
    return {"name": name, "version": number, "replaced": not is_released or tags.get("parent_run", run_id) != run_id}


def _simulated_on(version: Version) -> str | None:
    """Name the frames that its simulated errors are from. A calibration moves its dataset's frames in its own way."""
    dataset = version.tags.get("dataset")
    if not dataset:
        return None
    return dataset[:8] + f" as v{version.number} learned it" * (ARCHIVE_TAG in version.tags)


def _verdict(version: Version, model: RegisteredModel) -> str | None:
    """Return the gate's last verdict. Earlier releases of DeNSE left a version that was forced tagged as refused."""
    for stage in (PRODUCTION, STAGING):
        if model.aliases.get(stage) == version.number and last_move(version).endswith(f"forced to {stage}"):
            return f"forced to {stage}"
    return version.tags.get(GATE_TAG)


def _field(version: Version) -> dict[str, Any] | None:
    """Return its latest figures on measurements, with what they were measured on."""
    figures = "vm_mape_pct", "va_mae_rad", "vm_coverage_95_pct", "va_coverage_95_pct"
    found = {name: version.figure(FIELD_TAG + name) for name in figures}
    about = {name: version.tags.get(FIELD_TAG + name) for name in ("against", "data", "frames")}
    return found | about if any(found.values()) else None
