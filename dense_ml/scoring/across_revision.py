"""The trials of a candidate beside versions from before its case or its PMUs changed, on what they share."""

from collections.abc import Mapping

from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.archive import Archive
from dense_ml.flows.simulated import simulate
from dense_ml.scoring.evidence import CANDIDATE, Bench, Evidence, Kind
from dense_ml.scoring.figures import result_of
from dense_ml.scoring.trials import Trial


def evidence_across_revision(
    candidate: PmuEstimator, earlier: Mapping[str, PmuEstimator], bench: Bench, archive: Archive | None
) -> list[Evidence]:
    """Give every model the candidate's frames, as it would get them if it were served on the revised grid.

    Args:
        earlier: As `renamed_for` gives them.
        archive: The one that the candidate was calibrated on.
    """
    models = {CANDIDATE: candidate, **earlier}
    placement = candidate.placement
    kept = simulate(candidate.ensemble or bench.ensemble, placement, candidate.calibration, "test", bench.executor)
    trials: dict[Kind, Trial | None] = {
        "revised field": bench.measurements.against_snapshots(archive.held_out, candidate) if archive else None,
        "revised": Trial(f"{len(kept.polar):,} simulated frames", "simulation", placement, kept.polar, kept.states),
    }
    shared = set(placement.buses).intersection(*(each.placement.buses for each in earlier.values()))
    evidence = []
    for kind, whole in trials.items():
        if whole:
            trial = whole.on_buses_of(earlier.values())
            results = {name: result_of(trial, trial.score(model)) for name, model in models.items()}
            name = f"the {len(shared):,} buses that it shares with {' and '.join(earlier)}, {trial.description}"
            evidence.append(Evidence.of(kind, name, trial, results))
    return evidence
