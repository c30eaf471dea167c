"""An estimator for another topology, from a model's own scenarios solved again there."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import to_polar
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.estimates import OK
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.evaluation import HeldOut, coverage
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.executor import Executor, one_blas_thread
from dense_ml.field.calibration import Calibration
from dense_ml.grid.topology import Topology
from dense_ml.models.metrics import Errors
from dense_ml.models.problem import Problem
from dense_ml.models.transfer import transferred

LEAST_COVERAGE = 0.85
MOST_FALSE_ALARMS = 0.25
# Where the PMUs see little, an estimator is the constant but for chance.
_CONSTANT_MARGIN = 1.1


def derive(parent: PmuEstimator, topology: Topology, executor: Executor | None = None) -> PmuEstimator:
    """The same parent always gives the same. Raises CheckError, with the reason, if there can be none."""
    if parent.ensemble is None:
        raise CheckError("It was stored without the scenarios to derive from. Train it again.")
    with one_blas_thread():
        problem, calibration = problem_in(topology, parent.ensemble, parent.calibration, executor)
        network = transferred(parent.network, parent.placement, problem)
        derived = assemble_estimator(problem, network, parent.bad_data, calibration)
        _check(derived, HeldOut(problem))
    return replace(derived, ensemble=parent.ensemble, drift=parent.drift, origin=parent.origin, is_derived=True)


def problem_in(
    topology: Topology, ensemble: Ensemble, calibration: Calibration | None, executor: Executor | None
) -> tuple[Problem, Calibration | None]:
    """The scenarios in this topology as the calibration has taught them, and the calibration for it."""
    try:
        dataset = ensemble.dataset(topology, executor)
    except InputError as error:
        raise CheckError(str(error)) from None
    if calibration is None:
        return Problem(dataset), None
    calibration = calibration.carried_to(dataset.placement.phasors)
    return calibration.taught(dataset), calibration


def _check(derived: PmuEstimator, held_out: HeldOut) -> None:
    """On power flows of held-out time, which had no part in the fit or in the bands."""
    test = held_out.test
    estimates = derived.run(derived.as_read(to_polar(test.measured)), "conditional")
    errors, constant = Errors.of(estimates.states, test.states), held_out.baselines["constant"]
    if not errors.score(constant) <= _CONSTANT_MARGIN:
        problem = f"its errors are {errors}, and a constant's {constant}"
    elif (covered := min(coverage(estimates, test.states))) < LEAST_COVERAGE:
        problem = f"its 95 % bands cover only {covered:.0%}"
    elif (alarms := np.mean(estimates.status != OK)) > MOST_FALSE_ALARMS:
        problem = f"it doubts {alarms:.0%} of sound frames"
    else:
        return
    raise CheckError(f"The derived estimator failed its check on {len(test)} power flows: {problem}.")
