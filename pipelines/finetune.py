"""`dense finetune`: adapt the nearest production model to a topology."""

from dataclasses import replace

from dense_ml.executor import Executor
from dense_ml.files.digests import digest_of
from dense_ml.grid.topology import Topology
from dense_ml.models.module_file import source_facts
from dense_ml.models.training import check_parent
from pipelines.common.fitting import fit_as_taught, fit_from, taught_in
from pipelines.common.project import Project
from pipelines.generate import prepare, stored
from pipelines.train import Registered, log_inputs, register, score
from registry.reporting import epoch_metrics, error_metrics
from registry.versions import Version


def recipe(project: Project, topology: Topology, parent: Version) -> str:
    """A hash of all that determines a fine-tuned model. A version with the same recipe is current."""
    config = project.config
    training = config.training.model_dump(exclude={"module_file"})
    settings = [config.finetune.model_dump(), training, config.bad_data.model_dump()]
    facts = [project.dataset_spec(topology).digest, parent.run_id or str(parent), settings]
    return digest_of(facts + source_facts(config.training.module_file, [parent.tags.get("family", "residual")]))


def finetune(
    project: Project,
    topology: Topology,
    executor: Executor | None = None,
    *,
    parent: Version | None = None,
    sweep_run_id: str | None = None,
) -> Registered:
    parent = parent or project.registry.nearest_production(topology)
    project.check_may_write(topology)
    parent_model = project.registry.load(parent)
    check_parent(parent_model.network, project.config.training)
    project = project.with_config(model=parent_model.network.settings)
    with project.tracker.run(f"finetune {topology.name}", "finetune", parent=sweep_run_id) as run:
        config = project.config
        taught = taught_in(project, topology, parent_model)
        if taught:
            prepared = stored(project, taught.problem, taught.ensemble.simulation)
        else:
            prepared = prepare(project, project.dataset_spec(topology), executor)
        prepared.warn()
        log_inputs(run, project, prepared)
        run.params({"parent": f"models:/{parent.model}/{parent.number}"})
        if taught:
            fitted = fit_as_taught(parent_model, replace(taught, problem=prepared.problem), config)
        else:
            fitted = fit_from(parent_model, prepared.problem, config)
        for epoch in fitted.trained.epochs:
            run.metrics(epoch_metrics(epoch), epoch.number)
        scored = score(run, fitted)
        stale = scored.held_out.stale_errors(parent_model)
        run.metrics(error_metrics("stale", stale))
        tags = {
            "parent_model": parent.model,
            "parent_version": str(parent.number),
            "parent_run": parent.run_id,
            "recipe": recipe(project, topology, parent),
            "stale_vm_mape_pct": f"{stale.vm_mape_pct:.4g}",
            "stale_va_mae_rad": f"{stale.va_mae_rad:.4g}",
            **({"sweep": sweep_run_id} if sweep_run_id else {}),
        }
        origin = f"Fine-tuned from {parent.link}"
        return register(run, project, scored, origin, tags, parent=parent_model)
