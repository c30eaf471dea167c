"""What a candidate's figures must keep to, and what to do where they do not."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from dense_ml.scoring.evidence import CANDIDATE, CONSTANT, LINEAR, Evidence
from dense_ml.scoring.figures import KINDS
from registry.settings import GateSettings

_MOST_DEVIATIONS = 5.0
_MOST_DISTRUSTED = 0.5
_WIDEST_BAND = 8.0  # times the mean error; a normal error's is 2.5
_FEW_FRAMES = 300

_ON_FIELD = ("snapshots", "PMUs", "recorded")
_TRAIN_BETTER = "Keep the incumbent, or run `dense tune`, or train with more scenarios and epochs"
_MORE_ARCHIVE = "Calibrate on a longer archive, and check that its clocks and its switching log are right"
_WRONG_PRIOR = (
    "It is surer than the measurements bear out. Mend any channel that `dense calibrate` named, check the snapshots, "
    "and train on a history that covers this time, or with a wider `uncertainty`"
)
_OTHER_CONFIG = "Train it with this config, or with more `scenarios.validation`"


@dataclass(frozen=True)
class Limit:
    figure: str
    value: float
    reason: str  # follows the figure's value in an objection
    cure: str
    is_floor: bool = False

    def is_broken_by(self, value: float) -> bool:
        return value < self.value if self.is_floor else value > self.value


def limits_of(evidence: Evidence, settings: GateSettings, *, own_bands: bool, own_alarms: bool) -> list[Limit]:
    """Without `own_bands` or `own_alarms`, the simulation is no measure of those, and only rivals are."""
    limits = [*_against_rivals(evidence, settings)]
    if own_bands or evidence.kind != "learned":
        limits += _on_bands(evidence, settings)
    else:
        limits = [limit for limit in limits if f"for {CONSTANT}" in limit.reason]
    if evidence.kind in _ON_FIELD:
        limits.append(Limit("distrusted", _MOST_DISTRUSTED, f"over {_MOST_DISTRUSTED:.0%}", _WRONG_PRIOR))
    elif own_alarms and (own_bands or evidence.kind != "learned"):
        most = settings.max_false_alarms
        limits.append(Limit("alarms", most, f"over {most:.0%}", _OTHER_CONFIG))
    return [limit for limit in limits if limit.figure in evidence.scores[CANDIDATE]]


def _against_rivals(evidence: Evidence, settings: GateSettings) -> Iterator[Limit]:
    kind, scores = evidence.kind, evidence.scores
    incumbents = [name for name in scores if name not in (CANDIDATE, CONSTANT, LINEAR)]
    # The narrow margin needs many frames of the whole grid. And the constant may be down at a snapshot's own noise.
    clean = settings.incumbent_margin if kind in ("simulated", "snapshots") else settings.spoilt_margin
    errors = dict.fromkeys(incumbents, clean + (kind == "recorded") * _chance(evidence))
    if kind != "PMUs":
        errors[CONSTANT] = (
            0.0 if kind == "simulated" else settings.spoilt_margin + (kind == "recorded") * _chance(evidence)
        )
    if LINEAR in scores and settings.linear_margin is not None:
        errors[LINEAR] = settings.linear_margin + (kind == "learned") * _chance(evidence)
    cure = _MORE_ARCHIVE if kind in (*_ON_FIELD, "learned") else _TRAIN_BETTER

    def within(margin: float, rival: str, *figures: str) -> Iterator[Limit]:
        for figure in figures:
            if math.isfinite(theirs := scores[rival].get(figure, math.nan)):
                reason = f"against {theirs:.4g} for {rival}, beyond the margin of {margin:.0%}"
                yield Limit(figure, (1 + margin) * theirs + _lasting_error(evidence, figure), reason, cure)

    for rival, margin in errors.items():
        for limit in within(margin, rival, "vm_error", "va_error"):
            # A short archive's own mean is hard to beat. Refusing for that must not keep a version that is worse still.
            is_waived = (kind, rival) == ("snapshots", CONSTANT) and any(
                limit.is_broken_by(scores[name].get(limit.figure, 0)) for name in incumbents
            )
            if not is_waived:
                yield limit
    for rival in incumbents:
        spoilt = (f"{each}_{how}" for how in ("bad_data", "pmu_loss") for each in KINDS)
        yield from within(settings.spoilt_margin, rival, *spoilt, "mw_error", "mvar_error")
        yield from within(settings.band_margin, rival, "vm_worst", "va_worst")
        # Bands that do not hold are no measure for ones that do.
        holding = (each for each in KINDS if scores[rival].get(f"{each}_covered", 0) >= settings.min_coverage)
        yield from within(settings.band_margin, rival, *(f"{each}_band" for each in holding))
        if kind in _ON_FIELD and "alarms" in scores[rival]:
            theirs = scores[rival]["alarms"]
            most = theirs + settings.max_false_alarms + (kind == "recorded") * _chance(evidence)
            yield Limit("alarms", min(most, 1), f"against {theirs:.0%} for {rival}", _MORE_ARCHIVE)


def _on_bands(evidence: Evidence, settings: GateSettings) -> Iterator[Limit]:
    cure, floor = _WRONG_PRIOR if evidence.kind in _ON_FIELD else _OTHER_CONFIG, settings.min_coverage
    if evidence.readings:
        # Each PMU's fixed error decides all of its frames, so one may well be outside.
        floor = min(floor, max(1 - 1.5 / evidence.readings, 0))
    floor -= (evidence.kind == "recorded") * _chance(evidence)
    for figure in ("vm_covered", "va_covered", "flows_covered"):
        yield Limit(figure, floor, f"under {floor:.0%}", cure, is_floor=True)
    for each in KINDS:
        yield Limit(f"{each}_deviations", _MOST_DEVIATIONS, f"over {_MOST_DEVIATIONS:g}", cure)
        if evidence.kind not in _ON_FIELD:
            widest = _WIDEST_BAND * evidence.scores[CANDIDATE][f"{each}_error"]
            yield Limit(f"{each}_band", widest, f"over {_WIDEST_BAND:g} times its error", cure)


def _lasting_error(evidence: Evidence, figure: str) -> float:
    """What the truth's own fixed errors may add to a figure. They average out over PMUs, and not over frames."""
    if not evidence.readings or figure.endswith("_band"):
        return 0.0
    error = evidence.reading_error * (100 if figure.startswith("vm") else 1)
    return error if figure.endswith("_worst") else error / math.sqrt(evidence.readings)


def _chance(evidence: Evidence) -> float:
    """What so few frames may differ by."""
    return 0.4 / math.sqrt(evidence.frames) if evidence.frames < _FEW_FRAMES else 0.0
