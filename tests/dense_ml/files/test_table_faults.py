"""Tables in the forms of public files that were misread or refused. A random one is written in each, and read back."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dense_ml import InputError
from dense_ml.cases.loading import load_grid
from dense_ml.grid.topology import BASE
from dense_ml.pmu.channel_map import ChannelMap
from dense_ml.pmu.draft_map import draft_map
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.placement import place_pmus
from dense_ml.records.history_file import read_history
from dense_ml.records.snapshot_file import read_snapshots
from dense_ml.records.switching.log import read_switching
from dense_ml.settings import ReadingSettings

GRID, FILE, LOADS = load_grid("case9"), Path("table.csv"), [f"load_p_mw_{bus}" for bus in (5, 7, 9)]


def loads(seed, start="2026-05-11"):
    values = np.random.default_rng(seed).uniform(80, 120, (48, 3)).round(2)
    return pd.DataFrame(values, pd.date_range(start, periods=48, freq="h", tz="UTC", name="time"), LOADS)


def history_of(text, **reading):
    FILE.write_text(text, encoding="utf-8")
    history = read_history(FILE, GRID, ReadingSettings(**reading))
    times = pd.to_datetime(history.times_ns, utc=True)
    return pd.DataFrame(history.injections.load_p_mw[:, [4, 6, 8]], times, LOADS), history


def assert_same(read, written):
    assert read.index.tolist() == written.index.tolist() and np.allclose(read, written)


def split_time(table, date, time, pattern="%H:%M"):
    parts = {
        date: table.index.strftime("%d.%m.%Y"),
        time: [pattern(t) if callable(pattern) else f"{t:{pattern}}" for t in table.index],
    }
    return pd.concat([pd.DataFrame(parts), table.reset_index(drop=True)], axis=1).to_csv(
        sep=";", decimal=",", index=False
    )


def local(table, zone, name):
    return table.tz_convert(zone).tz_localize(None).rename_axis(name)


def by_bus(table):
    return table.set_axis([5, 7, 9], axis=1).rename_axis(columns="bus").stack()


FORMS = {
    "a zone in the header": lambda t: local(t, "Europe/Paris", "Time (CET/CEST)").to_csv(),
    "a zone by its name": lambda t: local(t, "America/Chicago", "time [America/Chicago]").to_csv(),
    "prevailing time": lambda t: local(t, "America/New_York", "datetime_beginning_ept").to_csv(),
    "an offset in the header": lambda t: local(t, "Etc/GMT-2", "Timestamp (UTC+2)").to_csv(),
    "a zone in a title": lambda t: "Time zone: Europe/Oslo\n" + local(t, "Europe/Oslo", "time").to_csv(),
    "a column of offsets": lambda t: (
        local(t, "Europe/Oslo", "time").assign(utc_offset=t.index.tz_convert("Europe/Oslo").strftime("%z")).to_csv()
    ),
    "French": lambda t: split_time(t, "Date", "Heures"),
    "German": lambda t: split_time(t, "Datum", "Uhrzeit"),
    "any other language": lambda t: split_time(t, "Päivä", "Kellonaika"),
    "ranges of hours": lambda t: split_time(t, "Date", "Hours", lambda at: f"{at.hour:02} - {(at.hour + 1) % 24:02}"),
    "a total below": lambda t: t.to_csv() + "Sum of MWh,1,2,3\n",
    "notes below": lambda t: t.to_csv() + "\nProvisional, and may change.\nExported 12 May 2026\n48 rows selected.\n",
    "kW in the names": lambda t: (1000 * t).add_suffix(" [kW]").to_csv(),
    "kW below the names": lambda t: (1000 * t).to_csv().replace("\n", "\n,kW,kW,kW\n", 1),
    "long, in kW": lambda t: (1000 * by_bus(t)).rename("P (kW)").to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=4)
@given(st.integers(0, 999), st.sampled_from(["2026-03-07", "2026-03-28", "2026-10-24", "2026-10-31"]))
def test_a_history_is_the_same_in_every_form_as_clocks_change(form, seed, start):
    assert_same(history_of(FORMS[form](table := loads(seed, start)))[0], table)


def test_an_abbreviation_alone_asks_for_the_zone():
    table = loads(0, "2026-10-31")
    named = table.index.tz_convert("America/New_York").strftime("%Z")
    in_column = local(table, "America/New_York", "Time Stamp").assign(**{"Time Zone": named})
    for text in (in_column.to_csv(), local(table, "America/New_York", "Time (EST)").to_csv()):
        with pytest.raises(InputError, match=r"reading\.timezone"):
            history_of(text)
        assert_same(history_of(text, timezone="America/New_York")[0], table)


def with_gaps(table):
    gapped = table.copy()
    gapped.iloc[[10, 11], 0] = gapped.iloc[30, 2] = np.nan
    return gapped


def test_each_tag_is_read_at_the_times_in_its_own_column():
    gapped = with_gaps(loads(1))
    text = pd.concat([gapped[name].dropna().reset_index() for name in LOADS], axis=1).to_csv(index=False)
    assert_same(history_of(text)[0], gapped.interpolate())


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), (192, 24), (216, 0), ("OK", "Uncertain")])
@pytest.mark.parametrize("name", ["{} quality", "Quality", "{}.Status", "long"])
def test_values_that_are_marked_as_bad_are_gaps(name, good, bad):
    gapped = with_gaps(loads(2))
    marks = gapped.isna().map(lambda is_gap: bad if is_gap else good)
    if name == "long":
        table = pd.DataFrame({"value": gapped.fillna(0).stack(), "quality": marks.stack()}).rename_axis(["time", "tag"])
    else:
        table = pd.concat(
            [part for tag in LOADS for part in (gapped[tag].fillna(0), marks[tag].rename(name.format(tag)))], axis=1
        )
    assert_same(history_of(table.to_csv())[0], gapped.interpolate())


def test_quality_codes_of_no_known_meaning_are_asked_about():
    table = loads(3)
    text = table.assign(quality=(np.arange(48) == 5).astype(int)).to_csv()
    with pytest.raises(InputError, match=r"quality codes .*: 0, 1\. .*reading\.good_quality"):
        history_of(text)
    table.iloc[5] = np.nan
    assert history_of(text, good_quality=[0])[0].iloc[:, 0].isin(loads(3).iloc[[5], 0]).sum() == 0


def test_a_row_with_no_time_inside_a_table_or_one_cut_short_at_its_end_is_still_an_error():
    lines = loads(0).to_csv().splitlines()
    for wrong in ([*lines[:9], "see below,1,2,3", *lines[9:]], [*lines, "2026-05-13 00:00,9"]):
        with pytest.raises(InputError, match=r"line (10|50)"):
            history_of("\n".join(wrong))


def test_a_long_history_gives_both_mw_and_mvar():
    table = loads(4)
    read, history = history_of(pd.DataFrame({"P (MW)": by_bus(table), "Q (Mvar)": by_bus(table) / 4}).to_csv())
    assert_same(read, table)
    assert np.allclose(history.injections.load_q_mvar[:, [4, 6, 8]], table / 4)


@settings(max_examples=5)
@given(st.integers(0, 999))
def test_snapshots_are_the_same_with_units_or_long(seed):
    random, times = np.random.default_rng(seed), loads(0).index[:4]
    vm, va = (pd.DataFrame(random.uniform(*ends, (4, 3)), times, [5, 7, 9]) for ends in ((0.98, 1.04), (-9, 9)))
    wide = (vm.add_prefix("vm_"), va.add_prefix("va_").add_suffix(" (deg)"))
    in_radians = (100 * wide[0].add_suffix(" [%]"), np.deg2rad(va).add_prefix("va_").add_suffix("_rad"))
    long = pd.DataFrame({"vm": by_bus(vm), "Angle (deg)": by_bus(va)})
    for table in (pd.concat(wide, axis=1), pd.concat(in_radians, axis=1), long):
        table.to_csv(FILE)
        states = read_snapshots(FILE, GRID.buses, ReadingSettings()).states
        assert np.allclose(states[:, [4, 6, 8, 13, 15, 17]], np.c_[vm, np.deg2rad(va)], atol=1e-6)


def test_a_snapshots_column_that_is_not_read_is_named_and_one_in_kv_is_refused(caplog):
    caplog.set_level(logging.INFO)
    FILE.write_text("time,vm_4,theta 4\n2026-01-01 10:00,1.01,3\n")
    read_snapshots(FILE, GRID.buses, ReadingSettings())
    assert "not used: theta 4" in caplog.text
    FILE.write_text("time,vm_4 (kV)\n2026-01-01 10:00,349\n")
    with pytest.raises(InputError, match="its unit is 'kv'"):
        read_snapshots(FILE, GRID.buses, ReadingSettings())


DAY = "2026-05-11"
ONE_OUTAGE = [("08:05:00", "open-4-5"), ("08:20:00", "base")]
BRIEFLY = [("08:00:01.250", "open-4-5"), ("08:00:07.640", "base")]
LOGS = {
    f"time,ms,branch,state\n{DAY} 08:00:01,250,4-5,open\n{DAY} 08:00:07,640,4-5,closed": BRIEFLY,
    f"Date,Time:ms,Branch,State\n{DAY},08:00:01:250,4-5,open\n{DAY},08:00:07:640,4-5,closed": BRIEFLY,
    f"time,line,state\n{DAY} 08:05,4-5,Out of service\n{DAY} 08:20,4-5,IN SERVICE": ONE_OUTAGE,
    f"time,line,action\n{DAY} 08:05,4-5,De-energised\n{DAY} 08:20,4-5,switched on": ONE_OUTAGE,
    f"time,branch,in_service\n{DAY} 08:05,4-5,0\n{DAY} 08:20,4-5,1": ONE_OUTAGE,
    f"time,from_bus,to_bus,open\n{DAY} 08:05,5,4,TRUE\n{DAY} 08:20,5,4,FALSE": ONE_OUTAGE,
    f"branch,start,end,status\n4-5,{DAY} 08:05,{DAY} 08:20,out\n7-8,{DAY} 08:10,{DAY} 08:30,cancelled": ONE_OUTAGE,
    f"branch,Start date,Start time,End date,End time\n4-5,{DAY},08:05,{DAY},08:20": ONE_OUTAGE,
    f"branch,date,from,to\n4-5,{DAY},08:05,08:20": ONE_OUTAGE,
    f"branch,outage start,outage end\n4-5,{DAY} 08:10,{DAY} 08:20\n4-5,{DAY} 08:05,{DAY} 08:15\n7-8,{DAY} 08:30,": [
        *ONE_OUTAGE,
        ("08:30:00", "open-7-8"),
    ],
    f"time,branch,breaker,state\n{DAY} 08:05,4-5,A,open\n{DAY} 08:06,4-5,B,open\n{DAY} 08:10,4-5,A,closed\n"
    f"{DAY} 08:20,4-5,B,closed": ONE_OUTAGE,
}


@pytest.mark.parametrize("text", LOGS)
def test_a_log_gives_each_change_at_its_own_time(text):
    FILE.write_text(text + "\n")
    log = read_switching(FILE, GRID, BASE, ReadingSettings(), from_zero=False)
    steps = zip(log.times_ns, log.topologies, log.topologies[1:], strict=False)
    changes = [(time_ns, after.name) for time_ns, before, after in steps if before != after]
    assert changes == [(pd.Timestamp(f"{DAY} {time}").value, name) for time, name in LOGS[text]]


@pytest.mark.parametrize("name", ["UL{}{}", "L{}{} ({})", "VL{}_{}"])
def test_phases_whose_names_run_together_are_drafted(name):
    columns = [f"ST4 {name.format(n, *part)}" for n in "123" for part in (("MAG", "V"), ("ANG", "deg"))]
    FILE.write_text(f"time,{','.join(columns)}\n{DAY} 08:00,{','.join('1' * 6)}\n")
    drafted = [(row.channel, row.phase) for row in draft_map(FILE, {"V_4"}, ReadingSettings())]
    assert drafted == [(f"V_4_{part}", phase) for phase in "ABC" for part in ("mag", "ang")]


def test_frames_lose_values_that_are_marked_as_bad_and_are_refused_if_their_columns_have_other_times():
    def frames_of(text):
        FILE.write_text(text)
        return next(FrameFile(FILE, place_pmus(GRID, [4], BASE)[0], ChannelMap(), ReadingSettings()).chunks())

    frames = frames_of("time,V_4_mag,V_4_mag quality,V_4_ang\n0,1.01,Good,2\n1,1.02,Bad,2\n")
    assert np.isnan(frames.polar[:, :2]).tolist() == [[False, False], [True, False]]
    with pytest.raises(InputError, match="line 3: its columns 1 and 3 have different times"):
        frames_of(f"Time,V_4_mag,Time,V_4_ang\n{DAY} 08:00,1,{DAY} 08:00,2\n{DAY} 08:01,1,{DAY} 08:02,2\n")


def test_a_spreadsheets_days_and_its_negative_numbers_are_read_in_hourly_frames():
    FILE.write_text("time,V_4_mag,V_4_ang\n46155,1,(2.5)\n46155.0416667,1,2.5-\n46155.0833333,1,-2.5\n")
    frames = next(FrameFile(FILE, place_pmus(GRID, [4], BASE)[0], ChannelMap(), ReadingSettings()).chunks()).table()
    assert frames["V_4_ang"].tolist() == [-2.5] * 3 and str(frames["timestamp"][1]) == "2026-05-13 01:00:00+00:00"
