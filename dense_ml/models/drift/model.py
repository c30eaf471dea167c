"""What a version knows of its grid's drift. All of it is by node and by channel, so it holds in any topology."""

from dataclasses import dataclass, field

import numpy as np

from dense_ml.arrays import Array
from dense_ml.models.drift.covariance import ShrunkCovariance
from dense_ml.models.drift.events import EventModel
from dense_ml.models.drift.network import DriftNetwork
from dense_ml.models.drift.settings import DriftSettings
from dense_ml.settings import SnapshotSettings


@dataclass(frozen=True, eq=False)
class InjectionDrift:
    """How every node's net Mvar, and then its net MW, move in an hour. It is learned from a history."""

    covariance: ShrunkCovariance  # with a network, that of the changes once its means and scales are taken out
    is_recorded: Array  # (3, nodes): whose Mvar, load and generation the history had. The others' drift is assumed
    network: DriftNetwork | None = None


@dataclass(frozen=True, eq=False)
class StateDrift:
    """Patterns in which past states moved in an hour. Their outer products sum to a covariance.

    A tap or a bank that moves shows as a change of the injections that the case needs for those voltages.
    """

    reactive: Array  # (nodes, patterns), in per unit
    active: Array
    magnitudes: Array
    # (parts, patterns): how the PMUs' readings moved beyond what the case computes. It is 0 where none were paired.
    readings: Array
    # Few states span few of the ways in which equipment moves, so each value also moves by itself, by so much.
    own_reactive: Array
    own_magnitudes: Array
    own_readings: Array


@dataclass(frozen=True, eq=False)
class EquipmentDrift:
    """How far each thing moved in an hour, as save cases showed. NaN is for one that they never had twice running."""

    set_points_pu: Array  # by node, as are the shunts
    shunts_pu: Array
    taps: Array  # by branch, as a share of its ratio


@dataclass(frozen=True, eq=False)
class DriftModel:
    """With nothing learned it is the assumptions in its settings. That is what models before format 6 have."""

    settings: DriftSettings = field(default_factory=DriftSettings)
    injections: InjectionDrift | None = None
    states: StateDrift | None = None
    states_share: float = 0.0  # the weight of the patterns of `states` in the covariance
    # By how much the variance of a change's error is multiplied, so that its bands hold on held-out time.
    # There is one factor each for magnitudes, angles, MW, Mvar and MVA.
    variance_factors: Array = field(default_factory=lambda: np.ones(5))
    snapshot_errors: dict[str, float] = field(default_factory=dict)  # keys of `SnapshotSettings`, as the PMUs showed
    has_short_history: bool = False
    events: EventModel = field(default_factory=EventModel)
    equipment: EquipmentDrift | None = None

    @property
    def is_learned(self) -> bool:
        return self.injections is not None or self.states is not None

    @property
    def least_level(self) -> float:
        """The assumed drift is a lower bound. A learned one is a mean, and the grid is often quieter than that."""
        return self.settings.least_level if self.is_learned else 1.0

    @property
    def pmu_only_doubt(self) -> float:
        return self.settings.pmu_only_doubt if self.is_learned else 1.0

    @property
    def pmu_only_flow_doubt(self) -> float:
        """A model of a few weeks has not seen other weeks' dispatch, and no time within those weeks can show that."""
        return self.pmu_only_doubt**2 if self.has_short_history else 1.0

    def __str__(self) -> str:
        sources = []
        if self.injections:
            sources.append(f"the history's changes{', with a network' * bool(self.injections.network)}")
        if self.states:
            sources.append("past states")
        if self.equipment:
            sources.append("the save cases' set-points, banks and taps")
        named = " and ".join(filter(None, [", ".join(sources[:-1]), *sources[-1:]]))
        return f"learned from {named}" if sources else "assumed"

    def snapshots(self, configured: SnapshotSettings) -> SnapshotSettings:
        """Return the settings with the learned errors in place of those that were left at their defaults."""
        defaults = SnapshotSettings()
        unset = (key for key in self.snapshot_errors if getattr(configured, key) == getattr(defaults, key))
        return configured.model_copy(update={key: self.snapshot_errors[key] for key in unset})


ASSUMED_DRIFT = DriftModel()
