"""A version's flow errors: measured when they are first asked for, and cached."""

import logging

from dense_ml.errors import InputError
from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.storage import fingerprint
from dense_ml.executor import Executor
from dense_ml.files.digests import digest_of
from dense_ml.flows.errors import FORMAT_VERSION, FlowErrors
from dense_ml.grid.network import Grid
from dense_ml.pmu.placement import phasor_positions
from pipelines.plumbing.project import Project
from registry.versions import Version

log = logging.getLogger(__name__)


def check_same_grid(grid: Grid, version: Version, model: Estimator) -> None:
    placement = model.placement
    if placement.every_bus != tuple(grid.node_of) or not set(placement.phasors) <= set(
        phasor_positions(grid, list(placement.kv_of_pmu), placement.switching)[0]
    ):
        raise InputError(
            f"{version} has other buses or branches than the config's grid, so that cannot give its flows. Use the "
            "case that it was trained on, or train again."
        )


def flow_errors(project: Project, version: Version, executor: Executor | None = None) -> FlowErrors:
    spec, model = project.small_spec(version.topology), fingerprint(project.registry.folder(version))
    path = project.workspace.home / "cache" / f"flows-{digest_of([FORMAT_VERSION, spec.digest, model])}.safetensors"
    if errors := FlowErrors.load(path):
        return errors
    from dense_ml.flows.measuring import measure_flow_errors
    from pipelines.generate import solved_cache

    log.info("Measuring the errors of the flows of %s, which is done once.", version)
    errors = measure_flow_errors(project.registry.load(version), spec, executor, solved_cache(project))
    errors.save(path)
    return errors
