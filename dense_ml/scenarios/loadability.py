"""Finding what a grid can carry: whether capacitors must switch, how far demand may range, which plants may stop."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dense_ml.arrays import LARGE_GRID, Array, random_stream
from dense_ml.executor import ThreadExecutor, in_order
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.records.history import History
from dense_ml.scenarios.benchmark import Demand, benchmark_history, benchmark_levels
from dense_ml.scenarios.commitment import with_modelled_commitment
from dense_ml.scenarios.uncertainty import draw_equipment
from dense_ml.settings import PowerFlowSettings, UncertaintySettings

# Inside what a dataset's validation allows, so that its rarer scenarios pass as well.
_PLAUSIBLE_PU = 0.73, 1.27
_PROBES, _MOST_UNFIT = 240, 3
_PROBES_AT_A_LEVEL = 32
_VARIATIONS = (1.0, 0.5, 0.25, 0.1, 0.03)
_DOUBTS = (1.0, 0.5, 0.25)
_REACHES, _FURTHER_PU = (1.0, 0.3, 0.1), 0.05
_LEVELS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 1.0, 1.05, 1.1)
# A range of load this wide is worth more than variation between buses.
_WIDE_ENOUGH, _WIDE_ENOUGH_IF_LARGE = 0.25, 0.09

Run = tuple[float, float]


@dataclass(frozen=True)
class Carrier:
    """Trial flows on one grid. They depend on no seed, so neither does what is chosen."""

    grid: Grid
    power_flow: PowerFlowSettings
    uncertainty: UncertaintySettings

    def shunt_switching(self, history: History) -> bool:
        """Whether the history needs its capacitors switched: it does not solve without, and does better with."""
        choices, probes = (
            self._shunt_choices(),
            history.injections[_spread_by_load(history.injections.level(self.grid))],
        )
        if len(choices) == 1:
            return choices[0]
        unswitched = self._unfit(probes, False, most=len(probes))
        return unswitched > _MOST_UNFIT and self._unfit(probes, True, most=unswitched) < unswitched

    def commitment(self, history: History) -> float | None:
        """The widest reach of `with_modelled_commitment` at which hardly more flows fail than with every unit as the
        case has it. None if there is none.
        """
        rows, switched = _spread_by_load(history.injections.level(self.grid)), self.power_flow.switch_shunts is True
        given, committed = history.injections[rows], self._with(commitment=True)
        magnitudes = self._with(commitment=False)._magnitudes(given, switched, random_stream(0, "probes"))
        is_fit = _is_within(magnitudes, _PLAUSIBLE_PU)
        most = int(np.sum(~is_fit)) + _MOST_UNFIT
        if not is_fit.any():
            return 0.0
        # No operator would stop a plant that the voltages need.
        usual_pu = magnitudes[is_fit].min() - _FURTHER_PU, magnitudes[is_fit].max() + _FURTHER_PU
        for reach in _REACHES:
            probes = with_modelled_commitment(self.grid, history, reach).injections[rows]
            if np.array_equal(probes.gen_p_mw, given.gen_p_mw):
                break
            if committed._unfit(probes, switched, most, usual_pu) <= most:
                return reach
        return 0.0 if committed._unfit(given, switched, most) <= most else None

    def demand(self) -> tuple[Demand, bool]:
        """The benchmark's demand, narrowed no more than it must be, and whether capacitors switch under it.

        The case's own load stays inside, even if the uncertainty must shrink for that. Only a case that cannot carry
        its own load gets a lighter one. If nothing helps, the demand stays whole, so that the failures are explained.
        """
        choices = self._shunt_choices()
        for switched in choices:
            if self._carries(Demand(), switched):
                return Demand(), switched
        for doubt in _DOUBTS if self.uncertainty.enabled else (1.0,):
            if found := replace(self, uncertainty=self.uncertainty.scaled(doubt))._narrowed(_run_around_the_case):
                return replace(found[0], doubt=doubt), found[1]
        return self._narrowed(_longest_run) or (Demand(), choices[0])

    def _narrowed(self, find_run: Callable[[Callable[[float], bool]], Run]) -> tuple[Demand, bool] | None:
        choices, lightest = self._shunt_choices(), round(float(benchmark_levels(self.grid).min()), 2)

        def narrowed(variation: float, switched: bool) -> Demand:
            low, high = find_run(lambda level: self._carries_level(level, variation, switched))
            return Demand((max(low, min(lightest, high / 2)), high), variation)

        best, widest = None, 0.0
        for variation in _VARIATIONS:
            # Trial flows on a large grid take minutes, so there the search ends sooner.
            if widest >= (_WIDE_ENOUGH_IF_LARGE if self.grid.node_count > LARGE_GRID else _WIDE_ENOUGH):
                break
            demands = in_order(ThreadExecutor(len(choices)), partial(narrowed, variation), choices)
            for demand, switched in zip(demands, choices, strict=True):
                width = demand.levels[1] - demand.levels[0] if demand.levels else 0
                if width > widest + 0.01 and self._carries(demand, switched):
                    best, widest = (demand, switched), width
        return best

    def _carries(self, demand: Demand, switched: bool) -> bool:
        hours = _spread_by_load(benchmark_levels(self.grid))
        return self._unfit(benchmark_history(self.grid, demand, hours).injections, switched) <= _MOST_UNFIT

    def _with(self, **settings: bool) -> "Carrier":
        return replace(self, power_flow=self.power_flow.model_copy(update=settings))

    def _shunt_choices(self) -> list[bool]:
        if self.power_flow.switch_shunts == "auto":
            return [False, True] if self.grid.capacitor_pu.any() else [False]
        return [self.power_flow.switch_shunts]

    def _carries_level(self, level: float, variation: float, switched: bool) -> bool:
        hours = np.linspace(0, 8700, _PROBES_AT_A_LEVEL).astype(int)
        probes = benchmark_history(self.grid, Demand((level, level), variation), hours).injections
        return not self._unfit(probes, switched, most=0)

    def _unfit(self, probes: Injections, switched: bool, most: int = _MOST_UNFIT, within: Run = _PLAUSIBLE_PU) -> int:
        """How many flows fail or give other voltages. Failing is slow, so counting stops beyond `most`."""
        random, count = random_stream(0, "probes"), 0
        for rows in np.split(random.permutation(len(probes)), [2, 8, 32, 96]):
            if len(rows) and count <= most:
                count += int(np.sum(~_is_within(self._magnitudes(probes[rows], switched, random), within)))
        return count

    def _magnitudes(self, probes: Injections, switched: bool, random: np.random.Generator) -> Array:
        settings = self._with(switch_shunts=switched).power_flow
        equipment = draw_equipment(self.grid, probes, settings, self.uncertainty, random)
        return np.abs(solve_power_flows(self.grid, probes, settings, equipment))


def _is_within(magnitudes: Array, limits_pu: Run) -> Array:
    low, high = max(limits_pu[0], _PLAUSIBLE_PU[0]), min(limits_pu[1], _PLAUSIBLE_PU[1])
    return (magnitudes.min(axis=1) > low) & (magnitudes.max(axis=1) < high)


def _spread_by_load(levels: Array) -> Array:
    """Rows from the lightest to the heaviest, and more of them near both ends, where flows fail."""
    quantiles = (1 - np.cos(np.linspace(0, np.pi, _PROBES))) / 2
    return np.argsort(levels, kind="stable")[np.round(quantiles * (len(levels) - 1)).astype(int)]


def _longest_run(carries: Callable[[float], bool]) -> Run:
    """The ends of the widest stretch of levels that are all carried; equal if there is none."""
    runs = [list(levels) for carried, levels in itertools.groupby(_LEVELS, carries) if carried]
    return max(((run[0], run[-1]) for run in runs), key=lambda ends: ends[1] - ends[0], default=(1.0, 1.0))


def _run_around_the_case(carries: Callable[[float], bool]) -> Run:
    """The same for the stretch that holds the case's own load."""
    own = _LEVELS.index(1.0)
    if not (below := list(itertools.takewhile(carries, _LEVELS[own::-1]))):
        return 1.0, 1.0
    return below[-1], max([1.0, *itertools.takewhile(carries, _LEVELS[own + 1 :])])
