"""One frame's whole path against the paper's: a plain nearest-condition search, then its network in eager PyTorch."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.common import report, timed
from benchmarks.sizes import IEEE118, sized
from dense_ml.arrays import Array, from_polar, rectangular, to_polar
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.models.families import PaperModel
from dense_ml.models.problem import Problem
from pipelines.common.config_file import load_config
from pipelines.reproduce.lab import DEFAULT, Data, Subject

WALD_LIMIT = 1.96
PAPERS_TRAINING_FRAMES = 7500


def papers_path(problem: Problem) -> Callable[[Array], object]:
    """Return a function that answers one frame as the paper does."""
    table = to_polar(problem.dataset.train.measured[:PAPERS_TRAINING_FRAMES])
    mean = table.mean(axis=0)
    std = table.std(axis=0)
    # Its weights do not change its speed, so it need not be trained.
    network = PaperModel(load_config("ieee118-paper").model, problem.linear, *problem.validation).eval()
    torch.set_num_threads(1)

    def answer(frame: Array) -> torch.Tensor:
        bad = np.abs(frame - mean) > WALD_LIMIT * std
        nearest = np.linalg.norm(table[:, ~bad] - frame[~bad], axis=1).argmin()
        repaired = rectangular(from_polar(np.where(bad, table[nearest], frame)[None]))
        with torch.no_grad():
            return network(torch.from_numpy(repaired).float())

    return answer


def milliseconds(path: Callable[[Array], object], frames: Array) -> Array:
    """Return the median and the 99th percentile of a frame's time, on one core."""
    with threadpool_limits(1):
        path(frames[-1])
        return 1000 * np.percentile([timed(partial(path, frame))[0] for frame in frames], [50, 99])


def compare(preset: str, bad_share: float, frames: int, target: float, period_ms: float) -> bool:
    subject = Subject(Data(preset), DEFAULT)
    estimator = subject.estimator()
    held_out = HeldOut(subject.data.problem())
    spoilt = held_out.with_bad_values(held_out.test[: sized(frames, tiny=20)], bad_share)
    theirs = milliseconds(papers_path(held_out.problem), spoilt)
    ours = milliseconds(lambda frame: estimator.run(frame[None]), spoilt)
    with threadpool_limits(1):
        in_bulk = len(spoilt) / timed(lambda: estimator.run(spoilt))[0]
    return report(
        f"frame path, {subject.config.name}, {bad_share:.0%} bad values, one core",
        f"median {ours[0]:.3f} ms, 99th percentile {ours[1]:.3f} ms (frame period {period_ms:.1f}), against "
        f"{theirs[0]:.3f} and {theirs[1]:.3f} ms: {theirs[0] / ours[0]:.1f} times (target {target}); "
        f"{in_bulk:,.0f} frames a second in bulk",
        met=theirs[0] >= target * ours[0] and ours[1] < period_ms,
    )


def run() -> bool:
    return compare(IEEE118, bad_share=0.1, frames=2000, target=3, period_ms=1000 / 120)
