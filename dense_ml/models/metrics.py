"""The paper's two errors."""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, wrap


@dataclass(frozen=True)
class Errors:
    vm_mape_pct: float
    va_mae_rad: float

    @classmethod
    def of(cls, estimated: Array, true: Array) -> "Errors":
        """Both arrays are (frames, 2 * buses): magnitudes in pu, then angles in radians."""
        magnitude, angle = bus_errors(estimated, true)
        return cls(float(magnitude.mean()), float(angle.mean()))

    def score(self, baseline: "Errors", angle_weight: float = 0.5) -> float:
        """The weighted mean of the two errors, each as a ratio to the baseline's."""
        magnitude, angle = self.ratios(baseline)
        return (1 - angle_weight) * magnitude + angle_weight * angle

    def ratios(self, baseline: "Errors") -> tuple[float, float]:
        return self.vm_mape_pct / max(baseline.vm_mape_pct, 1e-12), self.va_mae_rad / max(baseline.va_mae_rad, 1e-12)

    def __str__(self) -> str:
        return f"{self.vm_mape_pct:.4f} %, {self.va_mae_rad:.5f} rad".replace("nan", "–")


def bus_errors(estimated: Array, true: Array) -> tuple[Array, Array]:
    """Each bus's mean error in magnitude (per cent) and in angle (radians), over the frames that were given angles."""
    (vm, va), (true_vm, true_va) = np.hsplit(estimated, 2), np.hsplit(true, 2)
    unreferenced = np.isnan(va).all(axis=1)
    rows = slice(None) if unreferenced.all() else ~unreferenced
    return 100 * np.abs(vm / true_vm - 1).mean(axis=0), np.abs(wrap(va - true_va))[rows].mean(axis=0)
