"""The promotion gate: a candidate against the baselines and the incumbents, all on the same held-out frames."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dense_ml.errors import listing
from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.models.metrics import Errors
from dense_ml.pmu.placement import Placement
from registry.settings import GateSettings

_CONDITIONS = {"clean": "clean", "bad_data": "bad data", "pmu_loss": "PMU loss"}


@dataclass
class GateReport:
    dataset: str
    scores: dict[str, dict[str, Errors]] = field(default_factory=dict)  # by estimator, then by condition
    objections: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [
            f"  {name:<18}" + "   ".join(f"{_CONDITIONS[condition]}: {errors}" for condition, errors in scores.items())
            for name, scores in self.scores.items()
        ]
        return "\n".join([*(f"  - {objection}" for objection in self.objections), *lines])

    def summary(self) -> str:
        figures = "; ".join(f"{name} {scores['clean']}" for name, scores in self.scores.items())
        return f"On dataset {self.dataset}: {figures or 'not scored'}." + "".join(
            f" Objection: {o}." for o in self.objections
        )


def run_gate(
    candidate: Estimator, incumbents: Mapping[str, Estimator], held_out: HeldOut, settings: GateSettings
) -> GateReport:
    dataset = held_out.problem.dataset
    report = GateReport(dataset.digest)
    others = {"the config": dataset.placement} | {name: model.placement for name, model in incumbents.items()}
    for name, placement in others.items():
        if difference := _difference(candidate.placement, placement):
            report.objections.append(f"it does not match {name}: {difference}")
    if _difference(candidate.placement, dataset.placement):
        return report

    for name, estimator in {"candidate": candidate, **incumbents}.items():
        if not _difference(estimator.placement, dataset.placement):
            evaluation = held_out.evaluate(estimator)
            report.scores[name] = {condition: getattr(evaluation, condition) for condition in _CONDITIONS}
    report.scores |= {name: {"clean": errors} for name, errors in held_out.baselines.items()}

    for condition, errors in report.scores["candidate"].items():
        if not math.isfinite(errors.vm_mape_pct + errors.va_mae_rad):
            report.objections.append(f"its estimates are not finite ({_CONDITIONS[condition]})")
            continue
        # The baselines have no defence against spoilt frames, so there only the incumbents are rivals.
        rivals = {"constant": (held_out.baselines["constant"], 0.0)} if condition == "clean" else {}
        if condition == "clean" and settings.linear_margin is not None:
            rivals["linear"] = held_out.baselines["linear"], settings.linear_margin
        margin = settings.incumbent_margin if condition == "clean" else settings.spoilt_margin
        rivals |= {name: (report.scores[name][condition], margin) for name in incumbents if name in report.scores}
        for name, (theirs, allowed) in rivals.items():
            for label, part in (("magnitude", "vm_mape_pct"), ("angle", "va_mae_rad")):
                mine, limit = getattr(errors, part), getattr(theirs, part)
                if mine > (1 + allowed) * limit:
                    report.objections.append(
                        f"{label} error ({_CONDITIONS[condition]}) is {mine:.4g} against {limit:.4g} for {name}, "
                        f"beyond the margin of {allowed:.0%}"
                    )
    # Only a model that expects instruments' fixed errors has a noise for each phasor.
    if report.objections and dataset.error_spread is not None and not np.ndim(candidate.test.noise_per_square):
        report.objections.append(
            "it was trained with the case taken as exact, and the config does not take it so. Train again, or set "
            "uncertainty.enabled=false"
        )
    return report


def _difference(mine: Placement, theirs: Placement) -> str:
    if mine.topology != theirs.topology:
        return f"its topology is {mine.topology}, not {theirs.topology}"
    for kind in ("phasors", "buses"):
        if getattr(mine, kind) != getattr(theirs, kind):
            odd = sorted(set(getattr(mine, kind)) ^ set(getattr(theirs, kind)))
            return f"the {kind} differ in {listing(odd, 4) or 'order'}"
    return ""
