"""The gate's verdict, as tables that a person can read."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from dense_ml.models.metrics import Errors
from dense_ml.scoring.evidence import CANDIDATE, Evidence
from dense_ml.scoring.figures import Figures
from registry.gate_limits import Limit

_SHARE = "{:.0%}"
_ROWS = {
    "vm_error": ("magnitude error (%)", "{:.4f}"),
    "va_error": ("angle error (rad)", "{:.5f}"),
    "vm_covered": ("magnitudes in their 95 % bands", _SHARE),
    "va_covered": ("angles in their 95 % bands", _SHARE),
    "vm_band": ("magnitude band (± %)", "{:.4f}"),
    "va_band": ("angle band (± rad)", "{:.5f}"),
    "vm_worst": ("worst bus's magnitude error (%)", "{:.4f}"),
    "va_worst": ("worst bus's angle error (rad)", "{:.5f}"),
    "vm_deviations": ("most standard deviations off, in magnitude", "{:.1f}"),
    "va_deviations": ("most standard deviations off, in angle", "{:.1f}"),
    "alarms": ("frames with an alarm", _SHARE),
    "distrusted": ("frames extreme or unreliable", _SHARE),
    "mw_error": ("flow error (MW)", "{:.2f}"),
    "mvar_error": ("flow error (Mvar)", "{:.2f}"),
    "flows_covered": ("flows in their 95 % bands", _SHARE),
    "mw_covered": ("MW in their 95 % bands", _SHARE),
    "mw_band": ("flow band (± MW)", "{:.2f}"),
    "events": ("windows with an event", _SHARE),
    "noticed": ("events that the PMUs notice", _SHARE),
    "named": ("of those, with the cause among the candidates", _SHARE),
    "sure_and_wrong": ("of those, with a wrong cause at 90 % or more", _SHARE),
    "vm_bad_data": ("magnitude error with bad data (%)", "{:.4f}"),
    "va_bad_data": ("angle error with bad data (rad)", "{:.5f}"),
    "vm_outvoted": ("magnitude error with outvoted bad data (%)", "{:.4f}"),
    "va_outvoted": ("angle error with outvoted bad data (rad)", "{:.5f}"),
    "vm_left_out": ("magnitude error with that left out (%)", "{:.4f}"),
    "va_left_out": ("angle error with that left out (rad)", "{:.5f}"),
    "vm_pmu_loss": ("magnitude error with PMU loss (%)", "{:.4f}"),
    "va_pmu_loss": ("angle error with PMU loss (rad)", "{:.5f}"),
}


@dataclass(frozen=True)
class Judged:
    evidence: Evidence
    limits: list[Limit]

    def objections(self) -> Iterator[tuple[str, str]]:
        """Each with its cure."""
        evidence = self.evidence
        mine = evidence.scores[CANDIDATE]
        where = evidence.where or ("simulated" if evidence.is_simulated else "on field time")
        if not all(math.isfinite(value) for figure, value in mine.items() if figure.endswith("_error")):
            yield f"its estimates are not finite ({where})", "Train it again, with a lower `training.learning_rate`"
            return
        for limit in self.limits:
            if limit.is_broken_by(mine[limit.figure]):
                yield f"{_ROWS[limit.figure][0]}, {where}: {_cell(mine, limit.figure)}, {limit.reason}", limit.cure

    def __str__(self) -> str:
        scores = self.evidence.scores
        rows = [["", *scores, "limit", ""]]
        for figure, (label, _) in _ROWS.items():
            if figure in scores[CANDIDATE]:
                rows.append([label, *(_cell(each, figure) for each in scores.values()), *self._verdict(figure)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([f"On {self.evidence.name}:", *lines])

    def summary(self) -> str:
        if self.evidence.kind == "events":
            return f"On {self.evidence.name}: {_cell(self.evidence.scores[CANDIDATE], 'named') or 'none'} named."
        pairs = (
            f"{name} {Errors(each.get('vm_error', math.nan), each.get('va_error', math.nan))}"
            for name, each in self.evidence.scores.items()
        )
        return f"On {self.evidence.name}: {'; '.join(pairs)}."

    def _verdict(self, figure: str) -> list[str]:
        if not (limits := [limit for limit in self.limits if limit.figure == figure]):
            return ["", ""]
        tightest = min(limits, key=lambda limit: limit.value)
        is_broken = tightest.is_broken_by(self.evidence.scores[CANDIDATE][figure])
        return [f"{'≥' if tightest.is_floor else '≤'} {_ROWS[figure][1].format(tightest.value)}", "FAILS" * is_broken]


def _cell(figures: Figures, figure: str) -> str:
    if figure not in figures:
        return ""
    bus = figures.get(f"{figure}_bus")
    return _ROWS[figure][1].format(figures[figure]) + ("" if bus is None else f" (bus {bus:.0f})")


@dataclass
class GateReport:
    judged: list[Judged] = field(default_factory=list)
    objections: list[str] = field(default_factory=list)
    cures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what is known of the candidate, and is no trial of the gate's

    def object(self, objection: str, cure: str) -> None:
        self.objections.append(objection)
        self.cures += [cure] * (cure not in self.cures)

    def __str__(self) -> str:
        parts = [*map(str, self.judged), *self.notes]
        if self.objections:
            parts.append("\n".join(["Objections:", *(f"  - {objection}" for objection in self.objections)]))
            parts.append("\n".join(["What to do:", *(f"  - {cure}." for cure in self.cures)]))
        return "\n\n".join(parts)

    def summary(self) -> str:
        figures = [judged.summary() for judged in self.judged] or ["Not scored."]
        return " ".join([*figures, *(f"Objection: {objection}." for objection in self.objections[:8])])
