"""How many unreported outages the base model's watch can name.

Each trial is one held-out hour seen for a second with fresh noise, since real frames barely move in that time.
"""

from collections import Counter

import numpy as np

from benchmarks.common import release_base, report, scratch_project
from benchmarks.sizes import IEEE118, sized
from benchmarks.workspaces import dense_in
from dense_ml.arrays import random_stream, to_polar
from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.events.fit_watch import WINDOW_FRAMES
from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.noise import add_noise
from dense_ml.progress import progress
from pipelines.common.file_models import FileModels
from pipelines.common.project import Project
from pipelines.generate import prepare
from registry.neighbours import other_models

HOURS = 5
BASE_HOURS = sized(500, tiny=5)


def run() -> bool:
    with scratch_project() as project:
        release_base(project)
        chosen = sized(["--all"], tiny=["--open", "26-30"])
        dense_in(project.workspace.home, "finetune", *chosen, "--to", "production", "-c", IEEE118)
        return _try_outages(project)


def _try_outages(project: Project) -> bool:
    random = random_stream(0, "outage trials")
    base = project.registry.load(project.registry.holder(BASE, "production"))
    others = list(other_models(project.registry, BASE))
    context = Context(FileModels(project, None), project.config.snapshots)

    def verdicts(topology: Topology, hours: int) -> Counter[str]:
        dataset, counts = prepare(project, project.dataset_spec(topology)).dataset, Counter[str]()
        zeros = dict.fromkeys(dataset.placement.opened_phasors, 0)
        for true in dataset.test.true[:hours]:
            by_name = dict(zip(dataset.placement.phasors, true, strict=True)) | zeros
            still = np.tile([by_name[name] for name in base.placement.phasors], (WINDOW_FRAMES, 1))
            frames = Frames.evenly_spaced(base.placement.channels, to_polar(add_noise(still, dataset.noise, random)))
            engine = Engine(context, BASE, can_anchor=False)
            engine.add_frames(frames)
            engine.settle()
            belief = engine.belief
            suspected = belief.suspicion.topologies if belief.suspicion else ()
            named = (belief.topology,) if belief.tripped else suspected
            kinds = {
                "unnoticed": not named,
                "named alone": named == (topology,),
                "named among a few": topology in named[:4],
            }
            counts[next((kind for kind, holds in kinds.items() if holds), "misnamed")] += 1
        return counts

    usual: Counter[str] = Counter()
    with progress("Outages", len(others)) as show:
        for done, other in enumerate(others, 1):
            usual[verdicts(other.placement.switching, HOURS).most_common(1)[0][0]] += 1
            show(done)
    false_alarms = BASE_HOURS - verdicts(BASE, BASE_HOURS)["unnoticed"]
    found = ", ".join(f"{count} {kind}" for kind, count in usual.most_common())
    text = (
        f"of {len(others)}, by the commonest result in {HOURS} hours: {found}; "
        f"{false_alarms} false alarms in {BASE_HOURS} hours"
    )
    return report("unreported outages", text, met=bool(others))
