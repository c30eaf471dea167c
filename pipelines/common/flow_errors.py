"""The errors of a model's flows. It stores them; those of a derived or an older one are measured when needed."""

import logging
from collections.abc import Callable

from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.flow_errors import FlowErrors, cached_errors
from dense_ml.estimation.storage import fingerprint
from dense_ml.executor import Executor
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import BASE
from dense_ml.pmu.placement import phasor_positions
from pipelines.common.project import Project
from registry.versions import Version

log = logging.getLogger(__name__)


def flow_estimator(
    project: Project,
    version: Version,
    model: PmuEstimator,
    measure: Callable[[Version], FlowErrors],
    executor: Executor,
) -> FlowEstimator:
    """`measure` gives the errors of a version before format 6. Those of a derived estimator are not kept."""
    case = _case_of(model, project.grid, version)
    if model.flow_errors:
        return FlowEstimator(model, case, model.flow_errors)
    if model.is_derived and model.ensemble:
        from dense_ml.flows.measuring import measure_flow_errors

        return FlowEstimator(model, case, measure_flow_errors(model, model.ensemble, executor))
    return FlowEstimator(model, case, measure(version))


def flow_errors(project: Project, version: Version, executor: Executor | None = None) -> FlowErrors:
    """Return a version's errors. One before format 4 keeps no scenarios, and is measured on the config's."""
    model = project.registry.load(version)
    if model.flow_errors:
        return model.flow_errors

    def measure() -> FlowErrors:
        from dense_ml.flows.measuring import measure_flow_errors
        from pipelines.generate import ensemble_of

        log.info("Measuring the errors of the flows of %s, which is done once.", version)
        return measure_flow_errors(model, model.ensemble or ensemble_of(project, executor), executor)

    scenarios = "" if model.ensemble else project.small_spec(BASE).digest
    return cached_errors(
        project.workspace.home / "cache", fingerprint(project.registry.folder(version)), scenarios, measure
    )


def _case_of(model: PmuEstimator, grid: Grid, version: Version) -> Grid:
    """The model's own, or else the config's `grid`. That gives the limits, so it must have the same branches."""
    placement, case = model.placement, model.ensemble.grid if model.ensemble else grid
    if (
        placement.every_bus != tuple(grid.node_of)
        or case.branches.names != grid.branches.names
        or not set(placement.phasors) <= set(phasor_positions(case, list(placement.kv_of_pmu), placement.switching)[0])
    ):
        raise InputError(
            f"{version} has other buses or branches than the config's grid, so that cannot give its flows. Use the "
            "case that it was trained on, or train again."
        )
    return case
