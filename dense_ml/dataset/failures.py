"""Why power flows failed, found by solving some of them again with one thing changed."""

from dataclasses import replace

import numpy as np

from dense_ml.dataset.solving import solve_scenarios
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.errors import listing
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.topology import BASE
from dense_ml.records.history import following_dispatch
from dense_ml.settings import EXACT

_TRIED = 12
_NODE_VOLTAGES_IN_A_SURVEY = 1_500_000
_UNBALANCED_SHARE = 0.1


def explain_failures(spec: DatasetSpec, failed: Injections) -> str:
    """Sentences on where these scenarios lie, the cause, its cure, and which of the user's rows it hits."""
    low, high = np.percentile(failed.level(spec.grid), [5, 95])
    sample = failed[np.unique(np.linspace(0, len(failed) - 1, _TRIED).astype(int))]
    return f"Most had a load of {low:.0%} to {high:.0%} of the case's. {_cause(spec, sample)}{_rows_hit(spec)}"


def _cause(spec: DatasetSpec, failed: Injections) -> str:
    grid, exact = spec.grid, replace(spec, uncertainty=EXACT)

    def solves(trial: DatasetSpec, scenarios: Injections = failed, **settings: bool) -> bool:
        changed = replace(trial, power_flow=trial.power_flow.model_copy(update=settings))
        return bool(solve_scenarios(changed, "diagnosis", scenarios).solved.mean() > 0.5)

    base, case = replace(exact, topology=BASE), Injections.of_case(grid)
    if not solves(base, case, reactive_limits=False, switch_shunts=False):
        return "The case itself has no solution, even without reactive limits. Save it from a solved power flow."
    if not solves(base, case, switch_shunts=False):
        return (
            "The case itself has no solution within its generators' reactive limits. Correct those, or set "
            "power_flow.reactive_limits=false."
        )
    if spec.power_flow.commitment is True and solves(spec, commitment=False):
        return (
            "They solve with every unit as the case has it, so the units that run at their output lack Mvar. Check "
            "the units' sizes and limits in the case, or set power_flow.commitment=false."
        )
    if spec.uncertainty.enabled and solves(exact):
        return (
            "They solve with the case's own set-points, taps, capacitors and impedances, so the grid has too little "
            "margin for the uncertainty. Lower the sizes under `uncertainty`."
        )
    if spec.topology != BASE and solves(base):
        return f"They solve in the case's own topology: the grid cannot carry them with {spec.topology.description}."
    dispatch = following_dispatch(grid, failed.load_p_mw)
    if spec.history.source and solves(exact, replace(failed, gen_p_mw=dispatch)):
        given, needed = failed.gen_p_mw.sum(axis=1).mean(), dispatch.sum(axis=1).mean()
        if abs(given - needed) > _UNBALANCED_SHARE * abs(needed):
            return (
                f"Their generation is {given:,.0f} MW where their load needs {needed:,.0f} MW, and the slack cannot "
                "carry the difference. Check the units of the gen_p_mw columns, and that no plant is missing."
            )
        return (
            "They solve with the case's dispatch, so the grid cannot carry the history's. Check its gen_p_mw columns."
        )
    # At the case's power factors, as far as the case has load at the same buses.
    ratio = np.divide(grid.load_q_mvar, grid.load_p_mw, out=np.zeros(grid.node_count), where=grid.load_p_mw != 0)
    if spec.history.source and solves(exact, replace(failed, load_q_mvar=failed.load_p_mw * ratio)):
        return "They solve at the case's power factors. Check the units and signs of the load_q_mvar columns."
    switched = spec.power_flow.switch_shunts is True
    if solves(exact, switch_shunts=not switched):
        return (
            f"They solve with the capacitors {'left in' if switched else 'switched out as the load falls'}. "
            f"Set power_flow.switch_shunts={str(not switched).lower()}."
        )
    if solves(exact, reactive_limits=False):
        return (
            "They solve without reactive limits, so generators run out of reactive power. Check the case's limits "
            "and shunts, or set power_flow.reactive_limits=false."
        )
    return (
        "They fail even without reactive limits, so the network cannot carry that load with that dispatch. Check the "
        "history's units, and that it belongs to this case."
    )


def _rows_hit(spec: DatasetSpec) -> str:
    history = spec.history
    if not history.source:
        return ""
    count = len(history.hours)
    rows = np.arange(0, count, 1 + count * spec.grid.node_count // _NODE_VOLTAGES_IN_A_SURVEY)
    hit = rows[~solve_scenarios(replace(spec, uncertainty=EXACT), "survey", history.injections[rows]).solved]
    tried = f"{len(rows):,} rows{' tried' * (len(rows) < count)} of {history.source}"
    if not len(hit):
        return f" All the {tried} solve as they stand."
    return f" Of the {tried}, {len(hit):,} have no solution: {listing(history.stamps(hit), 4)}."
