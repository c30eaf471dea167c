"""Moving aliases: promotion through the gate, rollback, and the record of both.

The aliases are the truth. A tag on the registered model lists the releases that rollback can return to, and is
brought into line with the production alias whenever it is read, so a move by hand or a killed command does no harm.
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from mlflow.exceptions import MlflowException

from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.storage import fingerprint
from dense_ml.grid.topology import Topology
from dense_ml.scoring.evidence import CANDIDATE, Bench
from registry.gate import run_gate
from registry.gate_report import GateReport
from registry.provenance import user_name
from registry.remembered import Remembered
from registry.settings import GateSettings
from registry.versions import PRODUCTION, STAGING, RegisteredModel, Registry, Version

MAX_REASON_CHARACTERS = 500
WITHDRAWN_TAG = "withdrawn"
GATE_TAG = "gate"
_RELEASES_TAG = "releases"
_RELEASES_KEPT = 500
_LONGEST_DESCRIPTION, _LONGEST_TAG = 4800, 50_000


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
    aliases = registry.model(topology).aliases
    return registry.holder(topology, PRODUCTION if PRODUCTION in aliases and STAGING not in aliases else STAGING)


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
    with registry.exclusive(topology):
        model = registry.model(topology)
        if model.aliases.get(stage) == version.number:
            return Promotion(version, stage, None)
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
        releases = _releases(registry, model)
        registry.client.set_registered_model_alias(model.name, stage, str(version.number))
        if stage == PRODUCTION:
            _save_releases(registry, model, [*releases, version.number])
            if model.aliases.get(STAGING, version.number) < version.number:
                # Otherwise the next routine promotion would go back to it.
                registry.client.delete_registered_model_alias(model.name, STAGING)
        action = f"{'forced' if report.objections else 'promoted'} to {stage}"
        _record(registry, topology, version.number, action, reason or "passed the gate", report.summary())
    return Promotion(version, stage, report)


def rollback(registry: Registry, topology: Topology, reason: str | None = None) -> tuple[Version, Version]:
    """Return production to the release before. Gives the version that left and the one that came back."""
    check_reason(reason)
    with registry.exclusive(topology):
        current, model = registry.holder(topology, PRODUCTION), registry.model(topology)
        existing = {version.number: version for version in registry.versions(topology)}
        releases = [number for number in _releases(registry, model) if number in existing]
        while releases and releases[-1] == current.number:
            releases.pop()
        if not releases:
            raise CheckError(f"{current} is the first release, so there is none to return to. Promote another version.")
        previous = existing[releases[-1]]
        registry.load(previous)  # a damaged model must not become production
        registry.client.set_registered_model_alias(model.name, PRODUCTION, str(previous.number))
        _save_releases(registry, model, releases)
        registry.client.set_model_version_tag(model.name, str(current.number), WITHDRAWN_TAG, "rolled back")
        if model.aliases.get(STAGING) == current.number:
            # Otherwise the next routine promotion would release it again.
            registry.client.delete_registered_model_alias(model.name, STAGING)
        figures = "Test errors: " + "; ".join(
            f"v{v.number} {v.figure('vm_mape_pct') or '?'} %, {v.figure('va_mae_rad') or '?'} rad"
            for v in (current, previous)
        )
        why = reason or "no reason given"
        _record(registry, topology, current.number, f"rolled back to v{previous.number}", why, figures)
        _record(registry, topology, previous.number, f"back in production after v{current.number}", why, figures)
    return current, previous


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
    remembered = Remembered(
        registry.workspace.home / "cache", {n: fingerprint(registry.folder(v)) for n, v in loaded.items()}
    )
    report = run_gate(candidate, incumbents, bench, settings, registry.archive(version), remembered)
    for objection in lost:
        report.object(objection, "Restore that version's files, or overrule the gate")
    return report


def _log_report(registry: Registry, version: Version, stage: str, report: GateReport) -> None:
    """On the version, whatever the verdict; and as a file of its run, where the UI keeps the columns in line."""
    verdict = f"{'refused for' if report.objections else 'passed for'} {stage}"
    for key, text in ((GATE_TAG, verdict), (f"{GATE_TAG}.report", str(report)[:_LONGEST_TAG])):
        registry.client.set_model_version_tag(version.model, str(version.number), key, text)
    with suppress(MlflowException, OSError):  # its run may have been deleted
        registry.client.log_text(version.run_id, f"{version}: {verdict}\n\n{report}\n", f"gate/{stage}.txt")


def _releases(registry: Registry, model: RegisteredModel) -> list[int]:
    releases = [int(number) for number in re.findall(r"\d{1,9}", model.tags.get(_RELEASES_TAG) or "")]
    current = model.aliases.get(PRODUCTION)
    if current is not None and releases[-1:] != [current]:
        releases.append(current)
        _save_releases(registry, model, releases)
        _record(registry, model.topology, current, "found in production", "the alias was moved outside DeNSE", "")
    return releases


def _save_releases(registry: Registry, model: RegisteredModel, releases: list[int]) -> None:
    registry.client.set_registered_model_tag(model.name, _RELEASES_TAG, json.dumps(releases[-_RELEASES_KEPT:]))


def _record(registry: Registry, topology: Topology, number: int, action: str, reason: str, figures: str) -> None:
    """A tag keeps every event. The description, which the UI shows first, keeps as many as fit."""
    version = registry.version(topology, number)
    when, who, reason = f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC", user_name(), " ".join(reason.split())
    taken = [int(found[1]) for tag in version.tags if (found := re.fullmatch(r"history\.(\d{1,9})", tag))]
    key = f"history.{1 + max(taken, default=0):03}"
    registry.client.set_model_version_tag(
        version.model, str(number), key, f"{when}, {who}: {action}: {reason}. {figures}"
    )
    lines = [*version.description.split("\n"), f"- {when}, {_plain(who)}: **{action}**: {_plain(reason)}. {figures}"]
    while len("\n".join(lines)) > _LONGEST_DESCRIPTION and len(lines) > 1:
        lines.pop(next((i for i, line in enumerate(lines) if line.startswith("- ")), 0))
    registry.client.update_model_version(version.model, str(number), "\n".join(lines)[:_LONGEST_DESCRIPTION])


def _plain(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"[^\w\s.,;:'-]|_", lambda mark: f"&#{ord(mark[0])};", text)
