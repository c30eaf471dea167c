"""Typed settings of tracking and promotion."""

from typing import Literal

from pydantic import Field

from dense_ml.settings import Section


class GateSettings(Section):
    linear_margin: float | None = Field(
        0.02, ge=0, description="How much worse than the linear baseline each error may be; null skips this check"
    )
    incumbent_margin: float = Field(0.02, ge=0, description="How much worse than the incumbent, on clean frames")
    spoilt_margin: float = Field(
        0.1, ge=0, description="The same, under bad data and PMU loss, for flows, and when derived"
    )
    band_margin: float = Field(0.5, ge=0, description="The same, for the width of its bands and for its worst bus")
    outranked_margin: float = Field(
        0.5, ge=0, description="The least margin in simulated trials, once snapshots show it better than the incumbents"
    )
    negligible_pct: float = Field(
        0.005, ge=0, description="A simulated difference in a voltage that does not matter, in per cent or centiradians"
    )
    negligible_mw: float = Field(0.05, ge=0, description="The same for a flow, in MW or Mvar")
    max_bad_data_ratio: float | None = Field(
        3.0, ge=1, description="Its error with bad data, over that with those values left out; null skips this check"
    )
    min_coverage: float = Field(0.85, ge=0, le=1, description="The least share of true values in their 95 % bands")
    max_false_alarms: float = Field(0.2, ge=0, le=1, description="The largest share of sound frames with an alarm")
    held_margin: float = Field(0.05, ge=0, description="How much worse than the held snapshot an anchored error may be")
    max_false_events: float = Field(0.05, ge=0, le=1, description="The largest share of sound windows with an event")
    derived: bool = Field(
        True, description="Compare an outage's first release with the estimator that is derived for it"
    )
    topologies: int = Field(
        2, ge=0, le=50, description="Other topologies that a base version is tried in; others in one"
    )


class WandbSettings(Section):
    enabled: bool = Field(False, description="Mirror runs to Weights & Biases")
    mode: Literal["auto", "offline"] = Field("auto", description="auto uploads if there is an API key")
    project: str | None = Field(None, description="W&B project; the config's name by default")
    entity: str | None = Field(None, description="W&B user or team")
    wait_s: float = Field(60, gt=0, description="How long a run's end waits for its upload; its start, a third of it")
