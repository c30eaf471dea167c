"""Fine-tuning against training from scratch: from power flows to a calibrated estimator, scored on the same frames."""

from benchmarks.common import ALL_CORES, report, timed
from benchmarks.sizes import IEEE118
from dense_ml.dataset.generation import generate_dataset
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.grid.topology import Topology
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from pipelines.common.fitting import adapt
from pipelines.generate import solved_cache
from pipelines.reproduce.lab import DEFAULT, Data, Subject

PAPERS_OUTAGES = ("75-77", "37-38", "26-30")


def run() -> bool:
    base = Subject(Data(IEEE118), DEFAULT)
    project, config, parent = base.data.project, base.config, base.estimator()
    cache = solved_cache(project)
    generate_dataset(project.dataset_spec(), ALL_CORES, cache)

    def build(topology: Topology, *, from_scratch: bool) -> tuple[Problem, PmuEstimator]:
        problem = Problem(generate_dataset(project.dataset_spec(topology, full_size=from_scratch), ALL_CORES, cache))
        if from_scratch:
            trained = train_network(problem, config.model, config.training, seed=config.seed)
        else:
            trained = adapt(problem, parent, config)
        return problem, assemble_estimator(problem, trained.network, config.bad_data)

    def compare(topology: Topology) -> bool:
        scratch_s, (problem, scratch) = timed(lambda: build(topology, from_scratch=True))
        tuned_s, (_, tuned) = timed(lambda: build(topology, from_scratch=False))
        theirs, ours = (HeldOut(problem).evaluate(model).clean for model in (scratch, tuned))
        ratios = ours.vm_mape_pct / theirs.vm_mape_pct, ours.va_mae_rad / theirs.va_mae_rad
        return report(
            f"fine-tuning, {topology.name}",
            f"{tuned_s:.1f} s against {scratch_s:.1f} s: {scratch_s / tuned_s:.1f} times (target 5); errors "
            f"{ratios[0]:.2f} (magnitude) and {ratios[1]:.2f} (angle) times those from scratch (limit 1.1)",
            met=scratch_s >= 5 * tuned_s and max(ratios) <= 1.1,
        )

    results = [compare(Topology((branch,))) for branch in PAPERS_OUTAGES]
    return all(results)
