"""Judging a profile with the model's suite, and saying what was found."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dense_ml.errors import listing
from dense_ml.files.versions import check_format
from dense_ml.pmu.placement import branch_of
from dense_ml.validation.engine import failures, run_expectations
from dense_ml.validation.profile import Profile
from dense_ml.validation.shortcut import plainly_holds
from dense_ml.validation.suite import FORMAT_VERSION

_CURES = {
    "absent": "Add the column or map it with --channels; until then it is filled from the others",
    "text": "Correct the cells; until then they count as missing",
    "units": "Give the unit in a channel map (--channels)",
    "range": "Such values are tested and replaced frame by frame",
    "missing": "The rest are filled from the other channels",
    "frozen": "Check the PMU's link; the value is replaced only once it disagrees with the others",
    "reversed": "Set its sign to -1 in a channel map, or run `dense calibrate`; until then it is replaced",
    "duplicate times": "Each row is still estimated. If clocks went back, set reading.timezone",
    "unordered times": "Rows are estimated in the file's order. If clocks went back, set reading.timezone",
    "gaps": "No estimate is made for a frame that is not there",
}
_UNUSABLE = ("absent", "units", "reversed")


@dataclass(frozen=True)
class Finding:
    problem: str
    details: dict[str, str]  # by channel, or by "timestamp"
    fatal: bool = False

    @property
    def cure(self) -> str:
        return _CURES[self.problem]

    def __str__(self) -> str:
        named = listing((f"{channel} ({detail})" for channel, detail in self.details.items()), 4)
        return f"{self.problem}: {named}. {self.cure}."

    def in_full(self) -> str:
        """A line for each channel, up to a screenful."""
        lines = [f"{channel}: {detail}" for channel, detail in self.details.items()]
        more = [f"and {listing(list(self.details)[12:], 100)}"] if len(lines) > 12 else []
        return "\n        ".join([f"{self.problem}. {self.cure}.", *lines[:12], *more])


@dataclass(frozen=True)
class Verdict:
    frame_count: int
    findings: list[Finding]
    results: dict[str, Any]  # Great Expectations' own, by table

    @property
    def fatal(self) -> bool:
        """Whether the whole file is wrong, so that no estimate from it could be trusted."""
        return any(finding.fatal for finding in self.findings)

    def __str__(self) -> str:
        lines = [f"{'STOP' if finding.fatal else 'warn'}  {finding.in_full()}" for finding in self.findings]
        outcome = f"{len(lines)} failed, so `dense estimate` would {'stop' if self.fatal else 'warn and go on'}"
        return "\n".join([*lines, f"Great Expectations: {outcome if lines else 'every expectation holds'}."])


def judge(
    profile: Profile,
    suite: dict[str, Any],
    fewest_good: int,
    absent: Mapping[str, str],
    excused: Collection[str | int] = (),
    *,
    needs_results: bool = True,
) -> Verdict:
    """`absent` says, for each channel with no column, what was looked for. `excused` branches and buses are not judged.

    Unless the caller `needs_results`, Great Expectations is started only if there may be something to find.
    """
    check_format(suite["format_version"], FORMAT_VERSION, "The model's expectation suite")
    channels, times = profile.channel_table(), profile.time_table()
    channels = channels[[not _is_excused(name, excused) for name in channels.index]]
    if not needs_results and plainly_holds(channels, suite["channels"]) and plainly_holds(times, suite["times"]):
        return Verdict(profile.frame_count, [], {})
    results = {
        "channels": run_expectations("channels", channels, "channel", suite["channels"]),
        "times": run_expectations("times", times, "frame", suite["times"]),
    }
    failed = {problem: names for problem, (_, names) in failures(results["channels"]).items()}
    empty = channels.index[channels["share_missing"] == 1].tolist()
    lost = {name[:-4] for problem in _UNUSABLE for name in failed.get(problem, [])} | {name[:-4] for name in empty}
    left = [name for name in suite["magnitudes_pu"] if name not in lost]
    too_little = len(left) < fewest_good or not any(name.startswith("V") for name in left)
    findings = []
    for problem, names in failed.items():
        details = {name: _describe(problem, name, channels.loc[name], profile, absent) for name in names}
        fatal = too_little and (problem in _UNUSABLE or (problem == "missing" and bool(empty)))
        findings.append(Finding(problem, details, fatal or (problem == "units" and _most_of_a_kind(names, channels))))
    for problem, (count, frames) in failures(results["times"]).items():
        detail = f"{count:,} {'gaps' if problem == 'gaps' else 'frames'}, the first at frame {frames[0]:,}"
        longest = f", the longest {times['gap_s'].max():g} s" if problem == "gaps" else ""
        findings.append(Finding(problem, {"timestamp": detail + longest}))
    order = list(_CURES)
    return Verdict(profile.frame_count, sorted(findings, key=lambda f: (not f.fatal, order.index(f.problem))), results)


def _is_excused(channel: str, excused: Collection[str | int]) -> bool:
    """A branch to a dead bus carries nothing, so its current goes with that bus."""
    ends = [int(bus) for bus in channel.split("_")[1:3] if bus.isdecimal()]
    return any(each in excused for each in (branch_of(channel), *ends))


def _most_of_a_kind(names: list[str], channels: pd.DataFrame) -> bool:
    """Whether half of the voltage magnitudes, voltage angles, current magnitudes or current angles are named."""
    present = channels.index[channels["present"]]
    return bool(pd.Series(present.isin(names)).groupby(present.str[0] + present.str[-3:]).mean().max() >= 0.5)


def _describe(problem: str, channel: str, row: pd.Series, profile: Profile, absent: Mapping[str, str]) -> str:
    match problem:
        case "absent":
            return f"no column {absent[channel]}".rstrip(".")
        case "text":
            return f"{row.text_cells} cells, as in {profile.text_cells[channel][1]}"
        case "units" if channel.endswith("_ang"):
            return "looks like radians, not degrees"
        case "units":
            likely = "kV, V or line to line" if channel.startswith("V") else "A or kA"
            return f"averages {row['mean']:.4g} pu: {likely}?"
        case "range":
            return f"{row.values_out_of_range:.0f} impossible values"
        case "missing":
            return f"{row.share_missing:.0%} empty, zero or invalid"
        case "frozen":
            return f"unchanged for {row.longest_unchanged_frames:.0f} frames"
    return f"180° off in {row.share_reversed:.0%} of frames, as from a reversed current transformer"
