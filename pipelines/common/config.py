"""The config's keys and types."""

from typing import Annotated, Literal

from pydantic import Field

from dense_ml.models.drift.settings import DriftSettings
from dense_ml.settings import (
    BadDataSettings,
    ModelSettings,
    NoiseSettings,
    PowerFlowSettings,
    ReadingSettings,
    ScenarioSettings,
    Section,
    SnapshotSettings,
    TelemetrySettings,
    TrainingSettings,
    UncertaintySettings,
)
from pipelines.live.settings import LiveSettings
from registry.settings import GateSettings, WandbSettings
from tuning.settings import TuningSettings


class FinetuneSettings(Section):
    train: int = Field(3000, ge=200, le=200_000, description="Power flows to train on")
    validation: int = Field(800, ge=50, le=200_000, description="Power flows for early stopping and calibration")
    test: int = Field(1000, ge=50, le=200_000, description="Power flows from held-out time")
    events: int = Field(1000, ge=200, le=200_000, description="Power flows with large steps at random buses")
    epochs: int = Field(8, ge=1, description="Epochs at most")
    learning_rate: float = Field(0.001, gt=0, description="Adam's rate at the start")

    @property
    def sizes(self) -> dict[str, int]:
        return self.model_dump(include={"train", "validation", "test", "events"})


class CalibrationSettings(Section):
    fixed_share: float = Field(0.35, gt=0, le=1, description="What a calibration is taken to leave of fixed errors")


class ScoreSettings(Section):
    drift_margin: float = Field(0.5, ge=0, description="How much worse than at release an error may be in `score`")


class Config(Section):
    name: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,59}$", description="Names the experiment and the models")
    grid: str = Field(description="A MATPOWER, pandapower, PSS/E, CGMES, UCTE or XIIDM case, or a MATPOWER case's name")
    buses: str | None = Field(
        None, description="A table of bus,id that fixes the numbers of a CGMES or UCTE case's buses"
    )
    pmus: list[Annotated[int | str, Field(union_mode="left_to_right")]] | None = Field(
        None, min_length=1, description="PMU buses, by number or name; every highest-voltage bus by default"
    )
    currents: list[str] | Literal["all", "mapped"] = Field(
        "all", description="The currents that they read: all at their buses, those mapped, or a list as [I_8_30]"
    )
    history: str = Field(
        "benchmark", description="A table, a folder or zip of save cases, or benchmark, texas or operated"
    )
    history_map: str | None = Field(
        None, description="A map from the tags of the history and of telemetry to columns such as load_p_mw_5"
    )
    zones: str | None = Field(None, description="A zone-to-bus map, if the history is by zone")
    zone_scaling: Literal["case", "mw"] = Field(
        "case", description="Scale each zone's 95th percentile to its load in the case, or keep its MW"
    )
    switching: str | None = Field(None, description="A switching log: the topology of each history row and frame")
    channels: str | None = Field(None, description="A channel map for PMU files and streams")
    seed: int = Field(0, ge=0, lt=2**32, description="Seeds scenarios, noise, training and the search")
    reading: ReadingSettings = ReadingSettings()
    scenarios: ScenarioSettings = ScenarioSettings()
    power_flow: PowerFlowSettings = PowerFlowSettings()
    uncertainty: UncertaintySettings = UncertaintySettings()
    snapshots: SnapshotSettings = SnapshotSettings()
    telemetry: TelemetrySettings = TelemetrySettings()
    drift: DriftSettings = DriftSettings()
    noise: NoiseSettings = NoiseSettings()
    model: ModelSettings = ModelSettings()
    training: TrainingSettings = TrainingSettings()
    bad_data: BadDataSettings = BadDataSettings()
    finetune: FinetuneSettings = FinetuneSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    tuning: TuningSettings = TuningSettings()
    live: LiveSettings = LiveSettings()
    gate: GateSettings = GateSettings()
    score: ScoreSettings = ScoreSettings()
    wandb: WandbSettings = WandbSettings()

    @property
    def files(self) -> list[str]:
        """Whatever it names that may be a file of the user's."""
        named = self.grid, self.buses, self.history, self.history_map, self.zones, self.switching, self.channels
        return [name for name in (*named, self.training.module_file) if name]

    def shareable(self) -> dict[str, object]:
        """Every setting but the study database's URL, which may hold a password."""
        return self.model_dump(mode="json", exclude={"tuning": {"storage"}})
