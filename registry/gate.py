"""The promotion gate: a candidate beside the baselines and the incumbents, each as it would be served."""

from collections.abc import Mapping, Sequence

import numpy as np

from dense_ml.engine.serving import Derivations
from dense_ml.errors import listing
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.revised import renamed_for, serves_alike
from dense_ml.field.archive import Archive
from dense_ml.grid.revision import network_digest
from dense_ml.pmu.placement import Placement
from dense_ml.scoring.across_revision import evidence_across_revision
from dense_ml.scoring.evidence import CANDIDATE, Bench, Evidence, Hearing
from registry.gate_anchored import anchored_limits
from registry.gate_cache import GateCache
from registry.gate_limits import Standing, is_better_on_measurements, limits_of
from registry.gate_report import GateReport, Judged
from registry.settings import GateSettings

_ON_PURPOSE = "Promote with the config that it was trained with. If the change is meant, overrule the gate"


def run_gate(
    candidate: PmuEstimator,
    incumbents: Mapping[str, PmuEstimator],
    bench: Bench,
    settings: GateSettings,
    archive: Archive | None = None,
    remembered: GateCache = GateCache(),  # noqa: B008 - it is immutable
    in_shadow: Sequence[Evidence] = (),
) -> GateReport:
    """Try the candidate beside the baselines and the incumbents, and return every objection to it.

    Args:
        incumbents: One of another topology takes part through the estimator that is derived from it. If none can be,
            it is left out, since any sound candidate is better than stale estimates.
        archive: The one that the candidate was calibrated on.
    """
    dataset = bench.held_out.problem.dataset
    report = GateReport()
    if difference := _difference(candidate.placement, dataset.placement) or _other_network(candidate, bench):
        report.object(f"it does not match the config: {difference}", _ON_PURPOSE)
        return report

    rivals = {}
    earlier = {}
    for name, incumbent in incumbents.items():
        served = Derivations().serve(incumbent, candidate.placement.switching, bench.executor)
        if served.is_stale:
            continue
        difference = _difference(candidate.placement, served.estimator.placement)
        if not difference and serves_alike(candidate, incumbent):
            rivals[name] = served.estimator
        elif renamed := renamed_for(served.estimator, candidate):
            earlier[name] = renamed
        else:
            report.object(f"it is of another grid than {name}: {difference or 'the branches differ'}", _ON_PURPOSE)
    models = {CANDIDATE: candidate, **rivals}
    stored = {CANDIDATE: candidate, **incumbents}
    hearing = Hearing(models, stored, bench, lambda name: remembered.flow_errors(name, models[name], bench))

    def work_out() -> list[Evidence]:
        across = evidence_across_revision(candidate, earlier, bench, archive) if earlier else []
        return [*across, *hearing.evidence(archive)]

    trials = [*in_shadow, *remembered.evidence(bench, archive, work_out)]
    standing = Standing(
        has_conditional_test=candidate.bad_data.method == "conditional",
        has_older_corrections=bool(candidate.corrections),
        is_better_on_measurements=is_better_on_measurements(trials, settings),
        is_anchored_on_measurements=any(evidence.kind == "anchored" for evidence in trials),
    )
    for evidence in trials:
        if evidence.problem:
            cure = "Check that the case is right, and train again with more `scenarios`"
            report.object(f"it cannot be {evidence.where}: {evidence.problem.rstrip('.')}", cure)
            continue
        limits = anchored_limits if evidence.is_anchored else limits_of
        judged = Judged(evidence, [] if evidence.kind == "events" else limits(evidence, settings, standing))
        report.judged.append(judged)
        for objection, cure in judged.objections():
            report.object(objection, cure)

    calibrated = [name for name, model in (rivals | earlier).items() if model.calibration]
    if calibrated and not candidate.calibration:
        report.object(f"it is not calibrated, and {calibrated[0]} is", "Calibrate it, or fine-tune it again")
    # Only a model that expects instruments' fixed errors has a noise for each phasor.
    if report.objections and dataset.error_spread is not None and not np.ndim(candidate.test.noise_per_square):
        report.object(
            "it was trained with the case taken as exact, and the config does not take it so",
            "Train again, or set uncertainty.enabled=false",
        )
    return report


def _other_network(candidate: PmuEstimator, bench: Bench) -> str:
    is_other = candidate.ensemble and network_digest(candidate.ensemble.grid) != network_digest(bench.ensemble.grid)
    return "its case has other branches" if is_other else ""


def _difference(mine: Placement, theirs: Placement) -> str:
    if mine.topology != theirs.topology:
        return f"its topology is {mine.topology_name}, not {theirs.topology_name}"
    for kind in ("phasors", "buses"):
        if getattr(mine, kind) != getattr(theirs, kind):
            odd = sorted(set(getattr(mine, kind)) ^ set(getattr(theirs, kind)))
            return f"the {kind} differ in {listing(odd, 4) or 'order'}"
    return ""
