"""Each instrument's random noise, and as much of its fixed error as frames alone can show."""

import numpy as np
from scipy import linalg

from dense_ml.arrays import Array, rectangular, robust_spread
from dense_ml.field.archive_file import noise_of_bends
from dense_ml.field.checks import Checks
from dense_ml.field.operating_range import Ordinary
from dense_ml.models.linear import LinearModel, diagonal_blocks

# An export's rounding can make successive values equal.
_LEAST_NOISE = 2e-5
_SPARE_FRAMES = 50
_MOST_DEVIATIONS = 2.5


def learn_noise(ordinary: Ordinary, jitter: Array, assumed: Array, checks: Checks) -> Array:
    """Standard deviations (phasors, 2) in magnitude and angle. Frames close in time show them directly.

    Failing that, noise is at most what all the other phasors leave unexplained. Where that is over the `assumed` noise
    it may be the grid's own movement, so it counts only as far as the others vouch for the phasor. Nor is it more than
    successive frames differ by, however far apart they are.
    """
    bound = _unexplained(ordinary)
    beyond = np.sqrt(np.maximum(bound**2 - 2 * checks.prediction_share[:, None] ** 2, 0)) * checks.vouched[:, None]
    from_bound = np.fmin(np.fmax(np.fmin(bound, assumed), beyond), _roughness(ordinary, len(checks.placement.pmus)))
    return np.maximum(np.where(np.isnan(jitter), from_bound, jitter), _LEAST_NOISE)


def _roughness(ordinary: Ordinary, pmus: int) -> Array:
    """Return the noise (phasors, 2) that would by itself explain the frames' second differences in time.

    The grid's own movement only adds to those, so this is an upper bound. It is the only one for a voltage that no
    other phasor predicts, as at the head of a feeder. It is NaN for a phasor that was too seldom read.
    """
    phasors = np.where(ordinary.replaced | (ordinary.phasors == 0), complex(np.nan, np.nan), ordinary.phasors)
    with np.errstate(invalid="ignore"):
        bends = rectangular(np.log(phasors[:-2] * phasors[2:] / phasors[1:-1] ** 2))
    return noise_of_bends(bends, pmus)


def _unexplained(ordinary: Ordinary) -> Array:
    phasors, mean = ordinary.phasors, ordinary.phasors.mean(axis=0)
    # A phasor that is mostly filled in would explain the others perfectly.
    read, bound = np.flatnonzero(ordinary.replaced.mean(axis=0) < 0.5), np.full((len(mean), 2), np.nan)
    centred, turn = rectangular((phasors - mean)[:, read]), rectangular(1j * mean[read])
    count, width = centred.shape
    if count < width + _SPARE_FRAMES or not width:
        return bound
    # Each frame's reference was taken from its voltages, so without a free turn their angles would explain each other.
    precision = linalg.inv(centred.T @ centred / count + 1e-3 * np.outer(turn, turn) + 1e-12 * np.eye(width))
    (xx, xy, yy), pulls = diagonal_blocks(precision).T, centred @ precision
    x, y = pulls[:, 0::2], pulls[:, 1::2]
    residuals = (yy * x - xy * y + 1j * (xx * y - xy * x)) / (xx * yy - xy**2)
    unread = (ordinary.replaced | (phasors == 0))[:, read]
    shares = np.where(unread, complex(np.nan, np.nan), residuals / np.where(unread, 1, phasors[:, read]))
    bound[read] = robust_spread(rectangular(shares)).reshape(-1, 2) * np.sqrt(count / (count - width))
    return bound


def learn_fixed_errors(model: LinearModel, phasors: Array, prior: Array, vouched: Array) -> Array:
    """The likeliest gains, for instruments whose fixed errors have the standard deviations `prior` (phasors, 2).

    `model` allows for random noise alone. What the case gets wrong is the same in every frame, so a whole archive
    counts as one frame's evidence. That settles errors which break the network's equations, and leaves the rest.
    """
    count, size = phasors.shape
    moves = rectangular(phasors), rectangular(1j * phasors)
    pulls = (moves[0] - model.feature_mean) @ model.precision
    slope = np.concatenate([(move * pulls).mean(axis=0).reshape(size, 2).sum(axis=1) for move in moves])
    curvature = np.block(
        [
            [(model.precision * (left.T @ right) / count).reshape(size, 2, size, 2).sum(axis=(1, 3)) for right in moves]
            for left in moves
        ]
    )

    def deviations(scale: Array) -> Array:
        return linalg.solve(scale[:, None] * curvature * scale + np.eye(2 * size), scale * slope, assume_a="pos")

    scale = prior.T.ravel()
    # With nothing to vouch for it, an error that no sound instrument has is more likely the case's.
    scale = scale * (np.tile(vouched, 2) | (np.abs(deviations(scale)) < _MOST_DEVIATIONS))
    magnitudes, angles = np.split(-scale * deviations(scale).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS), 2)
    return np.exp(magnitudes + 1j * angles)
