"""What instruments add to a phasor: a relative error in magnitude, and an error in angle in radians.

Random noise follows one of the paper's three models. A fixed error is unknown, so each scenario draws its own.
"""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.settings import NoiseSettings


@dataclass(frozen=True)
class _Mixture:
    """Components of one shape, with (magnitude, angle) locations each and one (magnitude, angle) spread."""

    weights: tuple[float, ...]
    locations: tuple[tuple[float, float], ...]
    spread: tuple[float, float]
    laplacian: bool = False


# The paper marks the magnitudes' figures as per cent, but only as fractions do they give its 1 % total vector error.
_MODELS = {
    "gaussian": _Mixture((1.0,), ((0, 0),), (0.0033, 0.0029)),
    "gmm": _Mixture((0.3, 0.7), ((0, 0), (0.005, 0.0043)), (0.0015, 0.0014)),
    "laplacian": _Mixture((1.0,), ((0.001, 0.0009),), (0.0015, 0.0013), laplacian=True),
}


def fixed_error_spread(voltages: int, phasors: int, voltage_pct: float) -> Array:
    """Standard deviations (phasors, 2) of fixed errors in magnitude and angle. Current transformers are the worse."""
    return np.outer(np.where(np.arange(phasors) < voltages, 1, 2), [voltage_pct / 100] * 2)


def add_noise(
    phasors: Array, settings: NoiseSettings, random: np.random.Generator, spread: Array | None = None
) -> Array:
    """Complex phasors of any shape, as PMUs would report them. `spread` adds Gaussian errors of each phasor's own."""
    model, shape = _MODELS[settings.kind], (*phasors.shape, 2)
    error = (random.laplace(size=shape) if model.laplacian else random.standard_normal(shape)) * model.spread
    component = random.choice(len(model.weights), shape, p=model.weights) if len(model.weights) > 1 else 0
    error = settings.scale * (error + np.array(model.locations)[component, [0, 1]])
    if spread is not None:
        error += random.standard_normal(shape) * spread
    return phasors * (1 + error[..., 0]) * np.exp(1j * error[..., 1])


def noise_moments(settings: NoiseSettings, spread: Array | None = None) -> tuple[Array, Array]:
    """The mean and the variance of the noise, each as (magnitude, angle). With `spread`, variances are by phasor."""
    model = _MODELS[settings.kind]
    locations = np.array(model.locations)
    mean = model.weights @ locations
    variance = model.weights @ (locations - mean) ** 2 + np.square(model.spread) * (2 if model.laplacian else 1)
    variance = settings.scale**2 * variance
    return settings.scale * mean, variance if spread is None else (variance + spread**2).T
