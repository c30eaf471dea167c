from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml.pmu.channel_map import ChannelMap
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.settings import ReadingSettings
from dense_ml.validation.engine import failures, run_expectations
from dense_ml.validation.profile import Profile
from dense_ml.validation.shortcut import plainly_holds
from dense_ml.validation.suite import expect
from dense_ml.validation.verdict import judge


def findings(estimator, frames):
    frames.to_csv("frames.csv", index=False)
    file = FrameFile(Path("frames.csv"), estimator.placement, ChannelMap(), ReadingSettings())
    profile = Profile(estimator.placement, estimator.suite, estimator.test, file.absent, estimator.gains)
    for chunk in file.chunks():
        profile.add(chunk)
    return judge(profile, estimator.suite, estimator.test.fewest_good, file.absent, needs_results=False).findings


def changed(frames, pattern, change, rows=slice(None)):
    columns = frames.filter(regex=pattern).columns
    frames = frames.astype(dict.fromkeys(columns, object))
    frames.loc[frames.index[rows], columns] = change(frames.loc[frames.index[rows], columns].astype(float))
    return frames


def test_clean_and_turning_frames_pass(estimator, frames):
    assert findings(estimator, frames) == []
    turning = changed(frames, "_ang", lambda x: (x.add(np.arange(100) * 7.3, axis=0) + 180) % 360 - 180)
    assert findings(estimator, turning) == []


FAULTS = {
    "a column is absent": (lambda f: f.drop(columns="I_8_9_ang"), "absent", "I_8_9_ang", False),
    "most are absent": (lambda f: f.iloc[:, :7], "absent", "I_8_9_ang", True),
    "text": (lambda f: changed(f, "V_9_mag", lambda x: "about 1", slice(4, 5)), "text", "V_9_mag", False),
    "out of range": (lambda f: changed(f, "V_9_mag", lambda x: 2.5, slice(4, 5)), "range", "V_9_mag", False),
    "empty": (lambda f: changed(f, "V_9_ang", lambda x: np.nan, slice(30)), "missing", "V_9_ang", False),
    "a code": (lambda f: f.assign(V_9_ang=-9999), "missing", "V_9_ang", False),
    "dead": (lambda f: changed(f, "I_8_9_mag", lambda x: 0), "missing", "I_8_9_mag", False),
    "dead, with an angle": (lambda f: f.assign(I_30_26_mag=0, I_30_26_ang=1), "missing", "I_30_26_mag", False),
    "frozen": (lambda f: changed(f, "V_26_mag", lambda x: 1.01, slice(20, 70)), "frozen", "V_26_mag", False),
    "all in kV": (lambda f: changed(f, "V.*mag", lambda x: x * 199), "units", "V_8_mag", True),
    "one in kV": (lambda f: changed(f, "V_8_mag", lambda x: x * 199), "units", "V_8_mag", False),
    "line to line": (lambda f: changed(f, "V.*mag", lambda x: x * 3**0.5), "units", "V_8_mag", True),
    "amperes": (lambda f: changed(f, "I.*mag", lambda x: x * 167), "units", "I_8_9_mag", True),
    "kiloamperes": (lambda f: changed(f, "I.*mag", lambda x: x * 0.167), "units", "I_8_9_mag", True),
    "all in radians": (lambda f: changed(f, "_ang", np.deg2rad), "units", "V_8_ang", True),
    "one in radians": (lambda f: changed(f, "I_8_9_ang", np.deg2rad), "units", "I_8_9_ang", False),
    "reversed": (lambda f: changed(f, "I_38_37_ang", lambda x: x + 180), "reversed", "I_38_37_ang", False),
    "a frame twice": (lambda f: pd.concat([f[:10], f[9:]]), "duplicate times", "timestamp", False),
    "out of order": (lambda f: pd.concat([f[50:], f[:50]]), "unordered times", "timestamp", False),
    "a gap": (lambda f: f.drop(index=[40, 41, 70]), "gaps", "timestamp", False),
}


@pytest.mark.slow
@pytest.mark.parametrize(("spoil", "kind", "channel", "fatal"), FAULTS.values(), ids=FAULTS)
def test_each_fault_is_caught_and_named(estimator, frames, spoil, kind, channel, fatal):
    (finding,) = findings(estimator, spoil(frames))
    assert (finding.problem, finding.fatal) == (kind, fatal)
    assert channel in finding.details
    assert fatal or list(finding.details) == [channel]


def test_gaps_are_counted_and_a_freeze_is_seen_across_chunks(estimator, frames, monkeypatch):
    monkeypatch.setattr("dense_ml.files.tables._CELLS_IN_A_CHUNK", 1)
    frozen, gaps = findings(estimator, changed(frames, "V_26_mag", lambda x: 1.01, slice(52, 82)).drop(index=[5, 8, 9]))
    assert frozen.details == {"V_26_mag": "unchanged for 30 frames"}
    assert gaps.details == {"timestamp": "2 gaps, the first at frame 6, the longest 0.1 s"}


@pytest.mark.parametrize("values", [[0, 1, np.nan], [0, 1, 1], [0, 2, np.nan], [-1e-9, 0, 1], [np.inf, 0, 1]])
def test_the_shortcut_agrees_with_great_expectations(values):
    table = pd.DataFrame({"x": values})
    suite = [
        expect("high", "be_between", "x", max_value=1),
        expect("low", "be_between", "x", min_value=0),
        expect("twice", "be_unique", "x"),
        expect("strange", "be_in_set", "x", value_set=[0, 1]),
    ]
    failed = set(failures(run_expectations("t", table, "row", suite)))
    assert {entry["meta"]["problem"] for entry in suite if not plainly_holds(table, [entry])} == failed
    assert not plainly_holds(table, [expect("lenient", "be_between", "x", max_value=9e99, mostly=0.5)])
