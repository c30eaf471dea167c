"""`dense finetune`: adapt the nearest production model to a topology."""

from dense_ml.errors import InputError
from dense_ml.estimation.estimator import Estimator
from dense_ml.executor import Executor
from dense_ml.files.digests import digest_of
from dense_ml.grid.topology import Topology
from dense_ml.models.curves import Trained
from dense_ml.models.problem import Problem
from dense_ml.models.training import Parent, train_network
from pipelines.config import Config
from pipelines.generate import prepare
from pipelines.project import Project
from pipelines.train import Registered, log_inputs, register, score
from registry.reporting import epoch_metrics, error_metrics
from registry.versions import Version


def recipe(project: Project, topology: Topology, parent: Version) -> str:
    """A hash of all that determines a fine-tuned model. A version with the same recipe is current."""
    config = project.config
    settings = [section.model_dump() for section in (config.finetune, config.training, config.bad_data)]
    facts = [project.dataset_spec(topology).digest, parent.run_id, settings]
    return digest_of(facts)


def adapt(problem: Problem, parent: Estimator, config: Config) -> Trained:
    """The parent's network, trained briefly on a new topology. Its linear part and scalers are fitted afresh."""
    if parent.placement.buses != problem.dataset.placement.buses:
        raise InputError("The production model is of a grid with other buses. Train and promote one for this grid.")
    training = config.training.model_copy(update=config.finetune.model_dump(include={"epochs", "learning_rate"}))
    start = Parent(parent.network, parent.placement.phasors)
    return train_network(problem, parent.network.settings, training, seed=config.seed, parent=start)


def finetune(
    project: Project,
    topology: Topology,
    executor: Executor | None = None,
    *,
    parent: Version | None = None,
    sweep_run_id: str | None = None,
) -> Registered:
    parent = parent or project.registry.nearest_production(topology, other=True)
    parent_model = project.registry.load(parent)
    project = project.with_config(model=parent_model.network.settings)
    with project.tracker.run(f"finetune {topology.name}", "finetune", parent=sweep_run_id) as run:
        prepared = prepare(project, project.dataset_spec(topology), executor)
        prepared.warn()
        log_inputs(run, project, prepared)
        run.params({"parent": f"models:/{parent.model}/{parent.number}"})
        trained = adapt(prepared.problem, parent_model, project.config)
        for epoch in trained.epochs:
            run.metrics(epoch_metrics(epoch), epoch.number)
        scored = score(run, project, prepared, trained)
        stale = scored.held_out.stale_errors(parent_model)
        run.metrics(error_metrics("stale", stale))
        tags = {
            "parent_model": parent.model,
            "parent_version": str(parent.number),
            "recipe": recipe(project, topology, parent),
            "stale_vm_mape_pct": f"{stale.vm_mape_pct:.4g}",
            "stale_va_mae_rad": f"{stale.va_mae_rad:.4g}",
            **({"sweep": sweep_run_id} if sweep_run_id else {}),
        }
        origin = f"Fine-tuned from [{parent}](#/models/{parent.model}/versions/{parent.number})"
        return Registered(register(run, project, scored, origin, tags), scored)
