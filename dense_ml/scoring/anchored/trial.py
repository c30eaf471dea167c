"""A trial of the anchored estimate on held-out time: its windows, and the past that the regression may learn from."""

from collections.abc import Mapping
from dataclasses import dataclass

from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.archive import Archive
from dense_ml.records.telemetry import Telemetry
from dense_ml.records.telemetry_points import Points
from dense_ml.scoring.anchored.baselines import held, ridge_on_changes
from dense_ml.scoring.anchored.scores import HELD, RIDGE, AnchoredScore
from dense_ml.scoring.anchored.simulation import Simulator
from dense_ml.scoring.anchored.windows import FEWEST_WINDOWS, Windows, measured_windows, window_count

_SIMULATED_PAST = 600


@dataclass(frozen=True, eq=False)
class AnchoredTrial:
    windows: Windows
    past: Windows | None

    @classmethod
    def measured(cls, archive: Archive, past: Archive | None, model: PmuEstimator) -> "AnchoredTrial | None":
        """Return the trial between an archive's snapshots, or None if too few of them follow each other."""
        if model.ensemble is None or len(windows := measured_windows(archive, model)) < FEWEST_WINDOWS:
            return None
        return cls(windows.thinned(), measured_windows(past, model) if past else None)

    @classmethod
    def metered(cls, archive: Archive, telemetry: Telemetry, model: PmuEstimator) -> "AnchoredTrial":
        """Return the same with telemetry. Raises InputError if that covers too few of the snapshots."""
        if model.ensemble is None or Points.of(model.ensemble.grid).count != telemetry.points.count:
            raise InputError(
                f"The version holds no case, or another than the config's, so it cannot use {telemetry.source}."
            )
        windows = measured_windows(archive, model).with_telemetry(telemetry, archive.carried_ns)
        if len(windows) < FEWEST_WINDOWS:
            raise InputError(
                f"{telemetry.source} has scans in the minute before only {len(windows)} pairs of the snapshots of "
                f"{archive.name} that are scored, and {FEWEST_WINDOWS} are needed. Export the same period, and check "
                "its time zone."
            )
        return cls(windows.thinned(), None)

    @classmethod
    def simulated(cls, simulator: Simulator, thoroughness: int = 1) -> "AnchoredTrial | None":
        """Return the trial in the history's test time, or None if the history has no changes from records."""
        windows = simulator.windows("test", thoroughness * window_count(simulator.ensemble.grid))
        return cls(windows, simulator.windows("train", _SIMULATED_PAST)) if windows else None

    def scores(self, models: Mapping[str, PmuEstimator]) -> dict[str, AnchoredScore]:
        """Return the baselines' scores, and then the models'. One that lacks the windows' case is left out."""
        windows = self.windows
        baselines = {HELD: held(windows), RIDGE: ridge_on_changes(windows, self.past)}
        scores = {name: AnchoredScore.of_baseline(each, windows) for name, each in baselines.items() if each}
        return scores | {name: AnchoredScore.of(model, windows) for name, model in models.items() if self.suits(model)}

    def suits(self, model: PmuEstimator) -> bool:
        """Say whether the model holds a case with the windows' branches. One of formats 1 to 3 holds none."""
        return model.ensemble is not None and model.ensemble.grid.branches.names == self.windows.grid.branches.names
