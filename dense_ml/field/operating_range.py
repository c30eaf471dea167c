"""What ordinary operation looks like in an archive, where the simulation did not foresee it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dense_ml.arrays import Array, quietly, rectangular
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.field.wiring import persistent
from dense_ml.models.linear import LinearModel

_ROUNDS = 3
_OPENING_ROUNDS = 6
_MOST_DIRECTIONS = 200
# An archive has seen less than the grid can do.
_ROOM = 1.5
# If more frames than this look like events, they are this grid's ordinary operation.
_MOST_EVENTS = 0.2
_SCREENED_VALUES = 1_500_000


@dataclass(frozen=True, eq=False)
class Ordinary:
    shift: Array
    excess: Array
    phasors: Array  # the ordinary frames in their own reference, with bad values replaced
    replaced: Array


def learn_ordinary(test: ConditionalTest, phasors: Array) -> Ordinary:
    """Bad data is told from the grid by the test, and the test learns from what it lets through, by turns."""
    phasors = phasors[:: -(-phasors.size // _SCREENED_VALUES)]
    phasors = phasors[~np.isnan(phasors[:, : len(test.reference.usual_pmu_rad)]).all(axis=1)]
    adapted = _opened(test, phasors)
    for _ in range(_ROUNDS):
        screened = adapted.screen(phasors)
        if screened.event.mean() > _MOST_EVENTS:
            screened = adapted.screen(phasors, allow_events=False)
        kept = ~screened.event & ((~screened.replaced).sum(axis=1) >= test.fewest_good)
        if kept.sum() < 2:
            kept[:] = True
        frames = screened.phasors[kept]
        mean = frames.mean(axis=0)
        shift, excess = mean - test.ordinary.feature_mean.view(np.complex128), _excess(test.ordinary, frames - mean)
        adapted = test.adapted(shift, excess)
    return Ordinary(shift, excess, frames, screened.replaced[kept])


def _opened(test: ConditionalTest, phasors: Array) -> ConditionalTest:
    """The test with room for the phasors that it always rejects, which could otherwise never be learned."""
    some, room = phasors[:: 1 + len(phasors) // 200], np.zeros(phasors.shape[1])
    opened = test
    for _ in range(_OPENING_ROUNDS):
        screened = opened.screen(some, allow_events=False)
        if not (rejected := persistent(screened, some) > 0).any():
            break
        miss = np.abs(some * np.exp(-1j * screened.reference_rad)[:, None] - screened.phasors)
        room += np.where(rejected, quietly(np.nanmedian, np.where(screened.replaced, miss, np.nan), axis=0), 0)
        directions = np.diag(room)[room > 0]
        opened = test.adapted(np.zeros(len(room), dtype=complex), np.vstack([directions, 1j * directions]))
    return opened


def _excess(model: LinearModel, centred: Array) -> Array:
    """The directions in which the model leaves the frames too little room, beyond what chance does in so few."""
    root = linalg.cholesky(model.precision, lower=True)
    whitened = rectangular(centred) @ root
    by_chance = (1 + np.sqrt(whitened.shape[1] / len(whitened))) ** 2
    variances, axes = linalg.eigh(whitened.T @ whitened / len(whitened))
    wide = np.flatnonzero(variances > max(by_chance / _ROOM, 1))[-_MOST_DIRECTIONS:]
    directions = linalg.solve_triangular(root.T, axes[:, wide] * np.sqrt(_ROOM * variances[wide] - 1))
    return directions.T[:, 0::2] + 1j * directions.T[:, 1::2]
