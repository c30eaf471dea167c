"""Typed settings of the science, one class per section of the config file."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

Activation = Literal["relu", "silu", "tanh"]
DateOrder = Literal["month-first", "day-first", "year-first"]
Meaning = Literal["open", "closed", "done", "cancelled", "no_end", "good", "bad"]
BadDataMethod = Literal["conditional", "paper", "nearest", "mean", "off"]

# Any other family is the name of a class in `training.module_file`.
BUILT_IN_FAMILIES = ("residual", "paper")

_MOST_VOLTAGES = 90_000_000


class Section(BaseModel):
    """Immutable settings that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class ColumnSettings(Section):
    """For each kind of table: some of its columns by name, each with its role or with `ignore`."""

    frames: dict[str, str] | None = Field(None, description="Roles of the columns of PMU frames")
    history: dict[str, str] | None = Field(None, description="Roles of a history's columns")
    snapshots: dict[str, str] | None = Field(None, description="Roles of the columns of snapshots")
    telemetry: dict[str, str] | None = Field(None, description="Roles of the columns of telemetry")
    switching: dict[str, str] | None = Field(None, description="Roles of a switching log's columns")
    channels: dict[str, str] | None = Field(None, description="Roles of a channel map's columns")
    history_map: dict[str, str] | None = Field(None, description="Roles of the columns of a map of tags")
    zones: dict[str, str] | None = Field(None, description="Roles of a zone map's columns")
    buses: dict[str, str] | None = Field(None, description="Roles of the columns of a list of buses")


class ReadingSettings(Section):
    """What a table cannot say about itself. Each is needed only where a message asks for it."""

    encoding: str | None = Field(None, description="Text encoding, such as cp1251")
    decimal: Literal[".", ","] | None = Field(None, description="Decimal mark")
    date_order: DateOrder | None = Field(None, description="How to read 01/02/2024, or 26/01/02")
    timezone: str | None = Field(None, description="Zone of timestamps that name none, such as America/Chicago")
    time_unit: str | None = Field(
        None,
        pattern=r"^([1-9]\d{0,5})?(ms|s|min|h|d)$",
        description="What a bare count of time is in, such as h or 15min",
    )
    time_base: int | None = Field(None, ge=1, le=2**24, description="How many of a FRACSEC column make a second")
    value_column: str | None = Field(None, description="The column of a long history that holds its values")
    good_quality: list[int | str] | None = Field(None, description="The marks in a quality column that mean good")
    sheet: str | None = Field(None, description="Worksheet to read in a workbook that has several")
    words: dict[str, Meaning] | None = Field(None, description="What a table's own words mean, as in {Aus: open}")
    columns: ColumnSettings = ColumnSettings()


class ScenarioSettings(Section):
    sampler: Literal["correlated", "independent"] = Field(
        "correlated", description="One KDE over all buses, or the paper's KDE per bus"
    )
    bandwidth: float = Field(0.6, gt=0, le=10, description="Width of the correlated kernel, in standard deviations")
    train: int = Field(15_000, ge=200, le=200_000, description="Power flows to train on")
    validation: int = Field(2500, ge=50, le=200_000, description="Power flows for early stopping and calibration")
    test: int = Field(4000, ge=50, le=200_000, description="Power flows from held-out time")
    events: int = Field(
        3000,
        ge=200,
        le=200_000,
        description="Power flows with large steps at random buses; also 30 times the events simulated",
    )

    def for_grid(self, nodes: int) -> "ScenarioSettings":
        """If every count is the default, a very large grid gets fewer flows: as many as make `_MOST_VOLTAGES`."""
        counts = {split: type(self).model_fields[split].default for split in ("train", "validation", "test", "events")}
        share = _MOST_VOLTAGES / nodes / sum(counts.values())
        if share >= 1 or self.model_dump(include=set(counts)) != counts:
            return self
        return self.model_copy(update={split: int(round(count * share, -2)) for split, count in counts.items()})


class PowerFlowSettings(Section):
    reactive_limits: bool = Field(True, description="Hold generators within their reactive limits")
    switch_shunts: bool | Literal["auto"] = Field(
        "auto", description="Switch capacitor banks out as the load falls; auto does so if the grid needs it"
    )
    commitment: bool | Literal["auto"] = Field(
        "auto", description="Start and stop units, which hold no voltage while off; auto unless the case is exact"
    )
    max_failed_share: float = Field(0.05, ge=0, lt=1, description="A larger share of failed flows is an error")

    def facts(self) -> dict[str, object]:
        """For digests. Without commitment they are those of the datasets that users have from before it."""
        return self.model_dump(exclude=set() if self.commitment is True else {"commitment"})


class UncertaintySettings(Section):
    """How far the grid may be from its case file. Sizes are standard deviations, and every scenario draws afresh."""

    enabled: bool = Field(True, description="Take the case as only roughly known; false takes it as exact")
    set_points_pct: float = Field(0.7, ge=0, le=10, description="Generators' and infeeds' voltage set-points")
    taps_pct: float = Field(1.0, ge=0, le=10, description="Transformers' ratios")
    capacitors_share: float = Field(
        0.2, ge=0, le=0.5, description="Share of capacitor banks that are not in the expected state"
    )
    impedances_pct: float = Field(5.0, ge=0, le=30, description="Reactance and line charging; twice this on resistance")
    dispatch_pct: float = Field(10.0, ge=0, le=30, description="Generation and Mvar that a history by bus lacks")
    instruments_pct: float = Field(
        0.5, ge=0, le=10, description="Fixed error of a voltage's magnitude and angle; twice this on a current"
    )

    def scaled(self, share: float) -> "UncertaintySettings":
        """With this share of the sizes that decide whether a power flow solves."""
        sizes = self.model_dump(include={"set_points_pct", "taps_pct", "capacitors_share", "impedances_pct"})
        return self.model_copy(update={name: share * size for name, size in sizes.items()})


EXACT = UncertaintySettings(enabled=False)


class SnapshotSettings(Section):
    """The SCADA state estimator's snapshots. Their errors are standard deviations."""

    magnitude_pct: float = Field(0.1, gt=0, le=10, description="A snapshot's error in a magnitude")
    angle_pct: float = Field(
        1.5, gt=0, le=100, description="Its error in an angle, in per cent of the spread of the grid's angles"
    )
    fade_minutes: float | None = Field(
        None,
        gt=0,
        le=100_000,
        description="The age at which an anchor has faded to nothing; by default a day, or 120 for an older model",
    )

    def fade_ns(self, *, is_followed: bool = True) -> float:
        """Return the age at which an anchor has faded. One that is followed lasts longer, since its bands grow."""
        return (self.fade_minutes or (1440 if is_followed else 120)) * 60e9


class TelemetrySettings(Section):
    """SCADA's measurements between snapshots. Each error is the standard deviation of a point's fixed error, and of its
    noise until the scans have shown that.
    """

    age_s: float = Field(4, ge=0, le=60, description="How much older than its timestamp a value of telemetry may be")
    voltage_pct: float = Field(0.3, gt=0, le=10, description="A metered voltage's error")
    power_pct: float = Field(1.0, gt=0, le=50, description="A metered power's error")


class NoiseSettings(Section):
    kind: Literal["gaussian", "gmm", "laplacian"] = Field("gaussian", description="The paper's three noise models")
    scale: float = Field(1.0, ge=0, le=100, description="1 is a total vector error of about 1 %")


class ModelSettings(Section):
    family: str = Field(
        "residual", description="residual (linear plus a network), paper, or a class in training.module_file"
    )
    depth: int = Field(2, ge=1, le=12, description="Hidden layers")
    width: int = Field(160, ge=4, le=4096, description="Neurons in a hidden layer")
    activation: Activation = Field("silu", description="Activation of the hidden layers")
    dropout: float = Field(0.0, ge=0, lt=1, description="Dropout rate")
    batch_norm: bool = Field(False, description="Batch normalisation")

    @property
    def is_own(self) -> bool:
        """Whether the hidden layers are a module that the user wrote."""
        return self.family not in BUILT_IN_FAMILIES

    @property
    def is_residual(self) -> bool:
        """Whether the network adds to the linear estimator. One with the user's own module always does."""
        return self.family != "paper"


class TrainingSettings(Section):
    learning_rate: float = Field(0.004, gt=0, description="Adam's rate at the start")
    batch_size: int = Field(128, ge=2, description="Frames in a step")
    weight_decay: float = Field(0.01, ge=0, description="Decoupled weight decay")
    epochs: int = Field(30, ge=1, description="Epochs at most; the rate falls to zero over them")
    patience: int = Field(15, ge=1, description="Stop after this many epochs with no better validation score")
    angle_weight: float = Field(
        0.5, ge=0, le=1, description="Weight of angles, against magnitudes, in the score and in `dense place`"
    )
    device: Literal["auto", "cpu", "cuda"] = Field("auto", description="Where to train")
    threads: int = Field(1, ge=1, description="CPU threads; results repeat exactly for the same number")
    # It is not among the model's settings, since those are stored with a model, which must name no code to run.
    module_file: str | None = Field(None, description="A Python file with PyTorch modules of your own")

    @model_serializer(mode="wrap")
    def _without_unset_file(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out a file that is not set, so that studies and versions from before that key keep their digests."""
        return {key: value for key, value in serialise(self).items() if key != "module_file" or value}


class BadDataSettings(Section):
    method: BadDataMethod = Field("conditional", description="What a model does unless --bddc says otherwise")
    false_alarm_rate: float = Field(
        0.01, gt=0, lt=1, description="Share of clean frames in which the conditional test may flag a phasor"
    )
    alpha: float = Field(0.05, gt=0, lt=1, description="The paper's α, per channel (paper, nearest and mean)")
    min_good_share: float = Field(0.25, gt=0, le=1, description="With fewer good phasors a frame is unreliable")
