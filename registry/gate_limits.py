"""What a candidate's figures must keep to, and what to do where they do not."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dense_ml.scoring.evidence import CANDIDATE, CONSTANT, LINEAR, Evidence
from dense_ml.scoring.trials import KINDS
from registry.settings import GateSettings

_MOST_DEVIATIONS = 5.0
_MOST_DISTRUSTED = 0.5
_WIDEST_BAND = 8.0  # times the mean error; a normal error's is 2.5
_FEW_FRAMES = 300

_TRAIN_BETTER = "Keep the incumbent, or run `dense tune`, or train with more scenarios and epochs"
_MORE_ARCHIVE = "Calibrate on a longer archive, and check that its clocks and its switching log are right"
_WRONG_PRIOR = (
    "It is surer than the measurements bear out. Mend any channel that `dense calibrate` named, check the snapshots, "
    "and train on a history that covers this time, or with a wider `uncertainty`"
)
_OTHER_CONFIG = "Train it with this config, or with more `scenarios.validation`"
_BAD_DATA_PASSES = (
    "Its bad-data test lets gross errors through, or rejects sound values for them. Train it with more "
    "`scenarios.events`, or add a PMU that checks the others"
)


@dataclass(frozen=True)
class Limit:
    figure: str
    value: float
    reason: str  # follows the figure's value in an objection
    cure: str
    is_floor: bool = False

    def is_broken_by(self, value: float) -> bool:
        return value < self.value if self.is_floor else value > self.value


@dataclass(frozen=True)
class Standing:
    """What is known of the candidate beyond one trial, and decides which limits it is held to.

    Attributes:
        has_conditional_test: The other methods flag most sound frames or let bad data through, by design.
        has_older_corrections: No scenarios hold what such a calibration learned, so they are no measure of it.
        is_anchored_on_measurements: Its anchored estimate has been tried against real snapshots.
    """

    has_conditional_test: bool
    has_older_corrections: bool
    is_better_on_measurements: bool
    is_anchored_on_measurements: bool = False


def is_better_on_measurements(trials: Sequence[Evidence], settings: GateSettings) -> bool:
    """Say whether snapshots show the candidate better than every incumbent, beyond chance and the margin."""

    def beats(evidence: Evidence, rival: str) -> bool:
        mine = evidence.scores[CANDIDATE]
        theirs = evidence.scores[rival]
        return any(
            theirs[figure] - mine[figure]
            > max(settings.incumbent_margin * theirs[figure], evidence.chance(figure, rival)[1])
            for figure in ("vm_error", "va_error")
            if figure in mine
        )

    measured = (evidence for evidence in trials if evidence.kind == "snapshots" and evidence.incumbents)
    return any(all(beats(evidence, rival) for rival in evidence.incumbents) for evidence in measured)


def limits_of(evidence: Evidence, settings: GateSettings, standing: Standing) -> list[Limit]:
    """Return the limits on the candidate's figures in one trial."""
    comparison = _Comparison(evidence, settings, settings.outranked_margin * standing.is_better_on_measurements)
    if evidence.kind in ("revised", "revised field"):
        # The other trials hold the candidate to the baselines and to its own bands.
        return [limit for limit in comparison.across_revision() if limit.figure in evidence.scores[CANDIDATE]]
    limits = [*comparison.with_constant()]
    if not (standing.has_older_corrections and evidence.kind == "learned"):
        limits = [*comparison.with_incumbents(), *limits, *comparison.with_linear(), *_on_bands(evidence, settings)]
        limits += _on_alarms(evidence, settings, standing)
        limits += _on_bad_data(evidence, settings) if standing.has_conditional_test else ()
    return [limit for limit in limits if limit.figure in evidence.scores[CANDIDATE]]


@dataclass(frozen=True)
class _Comparison:
    """The limits that the other columns of one trial set."""

    evidence: Evidence
    settings: GateSettings
    least_simulated_margin: float

    def with_incumbents(self) -> Iterator[Limit]:
        evidence = self.evidence
        settings = self.settings
        # The narrow margin needs many frames of the whole grid.
        clean = settings.incumbent_margin if evidence.kind in ("simulated", "snapshots") else settings.spoilt_margin
        spoilt = [f"{kind}_{how}" for how in ("bad_data", "pmu_loss") for kind in KINDS]
        for rival in evidence.incumbents:
            theirs = evidence.scores[rival]
            yield from self._within(clean + _pooled_chance(evidence), rival, "vm_error", "va_error")
            # Bad data and lost PMUs are simulated, even where the frames are measured.
            yield from self._within(max(settings.spoilt_margin, self.least_simulated_margin), rival, *spoilt)
            yield from self._within(settings.spoilt_margin, rival, "mw_error", "mvar_error")
            yield from self._within(settings.band_margin, rival, "vm_worst", "va_worst")
            # Bands that do not hold are no measure for ones that do.
            holding = (kind for kind in KINDS if theirs.get(f"{kind}_covered", 0) >= settings.min_coverage)
            yield from self._within(settings.band_margin, rival, *(f"{kind}_band" for kind in holding))
            if not evidence.is_simulated and "alarms" in theirs:
                most = theirs["alarms"] + settings.max_false_alarms + _pooled_chance(evidence)
                yield Limit("alarms", min(most, 1), f"against {theirs['alarms']:.0%} for {rival}", _MORE_ARCHIVE)

    def across_revision(self) -> Iterator[Limit]:
        """A PMU that has been retired may well cost some accuracy, so the wider margin holds."""
        for rival in self.evidence.incumbents:
            yield from self._within(self.settings.spoilt_margin, rival, "vm_error", "va_error")

    def with_constant(self) -> Iterator[Limit]:
        evidence = self.evidence
        if evidence.kind == "PMUs":
            return
        # Outside the config's test split, the constant may be down at the truth's own noise.
        margin = 0.0 if evidence.kind == "simulated" else self.settings.spoilt_margin + _pooled_chance(evidence)
        for limit in self._within(margin, CONSTANT, "vm_error", "va_error"):
            # A short archive's own mean is hard to beat. Refusing for that must not keep a version that is worse still.
            theirs = (evidence.scores[name].get(limit.figure, 0) for name in evidence.incumbents)
            if not (evidence.kind == "snapshots" and any(map(limit.is_broken_by, theirs))):
                yield limit

    def with_linear(self) -> Iterator[Limit]:
        if LINEAR in self.evidence.scores and self.settings.linear_margin is not None:
            yield from self._within(self.settings.linear_margin, LINEAR, "vm_error", "va_error")

    def _within(self, margin: float, rival: str, *figures: str) -> Iterator[Limit]:
        evidence = self.evidence
        margin = max(margin, self.least_simulated_margin * evidence.is_simulated)
        cure = _TRAIN_BETTER if evidence.kind in ("simulated", "derived", "revised") else _MORE_ARCHIVE
        for figure in figures:
            theirs = evidence.scores[rival].get(figure, math.nan)
            if math.isfinite(theirs):
                excused = _excused(evidence, self.settings, figure, evidence.chance(figure, rival)[0])
                most = theirs + max(margin * theirs, excused) + _lasting_error(evidence, figure)
                yield Limit(figure, most, f"against {theirs:.4g} for {rival}, beyond the margin of {margin:.0%}", cure)


def _on_bands(evidence: Evidence, settings: GateSettings) -> Iterator[Limit]:
    cure = _OTHER_CONFIG if evidence.is_simulated else _WRONG_PRIOR
    floor = settings.min_coverage
    if evidence.readings:
        # Each PMU's fixed error decides all of its frames, so one may well be outside.
        floor = min(floor, max(1 - 1.5 / evidence.readings, 0))
    floor -= _pooled_chance(evidence)
    for figure in ("vm_covered", "va_covered", "flows_covered"):
        least = floor - evidence.is_simulated * evidence.chance(figure)[1]
        yield Limit(figure, least, f"under {floor:.0%}", cure, is_floor=True)
    for kind in KINDS:
        most = _MOST_DEVIATIONS + evidence.is_simulated * evidence.chance(f"{kind}_deviations")[0]
        yield Limit(f"{kind}_deviations", most, f"over {_MOST_DEVIATIONS:g}", cure)
        if evidence.is_simulated:
            error = evidence.scores[CANDIDATE][f"{kind}_error"] + evidence.chance(f"{kind}_error")[1]
            widest = max(_WIDEST_BAND * error, negligible(settings, f"{kind}_band"))
            yield Limit(f"{kind}_band", widest, f"over {_WIDEST_BAND:g} times its error", cure)


def _on_alarms(evidence: Evidence, settings: GateSettings, standing: Standing) -> Iterator[Limit]:
    if not evidence.is_simulated:
        yield Limit("distrusted", _MOST_DISTRUSTED, f"over {_MOST_DISTRUSTED:.0%}", _WRONG_PRIOR)
    elif standing.has_conditional_test:
        most = settings.max_false_alarms
        yield Limit("alarms", most + evidence.chance("alarms")[0], f"over {most:.0%}", _OTHER_CONFIG)


def _on_bad_data(evidence: Evidence, settings: GateSettings) -> Iterator[Limit]:
    """Hold the candidate to what a perfect test would give it: its own error with the bad values left out."""
    mine = evidence.scores[CANDIDATE]
    ratio = settings.max_bad_data_ratio
    for kind in KINDS:
        if ratio is not None and f"{kind}_left_out" in mine:
            figure = f"{kind}_outvoted"
            left_out = mine[f"{kind}_left_out"]
            excused = _excused(evidence, settings, figure, evidence.chance(f"{kind}_beyond_left_out")[0])
            reason = f"over {ratio:g} times its own {left_out:.4g} with those values left out"
            yield Limit(figure, max(ratio * left_out, left_out + excused), reason, _BAD_DATA_PASSES)


def _excused(evidence: Evidence, settings: GateSettings, figure: str, chance: float) -> float:
    """Return the largest difference that a trial may not veto. A simulated one must be beyond chance, and matter."""
    return max(chance, negligible(settings, figure)) if evidence.is_simulated else 0.0


def negligible(settings: GateSettings, figure: str) -> float:
    """Return the difference that does not matter, in the figure's own unit."""
    sizes = {"vm": settings.negligible_pct, "va": settings.negligible_pct / 100}
    return sizes.get(figure.partition("_")[0], settings.negligible_mw)


def _lasting_error(evidence: Evidence, figure: str) -> float:
    """What the truth's own fixed errors may add to a figure. They average out over PMUs, and not over frames."""
    if not evidence.readings or figure.endswith("_band"):
        return 0.0
    error = evidence.reading_error * (100 if figure.startswith("vm") else 1)
    return error if figure.endswith("_worst") else error / math.sqrt(evidence.readings)


def _pooled_chance(evidence: Evidence) -> float:
    """Return the share by which so few frames may differ, in a trial that keeps only their means."""
    is_few = evidence.kind == "recorded" and evidence.frames < _FEW_FRAMES
    return 0.4 / math.sqrt(evidence.frames) if is_few else 0.0
