"""Spoiling good frames on purpose, to measure what bad data costs."""

import numpy as np

from dense_ml.arrays import Array
from dense_ml.pmu.placement import Placement, bus_of


def inject_bad_values(
    polar: Array, mean: Array, std: Array, share: float | Array, random: np.random.Generator, severity: float = 3.0
) -> Array:
    """The paper's bad data: with probability `share`, a channel reads mean ± (3 + |N(0, severity)|) deviations."""
    distance = (3 + np.abs(random.normal(0, severity, polar.shape))) * random.choice([-1, 1], polar.shape)
    return np.where(random.random(polar.shape) < share, mean + distance * std, polar)


def inject_gross_errors(polar: Array, share: float, random: np.random.Generator) -> Array:
    """With probability `share`, a magnitude is off by 10 to 50 %, or an angle by 0.2 to 1 rad."""
    errors = random.uniform(0.1, 0.5, polar.shape) * random.choice([-1, 1], polar.shape)
    errors *= random.random(polar.shape) < share
    return polar + errors * np.where(np.arange(polar.shape[1]) % 2, 2, polar)


def lose_pmus(polar: Array, placement: Placement, count: int, random: np.random.Generator) -> Array:
    """Each frame without `count` whole PMUs, chosen at random."""
    lost = random.random((len(polar), len(placement.pmus))).argsort(axis=1) < count
    return np.where(lost[:, [placement.pmus.index(bus_of(name)) for name in placement.channels]], np.nan, polar)
