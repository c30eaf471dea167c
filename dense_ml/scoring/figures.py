"""A trial's scores as the plain numbers that a gate compares and a report shows."""

import numpy as np

from dense_ml.arrays import quietly
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.simulated import Simulated
from dense_ml.grid.flows import MVAR, MW
from dense_ml.scoring.trials import Score, Trial, mean_errors

# By name, such as `vm_error`. One that nothing measures is left out, so NaN means an estimate that is not finite.
Figures = dict[str, float]

KINDS = ("vm", "va")
_HARMLESS_MW = 0.05


def figures_of(trial: Trial, score: Score) -> Figures:
    figures, buses = Figures(), trial.placement.buses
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


def spoilt_figures(trial: Trial, estimator: PmuEstimator, measured: Figures) -> Figures:
    figures = Figures()
    for name, spoilt in trial.spoilt().items():
        errors = mean_errors(spoilt.score_of(spoilt.estimates(estimator).states).by_state)
        pairs = zip(KINDS, (errors.vm_mape_pct, errors.va_mae_rad), strict=True)
        figures |= {f"{kind}_{name}": error for kind, error in pairs if f"{kind}_error" in measured}
    return figures


def flow_figures(simulated: Simulated, estimator: PmuEstimator, flows: FlowEstimator) -> Figures:
    estimated = flows.run(estimator.run(simulated.polar), estimator.placement.switching)
    carrying = simulated.flows.any(axis=(0, 1))
    missed, std = (
        np.abs(estimated.flows - simulated.flows)[:, : MVAR + 1, carrying],
        estimated.std[:, : MVAR + 1, carrying],
    )
    mw, mvar = (float(quietly(np.nanmean, missed[:, kind])) for kind in (MW, MVAR))
    return {"mw_error": mw, "mvar_error": mvar, "flows_covered": float(np.mean(missed <= 1.96 * std + _HARMLESS_MW))}
