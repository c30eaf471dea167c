"""Promotion: moving an alias through the gate."""

import logging
from contextlib import suppress
from dataclasses import dataclass

from mlflow.exceptions import MlflowException

from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.storage import fingerprint
from dense_ml.grid.topology import Topology
from dense_ml.scoring.evidence import CANDIDATE, Bench
from registry.gate import run_gate
from registry.gate_cache import GateCache
from registry.gate_report import GateReport
from registry.releases import record, releases_of, save_releases
from registry.settings import GateSettings
from registry.shadow import shadow_evidence
from registry.versions import GATE_TAG, PRODUCTION, STAGING, Registry, Version

log = logging.getLogger(__name__)

MAX_REASON_CHARACTERS = 500
WITHDRAWN_TAG = "withdrawn"
# On the registered model: the staged version and the production one, when DeNSE last staged one.
_STAGED_TAG = "staged_beside"
_LONGEST_TAG = 50_000


class GateRefusal(CheckError):
    def __init__(self, message: str, objection: str = "") -> None:
        super().__init__(message)
        self.objection = objection


@dataclass(frozen=True)
class Promotion:
    version: Version
    stage: str
    report: GateReport | None  # None if the version was there already

    def __str__(self) -> str:
        if self.report is None:
            return f"{self.version} is in {self.stage} already."
        return f"{self.version} is now in {self.stage}{', by force' if self.report.objections else ''}."


def check_reason(reason: str | None, *, force: bool = False) -> None:
    if force and not (reason or "").strip():
        raise InputError('--force needs --reason "why the gate is overruled", which goes on the record.')
    if len(reason or "") > MAX_REASON_CHARACTERS:
        raise InputError(f"--reason is limited to {MAX_REASON_CHARACTERS} characters. Shorten it.")


def candidate_for(registry: Registry, topology: Topology, stage: str, number: int | None) -> Version:
    """The version asked for; by default the newest for staging, and the staged one for production."""
    if number is not None or stage == STAGING:
        return registry.version(topology, number)
    model = registry.model(topology)
    staged, released = model.aliases.get(STAGING), model.aliases.get(PRODUCTION)
    if staged and released and staged < released and model.tags.get(_STAGED_TAG) != f"{staged} {released}":
        again = registry.command(f"promote --to production --version {staged}", topology)
        log.warning("v%d in staging is older than v%d in production. To release it anyway: %s", staged, released, again)
        staged = None
    return registry.holder(topology, PRODUCTION if released and not staged else STAGING)


def is_there(registry: Registry, version: Version, stage: str) -> Promotion | None:
    """If it needs no promotion. A released version is past staging."""
    aliases = registry.model(version.topology).aliases
    if not (reached := [alias for alias in (PRODUCTION, stage) if aliases.get(alias) == version.number]):
        return None
    registry.load(version)  # an alias that was set by hand may be on anything
    return Promotion(version, reached[0], None)


def promote(
    registry: Registry,
    version: Version,
    stage: str,
    bench: Bench,
    settings: GateSettings,
    *,
    force: bool = False,
    reason: str | None = None,
) -> Promotion:
    """The incumbents are the production version and, for staging, the staged one too."""
    check_reason(reason, force=force)
    topology = version.topology
    with registry.exclusive(topology) as confirm:
        if there := is_there(registry, version, stage):
            return there
        model = registry.model(topology)
        holders = {model.aliases[alias]: alias for alias in (stage, PRODUCTION) if alias in model.aliases}
        rivals = {f"{alias} v{n}": registry.version(topology, n) for n, alias in holders.items() if n != version.number}
        report = _gate(registry, version, rivals, bench, settings)
        _log_report(registry, version, stage, report)
        if report.objections and not force:
            override = registry.command(f"promote --to {stage} --version {version.number}", topology)
            raise GateRefusal(
                f"{version} may not go to {stage}.\n\n{report}\nTo overrule the gate: {override} --force --reason WHY",
                report.objections[0],
            )
        confirm()
        if registry.model(topology).aliases != model.aliases:
            raise CheckError(f"An alias of {model.name} was moved by hand while the gate ran. Run this again.")
        releases = releases_of(registry, model)
        registry.client.set_registered_model_alias(model.name, stage, str(version.number))
        if stage == STAGING:
            beside = f"{version.number} {model.aliases.get(PRODUCTION, 'none')}"
            registry.client.set_registered_model_tag(model.name, _STAGED_TAG, beside)
        else:
            save_releases(registry, model, [*releases, version.number])
            # A newer one that is staged goes on waiting.
            if STAGING in model.aliases and model.aliases[STAGING] <= version.number:
                registry.client.delete_registered_model_alias(model.name, STAGING)
        action = f"{'forced' if report.objections else 'promoted'} to {stage}"
        record(registry, topology, version.number, action, reason or "passed the gate", report.summary())
    return Promotion(version, stage, report)


def _gate(
    registry: Registry,
    version: Version,
    rivals: dict[str, Version],
    bench: Bench,
    settings: GateSettings,
) -> GateReport:
    """An incumbent that cannot be loaded is an objection, so that it can be replaced by force."""
    candidate, incumbents, lost = registry.load(version), {}, []
    for name, rival in rivals.items():
        try:
            incumbents[name] = registry.load(rival)
        except InputError as error:
            lost.append(f"it cannot be compared with {name}: {str(error).rstrip('.')}")
    loaded = {CANDIDATE: version} | {name: rivals[name] for name in incumbents}
    remembered = GateCache(
        registry.workspace.home / "cache", {n: fingerprint(registry.folder(v)) for n, v in loaded.items()}
    )
    in_shadow = shadow_evidence(version, rivals)
    report = run_gate(candidate, incumbents, bench, settings, registry.archive(version), remembered, in_shadow)
    for objection in lost:
        report.object(objection, "Restore that version's files, or overrule the gate")
    return report


def _log_report(registry: Registry, version: Version, stage: str, report: GateReport) -> None:
    """On the version, whatever the verdict; and as a file of its run, where the UI keeps the columns in line."""
    verdict = f"{'refused for' if report.objections else 'passed for'} {stage}"
    registry.tag(version, {GATE_TAG: verdict, f"{GATE_TAG}.report": str(report)[:_LONGEST_TAG]})
    with suppress(MlflowException, OSError):  # its run may have been deleted
        registry.client.log_text(version.run_id, f"{version}: {verdict}\n\n{report}\n", f"gate/{stage}.txt")
