"""How far a grid is from its case: the sizes of uncertainty under which an archive is likeliest.

A model that has learned from the archive knows the lasting errors that it shows, so its score says little of those that
it does not. The sizes are therefore judged before any learning: every PMU is hidden and foretold, one after another,
from those before it, and each snapshot from all of them. The log score punishes too wide as it does too narrow.

Each kind of error is solved once, at the config's size. Any other size scales what it did to the same scenarios.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from dense_ml.arrays import Array, quietly, rectangular
from dense_ml.bad_data.fitting import fit_test
from dense_ml.dataset.generation import draw_scenarios
from dense_ml.dataset.solving import solve_scenarios
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.errors import InputError
from dense_ml.executor import Executor
from dense_ml.field.archive import Archive
from dense_ml.field.instruments import learn_instruments
from dense_ml.field.operating_range import learn_ordinary
from dense_ml.grid.topology import apply_topology
from dense_ml.models.linear import TURN_RAD, noise_blocks
from dense_ml.models.problem import Problem, with_instruments
from dense_ml.pmu.noise import fixed_error_spread
from dense_ml.records.snapshots import misses, snapshot_errors
from dense_ml.settings import BadDataSettings, UncertaintySettings

KINDS = {
    "set_points_pct": "Voltage set-points",
    "taps_pct": "Taps",
    "capacitors_share": "Capacitor banks",
    "impedances_pct": "Impedances",
    "dispatch_pct": "Dispatch that the history lacks",
    "instruments_pct": "Instruments' fixed errors",
}
_INSTRUMENTS, _SHARE = "instruments_pct", "capacitors_share"

_MOST_TIMES = 6.0
# Priors on the logarithms: of all sizes together, and of each against the others. One grid is only one draw.
_TOGETHER, _APART = 1.5, 0.5
_TELLING = 1.0  # how much worse the log score must get, on average, at half and at twice a size
_FAULT_TIMES = 3.0  # an instrument is left out as faulty only beyond this many times the config's errors
_MOST_FRAMES, _MOST_STATES = 400, 600
_TAILS = 8.0  # Student's degrees of freedom, for snapshots


@dataclass(frozen=True)
class UncertaintyFit:
    before: UncertaintySettings
    found: UncertaintySettings
    told: tuple[str, ...]  # the kinds that the archive tells by themselves
    followed: tuple[str, ...]  # those that follow the others

    def __str__(self) -> str:
        lines = [self._of(kind) for kind in self.told]
        if self.followed:
            sizes = ", ".join(f"{kind} {getattr(self.found, kind):g}" for kind in self.followed)
            lines.append(f"The archive says little of the rest, which follow the others: {sizes}.")
        return "\n".join(lines) or "The config allows for no error that this grid could have."

    def _of(self, kind: str) -> str:
        now, was = getattr(self.found, kind), getattr(self.before, kind)
        how = (
            f"{now / was:.1f} times as uncertain as"
            if now > 1.4 * was
            else f"{was / now:.1f} times better known than"
            if was > 1.4 * now
            else "about as uncertain as"
        )
        return f"{KINDS[kind]}: {how} the config says (uncertainty.{kind} {now:g}, not {was:g})."


def fit_uncertainty(
    spec: DatasetSpec, problem: Problem, archive: Archive, bad_data: BadDataSettings, executor: Executor | None = None
) -> UncertaintyFit:
    """On the archive's validation time. `problem` is of scenarios like the `spec`'s."""
    before, score = spec.uncertainty, _LogScore(spec, problem, archive, bad_data, executor)
    kinds = score.kinds
    if not kinds:
        return UncertaintyFit(before, before, (), ())
    powers = np.array([2 if kind == _SHARE else 1 for kind in kinds])  # a share goes with the variance
    # How well the rest is known says little of whether banks are in.
    follows = np.array([0.25 if kind == _SHARE else 1 for kind in kinds])
    sizes = np.array([getattr(before, kind) for kind in kinds])
    largest = np.array([UncertaintySettings.model_json_schema()["properties"][kind]["maximum"] for kind in kinds])
    bounds = optimize.Bounds(-np.log(_MOST_TIMES), np.minimum(np.log(largest / sizes) / powers, np.log(_MOST_TIMES)))

    def cost(logs: Array) -> float:
        together = logs @ follows / follows.sum()
        return score(logs) + ((together / _TOGETHER) ** 2 + np.sum(((logs - follows * together) / _APART) ** 2)) / 2

    best = optimize.minimize(cost, np.zeros(len(kinds)), bounds=bounds, options={"eps": 1e-4, "ftol": 1e-6}).x
    steps = np.log(2) * np.eye(len(kinds))
    is_told = [(score(best + step) + score(best - step)) / 2 - score(best) > _TELLING for step in steps]
    found = {kind: float(f"{size:.2g}") for kind, size in zip(kinds, sizes * np.exp(powers * best), strict=True)}
    told = tuple(kind for kind, tells in zip(kinds, is_told, strict=True) if tells)
    return UncertaintyFit(before, before.model_copy(update=found), told, tuple(k for k in kinds if k not in told))


class _LogScore:
    """Of the mean validation frame and snapshot, by the logarithm of each kind's size over the config's."""

    def __init__(
        self,
        spec: DatasetSpec,
        problem: Problem,
        archive: Archive,
        bad_data: BadDataSettings,
        executor: Executor | None,
    ) -> None:
        placement = problem.dataset.placement
        fixed = fixed_error_spread(len(placement.pmus), len(placement.phasors), spec.uncertainty.instruments_pct)
        frames, paired, snapshots, noise, is_sound = _measured(problem, archive, fixed, bad_data)
        exact = _solved(spec, problem, executor, {})
        sizes = spec.uncertainty.model_dump(include=KINDS.keys() - {_INSTRUMENTS})
        changes = {kind: _solved(spec, problem, executor, {kind: size}) - exact for kind, size in sizes.items() if size}
        changes = {kind: each for kind, each in changes.items() if np.nanmax(np.abs(each), initial=0) > 1e-6}
        exact = exact[np.isfinite(exact[:, 0])]
        features, states = np.hsplit(exact, [2 * len(is_sound)])
        features = np.ascontiguousarray(features)
        parts, phasors = is_sound.repeat(2), features.view(np.complex128)
        given = np.flatnonzero(~np.isnan(snapshots).all(axis=0))
        self._given, self._weights = given[:: 1 + len(given) // _MOST_STATES], placement.reference_weights
        self._frames, self._paired = (
            rectangular(each)[:, parts] - features.mean(axis=0)[parts] for each in (frames, paired)
        )
        usual = states.mean(axis=0)
        self._apart = misses(snapshots, usual[None], self._weights)[:, self._given]
        self._own_variance = snapshot_errors(spec.snapshots, usual)[self._given] ** 2

        self._parts = parts

        def of_readings(spread: Array) -> Array:
            # They go with the real currents, which other set-points make larger than the case's.
            return linalg.block_diag(*noise_blocks(frames, *(spread**2).T)[is_sound][:, [[0, 1], [1, 2]]])

        turn = TURN_RAD * rectangular(1j * phasors.mean(axis=0))[parts]
        self._base = self._moments_of(exact - exact.mean(axis=0))
        self._base[0] += of_readings(noise) + np.outer(turn, turn)
        self._moments = {kind: self._moments_of(change) for kind, change in changes.items()}
        if fixed.any():
            self._moments[_INSTRUMENTS] = [of_readings(fixed), np.zeros(1), np.zeros(1)]
        self.kinds = list(self._moments)

    def _moments_of(self, rows: Array) -> list[Array]:
        features, states = np.hsplit(rows[np.isfinite(rows[:, 0])], [len(self._parts)])
        x, y = features[:, self._parts], misses(states, 0 * states, self._weights)[:, self._given]
        return [x.T @ x / max(len(x), 1), x.T @ y / max(len(x), 1), np.sum(y**2, axis=0) / max(len(x), 1)]

    def __call__(self, logs: Array) -> float:
        covariance, cross, variance = (
            base + sum(np.exp(2 * log) * each[part] for log, each in zip(logs, self._moments.values(), strict=True))
            for part, base in enumerate(self._base)
        )
        # Row by row, the factor foretells each reading from those before it.
        lower = linalg.cholesky(covariance, lower=True)
        frames, paired, cross = (
            linalg.solve_triangular(lower, each, lower=True) for each in (self._frames.T, self._paired.T, cross)
        )
        score = np.log(np.diag(lower)).sum() + np.mean(frames**2, axis=1).sum() / 2
        variance = np.maximum(variance - np.sum(cross**2, axis=0), 0) + self._own_variance
        squares = (self._apart - paired.T @ cross) ** 2 / variance
        by_state = np.log(variance) / 2 + (_TAILS + 1) / 2 * quietly(
            np.nanmean, np.log1p(squares / (_TAILS - 2)), axis=0
        )
        return float(score + np.nansum(by_state))


def _measured(problem: Problem, archive: Archive, fixed: Array, bad_data: BadDataSettings) -> tuple[Array, ...]:
    """Frames, paired frames and their snapshots; the instruments' random noise; and which phasors are sound.

    Values that are bad now and then are replaced. Lasting errors stay, since they are what is to be measured.
    """
    placement = problem.dataset.placement
    instruments = learn_instruments(
        problem, archive, fixed_std=_FAULT_TIMES * fixed, transformers=frozenset(), settings=bad_data, share_left=0.2
    )
    calibration, choosing = instruments.calibration, archive.choosing
    if not instruments.shows_operation:
        raise InputError(f"Nothing can be tuned on it. {calibration.cautions[0].replace('calibrate', 'tune')}")
    test = fit_test(with_instruments(problem, calibration.spread), bad_data)
    ordinary = learn_ordinary(test, instruments.corrected(archive.learning.frames.select(placement.channels), test))
    test, rows = (
        test.adapted(ordinary.shift, ordinary.excess),
        slice(None, None, 1 + len(choosing.paired) // _MOST_FRAMES),
    )
    screened = [
        test.screen(instruments.corrected(frames.select(placement.channels), test), allow_events=False)
        for frames in (choosing.frames[:: 1 + len(choosing.frames) // _MOST_FRAMES], choosing.paired[rows])
    ]
    faulty = [name for fault in calibration.faults for name in fault.phasors]
    is_sound = ~np.isin(placement.phasors, faulty) & (ordinary.replaced.mean(axis=0) < 0.5)
    kept = [np.mean(each.replaced[:, is_sound], axis=1) < 0.25 for each in screened]
    if not kept[0].any():
        raise InputError(f"{archive.name} has no sound frame in its validation time. Check it with `dense validate`.")
    frames, paired = (each.phasors[rows] / calibration.gains for each, rows in zip(screened, kept, strict=True))
    return frames, paired, choosing.snapshots.states[rows][kept[1]], calibration.noise, is_sound


def _solved(spec: DatasetSpec, problem: Problem, executor: Executor | None, sizes: dict[str, float]) -> Array:
    """Each scenario's features and then its states, with errors of these sizes and no others. NaN where it fails."""
    alone = replace(spec, uncertainty=spec.uncertainty.model_copy(update=dict.fromkeys(KINDS, 0.0) | sizes))
    flows = solve_scenarios(alone, "train", draw_scenarios(alone, "train"), executor)
    at_buses = flows.voltages[:, apply_topology(spec.grid, spec.topology).live_bus_nodes]
    with np.errstate(invalid="ignore"):
        return np.hstack(problem.reference.pair(flows.phasors, np.hstack([np.abs(at_buses), np.angle(at_buses)])))
