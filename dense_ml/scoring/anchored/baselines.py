"""What a user has without the engine: the snapshot held, and the snapshot moved by a ridge regression."""

import numpy as np

from dense_ml.arrays import Array, from_polar, quietly, rectangular
from dense_ml.pmu.placement import bus_of
from dense_ml.records.snapshots import misses
from dense_ml.scoring.anchored.following import Values
from dense_ml.scoring.anchored.windows import FEWEST_WINDOWS, Windows, flows_in

_PENALTIES = np.logspace(-3, 4, 15)
_FOLDS = 4


def held(windows: Windows) -> Values:
    return Values(windows.snapshots, flows_in(windows.grid, windows.snapshots))


def ridge_on_changes(windows: Windows, past: Windows | None) -> Values | None:
    """Return each snapshot plus a regression from the change in the readings to the change in the state.

    It is fitted to the `past` windows. If those are too few, each stretch of the time is predicted from the others.
    None means that those are too few as well.
    """
    if past and len(past) >= FEWEST_WINDOWS:
        changes = _predicted(windows, past)
    elif len(windows) >= 2 * FEWEST_WINDOWS:
        folds = np.arange(len(windows)) * _FOLDS // len(windows)
        changes = np.vstack([_predicted(windows[folds == fold], windows[folds != fold]) for fold in range(_FOLDS)])
    else:
        return None
    states = windows.snapshots + changes
    return Values(states, flows_in(windows.grid, states))


def _predicted(windows: Windows, past: Windows) -> Array:
    # Loaded here, since the live server imports this module, and scikit-learn takes a second.
    from sklearn.linear_model import RidgeCV

    features = _change_in_readings(past)
    scale = np.sqrt(np.mean(features**2, axis=0)) + 1e-9
    targets = np.nan_to_num(misses(past.end.states, past.start.states, past.placement.reference_weights))
    # Magnitudes and angles each get the penalty that is best for them, by leave-one-out.
    regressions = [
        RidgeCV(_PENALTIES, fit_intercept=False).fit(features / scale, each) for each in np.hsplit(targets, 2)
    ]
    wanted = _change_in_readings(windows) / scale
    return np.hstack([regression.predict(wanted).reshape(len(windows), -1) for regression in regressions])


def _change_in_readings(windows: Windows) -> Array:
    """Return the changes in the voltages' magnitudes and angles, and in the currents as seen from their own buses."""
    placement = windows.placement
    count = len(placement.pmus)
    own = [placement.pmus.index(bus_of(name)) for name in placement.phasors[count:]]
    voltages = []
    currents = []
    for instant in (windows.start, windows.end):
        phasors = from_polar(instant.polar[:, -1])
        voltages.append(np.hstack([np.abs(phasors[:, :count]), np.angle(phasors[:, :count])]))
        currents.append(rectangular(phasors[:, count:] * np.exp(-1j * np.angle(phasors[:, own]))))
    changes = np.hstack([misses(voltages[1], voltages[0]), currents[1] - currents[0]])
    # A wild reading counts as missing, and a missing one as unchanged.
    is_sound = np.abs(changes) <= 100 * quietly(np.nanquantile, np.abs(changes), 0.9, axis=0)
    return np.where(is_sound, changes, 0)
