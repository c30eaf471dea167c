"""Each layout writes a run of times, which must read back."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dense_ml import InputError
from tests.fixtures.times import times_of

DAYS = st.dates(pd.Timestamp("1999-01-01").date(), pd.Timestamp("2040-12-01").date())
HOUR, QUARTER = pd.Timedelta("1h"), pd.Timedelta("15min")


def minutes(t):
    return 60 * t.hour + t.minute


def serial(t):
    return (t - pd.Timestamp("1899-12-30", tz="UTC")) / pd.Timedelta("1D")


# (header, a row's cells, the step)
LAYOUTS = [
    ("BA,Data Date,Local Time at End,UTC Time at End", lambda t: f"X,{t:%Y-%m-%d},{t - HOUR:%F %T},{t:%F %T}", "1h"),
    ("SettlementDate,SettlementPeriod,Published", lambda t: f"{t:%F},{minutes(t) // 30 + 1},2050-01-01 09:00", "30min"),
    ("Date,Start,End", lambda t: f"{t:%F},{t:%H:%M},{t + HOUR:%H:%M}", "1h"),
    ("Date,Hour,Period,Min,MS", lambda t: f"{t:%F},{t.hour},{1 + (t.hour > 7)},{t.day},{t.hour + 400}", "1h"),
    ("time", "{t:%Y/%m/%d %I %p}", "1h"),
    ("time", "{t:%d-%b-%Y %I.%M.%S %p}", "30min"),
    ("time", lambda t: f"{t:%F %T:%f}"[:-3], "40ms"),
    ("MTU", lambda t: f"{t:%d.%m.%Y %H:%M} (CEST) - {t + HOUR:%d.%m.%Y %H:%M} (CET)", "1h"),
    ("time", lambda t: f"{serial(t) + 693960:.6f}", "1h"),
    ("timestamp", "{t:%Y-%m-%dT%H}", "1h"),
    ("period", lambda t: f"{t - 5 * HOUR:%Y-%m-%dT%H}-05", "1h"),
    ("time", "{t:%Y-%m-%d %H}Z", "1h"),
    ("time", "{t:%Y%m%d%H}", "1h"),
    ("date", "{t:%Y%m%d%H%M}", "15min"),
    ("time", "{t:%Y%m%d%H%M%S}", "5min"),
    ("time", "{t:%Y%m%dT%H%M%SZ}", "1h"),
    ("time", "{t:%Y%m%d_%H%M}", "30min"),
    ("time", lambda t: f"{t:%Y%m%d%H%M%S%f}"[:-3], "20ms"),
    ("time", lambda t: f"{serial(t):.6f}", "1h"),
    ("time", lambda t: f"{t.timestamp():.3f}", "40ms"),
    ("Time (UTC)", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}", "1h"),
    ("MTU", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + QUARTER:%d.%m.%Y %H:%M} (UTC)", "15min"),
    ("interval", lambda t: f"{t:%Y-%m-%dT%H:%MZ}/{t + HOUR:%Y-%m-%dT%H:%MZ}", "1h"),
    ("time", "{t:%Y-%m-%dT%H:%M}/PT1H", "1h"),
    ("time", lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HOUR:%H:%M}", "1h"),
    ("Interval End,Interval Start", lambda t: f"{t + HOUR},{t}", "1h"),
    ("Date,Time", lambda t: f"{t:%Y-%m-%d},{t:%H:%M} - {t + QUARTER:%H:%M}", "15min"),
    ("Date,Hour", lambda t: f"{t:%Y-%m-%d},{t:%H:%M}-{t + HOUR:%H:%M}", "1h"),
    ("Date,Time", "{t:%Y%m%d},{t:%H%M}", "30min"),
    ("Date,Time", lambda t: f"{t:%Y%m%d},{int(f'{t:%H%M%S}')}", "1h"),
    ("Date,Hour,Minute", "{t:%d.%m.%Y},{t.hour},{t.minute}", "15min"),
    ("timestamp,hour", "{t:%Y-%m-%d} 00:00:00,{t.hour}", "1h"),
    ("OPR_DT,OPR_HR", lambda t: f"{t - HOUR:%Y-%m-%d},HE{(t - HOUR).hour + 1:02}", "1h"),
    ("SETTLEMENT_DATE,SETTLEMENT_PERIOD", lambda t: f"{t:%d-%b-%Y},{minutes(t) // 30 + 1}", "30min"),
    (
        "Delivery Date,Delivery Hour,Delivery Interval",
        lambda t: f"{t:%Y/%m/%d},{t.hour + 1},{t.minute // 15 + 1}",
        "15min",
    ),
    ("Year,Month,Day,Hour", "{t.year},{t:%b},{t.day},{t.hour}", "1h"),
    ("Year,Month,Day,Period", lambda t: f"{t:%Y,%m,%d},{minutes(t) // 15 + 1}", "15min"),
    ("Year,DOY,Hour,Minute", "{t:%Y,%j,%H,%M}", "30min"),
    (
        "Year,Month,Day,Hour,Minute,Second,Millisecond",
        lambda t: f"{t:%Y,%m,%d,%H,%M,%S},{t.microsecond // 1000}",
        "40ms",
    ),
    ("Date,Time,ms", lambda t: f"{t:%Y-%m-%d,%H:%M:%S},{t.microsecond // 1000}", "100ms"),
    ("SOC,FRACSEC", lambda t: f"{int(t.timestamp())},{t.microsecond}", "20ms"),
    ("SOC,FRACSEC", lambda t: f"{int(t.timestamp())},{t.microsecond / 1e6}", "20ms"),
    ("SOC,FRACSEC", lambda t: f"{int(t.timestamp())},{5 << 24 | round(t.microsecond * 16.777215)}", "40ms"),
]
FROM_ZERO = [
    ("Hour", lambda s: f"{s / 3600:g}", 3600, None),
    ("Time (min)", lambda s: f"{s / 60:g}", 900, None),
    ("t [h]", lambda s: f"{s / 3600:.5f}", 300, None),
    ("time_ms", lambda s: f"{s * 1000:.0f}", 0.02, None),
    ("seconds", lambda s: f"{s:g}", 7, None),
    ("Day,Hour", lambda s: f"{s // 86400},{s % 86400 // 3600}", 3600, None),
    ("Day,Time", lambda s: f"{s // 86400},{s % 86400 // 3600}:{s % 3600 // 60:02}", 1800, None),
    ("Month,Day,Hour", lambda s: f"{pd.Timestamp(s, unit='s'):%m,%d,%H}", 7200, None),
    ("Period", lambda s: f"{s // 900}", 900, "15min"),
    ("time", lambda s: f"{s / 3600:g}", 3600, "h"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("header", "cells", "step"), LAYOUTS, ids=range(len(LAYOUTS)))
@settings(max_examples=8)
@given(day=DAYS)
def test_a_layout_of_dates_reads_back(header, cells, step, day):
    start = pd.Timestamp(day, tz="UTC") - pd.Timedelta(seconds=int(step.endswith("ms")))
    times = list(pd.date_range(start, periods=192, freq=step))
    assert times_of(*(cells.format(t=t) if isinstance(cells, str) else cells(t) for t in times), header=header) == times


@pytest.mark.parametrize(("header", "cells", "step_s", "unit"), FROM_ZERO)
@settings(max_examples=8)
@given(first=st.integers(0, 600), count=st.integers(2, 100))
def test_a_count_from_zero_reads_back(header, cells, step_s, unit, first, count):
    seconds = [step_s * (first + row) for row in range(count)]
    got = times_of(*map(cells, seconds), header=header, time_unit=unit)
    np.testing.assert_allclose([time.timestamp() for time in got], seconds, atol=1e-6)


def test_periods_run_on_through_a_day_on_which_clocks_change():
    rows = [f"2026-10-{day},{period + 1}" for day, count in ((24, 48), (25, 50), (26, 48)) for period in range(count)]
    got = times_of(*rows, header="Date,Period", timezone="Europe/London")
    assert got == list(pd.date_range("2026-10-23T23:00Z", periods=146, freq="30min"))


@pytest.mark.parametrize("header", ["TimestampUTC", "HourUTC", "GMTIntervalEnd"])
def test_a_name_that_says_utc_wins_over_the_setting(header):
    assert times_of("2026-03-14 12:00", header=header, timezone="Asia/Tokyo") == [pd.Timestamp("2026-03-14T12:00Z")]


def test_an_offset_that_changes_once_is_no_interval():
    stamps = "2026-11-01 00:00-05:00", "2026-11-01 01:00-05:00", "2026-11-01 01:00-06:00"
    assert times_of(*stamps) == list(pd.date_range("2026-11-01T05:00Z", periods=3, freq="h"))


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("time", [1, 2, 3], "counts in steps of 1, and nothing says of what.*reading.time_unit"),
        ("time", [3856500000, 3856500001], "is not a time"),
        ("Period", [1, 2, 3], "reading.time_unit"),
        ("SOC,FRACSEC", ["1773655200,1234", "1773655201,1234"], "reading.time_base"),
        ("Date,Hour", ["2026-03-14,1", "2026-03-14,30"], "line 3, column 'Hour': '30' is no count"),
        ("Date,Time", ["2026-03-14,0.25"], "could be several things"),
    ],
)
def test_a_number_is_not_guessed(header, rows, message):
    with pytest.raises(InputError, match=message):
        times_of(*rows, header=header)
