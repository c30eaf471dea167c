"""From an archive to a calibration and a network: first the instruments, and then the prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dense_ml.arrays import Array, rectangular, wrap
from dense_ml.bad_data.fitting import fit_test
from dense_ml.dataset.data import Dataset, Split
from dense_ml.field.archive import Archive
from dense_ml.field.calibration import Calibration, Moves
from dense_ml.field.checks import Checks
from dense_ml.field.instruments import MOSTLY, Instruments, learn_instruments
from dense_ml.field.measured_training import trained_on_pairs
from dense_ml.field.operating_range import learn_ordinary
from dense_ml.field.pairs import Pairing, Pairs
from dense_ml.field.prior import Prior
from dense_ml.field.snapshot_update import FEWEST_PAIRS, SnapshotUpdate
from dense_ml.field.update import main_patterns
from dense_ml.models.curves import Trained
from dense_ml.models.metrics import Errors
from dense_ml.models.network import Network
from dense_ml.models.problem import Problem, with_instruments
from dense_ml.models.transfer import transferred
from dense_ml.records.snapshots import snapshot_errors
from dense_ml.settings import BadDataSettings, SnapshotSettings

_FEWEST_UNCARRIED = 100
_LEAST_GAIN = 0.02


@dataclass(frozen=True, eq=False)
class Learned:
    calibration: Calibration
    checks: Checks
    problem: Problem  # moved, and read by the calibrated instruments
    trained: Trained
    is_trained_on_pairs: bool


@dataclass(frozen=True, eq=False)
class Learner:
    problem: Problem
    kept: Dataset  # the model's ensemble, in the problem's topology
    network: Network  # of that problem. It must not have seen the archive's held-out time.
    fixed: Array  # (phasors, 2): how large a sound instrument's fixed errors are
    fixed_share: float
    transformers: frozenset[str]
    bad_data: BadDataSettings
    snapshots: SnapshotSettings
    fine_tune: Callable[[Problem], Trained]  # from `network`
    train_further: Callable[[Problem, Network], Trained]

    def learn(self, archive: Archive) -> Learned:
        instruments = learn_instruments(
            self.problem, archive, self.fixed, self.transformers, self.bad_data, self.fixed_share
        )
        corrected = with_instruments(self.problem, instruments.calibration.spread)
        start = transferred(self.network, self.kept.placement, corrected)
        # A network that gains next to nothing on the scenarios has learned their chance, which no trend can take out.
        is_idle = _ratio_to_linear(start, corrected) > 1 - _LEAST_GAIN
        prior, pairs = self._prior(corrected, start.silenced() if is_idle else start, instruments, archive)
        splits: dict[str, Any] = {name: prior.moved(name, split) for name, split in self.problem.dataset.splits.items()}
        problem = with_instruments(Problem(replace(self.problem.dataset, **splits)), instruments.calibration.spread)
        kept = {name: prior.moved(name, split) for name, split in self.kept.splits.items()}

        trained = self.fine_tune(problem)
        if is_idle and trained.network.settings.family == "residual":
            trained = replace(trained, network=trained.network.silenced())
        if network := trained_on_pairs(problem, trained.network, prior, pairs, self.train_further):
            # What it gained goes into the scenarios too, and so to every other topology.
            follow = partial(_following, problem, trained.network, network)
            kept |= {name: follow(kept[name]) for name in ("train", "validation", "test")}
            problem = problem.with_splits(
                **{name: follow(getattr(problem.dataset, name)) for name in ("validation", "test")}
            )
            trained = replace(trained, network=network)
        cautions = instruments.calibration.cautions + (prior.snapshots.cautions if prior.snapshots else ())
        calibration = replace(instruments.calibration, moves=Moves.between(self.kept, kept), cautions=cautions)
        return Learned(calibration, instruments.checks, problem, trained, bool(network))

    def _prior(
        self, problem: Problem, network: Network, instruments: Instruments, archive: Archive
    ) -> tuple[Prior, list[Pairs]]:
        """With the pairs to train on and to choose by, as far as there are any."""
        placement, predict = self.kept.placement, partial(network.predict, linear=problem.linear)
        lone = np.flatnonzero(instruments.checks.is_voltage & ~instruments.checks.vouched)
        foreseen = Prior(problem, predict, self._by_fixed_errors(problem, instruments), tuple(lone.tolist()))
        doubted = np.diag(instruments.doubts * problem.linear.feature_mean.view(np.complex128))[instruments.doubts != 0]
        prior = foreseen.unsure_of(rectangular(doubted) @ problem.linear.gain)
        learning = archive.learning
        # Where the scenarios are wrong, only snapshots can say what is right.
        if not instruments.is_telling or (instruments.unfamiliar > MOSTLY and len(learning.paired) < FEWEST_PAIRS):
            return prior, []
        test = fit_test(problem, self.bad_data)
        frames = instruments.corrected(learning.frames.select(placement.channels), test)
        ordinary, uncarried = learn_ordinary(test, frames), ~np.isin(learning.frames.times_ns, archive.carried_ns)
        # The errors of carrying are in no frame that will be served, so the scenarios must not make room for them.
        if uncarried.all():
            prior = prior.with_frames(ordinary, test, instruments.unfamiliar)
        elif uncarried.sum() >= _FEWEST_UNCARRIED:
            prior = prior.with_frames(learn_ordinary(test, frames[uncarried]), test, instruments.unfamiliar)
        if not len(learning.paired):
            return prior, []
        test = test.adapted(ordinary.shift, ordinary.excess)
        own_error = snapshot_errors(self.snapshots, problem.linear.state_mean)
        pairing = Pairing(placement, instruments, test, predict, prior.errors.std(axis=0), own_error)
        pairs = [pairing.of(part) for part in (learning, archive.choosing) if len(part.paired)]
        update = SnapshotUpdate.fit(placement, test.ordinary, pairs[0], own_error, prior.errors, foreseen.errors)
        update = update and update.doubting_another_base(placement, self.fixed[0, 0])
        return replace(prior, snapshots=update), pairs

    def _by_fixed_errors(self, problem: Problem, instruments: Instruments) -> Array:
        """Patterns of what they do to an estimate. They are only partly known, so the bands must keep that."""
        estimates = []
        for each in (problem, with_instruments(self.problem, instruments.unlearned)):
            features, common = each.reference.features(each.dataset.validation.measured)
            states = each.linear.predict(features)
            states[:, states.shape[1] // 2 :] += common[:, None]
            estimates.append(states)
        return main_patterns(wrap(estimates[0] - estimates[1]))


def _ratio_to_linear(network: Network, problem: Problem) -> float:
    features, states = problem.validation
    return Errors.of(network.predict(features, problem.linear), states).score(
        Errors.of(problem.linear.predict(features), states)
    )


def _following(problem: Problem, before: Network, after: Network, split: Split) -> Split:
    features = problem.reference.features(split.true)[0]
    change = after.predict(features, problem.linear) - before.predict(features, problem.linear)
    return replace(split, states=split.states + change.astype(split.states.dtype))
