"""Whether a model still does on field data what it did when it was released."""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import listing
from dense_ml.estimation.estimates import EXTREME, UNRELIABLE, Estimates
from dense_ml.models.metrics import Errors
from dense_ml.scoring.trials import Score, mean_errors


@dataclass(frozen=True)
class Drift:
    at_release: Errors | None
    signs: list[str]

    def __str__(self) -> str:
        figures = f" Its figures at release, on the same buses: {self.at_release}." if self.at_release else ""
        return (f"Production has drifted: {'; '.join(self.signs)}." if self.signs else "No drift.") + figures


def find_drift(
    now: Score | None, released: Score | None, estimates: Estimates, readings: Array, margin: float
) -> Drift:
    """Where the model was not `released` on such measurements, its figures at release are what its bands promise."""
    signs, at_release = [], None
    if now and now.promised is not None:
        figures = (
            now.promised if released is None else np.where(np.isnan(released.by_state), now.promised, released.by_state)
        )
        at_release = mean_errors(np.where(np.isnan(now.by_state), np.nan, figures))
        for label, part in (("magnitude", "vm_mape_pct"), ("angle", "va_mae_rad")):
            if (ratio := getattr(now.errors, part) / max(getattr(at_release, part), 1e-12)) > 1 + margin:
                signs.append(
                    f"its {label} error is {ratio:.2f} times that at release, beyond the margin of {margin:.0%}"
                )
    # A wiring fault is replaced frame by frame and may cost little accuracy, but it uses up the redundancy.
    present = ~(np.isnan(readings[:, 0::2]) | np.isnan(readings[:, 1::2]))
    rejected = (estimates.flagged[:, 0::2] & present).sum(axis=0) > np.maximum(
        present.sum(axis=0), len(present) / 10
    ) / 2
    if rejected.any():
        signs.append(f"it rejects most readings of {listing(np.array(estimates.placement.phasors)[rejected])}")
    for status in (EXTREME, UNRELIABLE):
        if (share := np.mean(estimates.status == status)) > 0.5:
            signs.append(f"{share:.0%} of frames are {status}")
    return Drift(at_release, signs)
