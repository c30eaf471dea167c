"""`dense live`: a simulated stream for the live estimator."""

import itertools
import logging
from collections.abc import Iterator
from functools import partial

import numpy as np

from dense_ml.arrays import random_stream, to_polar
from dense_ml.dataset.data import Dataset
from dense_ml.executor import ThreadExecutor
from dense_ml.grid.topology import BASE
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.noise import add_noise
from dense_ml.stream.replay import Playlist
from pipelines.executors import usable_cores
from pipelines.generate import generate
from pipelines.project import Project
from pipelines.replay import on_the_clock
from registry.versions import PRODUCTION

log = logging.getLogger(__name__)

_RATE = 30
_FRAMES_BETWEEN_HOURS = 150


def simulated_playlist(project: Project) -> Playlist:
    """Trains and releases a model first, if there is none."""
    executor = ThreadExecutor(usable_cores())
    if PRODUCTION not in project.registry.model(BASE).aliases:
        from pipelines.promote import promote_up_to
        from pipelines.train import train

        log.info("There is no production model yet, so one is trained first.")
        registered = train(project, BASE, executor)
        promote_up_to(project, registered.version, PRODUCTION, registered.scored.held_out)
    dataset = generate(project, project.dataset_spec(), executor).dataset
    frames = partial(on_the_clock, partial(_gliding, dataset), _RATE, None)
    return Playlist(frames, dataset.placement, _RATE, on_the_clock=True)


def _gliding(dataset: Dataset) -> Iterator[Frames]:
    """Frames that move evenly from one held-out hour to the next, with fresh noise."""
    random, hours = random_stream(0, "live noise"), dataset.test.true
    for start, end in itertools.pairwise(itertools.cycle(hours)):
        true = np.linspace(start, end, _FRAMES_BETWEEN_HOURS, endpoint=False)
        yield Frames.evenly_spaced(dataset.placement.channels, to_polar(add_noise(true, dataset.noise, random)))
