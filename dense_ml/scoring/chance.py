"""How far chance could have moved a trial's figures, by a percentile bootstrap over its frames."""

from collections.abc import Mapping

import numpy as np

from dense_ml.arrays import Array, random_stream

# By figure, each frame's own value. It is NaN for a frame that has none.
ByFrame = dict[str, Array]
# By figure, how far below and how far above its value the bootstrap's interval reaches.
Chance = dict[str, tuple[float, float]]

# Frames are resampled in runs. Measured ones are like their neighbours, so those make a few long runs.
MEASURED_RUNS = 10
SIMULATED_RUNS = 200
_RESAMPLES = 2000
_QUANTILES = (0.005, 0.995)


def paired_chances(by_frame: Mapping[str, ByFrame], candidate: str, runs: int) -> dict[str, Chance]:
    """Return, under each rival's name, the chance in the candidate's figures less that rival's on the same frames.

    Under the candidate's own name is the chance in its figures themselves.
    """
    mine = by_frame[candidate]
    chances = {candidate: {figure: _reach(values, runs) for figure, values in mine.items()}}
    for name, theirs in by_frame.items():
        if name != candidate:
            chances[name] = {figure: _reach(mine[figure] - theirs[figure], runs) for figure in mine if figure in theirs}
    return chances


def _reach(values: Array, runs: int) -> tuple[float, float]:
    """Return how far the interval of the values' mean reaches below that mean, and above it.

    The two differ where a few frames hold most of the error, which a standard error would take for mere chance.
    """
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return 0.0, 0.0
    means = np.array([run.mean() for run in np.array_split(values, min(runs, len(values)))])
    resampled = random_stream(0, "bootstrap").choice(means, (_RESAMPLES, len(means))).mean(axis=1)
    low, high = np.quantile(resampled - means.mean(), _QUANTILES)
    return float(-low), float(high)
