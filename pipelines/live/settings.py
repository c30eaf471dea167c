"""Typed settings of the live estimator."""

from typing import Annotated

from pydantic import Field

from dense_ml.settings import Section


class LiveSettings(Section):
    sources: list[str] = Field([], description="C37.118 sources, each as tcp://HOST:PORT/IDCODE")
    wait_ms: float | None = Field(
        None, ge=0, le=2000, description="How long an instant waits for its slowest source; by default as its lag needs"
    )
    max_wait_ms: float = Field(250, ge=20, le=2000, description="The bound of that default")
    poll_s: float = Field(2, gt=0, description="How often the registry is asked for the production alias")
    validate_every_s: float = Field(10, gt=0, description="How often Great Expectations checks the latest frames")
    finetune: bool = Field(True, description="Fine-tune and release a model for each topology that is derived or stale")
    breaker_hold_ms: float = Field(100, ge=0, le=60_000, description="How long a breaker's bit must rest to count")
    events_mb: float = Field(500, ge=1, le=1e6, description="The most disk that the records of events may take")
    publish_buses: list[Annotated[int | str, Field(union_mode="left_to_right")]] = Field(
        [], description="The buses that `--publish` sends, by number or name; by default all"
    )
    publish_idcode: int = Field(1, ge=1, le=65534, description="The first published stream's; others count on from it")
