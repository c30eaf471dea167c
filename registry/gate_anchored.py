"""What a candidate's anchored estimate must keep to."""

import math
from collections.abc import Iterator

from dense_ml.scoring.anchored.scores import HELD
from dense_ml.scoring.evidence import CANDIDATE, Evidence
from registry.gate_limits import Limit, Standing, negligible
from registry.settings import GateSettings

_LEARN_AGAIN = (
    "Train it on a history of this grid's present operation, or calibrate it on an archive with snapshots, or run "
    "`dense tune`"
)
_FALSE_EVENTS = (
    "It takes ordinary drift for a trip. Train it on a history that has such changes, or raise `drift.plant_pct`"
)


def anchored_limits(evidence: Evidence, settings: GateSettings, standing: Standing) -> list[Limit]:
    """Return the limits on the candidate's figures in one anchored trial. Each allows for chance."""
    most = settings.max_false_events
    limits = [Limit("events", most + evidence.chance("events")[0], f"over {most:.0%}", _FALSE_EVENTS)]
    if evidence.is_simulated and standing.is_anchored_on_measurements:
        # Measurements have judged its errors and its bands. Only events need the simulation's successive frames.
        return limits

    least_margin = settings.outranked_margin * (evidence.is_simulated and standing.is_better_on_measurements)
    limits += _against_the_held_snapshot(evidence, settings, max(settings.held_margin, least_margin))
    for rival in evidence.incumbents:
        limits += _within(evidence, settings, rival, max(settings.spoilt_margin, least_margin))
    floor = settings.min_coverage
    # A simulation only assumes the snapshots' errors and the equipment's drift, so it cannot refuse bands that rest on
    # them.
    for figure in () if evidence.is_simulated else ("vm_covered", "va_covered"):
        least = floor - evidence.chance(figure)[1]
        limits.append(Limit(figure, least, f"under {floor:.0%}", _LEARN_AGAIN, is_floor=True))
    return [limit for limit in limits if limit.figure in evidence.scores[CANDIDATE]]


def _against_the_held_snapshot(evidence: Evidence, settings: GateSettings, margin: float) -> Iterator[Limit]:
    mine = evidence.scores[CANDIDATE]
    for limit in _within(evidence, settings, HELD, margin):
        # Refusing the candidate must not keep a version that is worse still.
        theirs = (evidence.scores[name].get(limit.figure, 0) for name in evidence.incumbents)
        if not any(error > mine.get(limit.figure, math.inf) for error in theirs):
            yield limit


def _within(evidence: Evidence, settings: GateSettings, rival: str, margin: float) -> Iterator[Limit]:
    # A snapshot's flows rest on the case's impedances, so they are no truth to refuse a version by.
    for figure in ("vm_error", "va_error", *["mw_error"] * evidence.is_simulated):
        if (theirs := evidence.scores[rival].get(figure)) is not None:
            # An estimate that takes a snapshot's lasting error out seems that much worse beside the next snapshot.
            fair = math.hypot(theirs, evidence.shared_errors.get(figure, 0))
            excused = max(margin * theirs, evidence.chance(figure, rival)[0], negligible(settings, figure))
            reason = f"against {theirs:.4g} for {rival}, beyond chance and the margin of {margin:.0%}"
            yield Limit(figure, fair + excused, reason, _LEARN_AGAIN)
