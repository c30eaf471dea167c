"""Typed settings of the search."""

from typing import Self

from pydantic import Field, model_validator

from dense_ml.settings import Activation, ModelSettings, Section, TrainingSettings


class SearchSpace(Section):
    """A pair is a range, and any other list holds choices."""

    family: list[str] = Field(["residual", "paper"], min_length=1, description="Choices")
    depth: tuple[int, int] = Field((1, 4), description="Range")
    width: tuple[int, int] = Field((64, 320), description="Range, on a log scale")
    activation: list[Activation] = Field(["relu", "silu", "tanh"], min_length=1, description="Choices")
    dropout: tuple[float, float] = Field((0.0, 0.1), description="Range")
    batch_norm: list[bool] = Field([False, True], min_length=1, description="Choices")
    learning_rate: tuple[float, float] = Field((0.0005, 0.01), description="Range, on a log scale")
    batch_size: tuple[int, int] = Field((64, 512), description="Range, on a log scale")
    weight_decay: tuple[float, float] = Field((0.0001, 0.3), description="Range, on a log scale unless it starts at 0")
    epochs: tuple[int, int] | None = Field(
        None, description="Range, on a log scale; by default from training.epochs to three times that"
    )

    @model_validator(mode="after")
    def _ranges_hold_valid_settings(self) -> Self:
        for name, values in self:
            if isinstance(values, tuple):
                if values[0] > values[1]:
                    raise ValueError(f"{name} must be [low, high]")
                section = ModelSettings if name in ModelSettings.model_fields else TrainingSettings
                for value in values:
                    section.model_validate({name: value})
        return self


class TuningSettings(Section):
    trials: int = Field(12, ge=1, description="Trials in one search")
    anchored_weight: float = Field(
        0.8, ge=0, le=1, description="Weight of the anchored estimate in a trial's score, beside the PMU-only one"
    )
    storage: str | None = Field(
        None, description="Database URL for studies, or set DENSE_STUDY_STORAGE; a file in the workspace by default"
    )
    space: SearchSpace = SearchSpace()
