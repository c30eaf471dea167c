"""A PMU's own voltage, where no other phasor and no snapshot can check it."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array, quietly
from dense_ml.estimation.estimator import Estimator
from dense_ml.field.archive import Archive
from dense_ml.field.checks import Checks


def trust_lone_voltages(estimator: Estimator, archive: Archive, checks: Checks, fixed: Array) -> Estimator:
    """A model settles between its case and a reading. Where they lastingly differ by more than a sound instrument's
    `fixed` errors (phasors, 2), the case is the likelier to be wrong, so the estimate moves to the reading.
    """
    calibration, placement = estimator.calibration, estimator.placement
    assert calibration is not None
    pmus, rows = len(placement.pmus), [placement.buses.index(bus) for bus in placement.pmus]
    faulty = np.isin(placement.phasors[:pmus], [name for fault in calibration.faults for name in fault.phasors])
    is_metered = ~np.isnan(archive.snapshots.states[:, rows]).all(axis=0)
    if not (lone := ~(checks.vouched[:pmus] | faulty | is_metered)).any():
        return estimator
    polar = archive.frames.select(placement.channels)
    misses = polar[:, 0 : 2 * pmus : 2] - estimator.run(polar, "conditional").states[:, rows]
    miss, offset = np.nan_to_num(quietly(np.nanmedian, misses, axis=0)), calibration.state_offset.copy()
    offset[rows] += lone * miss**3 / (miss**2 + fixed[:pmus, 0] ** 2 + 1e-12)
    return replace(estimator, calibration=replace(calibration, state_offset=offset))
