"""The config's `drift` section. A version stores the one that it was trained with."""

from typing import Annotated

from pydantic import Field

from dense_ml.settings import Section


class DriftSettings(Section):
    """The keys that end in `_pct` are standard deviations. All but the last are of an hour's drift."""

    learn: bool = Field(True, description="Learn the drift from the history and past states; false keeps to the `_pct`")
    ages_minutes: list[Annotated[float, Field(ge=0.1, le=1440)]] = Field(
        [15], min_length=1, max_length=8, description="How old your snapshots get, for training, tuning and the gate"
    )
    factors: int = Field(160, ge=1, le=512, description="Patterns in which the injections move together")
    shrinkage: float = Field(0.02, gt=0, le=1, description="The least share of a learned variance that is independent")
    clipped_share: float = Field(
        0.25, ge=0, le=0.95, description="Share of the largest changes that are cut down to the size of the next"
    )
    assumed_share: float = Field(
        0.01, gt=0, le=1, description="Share of the assumed variance that is kept beside a learned one"
    )
    states_share: float | None = Field(
        None,
        ge=0,
        lt=1,
        description="Weight of the past states' patterns; 0 for none, and by default chosen",
    )
    least_level: float = Field(0.1, gt=0, le=4, description="The least drift that a frame may find, over the usual")
    pmu_only_doubt: float = Field(
        3.0, ge=1, le=100, description="Factor on the PMU-only voltages' variance, beside those from a snapshot"
    )
    neurons: int = Field(32, ge=0, le=512, description="Hidden neurons of the drift network; 0 for none")
    load_pct: float = Field(3.0, gt=0, le=100, description="Assumed: each load by itself")
    plant_pct: float = Field(3.0, gt=0, le=100, description="Assumed: each plant's output")
    all_loads_pct: float = Field(4.0, ge=0, le=100, description="Assumed: all loads together")
    set_point_pct: float = Field(0.1, gt=0, le=10, description="Assumed: each voltage set-point")
    tap_pct: float = Field(0.4, ge=0, le=10, description="Assumed: each transformer's ratio")
    case_error_pct: float = Field(5.0, gt=0, le=100, description="How far a reading's change is from the case's")
