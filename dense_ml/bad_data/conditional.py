"""The default method: a Wald test of each phasor against what the others predict for it.

A real event also surprises that test. So a doubtful frame is explained twice, under the prior of ordinary operation
and under a wide one, and the likelier explanation wins. Both priors hold the network's equations, which events keep
and bad data breaks. A frame that shows bad data then gets a second look, with a lower threshold.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array, compact, rectangular
from dense_ml.bad_data import kernel
from dense_ml.bad_data.elimination import new_elimination
from dense_ml.bad_data.envelope import Envelope
from dense_ml.bad_data.second_look import SecondLook
from dense_ml.models.linear import LinearModel, diagonal_blocks
from dense_ml.models.reference import AngleReference

# -2 log of the odds against an event: the wide prior must win by this much.
_EVENT_MARGIN = 10.0
# The wide prior is given up once it would lose even with a chi-square of zero. Its later passes might have taken more
# phasors back, but with this many in a frame, that chi-square is worth far more than they are.
# That is no proof, but it changed none of 3,600 simulated Texas frames, a third of them events with bad data.
_FEWEST_PHASORS_TO_GIVE_UP = 500
_ZERO_PU = 1e-6
_SMALLEST_LIVE_PU = 1e-3
_FAINT_SHARE = 0.002


@dataclass(frozen=True)
class Screened:
    """Arrays run over frames."""

    phasors: Array  # repaired, in each frame's own reference
    reference_rad: Array
    replaced: Array  # (frames, phasors)
    chi_square: Array
    largest_statistic: Array
    cost: Array  # -2 log likelihood, by which topologies are compared
    event: Array

    def adopt(self, rows: Array, other: "Screened", chosen: Array) -> None:
        """Take over the `chosen` ones of `other`, which explains this one's `rows` in another way.

        The costs stay as they are, since costs compare only under the same threshold.
        """
        for name in ("phasors", "reference_rad", "replaced", "chi_square", "largest_statistic"):
            getattr(self, name)[rows[chosen]] = getattr(other, name)[chosen]


@dataclass(frozen=True, eq=False)
class ConditionalTest:
    ordinary: LinearModel
    wide: LinearModel
    reference: AngleReference
    noise_per_square: Array | float  # by phasor, or one for all
    threshold: float
    fewest_good: int
    shift: Array | float = 0.0  # complex: how far the field's mean phasors are from the simulation's
    at_times_idle: tuple[int, ...] = ()  # phasors that rightly read zero, as a plant's current does while it is off
    envelope: Envelope | None = None  # models before format 5 have none
    second_look: SecondLook | None = None  # nor do those before format 6, or those whose threshold is low enough

    def adapted(self, shift: Array, excess: Array) -> "ConditionalTest":
        """Centred on an archive, with room for its `excess`.

        A short archive's mean is partly that of its hours, so there is room for the way back too. That is no more
        than operation could explain, since room for a large lasting miss would let bad values of its size pass.
        """
        distance = rectangular(shift) @ self.ordinary.precision @ rectangular(shift)
        directions = np.vstack([excess, shift * min(1, np.sqrt(2 * len(shift) / max(distance, 1e-9)))])
        return replace(
            self, ordinary=self.ordinary.widened(directions), wide=self.wide.widened(directions), shift=shift
        )

    @property
    def usual_phasors(self) -> Array:
        return self.ordinary.feature_mean.view(np.complex128) + self.shift

    def find_missing(self, polar: Array) -> Array:
        """Channels (frames, 2 * phasors) that hold no measurement: empty, infinite, out of all range, or dead."""
        missing = ~(np.abs(polar) < kernel.LARGEST_PU)
        magnitudes = polar[:, 0::2]
        missing[:, 0::2] |= magnitudes < self.least_magnitudes
        return missing

    @cached_property
    def least_magnitudes(self) -> Array:
        return _ZERO_PU * self._is_live

    @cached_property
    def faintest(self) -> Array:
        """By phasor, the magnitude below which a channel has no input and reads only noise. Older models have none."""
        return _FAINT_SHARE * self.ordinary.typical_size() * self._is_live * bool(self.envelope)

    def screen(self, phasors: Array, *, allow_events: bool = True) -> Screened:
        """Test and repair complex frames, in which NaN is a missing phasor.

        Without `allow_events` there is no second look either, since a rejection may then be the grid's own doing.
        """
        if not allow_events:
            return self._run(phasors, self._rules._replace(event_margin=np.inf))
        screened = self._run(phasors, self._rules)
        if self.second_look and (np.count_nonzero(screened.replaced) or np.count_nonzero(screened.event)):
            self._look_again(phasors, screened, self.second_look)
        return screened

    def screen_as_event(self, phasors: Array) -> Screened:
        """Test and repair complex frames under the wide prior alone."""
        return self._run(phasors, self._rules._replace(event_margin=np.inf), is_wide=True)

    def fill(self, phasors: Array) -> Screened:
        """Fill in what is missing, and take everything else on trust."""
        return self._run(phasors, self._rules._replace(threshold=np.inf, event_margin=np.inf))

    def first_references(self, phasors: Array) -> Array:
        """Each frame's reference from its voltage angles alone, which a few bad ones move little."""
        return np.array([kernel.first_reference(frame, np.isnan(frame), self._rules) for frame in phasors])

    def _look_again(self, phasors: Array, screened: Screened, look: SecondLook) -> None:
        """Explain again, at the lower threshold, the frames that show bad data. `screened` is changed.

        Those are the frames with a rejection, and the events with a phasor that even the wide prior cannot explain.
        Both have an alarm already, so this raises none of its own.
        """
        may_change = screened.event | (screened.largest_statistic > look.threshold)
        if not np.count_nonzero(may_change):
            return
        is_read = ~np.isnan(phasors)
        has_rejection = (screened.replaced & is_read).any(axis=1)
        is_unlike_events = screened.event & (screened.largest_statistic > look.event_threshold)
        rows = np.flatnonzero(may_change & (has_rejection | is_unlike_events))
        if not len(rows):
            return
        ordinary = self._run(phasors[rows], self._strict_rules)
        is_event = screened.event[rows]
        if is_event.any():
            events = rows[is_event]
            wide = self._run(phasors[events], self._strict_rules, is_wide=True)
            is_likelier = wide.cost + _EVENT_MARGIN < ordinary.cost[is_event]
            could_be_bad = look.could_be_bad_data(ordinary.replaced[is_event] & is_read[events], wide.replaced)
            screened.event[events] = is_likelier | ~could_be_bad
            screened.adopt(events, wide, screened.event[events])
        screened.adopt(rows, ordinary, ~screened.event[rows])

    def _run(self, phasors: Array, rules: kernel.Rules, *, is_wide: bool = False) -> Screened:
        """Run the compiled test. With `is_wide`, the wide prior stands in for the ordinary one."""
        frames = np.ascontiguousarray(phasors, complex)
        ordinary, wide = self._take_accounts()
        repaired, out, figures = kernel.screen(frames, wide if is_wide else ordinary, wide, rules)
        self._idle_accounts.append((ordinary, wide))
        return Screened(repaired, figures[0], out, figures[1], figures[2], figures[3], figures[4] > 0)

    def _take_accounts(self) -> tuple[kernel.Account, kernel.Account]:
        """The ones last used, unless another thread has them."""
        try:
            return self._idle_accounts.pop()
        except IndexError:
            ordinary, wide = (kernel.Account(prior, new_elimination(prior.precision)) for prior in self._priors)
            return ordinary, wide

    @cached_property
    def _idle_accounts(self) -> list[tuple[kernel.Account, kernel.Account]]:
        return []

    @cached_property
    def _is_live(self) -> Array:
        is_live = self.ordinary.typical_size() > _SMALLEST_LIVE_PU
        is_live[list(self.at_times_idle)] = False
        return is_live

    @cached_property
    def _priors(self) -> tuple[kernel.Prior, kernel.Prior]:
        return as_prior(self.ordinary, self.shift), as_prior(self.wide, self.shift)

    @cached_property
    def _rules(self) -> kernel.Rules:
        return self._rules_at(self.threshold)

    @cached_property
    def _strict_rules(self) -> kernel.Rules:
        """The second look's rules, which try one prior at a time."""
        assert self.second_look
        return self._rules_at(self.second_look.threshold)._replace(event_margin=np.inf)

    def _rules_at(self, threshold: float) -> kernel.Rules:
        xx, xy, yy = diagonal_blocks(self.ordinary.precision).T
        # A rejection costs what a reading on the threshold would, or what a reading anywhere in its range would.
        on_threshold = threshold - np.log(xx * yy - xy**2)
        anywhere = 8 + 2 * np.log(9 * self.ordinary.phasor_variance)
        return kernel.Rules(
            self.reference.usual_pmu_rad,
            self.reference.spread_rad,
            self.noise_per_square * np.ones(len(xx)),
            threshold,
            np.maximum(on_threshold, anywhere),
            _EVENT_MARGIN,
            self.fewest_good,
            len(xx) >= _FEWEST_PHASORS_TO_GIVE_UP,
        )


def as_prior(model: LinearModel, shift: Array | float = 0.0) -> kernel.Prior:
    count = len(model.noise_variance)
    squares = sum(np.square(model.precision[row::2, column::2]) for row in (0, 1) for column in (0, 1))
    shares = squares * model.noise_variance / np.diag(model.precision).reshape(count, 2).sum(axis=1)[:, None]
    log_determinant = -float(np.linalg.slogdet(model.precision)[1])
    mean = model.feature_mean.view(np.complex128) + shift
    return kernel.Prior(
        mean, model.compact_precision, model.covariance_blocks, model.noise_variance, compact(shares.T), log_determinant
    )
