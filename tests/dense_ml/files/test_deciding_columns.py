"""A column that could change the result is used, or stops the command. It is never passed over in silence."""

import logging
import string
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dense_ml import InputError
from dense_ml.cases.loading import load_grid
from dense_ml.files import tables
from dense_ml.files.account import UnsettledColumnError
from dense_ml.grid.topology import BASE
from dense_ml.pmu.channel_map import ChannelMap, read_channel_map
from dense_ml.pmu.draft_map import draft_map
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import place_pmus
from dense_ml.records.history_file import read_history
from dense_ml.records.history_map import read_history_map
from dense_ml.records.snapshot_file import read_snapshots
from dense_ml.records.switching.log import read_switching
from dense_ml.records.telemetry_file import read_telemetry
from dense_ml.records.zones import read_zone_map
from dense_ml.settings import ReadingSettings

GRID = load_grid("case9")
DOUBLED = load_grid("case118")
FILE = Path("table.csv")
LOADS = [f"load_p_mw_{bus}" for bus in (5, 7, 9)]
START = pd.Timestamp("2026-05-21 14:00")


def series(columns, step, count, low=80, high=120, start=START):
    values = np.random.default_rng(0).uniform(low, high, (count, len(columns))).round(3)
    return pd.DataFrame(values, pd.date_range(start, periods=count, freq=step, name="timestamp"), columns)


FRAMES = series(["V_4_mag", "V_4_ang"], "40ms", 10, 0.98, 1.03)
HISTORY = series(LOADS, "h", 48, start="2026-05-21")
SNAPSHOTS = series(["vm_4", "vm_5", "va_4", "va_5"], "5min", 6, 0.98, 1.03)
TELEMETRY = series(["p_mw_4-5", "q_mvar_4-5"], "4s", 6)


def long(table, name="tag", value="value"):
    return table.rename_axis(columns=name).stack().rename(value).reset_index(level=1)


def frames_of(reading, path=FILE):
    frames = Frames.joined(list(FrameFile(path, place_pmus(GRID, [4], BASE)[0], ChannelMap(), reading).chunks()))
    return frames.table().set_axis(pd.to_datetime(frames.times_ns))[list(FRAMES)]


def history_of(reading):
    history = read_history(FILE, GRID, reading)
    return pd.DataFrame(history.injections.load_p_mw[:, [4, 6, 8]], pd.to_datetime(history.times_ns), LOADS)


def snapshots_of(reading):
    snapshots = read_snapshots(FILE, GRID.buses, reading)
    return snapshots.table(GRID.buses).set_axis(pd.to_datetime(snapshots.times_ns))[list(SNAPSHOTS)]


def telemetry_of(reading):
    telemetry = read_telemetry(FILE, GRID, reading, {})
    return telemetry.table().set_axis(pd.to_datetime(telemetry.times_ns)).drop(columns="timestamp")


def read(reader, text, **reading):
    FILE.write_text(text if isinstance(text, str) else text.to_csv(), encoding="utf-8")
    return reader(ReadingSettings(**reading))


def assert_same(found, expected):
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def local(table, zone, name="timestamp"):
    return table.tz_localize("UTC").tz_convert(zone).tz_localize(None).rename_axis(name)


def dated(table, pattern):
    return table.set_axis(table.index.strftime(pattern)).rename_axis("timestamp")


def across(table, labels):
    by_day = long(table, "Name").set_index([table.index.date.repeat(3), "Name", table.index.hour.repeat(3)])
    return by_day["value"].unstack().set_axis(labels, axis=1).rename_axis(["Date", "Name"])


QUARTERS = series(LOADS, "15min", 48)
BY_BUS = QUARTERS.set_axis([5, 7, 9], axis=1)
FORMS = {
    "a zone in words": (frames_of, FRAMES, local(FRAMES, "America/Denver", "Timestamp (Mountain Time)")),
    "a zone in words with no brackets": (frames_of, FRAMES, local(FRAMES, "America/New_York", "Eastern Time")),
    "a zone's old name in a title": (
        snapshots_of,
        SNAPSHOTS,
        "Time zone: US/Central\n" + local(SNAPSHOTS, "America/Chicago").to_csv(),
    ),
    "a zone as Windows names it": (
        history_of,
        HISTORY,
        "All times in (UTC-08:00) Pacific Time (US & Canada)\n" + local(HISTORY, "America/Los_Angeles").to_csv(),
    ),
    "local time, then UTC": (
        frames_of,
        FRAMES,
        local(FRAMES, "Asia/Kolkata", "Timestamp (Local)").assign(**{"Timestamp (UTC)": FRAMES.index}),
    ),
    "local time, then one with offsets": (
        history_of,
        HISTORY,
        local(HISTORY, "Europe/Rome", "timestamp").assign(time=HISTORY.index.tz_localize("UTC")),
    ),
    "a query's range": (
        frames_of,
        FRAMES,
        FRAMES.set_axis(pd.MultiIndex.from_product([["2026-05-21"], ["2026-05-22T01:00"], FRAMES.index])).rename_axis(
            ["_start", "_stop", "_time"]
        ),
    ),
    "an interval's two ends": (
        history_of,
        HISTORY,
        HISTORY.rename_axis("Interval Start").assign(**{"Interval End": HISTORY.index + pd.Timedelta("1h")}),
    ),
    "the time's parts beside it": (
        history_of,
        HISTORY,
        HISTORY.assign(date=HISTORY.index.date, hour=HISTORY.index.hour, weekend=HISTORY.index.dayofweek > 3),
    ),
    "the year first": (history_of, HISTORY, dated(HISTORY, "%y/%m/%d %H:%M")),
    "the year first, with dashes": (history_of, HISTORY, dated(HISTORY, "%y-%m-%d %H:%M")),
    "the year first, with dots": (history_of, HISTORY, dated(HISTORY, "%y.%m.%d %H:%M")),
    "the year last, in two digits": (history_of, HISTORY, dated(HISTORY, "%d/%m/%y %H:%M")),
    "MWh by bus": (history_of, QUARTERS, long(BY_BUS / 4, "bus", "MWh")),
    "kWh by name": (history_of, QUARTERS, long(QUARTERS * 250, "name", "Energy [kWh]")),
    "MWh in a wide table": (history_of, QUARTERS, (QUARTERS / 4).add_suffix(" (MWh)")),
    "a column of units": (history_of, QUARTERS, long(QUARTERS * 250).assign(Unit="kWh")),
    "a column of units in a wide table": (history_of, QUARTERS, (QUARTERS / 4).assign(**{"Unit of Measure": "MWh"})),
    "a unit in a title": (history_of, QUARTERS, "Unit: MWh\n" + (QUARTERS / 4).to_csv()),
    "MWh in each step": (history_of, QUARTERS, (QUARTERS / 4).add_suffix(" (MWh/15min)")),
    "a title that is of no zone": (history_of, HISTORY, "Real-time in MW\n" + HISTORY.to_csv()),
    "a zone's mark in a title": (history_of, HISTORY, "Load (EPT)\n" + local(HISTORY, "America/New_York").to_csv()),
    "a title of all times": (history_of, HISTORY, "All times Pacific\n" + local(HISTORY, "US/Pacific").to_csv()),
    "an offset in a title": (frames_of, FRAMES, "UTC offset: -05:00\n" + local(FRAMES, "Etc/GMT+5").to_csv()),
    "an offset alone": (frames_of, FRAMES, local(FRAMES, "Asia/Singapore", "Time [+08:00]")),
    "an offset with a minus sign": (frames_of, FRAMES, local(FRAMES, "Etc/GMT+5", "Time (UTC−5)")),
    "an offset with decimals": (frames_of, FRAMES, local(FRAMES, "Asia/Kolkata", "Time (UTC+5.5)")),
    "the frequency's offset": (frames_of, FRAMES, FRAMES.assign(**{"Frequency Offset": range(10)})),
    "the day of a run": (history_of, HISTORY, HISTORY.assign(RunDate="2026-07-01", IsBusinessDay=[True, False] * 24)),
    "hours across to midnight": (history_of, HISTORY, across(HISTORY, [f"{hour % 24:02}:00" for hour in range(1, 25)])),
    "hours across": (history_of, HISTORY, across(HISTORY, [f"HE{hour}" for hour in range(1, 25)])),
    "hours across from zero": (history_of, HISTORY, across(HISTORY, [f"H{hour:02}" for hour in range(24)])),
    "hours across by the clock": (history_of, HISTORY, across(HISTORY, [f"{hour:02}:00" for hour in range(1, 25)])),
    "last columns with blanks for names": (frames_of, FRAMES, FRAMES.assign(**{" " * 16: 0, " " * 15: 0})),
    "a status that is always good": (snapshots_of, SNAPSHOTS, SNAPSHOTS.assign(Verdict="Good", Converged=True)),
    "the quality of a column that is not used": (frames_of, FRAMES, FRAMES.assign(f=50.01, f_quality="Bad")),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_with_no_setting(form):
    reader, expected, written = FORMS[form]
    assert_same(read(reader, written), expected)


def test_a_workbooks_last_columns_need_no_names():
    book = openpyxl.Workbook()
    book.active.append(["timestamp", *FRAMES, " " * 16])
    for time, row in FRAMES.iterrows():
        book.active.append([str(time), *row, 0, 0])
    book.save("frames.xlsx")
    assert_same(frames_of(ReadingSettings(), Path("frames.xlsx")), FRAMES)


@pytest.mark.parametrize("name", ["TagQuality", "Point Quality", "DataStatus"])
def test_a_long_tables_marks_of_quality_count_whatever_stands_before_the_word(name):
    is_bad = np.isin(np.arange(3 * len(HISTORY)), [30, 33, 92])
    table = long(HISTORY, "TagName", "TagVal").assign(**{name: np.where(is_bad, "Bad", "Good")})
    table.loc[is_bad, "TagVal"] = 0
    assert_same(read(history_of, table), HISTORY.mask(is_bad.reshape(-1, 3)).interpolate())


@pytest.mark.parametrize("good", ["", "Good"])
@pytest.mark.parametrize("bad", ["Not renewed", "Stale Data", "Error 12", "Telemetry Failed", "Good, Questionable"])
def test_a_mark_that_gives_its_reason_is_bad_too(good, bad):
    table = TELEMETRY.assign(Quality=[bad if row == 2 else good for row in range(6)])
    assert_same(read(telemetry_of, table).dropna(), TELEMETRY.drop(TELEMETRY.index[2]))


def test_long_frames_lose_the_values_that_are_marked_as_bad():
    table = long(FRAMES).assign(Quality=np.where(np.arange(20) == 4, "Uncertain", "Good"))
    assert read(frames_of, table)["V_4_mag"].isna().tolist() == [row == 2 for row in range(10)]


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Converged", True, False),
        ("Solved", "Y", "N"),
        ("Solved", "T", "F"),
        ("Diverged", 0, 1),
        ("SE Status", "Converged", "Not converged"),
    ],
)
def test_a_snapshot_that_did_not_converge_is_left_out(name, good, bad):
    table = SNAPSHOTS.assign(**{name: [bad if row == 2 else good for row in range(6)]})
    assert_same(read(snapshots_of, table), SNAPSHOTS.drop(SNAPSHOTS.index[2]))


@pytest.mark.parametrize(
    ("word", "is_bad"),
    [
        ("8000", True),
        ("8000.0", True),
        ("2000", True),
        ("C000", True),
        ("32768", True),
        ("8192", True),
        ("2048", False),
        ("800", False),
        ("Invalid", True),
    ],
)
def test_a_status_word_is_read_in_the_base_that_sets_fewer_bits(word, is_bad):
    table = FRAMES.assign(Status=[word if row in (3, 4) else "OK" if word.isalpha() else "0" for row in range(10)])
    assert read(frames_of, table)["V_4_mag"].isna().sum() == 2 * is_bad


STOPS = [
    (frames_of, FRAMES.assign(Status=["0"] * 9 + ["8.000"]), "'8.000' is no status word"),
    (frames_of, FRAMES.assign(Status=["0"] * 9 + ["4321"]), "hex or in dec"),
    (frames_of, FRAMES.assign(**{"Other PMU Status": ["0"] * 9 + ["8000"]}), "'Other PMU Status' is not used"),
    (frames_of, local(FRAMES, "Asia/Tokyo", "Time (Tokyo Standard Time)"), "zone that is not known"),
    (frames_of, local(FRAMES, "Australia/Sydney", "Time (Australian Eastern Time)"), "zone that is not known"),
    (snapshots_of, "Time zone: Head office\n" + SNAPSHOTS.to_csv(), "zone that is not known"),
    (snapshots_of, SNAPSHOTS.assign(time=SNAPSHOTS.index + pd.Timedelta("2h")), "disagree with those of 'timestamp'"),
    (history_of, HISTORY.assign(status=["Final"] * 47 + ["Forecast"]), "meaning is not known: Forecast"),
    (history_of, long(QUARTERS.iloc[np.r_[:24, 24:48:4]], value="MWh"), "has no even step"),
    (history_of, across(HISTORY, range(1, 25)).assign(**{"25": 90}), "has its hours across"),
    (
        history_of,
        dated(HISTORY.set_axis(START + pd.to_timedelta(np.arange(48) ** 1.3, "h")).iloc[::9], "%y/%m/%d %H:%M"),
        "year-first",
    ),
    (telemetry_of, TELEMETRY.assign(Quality=[""] * 5 + ["Manual"]), "meaning is not known: Manual"),
    (snapshots_of, SNAPSHOTS.assign(Status=["Valid"] * 5 + ["Rough"]), r'good_quality=\["Valid", "Rough"\]'),
    (frames_of, local(FRAMES, "Asia/Singapore", "Time (SGT)"), "in SGT"),
    (snapshots_of, "Time zone: (UTC+01:00) Amsterdam, Berlin\n" + SNAPSHOTS.to_csv(), "Amsterdam"),
    (frames_of, dated(FRAMES, "%F %T").assign(Subsec=range(0, 400, 40)), "'Subsec' is not used"),
    (history_of, HISTORY.assign(Unit=["MW"] * 47 + ["kW"]), "several units"),
    (telemetry_of, long(TELEMETRY).assign(Circuit=2), "looks like a circuit"),
]


@pytest.mark.parametrize(("reader", "table", "message"), STOPS, ids=[each[2] for each in STOPS])
def test_what_the_file_cannot_settle_stops(reader, table, message):
    with pytest.raises(InputError, match=message):
        read(reader, table)


def test_one_day_whose_year_could_come_first_is_warned_of(caplog):
    written = dated(FRAMES, "%y/%m/%d %H:%M:%S.%f")
    read(frames_of, written)
    assert "26/05/21 is read as 2021-05-26" in caplog.text
    assert_same(read(frames_of, written, date_order="year-first"), FRAMES)


def test_a_mark_that_turns_bad_only_late_in_a_long_file_is_found(monkeypatch):
    monkeypatch.setattr(tables, "_CELLS_IN_A_CHUNK", 64)
    monkeypatch.setattr(tables, "_FEWEST_ROWS", 64)
    frames = series(list(FRAMES), "40ms", 200, 0.98, 1.03)
    for good in ("Good", "", "192"):
        with pytest.raises(UnsettledColumnError, match="'Q7' is not used"):
            read(frames_of, frames.assign(Q7=[good] * 199 + ["Bad" if good != "192" else "24"]))


def test_a_config_can_give_every_column_its_role(caplog):
    caplog.set_level(logging.INFO)
    roles = {"Wann": "timestamp", "Betrag": "V_4_mag", "Winkel": "V_4_ang", "timestamp": "ignore"}
    table = FRAMES.set_axis(["Betrag", "Winkel"], axis=1).rename_axis("Wann").assign(timestamp=START)
    assert_same(read(frames_of, table, columns={"frames": roles}), FRAMES)
    table = (1000 * HISTORY).set_axis(["North [kW]", "South [kW]", "West [kW]"], axis=1)
    assert_same(read(history_of, table, columns={"history": dict(zip(table, LOADS, strict=True))}), HISTORY)
    table = long(HISTORY, "Wer", "Ist").assign(Soll=1 + np.arange(144), value=7)
    assert_same(
        read(history_of, table, columns={"history": {"Ist": "value", "Soll": "ignore", "value": "ignore"}}), HISTORY
    )
    assert "not used" not in caplog.text


def test_a_breakers_position_may_be_in_words_and_each_points_own_times_are_rounded_up():
    table = pd.DataFrame({"closed_4-5": ["CLOSED", "Open"]}, TELEMETRY.index[:2])
    assert (
        read(telemetry_of, table)["closed_4-5"].tolist()
        == read(telemetry_of, long(table))["closed_4-5"].tolist()
        == [1, 0]
    )
    text = f"time,p_mw_4-5,time,q_mvar_4-5\n{START}.2,70,{START}.7,9\n{START}.6,71,,\n"
    assert_same(read(telemetry_of, text), pd.DataFrame([[71, 9]], [START + pd.Timedelta("1s")]))


@pytest.mark.parametrize(
    ("name", "phases"),
    [
        ("S4_V{} {}", "RYB"),
        ("S4 U{} {}", "RST"),
        ("S4 {} Phase Voltage {}", ["Red", "Yellow", "Blue"]),
        ("S4:V{}LPM:{}", "ABC"),
        ("S4 V{}VPM_{}", "ABC"),
        ("S4 V{}XPM {}", "ABC"),
    ],
)
def test_phases_are_drafted_in_their_order_under_other_names(name, phases):
    columns = [name.format(phase, part) for phase in phases for part in ("Magnitude", "Angle")]
    drafted = read(lambda reading: draft_map(FILE, {"V_4"}, reading), series(columns, "20ms", 2))
    expected = [(f"V_4_{part}", phase) for phase in "ABC" for part in ("mag", "ang")]
    assert [(row.channel, row.phase) for row in drafted] == expected and [row.source for row in drafted] == columns


# The property: each table below has a column that decides something. Under its usual name it is used.
def with_mark(table, good, bad):
    return table, np.where(np.arange(len(table)) == 3, bad, good)


def log_of(reading):
    log = read_switching(FILE, DOUBLED, BASE, reading, from_zero=False)
    return pd.Series({time_ns: log.at(time_ns).name for time_ns in log.times_ns})


def as_series(reader):
    return lambda reading: pd.Series({"map": repr(reader(reading))})


def minutes(*counts):
    return [START + pd.Timedelta(minutes=count) for count in counts]


CHANGES = pd.DataFrame(
    {"branch": "42-49", "state": ["open", "open", "closed", "closed"]}, pd.Index(minutes(0, 1, 5, 9), name="time")
)
TRIPS = pd.DataFrame({"branch": ["8-30", "1-2"], "state": "open"}, pd.Index(minutes(0, 20), name="time"))
OUTAGES = pd.DataFrame({"start": minutes(0, 20), "end": minutes(9, 30)}, pd.Index(["42-49", "1-2"], name="branch"))
MAPS = {
    as_series(lambda reading: read_channel_map(FILE, reading)): {
        "source": ["a", "b"],
        "channel": list(FRAMES),
        "unit": ["pu", "deg"],
    },
    as_series(lambda reading: read_history_map(FILE, GRID, bool, reading)): {"source": ["a", "b"], "column": LOADS[:2]},
    as_series(lambda reading: read_zone_map(FILE, GRID, reading)): {"zone": ["a", "b"], "bus": [5, 7]},
}
OF_VALUES = {frames_of: FRAMES, history_of: HISTORY, snapshots_of: SNAPSHOTS, telemetry_of: TELEMETRY}
DECIDING = [
    *(
        (reader, usual, *each)
        for reader, wide in OF_VALUES.items()
        for table in (wide, long(wide))
        for usual, each in (
            ("quality", with_mark(table, "Good", "Bad")),
            ("quality", with_mark(table, 192, 24)),
            ("valid", with_mark(table, True, False)),
            ("time zone", (table, "Europe/Oslo")),
            ("time zone", (table, "+05:30")),
            ("time (UTC)", (table, table.index - pd.Timedelta("2h"))),
        )
    ),
    (frames_of, "status", *with_mark(FRAMES, "0000", "8000")),
    (log_of, "status", OUTAGES, ["Completed", "Cancelled"]),
    (log_of, "cancelled", OUTAGES, ["No", "Yes"]),
    (log_of, "time zone", OUTAGES, "America/Chicago"),
    (log_of, "actual end", OUTAGES, minutes(5, 40)),
    (log_of, "circuit", OUTAGES, [2, 1]),
    (log_of, "circuit", CHANGES, 2),
    (log_of, "breaker", CHANGES, ["Q1", "Q2", "Q1", "Q2"]),
    (log_of, "status", CHANGES, ["Done", "Done", "Rejected", "Done"]),
    (log_of, "time zone", CHANGES, "UTC+2"),
    (log_of, "end", TRIPS, minutes(5, 40)),
    (log_of, "duration", TRIPS, ["5 min", "1 h"]),
]
NAMES = st.text(string.ascii_letters + string.digits + " _", min_size=3, max_size=12).map(lambda text: f"x{text}q")


@pytest.mark.slow
@pytest.mark.parametrize(("reader", "usual_name", "table", "cells"), DECIDING)
@settings(max_examples=3)
@given(name=NAMES, place=st.integers(0, 9))
def test_a_deciding_column_under_a_random_name_never_gives_a_silently_different_result(
    reader, usual_name, table, cells, name, place
):
    def with_column(name):
        flat = table.reset_index()
        flat.insert(place % (flat.shape[1] + 1), name, cells)
        return flat.to_csv(index=False)

    right = read(reader, with_column(usual_name))
    assert not right.equals(read(reader, table)), "the column must decide something"
    try:
        found = read(reader, with_column(name))
    except InputError as error:
        assert " ".join(name.split()) in str(error) and "--set" in str(error) and "dense inspect" in str(error)
    else:
        assert found.equals(right)


@pytest.mark.parametrize("reader", MAPS)
@pytest.mark.parametrize("cells", [[True, False], minutes(0, 9999), ["Active", "Withdrawn"]])
@settings(max_examples=3)
@given(name=NAMES)
def test_a_map_whose_rows_do_not_all_count_alike_stops(reader, cells, name):
    table = pd.DataFrame(MAPS[reader])
    assert read(reader, table.assign(remark=["new", "old"]).to_csv(index=False)).equals(
        read(reader, table.to_csv(index=False))
    )
    with pytest.raises(UnsettledColumnError, match="=ignore"):
        read(reader, table.assign(**{name: cells}).to_csv(index=False))
