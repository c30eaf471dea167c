"""Learning how the injections drift, from a history's changes."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.models.drift.changes import Changes, changes_in, recorded_injections, steps_in, successive
from dense_ml.models.drift.covariance import ShrunkCovariance, clipping_factors
from dense_ml.models.drift.model import InjectionDrift
from dense_ml.models.drift.settings import DriftSettings
from dense_ml.records.history import History

FEWEST_CHANGES = 12
FEWEST_CHANGES_FOR_A_NETWORK = 400
# Few changes span few of the ways in which a grid moves. The diagonal counts for at least this many more.
_PRIOR_CHANGES = 50


def has_changes(history: History) -> bool:
    """Say whether the history has enough changes from records, to learn from and to choose by."""
    starts = successive(history.hours)
    counts = (np.isin(starts, history.rows_of(split)).sum() for split in ("train", "validation"))
    return bool(recorded_injections(history).any() and min(counts) >= FEWEST_CHANGES)


def shrunk_drift(history: History, rows: Array, settings: DriftSettings) -> InjectionDrift | None:
    """Return the covariance of the changes in these rows, or None if the history has too few from records."""
    is_recorded = recorded_injections(history)
    if not is_recorded.any():
        return None
    changes = changes_in(history, rows, _usual_span(history, settings))
    if len(changes) < FEWEST_CHANGES or not changes.hourly.any():
        return None
    return InjectionDrift(_covariance(changes.hourly, settings), is_recorded)


def with_network(
    drift: InjectionDrift, history: History, rows: Array, held_out: Array, settings: DriftSettings, seed: int
) -> InjectionDrift | None:
    """Return the drift with a network that is trained on these rows. None if they are too few.

    It is also None if the network makes the changes in the `held_out` rows no likelier.
    """
    usual_span = _usual_span(history, settings)
    changes = changes_in(history, rows, usual_span)
    validation = changes_in(history, held_out, usual_span)
    if not settings.neurons or len(changes) < FEWEST_CHANGES_FOR_A_NETWORK or len(validation) < FEWEST_CHANGES:
        return None
    # Loaded here, since PyTorch takes seconds.
    from dense_ml.models.drift.training import train_drift_network

    spans = {usual_span, *(steps_in(history.hours, age) for age in settings.ages_minutes)}
    train = _joined([changes_in(history, rows, span) for span in sorted(spans)])
    network = train_drift_network(train, validation, drift.covariance, settings.neurons, seed)
    if network is None:
        return None
    means, scales = network.predict(changes.before_mw, changes.hours)
    return replace(drift, covariance=_covariance((changes.hourly - means) / scales, settings), network=network)


def _covariance(samples: Array, settings: DriftSettings) -> ShrunkCovariance:
    shrinkage = max(settings.shrinkage, _PRIOR_CHANGES / (_PRIOR_CHANGES + len(samples)))
    clipped = samples * clipping_factors(samples, settings.clipped_share)[:, None]
    return ShrunkCovariance.fit(clipped, settings.factors, shrinkage)


def _usual_span(history: History, settings: DriftSettings) -> int:
    return steps_in(history.hours, float(np.median(settings.ages_minutes)))


def _joined(parts: list[Changes]) -> Changes:
    return Changes(*(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts), strict=True)))
