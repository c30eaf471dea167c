"""The promotion gate: a candidate against the baselines and the incumbents, all on the same held-out frames."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dense_ml.errors import CheckError, listing
from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.field.archive import Archive
from dense_ml.files.digests import digest_of_arrays
from dense_ml.models.metrics import Errors
from dense_ml.models.problem import with_instruments
from dense_ml.pmu.placement import Placement
from dense_ml.scoring.measurements import AgainstSnapshots, FieldTest
from dense_ml.settings import SnapshotSettings
from registry.derived_gate import Elsewhere, Unfit
from registry.scores import Remembered, Scores
from registry.settings import GateSettings

_CONDITIONS = {"clean": "clean", "bad_data": "bad data", "pmu_loss": "PMU loss"}
_PARTS = {"vm_mape_pct": "magnitude", "va_mae_rad": "angle"}


@dataclass(frozen=True)
class Evidence:
    name: str
    scores: dict[str, dict[str, Errors]]  # by estimator, then by condition
    margins: dict[str, float]  # by rival, on clean frames
    parts: tuple[str, ...] = tuple(_PARTS)
    where: str = ""  # for objections, if it is not in the candidate's own topology

    def __str__(self) -> str:
        lines = [
            f"    {name:<18}"
            + "   ".join(f"{_CONDITIONS[condition]}: {errors}" for condition, errors in scores.items())
            for name, scores in self.scores.items()
        ]
        return "\n".join([f"  On {self.name}:", *lines])

    def summary(self) -> str:
        return (
            f"On {self.name}: " + "; ".join(f"{name} {scores['clean']}" for name, scores in self.scores.items()) + "."
        )


@dataclass
class GateReport:
    evidence: list[Evidence] = field(default_factory=list)
    objections: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return "\n".join([*(f"  - {objection}" for objection in self.objections), *map(str, self.evidence)])

    def summary(self) -> str:
        figures = [evidence.summary() for evidence in self.evidence] or ["Not scored."]
        return " ".join([*figures, *(f"Objection: {objection}." for objection in self.objections)])


def run_gate(
    candidate: Estimator,
    incumbents: Mapping[str, Estimator],
    held_out: HeldOut,
    settings: GateSettings,
    archive: Archive | None = None,
    remembered: Remembered = Remembered(),  # noqa: B008 - it is immutable
    elsewhere: Elsewhere | None = None,
) -> GateReport:
    """With an `archive`, its held-out time is the evidence, and simulated frames speak only for what it lacks."""
    dataset, report = held_out.problem.dataset, GateReport()
    others = {"the config": dataset.placement} | {name: model.placement for name, model in incumbents.items()}
    for name, placement in others.items():
        if difference := _difference(candidate.placement, placement):
            report.objections.append(f"it does not match {name}: {difference}")
    if _difference(candidate.placement, dataset.placement):
        return report

    rivals = {name: model for name, model in incumbents.items() if not _difference(model.placement, dataset.placement)}
    models = {"candidate": candidate, **rivals}
    if archive and (test := FieldTest.of(archive.held_out, candidate, SnapshotSettings())):
        report.evidence.append(_on_field(models, test, archive, settings, remembered))
    if not (report.evidence and isinstance(test, AgainstSnapshots) and test.sees_most_states):
        report.evidence.append(_on_simulation(models, held_out, settings, remembered, spoilt=not report.evidence))
    if elsewhere and candidate.ensemble:
        _try_elsewhere(report, models, elsewhere, settings, remembered)
    for evidence in report.evidence:
        report.objections += _objections(evidence, list(rivals), settings)

    if not candidate.calibration and (calibrated := [name for name, model in rivals.items() if model.calibration]):
        report.objections.append(f"it is not calibrated, and {calibrated[0]} is. Calibrate or fine-tune it again")
    # Only a model that expects instruments' fixed errors has a noise for each phasor.
    if report.objections and dataset.error_spread is not None and not np.ndim(candidate.test.noise_per_square):
        report.objections.append(
            "it was trained with the case taken as exact, and the config does not take it so. Train again, or set "
            "uncertainty.enabled=false"
        )
    return report


def _on_field(
    models: Mapping[str, Estimator], test: FieldTest, archive: Archive, settings: GateSettings, remembered: Remembered
) -> Evidence:
    def work_out(model: Estimator) -> Scores:
        return {"clean": test.score(model).errors, **test.spoilt_errors(model)}

    # The candidate settles which readings are fit to compare with.
    frames = f"{archive.digest} {remembered.fingerprints.get('candidate')}"
    scores = {name: remembered.scores(name, frames, partial(work_out, model)) for name, model in models.items()}
    constant = test.constant(models["candidate"]).errors
    parts = tuple(part for part in _PARTS if math.isfinite(getattr(constant, part)))
    if isinstance(test, AgainstSnapshots):
        # The constant gets a margin, since both may be down at the snapshots' own noise.
        margins = {"constant": settings.spoilt_margin} | dict.fromkeys(list(models)[1:], settings.incumbent_margin)
    else:
        # Predicting PMUs is only a sign of the errors at other buses, and their own usual readings are no rival.
        margins = dict.fromkeys(list(models)[1:], settings.spoilt_margin)
    name = f"held-out field time (archive {archive.digest}), {test.description}"
    return Evidence(name, scores | {"constant": {"clean": constant}}, margins, parts)


def _on_simulation(
    models: Mapping[str, Estimator], held_out: HeldOut, settings: GateSettings, remembered: Remembered, spoilt: bool
) -> Evidence:
    name = frames = f"simulated dataset {held_out.problem.dataset.digest}"
    if calibration := models["candidate"].calibration:
        held_out = HeldOut(with_instruments(held_out.problem, calibration.spread))
        name, frames = f"{name}, with the calibrated noise", f"{name} {digest_of_arrays(calibration.spread)}"

    def work_out(model: Estimator) -> Scores:
        evaluation = held_out.evaluate(model)
        return {condition: getattr(evaluation, condition) for condition in _CONDITIONS}

    every = {name: remembered.scores(name, frames, partial(work_out, model)) for name, model in models.items()}
    conditions = list(_CONDITIONS) if spoilt else ["clean"]
    scores = {name: {each: result[each] for each in conditions} for name, result in every.items()}
    scores |= {name: {"clean": errors} for name, errors in held_out.baselines.items()}
    margins = {"constant": 0.0} | ({} if settings.linear_margin is None else {"linear": settings.linear_margin})
    return Evidence(name, scores, margins | dict.fromkeys(list(models)[1:], settings.incumbent_margin))


def _try_elsewhere(
    report: GateReport,
    models: Mapping[str, Estimator],
    elsewhere: Elsewhere,
    settings: GateSettings,
    remembered: Remembered,
) -> None:
    tried = 0
    for topology in elsewhere.topologies:
        where = f"derived for {topology.description}"
        try:
            scores = elsewhere.scores(topology, models, remembered)
            # There are few frames, so every rival gets the wider margin.
            margins = dict.fromkeys(list(scores)[1:], settings.spoilt_margin)
            report.evidence.append(Evidence(f"simulated frames, {where}", scores, margins, where=f", {where}"))
        except Unfit:
            continue
        except CheckError as error:
            report.objections.append(f"it cannot be {where}: {str(error).rstrip('.')}")
        if (tried := tried + 1) == elsewhere.count:
            return


def _objections(evidence: Evidence, incumbents: list[str], settings: GateSettings) -> Iterator[str]:
    for condition, errors in evidence.scores["candidate"].items():
        if not all(math.isfinite(getattr(errors, part)) for part in evidence.parts):
            yield f"its estimates are not finite ({_CONDITIONS[condition]})"
            continue
        # The baselines have no defence against spoilt frames, so there only the incumbents are rivals.
        margins = evidence.margins if condition == "clean" else dict.fromkeys(incumbents, settings.spoilt_margin)
        for name, allowed in margins.items():
            for part in evidence.parts:
                mine, limit = getattr(errors, part), getattr(evidence.scores[name][condition], part)
                if mine > (1 + allowed) * limit:
                    yield (
                        f"{_PARTS[part]} error ({_CONDITIONS[condition]}{evidence.where}) is {mine:.4g} against "
                        f"{limit:.4g} for {name}, beyond the margin of {allowed:.0%}"
                    )


def _difference(mine: Placement, theirs: Placement) -> str:
    if mine.topology != theirs.topology:
        return f"its topology is {mine.topology_name}, not {theirs.topology_name}"
    for kind in ("phasors", "buses"):
        if getattr(mine, kind) != getattr(theirs, kind):
            odd = sorted(set(getattr(mine, kind)) ^ set(getattr(theirs, kind)))
            return f"the {kind} differ in {listing(odd, 4) or 'order'}"
    return ""
