"""Setting a candidate before the gate, beside whatever it would replace."""

from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.storage import fingerprint
from dense_ml.grid.topology import BASE
from dense_ml.scoring.evidence import CANDIDATE, Bench
from registry.gate import run_gate
from registry.gate_cache import GateCache
from registry.gate_report import GateReport
from registry.released import Released
from registry.settings import GateSettings
from registry.shadow import shadow_evidence
from registry.versions import EVENTS_TAG, PRODUCTION, Registry, Version


def gate_beside_incumbents(
    registry: Registry, version: Version, stage: str, bench: Bench, settings: GateSettings
) -> GateReport:
    """Run the gate. An incumbent that cannot be loaded is an objection, so that it can be replaced by force."""
    candidate = registry.load(version)
    rivals = _holders(registry, version, stage) | (_stand_in(registry, version) if settings.derived else {})
    models: dict[str, PmuEstimator] = {}
    fingerprints = {CANDIDATE: fingerprint(registry.folder(version))}
    lost = []
    for name, rival in rivals.items():
        try:
            models[name] = registry.load(rival)
            fingerprints[name] = fingerprint(registry.folder(rival))
        except InputError as error:
            lost.append(f"it cannot be compared with {name}: {str(error).rstrip('.')}")
    cache = GateCache(registry.workspace.home / "cache", fingerprints)
    in_shadow = shadow_evidence(version, rivals)
    report = run_gate(candidate, models, bench, settings, registry.archive(version), cache, in_shadow)
    if on_own_data := version.tags.get(EVENTS_TAG):
        report.notes.append(f"Events on your own data: {on_own_data}.")
    for objection in lost:
        report.object(objection, "Restore that version's files, or overrule the gate")
    return report


def _holders(registry: Registry, version: Version, stage: str) -> dict[str, Version]:
    """Return the production version and, for staging, the staged one, each by the name that the report gives it."""
    aliases = registry.model(version.topology).aliases
    holders = {aliases[alias]: alias for alias in (stage, PRODUCTION) if alias in aliases}
    return {
        f"{alias} v{number}": registry.version(version.topology, number)
        for number, alias in holders.items()
        if number != version.number
    }


def _stand_in(registry: Registry, version: Version) -> dict[str, Version]:
    """Return the version that an outage's estimator is derived from, as long as the outage has no release."""
    if version.topology == BASE or PRODUCTION in registry.model(version.topology).aliases:
        return {}
    parent = Released(registry).stand_in(version.topology)
    return {f"derived from {parent.topology.name} v{parent.number}": parent} if parent else {}
