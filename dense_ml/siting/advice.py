"""Choosing PMUs one at a time, each for the error that it removes on held-out time."""

from dataclasses import dataclass

import numpy as np

from dense_ml.models.metrics import Errors
from dense_ml.progress import progress
from dense_ml.siting.candidate_pmus import CandidatePmus
from dense_ml.siting.residuals import TEST, VALIDATION, Residuals

# After the first choice, only the candidates that last gained most are tried again, since gains mostly shrink.
_TRIED_AGAIN = 200
_TRIED_AT_ONCE = 50


@dataclass(frozen=True)
class Advice:
    """Buses are chosen on the validation days. All else is on the test weeks, so no choice flatters it."""

    present: Errors
    added: dict[int, Errors]  # in order: with this PMU and those before it
    ranking: dict[int, tuple[float, float]]  # best first: each alone, as ratios of the errors on the validation days
    losses: dict[int, Errors | None]  # worst first: without each present PMU; None if it is the only one


def advise(survey: CandidatePmus, count: int, angle_weight: float) -> Advice:
    candidates = [bus for bus in survey.columns if bus not in survey.present]
    widths = sorted(survey.columns[bus].stop - survey.columns[bus].start for bus in candidates)
    with progress("Placing PMUs", len(candidates) + (count - 1) * min(len(candidates), _TRIED_AGAIN)) as report:
        residuals, done = Residuals(survey, sum(widths[-count:])), 0
        present, first = residuals.errors(TEST), residuals.errors(VALIDATION)
        losses = {bus: residuals.errors_without(bus) for bus in survey.present}
        gains, added, ranking = dict.fromkeys(candidates, np.inf), {}, dict[int, tuple[float, float]]()
        for step in range(count):
            tried = sorted(gains, key=lambda bus: -gains[bus])[: _TRIED_AGAIN if step else None]
            before, errors = residuals.errors(VALIDATION), dict[int, Errors]()
            for start in range(0, len(tried), _TRIED_AT_ONCE):
                buses = tried[start : start + _TRIED_AT_ONCE]
                errors |= zip(buses, residuals.errors_with(buses, VALIDATION), strict=True)
                report(done := done + len(buses))
            gains |= {bus: 1 - errors[bus].score(before, angle_weight) for bus in tried}
            tried.sort(key=lambda bus: -gains[bus])
            ranking = ranking or {bus: errors[bus].ratios(first) for bus in tried}
            residuals.add(tried[0])
            added[tried[0]] = residuals.errors(TEST)
            del gains[tried[0]]
    worst_first = sorted(losses, key=lambda bus: -losses[bus].score(present, angle_weight))
    return Advice(present, added, ranking, {bus: losses[bus] if len(losses) > 1 else None for bus in worst_first})
