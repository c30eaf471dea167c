"""From an archive to a calibration and a network: first the instruments, and then the prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dense_ml.arrays import Array, quietly, rectangular, wrap
from dense_ml.bad_data.fitting import fit_test
from dense_ml.dataset.data import Dataset, Split
from dense_ml.field.archive import Archive
from dense_ml.field.calibration import Calibration, Moves
from dense_ml.field.checks import Checks
from dense_ml.field.instruments import MOSTLY, LearnedInstruments, learn_instruments
from dense_ml.field.measured_training import trained_on_pairs
from dense_ml.field.operating_range import learn_ordinary
from dense_ml.field.pairs import Pairing, Pairs
from dense_ml.field.prior import Prior
from dense_ml.field.snapshot_update import FEWEST_PAIRS, AssumedErrors, SnapshotUpdate
from dense_ml.field.update import main_patterns
from dense_ml.models.curves import Trained
from dense_ml.models.metrics import Errors
from dense_ml.models.network import Network
from dense_ml.models.problem import Problem, with_instruments
from dense_ml.models.transfer import transferred
from dense_ml.pmu.placement import Placement
from dense_ml.records.snapshots import snapshot_errors
from dense_ml.settings import BadDataSettings, SnapshotSettings

# Frames that were carried over from another topology are left out of the range, if this many others remain.
_FEWEST_UNCARRIED = 100
# A network must beat the linear estimator by this share on the scenarios, or what it has learned is their chance.
_LEAST_GAIN = 0.02


@dataclass(frozen=True, eq=False)
class Learned:
    calibration: Calibration
    checks: Checks
    problem: Problem  # its scenarios are moved, and are read by the calibrated instruments
    trained: Trained
    is_trained_on_pairs: bool


@dataclass(frozen=True, eq=False)
class Learner:
    """What is needed to learn from an archive.

    Attributes:
        problem: The simulated scenarios that the network is trained on.
        kept: The smaller set of scenarios that the model stores, in the same topology.
        network: One that was trained on that problem. It must not have seen the archive's held-out time.
        fixed: (phasors, 2): the size of a sound instrument's fixed errors.
        fixed_share: The share of those that is taken to remain once they have been learned.
        fine_tune: It trains `network` on another problem.
        train_further: It trains a given network on measured pairs of frames and snapshots.
    """

    problem: Problem
    kept: Dataset
    network: Network
    fixed: Array
    fixed_share: float
    transformers: frozenset[str]
    bad_data: BadDataSettings
    snapshots: SnapshotSettings
    fine_tune: Callable[[Problem], Trained]
    train_further: Callable[[Problem, Network], Trained]

    def learn(self, archive: Archive) -> Learned:
        # 1. The instruments.
        instruments = learn_instruments(
            self.problem,
            archive,
            fixed_std=self.fixed,
            transformers=self.transformers,
            settings=self.bad_data,
            share_left=self.fixed_share,
        )
        spread = instruments.calibration.spread
        calibrated = with_instruments(self.problem, spread)

        # 2. The prior: the scenarios are moved towards what the archive shows.
        start = transferred(self.network, self.kept.placement, calibrated)
        adds_nothing = _ratio_to_linear(start, calibrated) > 1 - _LEAST_GAIN
        prior, pairs = self._prior(calibrated, start.silenced() if adds_nothing else start, instruments, archive)
        problem = with_instruments(
            Problem(replace(self.problem.dataset, **_moved(self.problem.dataset, prior))), spread
        )
        kept = _moved(self.kept, prior)

        # 3. The network is fine-tuned on the moved scenarios.
        trained = self.fine_tune(problem)
        if adds_nothing and trained.network.settings.is_residual:
            trained = replace(trained, network=trained.network.silenced())

        # 4. It is trained further on the measured pairs, and kept so if held-out pairs show a gain.
        improved = trained_on_pairs(problem, trained.network, prior, pairs, self.train_further)
        if improved:
            # What it gained goes into the scenarios too, and so reaches every other topology.
            with_gain = partial(_with_change_of_network, problem, trained.network, improved)
            kept |= {name: with_gain(kept[name]) for name in ("train", "validation", "test")}
            dataset = problem.dataset
            problem = problem.with_splits(validation=with_gain(dataset.validation), test=with_gain(dataset.test))
            trained = replace(trained, network=improved)

        cautions = instruments.calibration.cautions + (prior.snapshots.cautions if prior.snapshots else ())
        calibration = replace(instruments.calibration, moves=Moves.between(self.kept, kept), cautions=cautions)
        return Learned(calibration, instruments.checks, problem, trained, is_trained_on_pairs=bool(improved))

    def _prior(
        self, problem: Problem, network: Network, instruments: LearnedInstruments, archive: Archive
    ) -> tuple[Prior, list[Pairs]]:
        """Return the prior, with the pairs to train on and the pairs to choose by, as far as there are any."""
        placement = self.kept.placement
        learning = archive.learning
        predict = partial(network.predict, linear=problem.linear)

        # Before any frame is looked at, the prior allows for the instruments' errors that cannot be learned.
        unchecked_voltages = np.flatnonzero(instruments.checks.is_voltage & ~instruments.checks.vouched)
        of_fixed_errors = self._patterns_of_fixed_errors(problem, instruments)
        exact_prior = Prior(problem, predict, of_fixed_errors[:0], tuple(unchecked_voltages.tolist()))
        sound_prior = exact_prior.unsure_of(of_fixed_errors)
        prior = sound_prior.unsure_of(_patterns_of_ambiguous_errors(problem, instruments.ambiguous_errors))
        # Where the scenarios are mostly wrong, only snapshots can say what is right.
        is_unfamiliar = instruments.unfamiliar_share > MOSTLY
        if not instruments.shows_operation or (is_unfamiliar and len(learning.paired) < FEWEST_PAIRS):
            return prior, []

        # If the frames show operating points outside the simulated range, the scenarios are spread out to cover them.
        test = fit_test(problem, self.bad_data)
        frames = instruments.corrected(learning.frames.select(placement.channels), test)
        ordinary = learn_ordinary(test, frames)
        # Carrying a frame over adds errors that no served frame has, so the scenarios must not spread to cover those.
        is_uncarried = ~np.isin(learning.frames.times_ns, archive.carried_ns)
        if is_uncarried.all():
            prior = prior.with_frames(ordinary, test, instruments.unfamiliar_share)
        elif is_uncarried.sum() >= _FEWEST_UNCARRIED:
            prior = prior.with_frames(learn_ordinary(test, frames[is_uncarried]), test, instruments.unfamiliar_share)
        if not len(learning.paired):
            return prior, []

        # Frames that are paired with snapshots show the estimate's own errors.
        test = test.adapted(ordinary.shift, ordinary.excess)
        snapshot_std = snapshot_errors(self.snapshots, problem.linear.state_mean)
        pairing = Pairing(placement, instruments, test, predict, prior.errors.std(axis=0), snapshot_std)
        pairs = [pairing.of(part) for part in (learning, archive.choosing) if len(part.paired)]
        assumed = AssumedErrors(of_grid=exact_prior.errors, foreseen=sound_prior.errors, of_all=prior.errors)
        update = SnapshotUpdate.fit(placement, test.ordinary, pairs[0], snapshot_std, assumed)
        if update:
            above_readings = _snapshots_above_readings(pairs[0], predict(pairs[0].features), placement)
            update = update.doubting_another_base(placement, above_readings, self.fixed[0, 0])
        return replace(prior, snapshots=update), pairs

    def _patterns_of_fixed_errors(self, problem: Problem, instruments: LearnedInstruments) -> Array:
        """Return the patterns (any, states) by which fixed errors move an estimate.

        Those errors are only partly learned, so the bands must go on allowing for them.
        """
        unlearned = with_instruments(self.problem, instruments.spread_unlearned)
        return main_patterns(wrap(_linear_estimates(problem) - _linear_estimates(unlearned)))


def _moved(dataset: Dataset, prior: Prior) -> dict[str, Any]:
    """Return each split of the dataset, by name, as the prior moves it."""
    return {name: prior.moved(name, split) for name, split in dataset.splits.items()}


def _patterns_of_ambiguous_errors(problem: Problem, errors: Array) -> Array:
    """Return how the estimate would move (any, states) if each ambiguous mismatch were its instrument's fault."""
    usual_phasors = problem.linear.feature_mean.view(np.complex128)
    one_at_a_time = np.diag(errors * usual_phasors)[errors != 0]
    return rectangular(one_at_a_time) @ problem.linear.gain


def _snapshots_above_readings(pairs: Pairs, predicted: Array, placement: Placement) -> Array:
    """Return by PMU how far the snapshots' magnitude at its bus is above the one that it reads, on average."""
    at_pmus = [placement.buses.index(bus) for bus in placement.pmus]
    readings = np.abs(pairs.features.view(np.complex128)[:, : len(at_pmus)])
    return quietly(np.nanmean, (predicted + pairs.errors)[:, at_pmus] - readings, axis=0)


def _linear_estimates(problem: Problem) -> Array:
    """Return the linear estimator's states for the validation frames, in those frames' own angle reference."""
    features, reference_rad = problem.reference.features(problem.dataset.validation.measured)
    states = problem.linear.predict(features)
    states[:, states.shape[1] // 2 :] += reference_rad[:, None]
    return states


def _ratio_to_linear(network: Network, problem: Problem) -> float:
    """Return the network's validation error as a share of the linear estimator's."""
    features, states = problem.validation
    of_network = Errors.of(network.predict(features, problem.linear), states)
    return of_network.score(Errors.of(problem.linear.predict(features), states))


def _with_change_of_network(problem: Problem, before: Network, after: Network, split: Split) -> Split:
    """Return the split with its states moved by the difference between two networks' estimates."""
    features = problem.reference.features(split.true)[0]
    change = after.predict(features, problem.linear) - before.predict(features, problem.linear)
    return replace(split, states=split.states + change.astype(split.states.dtype))
