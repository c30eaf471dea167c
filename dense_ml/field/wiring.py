"""Finding wiring faults: a reversed current, a wrong ratio, a PMU that is turned.

A fault keeps the conditional test rejecting the same phasors. Around each of those, every likely correction is tried,
and the one under which the archive is likeliest is kept. The test passes over bad values that come and go.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array, quietly, wrap
from dense_ml.bad_data.conditional import ConditionalTest, Screened
from dense_ml.field.checks import Checks
from dense_ml.progress import progress

# Transformers' vector groups and swapped phase labels turn a phasor by multiples of this.
_STEP_RAD = np.pi / 6
# Below these, for a voltage and for a current, a lasting miss is an ordinary error of the instrument or of the case.
_SMALLEST_FAULT = (0.03, 0.08)
_TAP_RANGE = 0.15
_ERRATIC_SHARE = 0.03
# Factors between units and conventions. Where nothing vouches for a voltage, only these are corrected.
_VOLTAGE_FACTORS = np.array([np.sqrt(2), np.sqrt(3), 2, 3, 10, 100, 1000])
# In -2 log likelihood, for the median frame: what a correction must gain, and the price of each figure in it.
_DECISIVE, _PRICE = 6.0, 2.0
_VALUES_TRIED = 8000


@dataclass(frozen=True)
class Miss:
    """These phasors read `factor` times what they should."""

    phasors: tuple[int, ...]
    factor: complex
    scatter: float = 0.0  # how far they are from the others' prediction, as a share of their size
    unsteadiness: float = 0.0  # the same, once they are divided by the factor
    rivals: tuple[int, ...] = ()  # phasors whose fault would explain the archive as well


@dataclass(frozen=True, eq=False)
class Wiring:
    gains: Array
    corrected: list[Miss]
    doubtful: list[Miss]  # the instrument or the case may be wrong
    unexplained: list[Miss]  # others vouch that these are wrong, but no correction fits
    erratic: list[Miss]  # whole PMUs whose voltage is now here and now there


def persistent(screened: Screened, phasors: Array) -> Array:
    """The share of its readings in which each phasor is rejected; zero if that is no more than stray bad data's."""
    present = ~np.isnan(phasors)
    shares = (screened.replaced & present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    return shares * (shares > min(0.5, 0.15 + 1.5 * np.median(shares)))


def find_wiring(test: ConditionalTest, checks: Checks, phasors: Array) -> Wiring:
    """`phasors` are complex frames, NaN where missing."""
    count = int(np.clip(_VALUES_TRIED // phasors.shape[1], 24, 200))
    return _Search(test, checks, phasors[:: 1 + len(phasors) // count]).run()


class _Search:
    def __init__(self, test: ConditionalTest, checks: Checks, readings: Array) -> None:
        self._test, self._checks, self._readings = test, checks, readings
        self._gains = np.ones(readings.shape[1], dtype=complex)
        self._size = test.ordinary.typical_size()
        self._corrected: list[Miss] = []
        self._doubtful: list[Miss] = []

    def run(self) -> Wiring:
        checks, settled = self._checks, np.zeros(len(self._gains), dtype=bool)
        with progress("Checking the wiring", 1) as report:
            while (shares := persistent(screened := self._screen(), self._phasors) * ~settled).any():
                report(settled.sum() / (settled.sum() + np.count_nonzero(shares)))
                suspect = int(shares.argmax())
                # Each phasor may be corrected twice, as when it is reversed in a PMU that is turned.
                if len(self._corrected) >= 2 * len(settled) or not self._correct_near(suspect, screened.cost, shares):
                    settled |= (checks.own_bus == checks.own_bus[suspect]) & (checks.far_bus == checks.far_bus[suspect])
        left = self._left_over(persistent(self._screen(), self._phasors))
        erratic = [
            replace(miss, phasors=tuple(np.flatnonzero(checks.own_bus == checks.own_bus[miss.phasors[0]]).tolist()))
            for miss in left
            if checks.is_voltage[miss.phasors[0]] and miss.unsteadiness > _ERRATIC_SHARE
        ]
        lost = {k for miss in erratic for k in miss.phasors}
        left, doubtful = ([miss for miss in each if miss.phasors[0] not in lost] for each in (left, self._doubtful))
        vouched = [miss for miss in left if checks.vouched[miss.phasors[0]]]
        return Wiring(self._gains, self._corrected, doubtful + [m for m in left if m not in vouched], vouched, erratic)

    @property
    def _phasors(self) -> Array:
        return self._readings * self._gains

    def _screen(self, group: tuple[int, ...] = (), times: complex = 1) -> Screened:
        phasors = self._phasors
        phasors[:, group] *= times
        return self._test.screen(phasors, allow_events=False)

    def _correct_near(self, suspect: int, costs: Array, shares: Array) -> bool:
        """Keep the best correction around a suspect, if one is decisive. Says whether it did."""
        tried = []
        for group in self._groups(suspect, shares):
            for factor in self._factors(group):
                gain = np.median(costs - self._screen(group, 1 / factor).cost)
                figures = int(not np.isclose(abs(factor), 1)) + int(abs(factor.imag) > 1e-9 and not self._is_pmu(group))
                tried.append((gain - _PRICE * figures, Miss(group, factor)))
        best, miss = max(tried, key=lambda pair: pair[0], default=(0, Miss((), 1)))
        if best < _DECISIVE:
            return False
        rivals = {k for gain, other in tried if gain > best - _PRICE for k in other.phasors} - set(miss.phasors)
        # Of two PMUs, turning either gives the same estimates but for their reference.
        if rivals and len(miss.phasors) == 1 and not np.isclose(abs(miss.factor), 1):
            if not any(set(miss.phasors) & {*known.phasors, *known.rivals} for known in self._doubtful):
                self._doubtful.append(Miss(miss.phasors, miss.factor, rivals=tuple(sorted(rivals))))
            return False
        self._gains[list(miss.phasors)] /= miss.factor
        self._corrected.append(miss)
        return True

    def _is_pmu(self, group: tuple[int, ...]) -> bool:
        return len(group) > 1 and self._checks.is_voltage[list(group)].sum() == 1

    def _groups(self, suspect: int, shares: Array) -> Iterator[tuple[int, ...]]:
        """What could be wrong together. The test may blame a neighbour, so both ends' PMUs are tried."""
        checks, read = self._checks, ~np.isnan(self._readings).all(axis=0)
        masks = []
        for bus in {checks.own_bus[suspect], checks.far_bus[suspect]}:
            at_bus = checks.own_bus == bus
            masks += [*np.diag(at_bus)[at_bus], at_bus & ~checks.is_voltage]
            masks += [at_bus] * (len(checks.placement.pmus) > 1)
        if np.mean(shares > 0) > 0.15:
            masks += [checks.is_voltage, ~checks.is_voltage]
        yield from dict.fromkeys(tuple(np.flatnonzero(mask & read).tolist()) for mask in masks if (mask & read).any())

    def _miss(self, group: tuple[int, ...]) -> Miss:
        """The group's readings against what the other phasors predict for them."""
        readings, size = self._phasors[:, group], self._size[list(group)]
        if np.isnan(np.delete(self._phasors, group, axis=1)[:, : self._voltages_outside(group)]).all():
            # With no voltage left to give a reference, only magnitudes compare.
            usual = self._test.ordinary.feature_mean.view(np.complex128)[list(group)]
            predicted = np.abs(usual) * np.exp(1j * np.angle(readings))
        else:
            screened = self._screen(group, np.nan)
            predicted = screened.phasors[:, group] * np.exp(1j * screened.reference_rad)[:, None]
        weights = np.abs(predicted / size).clip(max=1) ** 2 * ~np.isnan(readings)
        telling = weights > 0.1 * weights.max()
        ratios = readings[telling] / predicted[telling]
        if not len(ratios):
            return Miss(group, 1)
        rough = np.angle(np.exp(1j * np.angle(ratios)).sum())
        turn = rough + np.median(wrap(np.angle(ratios) - rough))
        factor = complex(max(np.median(np.abs(ratios)), 1e-9) * np.exp(1j * turn))
        apart = (quietly(np.nanmedian, np.abs(readings / each - predicted) / size) for each in (1, factor))
        return Miss(group, factor, float(next(apart)), float(next(apart)))

    def _voltages_outside(self, group: tuple[int, ...]) -> int:
        return int(self._checks.is_voltage.sum() - self._checks.is_voltage[list(group)].sum())

    def _factors(self, group: tuple[int, ...]) -> set[complex]:
        """The faults that the group's miss suggests, and that the case could not equally explain."""
        checks, members, factor = self._checks, list(group), self._miss(group).factor
        steps = round(np.angle(factor) / _STEP_RAD)
        turn = complex(np.round(np.exp(1j * _STEP_RAD * steps), 15))
        if self._is_pmu(group):
            return {turn} - {1}
        is_voltage, vouched = checks.is_voltage[members[0]], checks.vouched[members].all() and len(group) == 1
        # A power factor can be 30 or 60 degrees from the history's, but not more.
        turns = {turn} if vouched or is_voltage or abs(steps) >= 4 else {1 + 0j}
        turns |= {-1 + 0j} if factor.real < 0 else set()
        size, ratios = abs(np.log(abs(factor))), {1.0}
        least = _TAP_RANGE if checks.on_transformer[members].any() else _SMALLEST_FAULT[int(not is_voltage)]
        if vouched and size > np.log1p(least):
            ratios.add(abs(factor))
        elif not vouched:
            usual, within = (_VOLTAGE_FACTORS, 0.06) if is_voltage else (np.array([1000.0]), 0.7)
            ratios |= {float(f ** np.sign(abs(factor) - 1)) for f in usual if abs(np.log(f) - size) < within}
            ratios |= {abs(factor)} if is_voltage and size > 2 * _TAP_RANGE and len(ratios) == 1 else set()
        return {ratio * turn for ratio in ratios for turn in turns} - {1}

    def _left_over(self, shares: Array) -> list[Miss]:
        named = {k for miss in self._doubtful for k in (*miss.phasors, *miss.rivals)}
        misses = (self._miss((k,)) for k in np.flatnonzero(shares > 0.5).tolist() if k not in named)
        return [
            miss for miss in misses if miss.scatter > _SMALLEST_FAULT[int(not self._checks.is_voltage[miss.phasors[0]])]
        ]
