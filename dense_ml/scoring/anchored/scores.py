"""The errors of anchored estimates and of their baselines, window by window."""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, quietly
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.grid.flows import MVAR, MW
from dense_ml.records.snapshots import misses, snapshot_errors
from dense_ml.scoring.anchored.following import Followed, Values, follow
from dense_ml.scoring.anchored.windows import Instant, Windows
from dense_ml.scoring.crps import normal_crps

HELD = "held snapshot"
RIDGE = "ridge on changes"
# Magnitudes are in per cent, angles in radians, and flows in MW and Mvar.
QUANTITIES = ("vm", "va", "mw", "mvar")
_HARMLESS_MW = 0.05


@dataclass(frozen=True, eq=False)
class AnchoredScore:
    """Each array is (windows, quantities): means over the buses or the branches. A baseline has errors only."""

    errors: Array
    covered: Array | None = None  # the share of the truth that is in the 95 % bands
    bands: Array | None = None  # half their width
    crps: Array | None = None
    has_event: Array | None = None  # (windows,)

    @classmethod
    def of(cls, model: PmuEstimator, windows: Windows, followed: Followed | None = None) -> "AnchoredScore":
        """Run the engine through the windows, unless that has been done, and score what it gave."""
        followed = followed or follow(model, windows)
        missed = by_quantity(windows, misses_of(windows, followed.estimates, windows.end))
        std = by_quantity(windows, followed.std)
        # A snapshot that serves as the truth has errors of its own.
        own_error = _snapshot_std(model) * windows.is_measured
        doubt = by_quantity(windows, Values(np.hypot(followed.std.states, own_error), followed.std.flows))
        covered = [
            np.where(np.isnan(miss), np.nan, np.abs(miss) <= 1.96 * each + harmless)
            for miss, each, harmless in zip(missed, doubt, (0, 0, _HARMLESS_MW, _HARMLESS_MW), strict=True)
        ]
        return cls(
            errors=_means([np.abs(miss) for miss in missed]),
            covered=_means(covered),
            bands=_means([1.96 * each + 0 * miss for miss, each in zip(missed, std, strict=True)]),
            crps=_means([normal_crps(miss, each + 1e-9) for miss, each in zip(missed, doubt, strict=True)]),
            has_event=followed.has_event,
        )

    @classmethod
    def of_baseline(cls, estimates: Values, windows: Windows) -> "AnchoredScore":
        return cls(_means([np.abs(miss) for miss in by_quantity(windows, misses_of(windows, estimates, windows.end))]))

    @property
    def by_window(self) -> dict[str, Array]:
        """Each figure's values, by names such as `vm_error`. What nothing measures is left out."""
        columns: dict[str, Array] = {}
        for name, table in {"error": self.errors, "covered": self.covered, "band": self.bands}.items():
            if table is not None:
                named = zip(QUANTITIES, table.T, strict=True)
                columns |= {f"{quantity}_{name}": column for quantity, column in named if np.isfinite(column).any()}
        return columns if self.has_event is None else columns | {"events": 1.0 * self.has_event}

    @property
    def figures(self) -> dict[str, float]:
        """The means over the windows."""
        return {name: float(np.nanmean(values)) for name, values in self.by_window.items()}


def mean_snapshot_errors(model: PmuEstimator) -> dict[str, float]:
    """Return the mean errors of a snapshot itself, as the model knows them, by the names of those figures."""
    # The mean of |e| is σ √(2/π) for a normal e.
    magnitude, angle = np.sqrt(2 / np.pi) * _snapshot_std(model)[[0, -1]]
    return {"vm_error": 100 * float(magnitude), "va_error": float(angle)}


def _snapshot_std(model: PmuEstimator) -> Array:
    return snapshot_errors(model.drift.snapshots(model.snapshots), model.usual_states)


def misses_of(windows: Windows, estimates: Values, truth: Values | Instant) -> Values:
    """Return the truth less the estimates. A snapshot has a reference of its own, so angles agree at the PMUs."""
    return Values(
        misses(truth.states, estimates.states, windows.placement.reference_weights), truth.flows - estimates.flows
    )


def by_quantity(windows: Windows, values: Values) -> list[Array]:
    """Return a table (windows, any) for each of the `QUANTITIES`, in its unit."""
    magnitudes, angles = np.hsplit(values.states, 2)
    flows = values.flows[:, :, windows.grid.branches.in_service]
    return [100 * magnitudes / np.hsplit(windows.end.states, 2)[0], angles, flows[:, MW], flows[:, MVAR]]


def _means(tables: list[Array]) -> Array:
    return np.stack([quietly(np.nanmean, table, axis=1) for table in tables], axis=1)
