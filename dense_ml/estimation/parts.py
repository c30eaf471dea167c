"""What a model consists of. `storage` writes and reads this, and `PmuEstimator` puts it to work."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dense_ml.arrays import Array
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.bad_data.paper import TrainingFrames
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.estimation.flow_errors import FlowErrors
from dense_ml.field.calibration import Calibration
from dense_ml.field.older_corrections import Corrections
from dense_ml.models.drift.model import ASSUMED_DRIFT, DriftModel
from dense_ml.models.network import Network
from dense_ml.pmu.placement import Placement
from dense_ml.settings import BadDataSettings, SnapshotSettings


@dataclass(frozen=True, eq=False)
class Parts:
    placement: Placement
    network: Network
    test: ConditionalTest
    training_frames: TrainingFrames
    bad_data: BadDataSettings
    ordinary_std: Array  # of each state's error when every phasor is good
    event_std: Array
    suite: dict[str, Any]
    calibration: Calibration | None = None
    # (any, states): the main patterns of its errors, in standard deviations. Models of format 1 have none.
    error_modes: Array = field(default_factory=lambda: np.empty((0, 0)))
    ensemble: Ensemble | None = None  # models before format 4 have none, so nothing can be derived from them
    corrections: Corrections | None = None  # only those calibrated before format 5 have these
    flow_errors: FlowErrors | None = None  # models before format 6 have none, so theirs are measured when needed
    snapshots: SnapshotSettings = field(default_factory=SnapshotSettings)  # of the config that it was trained with
    drift: DriftModel = ASSUMED_DRIFT  # models before format 6 have the assumed one
    # These two are not stored.
    origin: str = "unnamed version"  # the version that it is, or was derived from
    is_derived: bool = False
