"""Promotion: moving an alias through the gate."""

import logging
from dataclasses import dataclass

from dense_ml.errors import CheckError, InputError
from dense_ml.grid.topology import Topology
from dense_ml.scoring.evidence import Bench
from registry.gate_record import record_verdict
from registry.gate_report import GateReport
from registry.incumbents import gate_beside_incumbents
from registry.permissions import check_may_edit, check_may_manage
from registry.releases import WITHDRAWN_TAG, clear_withdrawal, is_withdrawn, reconcile_releases, save_releases
from registry.settings import GateSettings
from registry.version_record import record_move
from registry.versions import PRODUCTION, STAGING, RegisteredModel, Registry, Version

log = logging.getLogger(__name__)

MAX_REASON_CHARACTERS = 500
# On the registered model: the staged version and the production one, when DeNSE last staged one.
_STAGED_TAG = "staged_beside"


class GateRefusal(CheckError):
    def __init__(self, message: str, objection: str = "") -> None:
        super().__init__(message)
        self.objection = objection


class WithdrawnError(CheckError):
    """A topology's only candidate was rolled back, and was not named."""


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
    """Return the version with this number, or else the newest for staging and the staged one for production.

    A version that was withdrawn, or that a release has overtaken in staging, must be named. In its place comes the
    version that holds the stage already, so that nothing moves.
    """
    if number is not None:
        return registry.version(topology, number)
    model = registry.model(topology)
    is_staged_one = stage == PRODUCTION and STAGING in model.aliases
    version = registry.version(topology, model.aliases[STAGING] if is_staged_one else None)
    # If DeNSE staged it beside the present release, then somebody has named it since.
    was_named = is_staged_one and model.tags.get(_STAGED_TAG) == _staged_beside(version, model)
    again = registry.command(f"promote --to {stage} --version {version.number}", topology)
    if not was_named and is_withdrawn(registry, version):
        problem = f"{version} was withdrawn, so it moves only if it is named: {again}"
    elif not was_named and is_staged_one and version.number < model.aliases.get(PRODUCTION, 0):
        released = model.aliases[PRODUCTION]
        problem = f"v{version.number} in staging is older than v{released} in production. To release it anyway: {again}"
    else:
        return version if is_staged_one or stage == STAGING else _released_already(registry, model)
    holder = model.aliases.get(stage) or model.aliases.get(PRODUCTION)
    if holder is None:
        raise WithdrawnError(problem)
    log.warning("%s", problem)
    return registry.version(topology, holder)


def is_there(registry: Registry, version: Version, stage: str) -> Promotion | None:
    """Return the outcome if the version needs no promotion. A released version is past staging."""
    aliases = registry.model(version.topology).aliases
    reached = [alias for alias in (PRODUCTION, stage) if aliases.get(alias) == version.number]
    if not reached:
        return None
    registry.load(version)  # an alias that was set by hand may be on anything
    return Promotion(version, reached[0], None)


def check_may_promote(registry: Registry, version: Version, stage: str) -> None:
    """Raise InputError if the server would refuse any step, so that no promotion is left half done."""
    model = registry.model(version.topology)
    check_may_edit(registry, model)
    if stage == PRODUCTION and (_ends_staging(version, model) or WITHDRAWN_TAG in version.tags):
        check_may_manage(registry, model)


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
    """Put the version through the gate, record the verdict, and move the stage's alias to it.

    Raises:
        GateRefusal: The gate objects, and `force` is not set.
    """
    check_reason(reason, force=force)
    topology = version.topology
    with registry.exclusive(topology) as confirm:
        if there := is_there(registry, version, stage):
            return there
        check_may_promote(registry, version, stage)
        model = registry.model(topology)
        report = gate_beside_incumbents(registry, version, stage, bench, settings)
        if report.objections and not force:
            record_verdict(registry, version, stage, report, None)
            override = registry.command(f"promote --to {stage} --version {version.number}", topology)
            raise GateRefusal(
                f"{version} may not go to {stage}.\n\n{report}\nTo overrule the gate: {override} --force --reason WHY",
                report.objections[0],
            )
        confirm()
        if registry.model(topology).aliases != model.aliases:
            raise CheckError(f"An alias of {model.name} was moved by hand while the gate ran. Run this again.")
        releases = reconcile_releases(registry, model)
        link = record_verdict(registry, version, stage, report, reason)
        registry.client.set_registered_model_alias(model.name, stage, str(version.number))
        if stage == STAGING:
            registry.client.set_registered_model_tag(model.name, _STAGED_TAG, _staged_beside(version, model))
        else:
            save_releases(registry, model, [*releases, version.number])
            clear_withdrawal(registry, registry.version(topology, version.number))
            if _ends_staging(version, model):
                registry.client.delete_registered_model_alias(model.name, STAGING)
        action = f"{'forced' if report.objections else 'promoted'} to {stage}"
        record_move(registry, version, action, reason or "passed the gate", report.summary(), link)
    return Promotion(version, stage, report)


def _released_already(registry: Registry, model: RegisteredModel) -> Version:
    """Return the production version. Without one, the error says how to stage a version."""
    return registry.holder(model.topology, PRODUCTION if PRODUCTION in model.aliases else STAGING)


def _staged_beside(version: Version, model: RegisteredModel) -> str:
    return f"{version.number} {model.aliases.get(PRODUCTION, 'none')}"


def _ends_staging(released: Version, model: RegisteredModel) -> bool:
    """Say whether a release empties staging. A newer version that is staged goes on waiting."""
    return STAGING in model.aliases and model.aliases[STAGING] <= released.number
