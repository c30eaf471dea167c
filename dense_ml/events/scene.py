"""One step in one grid: screening every candidate to first order, and trying a few by power flows."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from dense_ml.anchoring.anchor import PossibleState
from dense_ml.anchoring.linearisation import Linearisation
from dense_ml.anchoring.operating_point import OperatingPoint, net_injections
from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.events.causes.cause import Candidate, Cause
from dense_ml.events.current_watch import IDLE_PU
from dense_ml.events.evidence import Evidence
from dense_ml.events.first_instant import FirstInstant
from dense_ml.events.response import Response

# Machines' transient reactances lie between these.
_REACTANCES_PU = (0.15, 0.35)
_NEAREST_PLANTS = 5
# How far a switch's step may be from the computed one, as shares of it: in size, in shape, and in having settled.
_SIZE_STD = 0.1
_SHAPE_STD = 0.07
_SETTLING_STD = 0.25
# A power flow leaves this share of the doubt of its other sizes.
_LEFT_OF_PRIOR = 0.15
# The loss of a plant or a load is likelier than the trip of the one branch that it hangs on.
_ODDS_OF_CUTTING_OFF = 0.1


class Screened(NamedTuple):
    candidate: Candidate
    cost: float  # to first order, with its prior's part
    cost_of_bounds: float  # for the part of its size's posterior that lies beyond them
    columns: list[Array]  # (sizes, parts): once the grid has settled, and in the first instant


class _Signature(NamedTuple):
    """A whitened step, once the grid has settled."""

    step: Array
    # A snapshot does not say which plants are near their reactive limits. Each row is how the step moves if one is.
    of_plants: Array


@dataclass(frozen=True, eq=False)
class Explanation:
    """One cause of a step, or several at once. With no candidates, it is that the last step has been undone."""

    candidates: tuple[Candidate, ...]
    cost: float
    log_prior: float
    unexplained: float  # the share of the step that it leaves
    expected: Array  # its whitened step
    settled: PossibleState | None  # where the grid ends up, if a power flow has a solution there


class Scene:
    """Never keep one beyond the job that made it, since it holds factorisations."""

    def __init__(self, evidence: Evidence) -> None:
        self.anchor = evidence.anchor
        self.evidence = evidence
        point = self.anchor.point
        self._instants = [FirstInstant(point, reactance) for reactance in _REACTANCES_PU]
        by_states = evidence.by_states()
        self._responses = [
            Response.of(evidence, Linearisation(point).sensitivities(by_states), point.holds_voltage),
            Response.of(evidence, self._instants[1].sensitivities(by_states), np.zeros_like(point.holds_voltage)),
        ]
        self._columns: dict[Cause, list[Array]] = {}

    def screen(self, cause: Cause, step: Array, count: int) -> list[Screened]:
        """Return the candidates of one cause that fit a whitened step best, to first order."""
        if not len(cause.places):
            return []
        prior = cause.sizes
        if cause not in self._columns:
            self._columns[cause] = [cause.columns(each) for each in self._responses]
        columns = self._columns[cause]
        means = prior.mean / prior.std
        least, most = (bound / prior.std[:, 0] for bound in (prior.least, prior.most))
        fits = [self.evidence.roughly(step, each, means, prior.std) for each in columns]
        sizes = np.array([fit.sizes for fit in fits])
        # A truncated prior: the posterior's share within the bounds, over the prior's. They are known only roughly.
        std = np.array([fit.first_std for fit in fits]) + 0.05 * np.abs(sizes[..., 0]) + 1e-9
        within = log_ndtr((sizes[..., 0] - least) / std) + log_ndtr((most - sizes[..., 0]) / std)
        of_bounds = 2 * (np.log(ndtr(most - means[:, 0]) - ndtr(least - means[:, 0])) - within)
        costs = np.nan_to_num([fit.costs for fit in fits] + of_bounds - 2 * np.log(cause.rates), nan=np.inf)

        found = []
        for number in np.argsort(costs.min(axis=0), kind="stable")[:count].tolist():
            best = costs[:, number].argmin()
            candidate = Candidate(cause, number, sizes[best, number] * prior.std[number])
            own = [each[number] for each in columns]
            found.append(Screened(candidate, costs[best, number], of_bounds[best, number], own))
        return found

    def explain(self, *screened: Screened) -> Explanation | None:
        """Try candidates together by a power flow. Several must all be switches. None means that it cannot happen."""
        candidates = tuple(each.candidate for each in screened)
        point = changed = self.anchor.point
        try:
            for candidate in candidates:
                changed = candidate.applied(changed)
        except InputError:  # nothing would be left with a source
            return None
        grid = changed.grid
        voltages = point.solved_as(changed)
        settled = None if np.isnan(voltages).any() else PossibleState(1, grid, voltages)
        when_settled = self._signature_of(settled) if settled else None
        if candidates[0].cause.is_switch:
            fits = self._fits_of_switches(screened, changed, when_settled)
        else:
            fits = self._fits_of_a_size(screened[0], when_settled)
        cost, unexplained, expected = min(fits, key=lambda fit: fit[0])
        log_prior = sum(math.log(each.cause.rates[each.number]) for each in candidates)
        if grid.dead_nodes != point.grid.dead_nodes:
            # A line that is left in service draws its charging current, so a measured zero rules that out.
            opened = point.grid.branches.in_service & ~grid.branches.in_service
            is_charged = np.abs(grid.branches.from_shunt_pu[opened]).sum() > IDLE_PU
            log_prior = (log_prior if is_charged else min(log_prior, 0)) + math.log(_ODDS_OF_CUTTING_OFF)
        return Explanation(candidates, cost, log_prior, unexplained, expected, settled) if math.isfinite(cost) else None

    def _fits_of_switches(
        self, screened: tuple[Screened, ...], changed: OperatingPoint, when_settled: _Signature | None
    ) -> list[tuple[float, float, Array]]:
        """Return the cost, the unexplained share and the expected step: in the first instant, and once settled."""

        def slack(expected: Array, response: int) -> list[Array]:
            shapes = []
            for each in screened:
                others_std = each.candidate.cause.sizes.std[each.candidate.number, 1:]
                scales = np.r_[_SHAPE_STD * np.abs(each.candidate.sizes[0]), _LEFT_OF_PRIOR * others_std]
                shapes += list(scales[:, None] * each.columns[response])
            return [_SIZE_STD * expected, *shapes]

        voltages = [each.voltages_as(changed) for each in self._instants]
        at_first = [self.evidence.step_to(changed.grid, each) for each in voltages]
        first = np.mean(at_first, axis=0)
        unsure = [*slack(first, 1), (at_first[1] - at_first[0]) / 2, *self._of_machines(voltages[1], changed)]
        signatures = [(first, unsure)]
        if when_settled:
            unsure.append(_SETTLING_STD * (when_settled.step - first))
            signatures.append((when_settled.step, [*slack(when_settled.step, 0), *when_settled.of_plants]))
        return [(*self.evidence.cost(expected, np.array(columns)), expected) for expected, columns in signatures]

    def _of_machines(self, voltages: Array, changed: OperatingPoint) -> Array:
        """Return how the first instant's step moves if the machines that take up most are stiffer than is assumed."""
        power = self._instants[1].machines_share(voltages)
        power *= (changed.gen_mw[: len(power)] > 0) | (self.anchor.point.gen_mw <= 0)
        nodes = np.argsort(-np.abs(power))[:_NEAREST_PLANTS]
        response = self._responses[1]
        return power[nodes, None].real * response.active[nodes] + power[nodes, None].imag * response.reactive[nodes]

    def _fits_of_a_size(self, screened: Screened, when_settled: _Signature | None) -> list[tuple[float, float, Array]]:
        """The same for a cause whose size is free. The power flow adds what is not of first order."""
        candidate = screened.candidate
        std = candidate.cause.sizes.std[candidate.number]
        means = candidate.cause.sizes.mean[candidate.number] / std
        fits = []
        settled_columns, first_columns = screened.columns
        signatures = [(settled_columns, when_settled), (first_columns, None)]
        if when_settled:
            # The power flow may have put a plant on a limit that is only guessed, so first order alone is tried too.
            signatures.append((settled_columns, when_settled._replace(step=candidate.sizes @ settled_columns)))
        for columns, computed in signatures:
            linear = candidate.sizes @ columns
            expected, unsure = computed or (linear, columns[:0])
            rows = np.vstack([columns * std[:, None], unsure])
            cost, unexplained = self.evidence.cost(expected - linear, rows, np.pad(means, (0, len(unsure))))
            fits.append((cost + screened.cost_of_bounds, unexplained, expected))
        return fits

    def _signature_of(self, settled: PossibleState) -> _Signature:
        point = self.anchor.point
        grid = point.grid
        count = grid.node_count
        voltages = settled.voltages[:count]
        reactive = (net_injections(settled.grid, settled.voltages)[:count] - net_injections(grid, point.voltages)).imag
        # A plant that gives more Mvar might have let its voltage go instead, and the other way round.
        moves_pu = (
            np.abs(np.abs(voltages) - np.abs(point.voltages)) + np.abs(reactive) / grid.base_mva / point.stiffness
        )
        moves_pu = np.where((point.holds_voltage | (point.gen_mw > 0)) & (voltages != 0), moves_pu, 0)
        columns = self._responses[0].voltage
        nodes = np.argsort(-moves_pu * np.linalg.norm(columns, axis=1))[:_NEAREST_PLANTS]
        return _Signature(self.evidence.step_to(settled.grid, settled.voltages), moves_pu[nodes, None] * columns[nodes])
