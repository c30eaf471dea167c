"""A trial's scores as the plain numbers that a gate compares and a report shows."""

from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array, quietly
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.simulated import Simulated
from dense_ml.grid.flows import MVAR, MW
from dense_ml.scoring.chance import ByFrame
from dense_ml.scoring.trials import KINDS, Score, Trial

# By name, such as `vm_error`. One that nothing measures is left out, so NaN means an estimate that is not finite.
Figures = dict[str, float]

_HARMLESS_MW = 0.05


@dataclass(frozen=True, eq=False)
class TrialResult:
    """One estimator's figures on a trial, with the values in each frame that they are the means of."""

    figures: Figures
    by_frame: ByFrame

    def __or__(self, other: "TrialResult") -> "TrialResult":
        return TrialResult(self.figures | other.figures, self.by_frame | other.by_frame)


def result_of(trial: Trial, score: Score) -> TrialResult:
    return TrialResult(figures_of(trial, score), score.by_frame)


def figures_of(trial: Trial, score: Score) -> Figures:
    figures = Figures()
    buses = trial.placement.buses
    measured = np.split(~np.isnan(trial.misses(np.nan_to_num(trial.truth))).all(axis=0), 2)
    for index, kind in enumerate(KINDS):
        if not measured[index].any():
            continue
        errors = np.split(score.by_state, 2)[index]
        figures[f"{kind}_error"] = float(quietly(np.nanmean, errors))
        if score.coverage and score.bands is not None and score.deviations is not None:
            figures[f"{kind}_covered"] = score.coverage[index]
            figures[f"{kind}_band"] = float(quietly(np.nanmean, np.split(score.bands, 2)[index]))
            for name, values in (("worst", errors), ("deviations", np.split(score.deviations, 2)[index])):
                at = int(np.nan_to_num(values).argmax())
                figures |= {f"{kind}_{name}": float(values[at]), f"{kind}_{name}_bus": buses[at]}
    if score.alarms is not None and score.distrusted is not None:
        figures |= {"alarms": score.alarms, "distrusted": score.distrusted}
    return figures


def spoilt_result(trial: Trial, estimator: PmuEstimator, measured: Figures) -> TrialResult:
    """Return the errors with bad data, with the same values left out, and with PMUs lost.

    The figures `outvoted` and `left_out` are of the frames in which most voltages are sound, with and without the bad
    values.

    Args:
        measured: The figures on the sound frames, which say what kinds of state there is a truth for.
    """
    rows, trials = trial.spoilt()
    states = {name: spoilt.estimates(estimator).states for name, spoilt in trials.items()}
    # No test can tell which of two voltages is turned, so the gate asks it to find bad data only where it could.
    is_decidable = _has_sound_majority(trial.polar[rows], trials["left_out"].polar, len(trial.placement.pmus))
    truth = np.where(is_decidable[:, None], trial.truth[rows], np.nan)
    trials["left_out"] = replace(trials["left_out"], truth=truth)
    trials["outvoted"] = replace(trials["bad_data"], truth=truth)
    states["outvoted"] = states["bad_data"]

    figures = Figures()
    by_frame = ByFrame()
    kinds = [kind for kind in KINDS if f"{kind}_error" in measured]
    for name, spoilt in trials.items():
        result = result_of(spoilt, spoilt.score_of(states[name]))
        for kind in kinds:
            figures[f"{kind}_{name}"] = result.figures.get(f"{kind}_error", np.nan)
            by_frame[f"{kind}_{name}"] = _means_by_row(result.by_frame[f"{kind}_error"], rows)
    for kind in kinds:
        by_frame[f"{kind}_beyond_left_out"] = by_frame[f"{kind}_outvoted"] - by_frame[f"{kind}_left_out"]
    return TrialResult(figures, by_frame)


def flow_result(simulated: Simulated, estimator: PmuEstimator, flows: FlowEstimator) -> TrialResult:
    estimated = flows.run(estimator.run(simulated.polar), estimator.placement.switching)
    carrying = simulated.flows.any(axis=(0, 1))
    missed = np.abs(estimated.flows - simulated.flows)[:, : MVAR + 1, carrying]
    std = estimated.std[:, : MVAR + 1, carrying]
    by_frame = {
        "mw_error": quietly(np.nanmean, missed[:, MW], axis=1),
        "mvar_error": quietly(np.nanmean, missed[:, MVAR], axis=1),
        "flows_covered": np.mean(missed <= 1.96 * std + _HARMLESS_MW, axis=(1, 2)),
    }
    return TrialResult({figure: float(quietly(np.nanmean, values)) for figure, values in by_frame.items()}, by_frame)


def _has_sound_majority(sound: Array, left_out: Array, pmus: int) -> Array:
    """Say of each frame whether more than half of the voltages that it had are still there."""
    had, has = (np.isfinite(polar[:, : 2 * pmus]).reshape(-1, pmus, 2).all(axis=2) for polar in (sound, left_out))
    return 2 * has.sum(axis=1) > had.sum(axis=1)


def _means_by_row(values: Array, rows: Array) -> Array:
    """Return one value for each of the trial's frames, since copies of a frame are not independent of each other."""
    is_known = np.isfinite(values)
    counts = np.bincount(rows, is_known)
    return np.bincount(rows, np.where(is_known, values, 0)) / np.where(counts > 0, counts, np.nan)
