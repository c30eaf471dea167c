import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense_ml import InputError
from dense_ml.files.numbers import parse_number
from dense_ml.files.writing import table_writer
from tests.fixtures.times import read, times_of

CLEAN = "timestamp,a b,c\n2026-03-13T01:00:00Z,1.5,-2000.25\n2026-03-13T02:00:00Z,,3\n"
TIMES = pd.to_datetime(["2026-03-13T01:00Z", "2026-03-13T02:00Z"])
VALUES = [[1.5, -2000.25], [np.nan, 3]]


SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": ("Überblick\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons and commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("2000", "2.000"),
    "quoted thousands": CLEAN.replace("-2000.25", '"-2,000.25"'),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "title": "Export,,\n,,\nTime,12:00\n" + CLEAN.replace("\n2026", "\n\n2026"),
    "units row": CLEAN.replace("c\n", "c\nUTC,kV,A\n", 1),
    "header's case": CLEAN.replace("timestamp,a b,c", " Time Stamp , A_B,C "),
    "trailing separator": CLEAN.replace("\n", ",\n") + ",,,\n",
    "totals": CLEAN + "Total,1.5,-1997.25\n",
    "header twice": CLEAN.replace("25\n", "25\ntimestamp,a b,c\n"),
    **{f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "NaN", ".", "#VALUE!", "null")},
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(content):
    times, values = read(content)
    assert list(times) == list(TIMES)
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize("ending", ["parquet", "xlsx"])
def test_typed_formats(ending):
    table = pd.DataFrame(VALUES, columns=["a b", "c"], index=pd.Index(TIMES, name="timestamp"))
    if ending == "parquet":
        table.tz_convert("America/Chicago").to_parquet("t.parquet")
    else:
        with pd.ExcelWriter("t.xlsx") as book:
            pd.DataFrame({"Notes": ["exported by hand"]}).to_excel(book, sheet_name="About")
            table.tz_localize(None).to_excel(book, sheet_name="Data", startrow=2)
    times, values = read(Path(f"t.{ending}"))
    assert list(times) == list(TIMES)
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize(
    "stamp",
    [
        *(
            "2026-03-13 14:00:00.5",
            "2026/03/13 14:00:00.500",
            "2026-03-13T09:00:00.5-05:00",
            "2026-03-13T19:30:00.5+0530",
        ),
        *("3/13/2026 2:00:00.5 PM", "13/03/26 14:00:00.5", "13.03.2026 14:00:00.5", "13-Mar-2026 14:00:00.5 UTC"),
        *("1773410400.5", "1773410400500", "1773410400500000000", "639090072005000000", "46094.58333912037"),
    ],
)
def test_forms_of_a_time(stamp):
    assert times_of(stamp) == [pd.Timestamp("2026-03-13T14:00:00.5Z")]


def test_two_columns_hour_ending_and_seconds_from_zero():
    midnight = pd.Timestamp("2026-03-14T00:00Z")
    assert times_of("3/14/2026,12:00:00 AM", header="Date,Time") == [midnight]
    assert times_of("2026-03-13,24", header="Date,Hour Ending") == times_of("03/13/2026 24:00") == [midnight]
    assert [time.value for time in times_of(0, 0.033333)] == [0, 33_333_000]


@pytest.mark.parametrize(("periods", "first"), [(24, 1), (24, 0), (48, 1), (288, 1)])
def test_a_period_of_the_day_is_as_long_as_their_number_says(periods, first):
    rows = [f"2020,2,{day},{period + first}" for day in (28, 29) for period in range(periods)]
    expected = pd.date_range("2020-02-28T00:00Z", periods=2 * periods, freq=f"{1440 // periods}min")
    assert times_of(*rows, header="Year,Month,Day,Period") == list(expected)
    with pytest.raises(InputError, match=r"'Period' counts to 7, .*whole days"):
        times_of(*rows[:7], header="Year,Month,Day,Period")


@pytest.mark.parametrize(
    ("header", "cells", "time"),
    [
        ("Year,Month,Day,Hour", "2026,3,4,24", "2026-03-05T00:00"),
        ("Day,Month,Year,Hour,Minute", "4.0,3.0,2026.0,14.0,5.0", "2026-03-04T14:05"),
        ("Year,Month,Day,Hour,Minute,Second", "2026,3,4,14,5,7.25", "2026-03-04T14:05:07.25"),
        ("Year,Month,Day,Time", "2026,3,4,14:05", "2026-03-04T14:05"),
        ("Year,Month,Day,timestamp", "2026,3,4,2026-03-04 14:05", "2026-03-04T14:05"),
    ],
)
def test_a_time_in_parts(header, cells, time):
    assert times_of(cells, header=header) == [pd.Timestamp(time, tz="UTC")]


def test_a_repeated_hour_is_told_apart_by_its_order():
    stamps = [f"2026-11-01 {time}" for time in ("00:30", "01:00", "01:30", "01:00", "01:30", "02:00")]
    assert times_of(*stamps, timezone="America/Chicago") == list(
        pd.date_range("2026-11-01T05:30Z", periods=6, freq="30min")
    )
    hourly = [f"2026-11-01 {hour:02}:00" for hour in (0, 1, 1, 2)]
    assert times_of(*hourly, timezone="America/Chicago") == list(
        pd.date_range("2026-11-01T05:00Z", periods=4, freq="h")
    )


def test_the_order_of_a_date_is_deduced_or_asked_for():
    assert times_of("01/02/2026 23:00", "02/02/2026 00:00")[0].month == 2
    assert times_of("01/02/2026 23:00", "01/03/2026 00:00")[0].month == 1
    assert times_of("01/02/2026 23:00", date_order="day-first")[0].month == 2
    with pytest.raises(InputError, match=r"01/02/2026 can be read two ways.*reading\.date_order"):
        times_of("01/02/2026 23:00")


def test_an_ambiguous_decimal_mark_is_asked_for():
    content = "time;c\n0;1,234\n"
    with pytest.raises(InputError, match=r"line 2: '1,234'.*reading\.decimal"):
        read(content)
    assert (read(content, decimal=",")[1], read(content, decimal=".")[1]) == (1.234, 1234)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("timestamp,c\n", "no data"),
        (CLEAN[:-3], "line 3 has 2 cells.*cut short"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 4 cells"),
        (CLEAN.replace("1.5", "1_5"), "line 2, column 'a b': '1_5' is not a number"),
        (CLEAN.replace("02:00:00Z", "02:00:00 CST"), r"line 3.*reading\.timezone"),
        (CLEAN.replace("2026-03-13T02", "2026-02-30T02"), "line 3: the time .* cannot be read"),
        (CLEAN.replace("a b", "C"), "more than one column named 'c'"),
        ("x,c\nleft,1\n", "no time column"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged gzip"),
        (gzip.compress(CLEAN.encode() + b"\n" * 10**7), "unpacks to more than"),
        (b"x" * (10**6 + 1), "the limit"),
        (b"PAR1 and no more", "damaged Parquet"),
        (b"PK\x03\x04 and no more", "not a readable .xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_is_explained(content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(content)


@given(st.floats(-1e9, 1e9), st.sampled_from(["{!r}", "{:.17e}", "{:,.17f}"]))
def test_a_number_survives_either_decimal_mark(value, form):
    text = form.format(value)
    swapped = text.translate(str.maketrans(".,", ",."))
    assert parse_number(text, ".") == parse_number(swapped, ",") == float(text.replace(",", ""))


@given(st.integers(0, len(CLEAN)), st.binary(min_size=1, max_size=6))
def test_corrupt_bytes_never_crash_the_reader(position, junk):
    try:
        times, values = read(CLEAN.encode()[:position] + junk + CLEAN.encode()[position:])
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert len(times) == len(values)


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet"])
def test_output_is_whole_or_untouched(name, tmp_path):
    rows = pd.DataFrame({"timestamp": TIMES, "a b": [1.5, np.nan], "c": [-2000.25, 3]})
    with table_writer(Path(name)) as append:
        append(rows[:1])
        append(rows[1:])
    with pytest.raises(KeyboardInterrupt), table_writer(Path(name)) as append:
        append(rows[:1])
        raise KeyboardInterrupt
    np.testing.assert_array_equal(read(Path(name))[1], VALUES)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_first_rows_without_numbers_are_not_taken_for_headers():
    times, values = read("timestamp,c\n22-Mar-2026 2:00:00 PM,NaN\n22-Mar-2026 2:00:01 PM,1\n")
    assert len(times) == 2 and np.isnan(values[0, 0])


def test_a_decimal_comma_setting_leaves_typed_cells_alone():
    table = pd.DataFrame({"time (s)": [0.5, 1.125], "a b": [1.012, 5e-7], "c": ["1,5", "2"]})
    table.to_excel("t.xlsx", index=False)
    table.to_parquet("t.parquet")
    for name in ("t.xlsx", "t.parquet"):
        times, values = read(Path(name), decimal=",")
        assert (times[1].value, values.tolist()) == (1_125_000_000, [[1.012, 1.5], [5e-7, 2]])


def test_a_zone_that_the_file_states_wins():
    chicago = {"timezone": "America/Chicago"}
    assert times_of("2026-11-01 01:30:00 CST", **chicago) == [pd.Timestamp("2026-11-01T07:30Z")]
    assert times_of("2026-07-01 12:00", header="Timestamp (UTC)", **chicago) == [pd.Timestamp("2026-07-01T12:00Z")]
    with pytest.raises(InputError, match="needs the zone that has EDT"):
        times_of("2026-07-01 12:00:00 EDT", **chicago)


def test_a_date_is_never_dropped_for_a_bare_number():
    assert times_of("2026-03-22,0100", header="Date,Time") == [pd.Timestamp("2026-03-22T01:00Z")]


def test_parquet_durations_and_an_unnamed_index():
    pd.DataFrame({"time": np.array([0, 33], "timedelta64[ms]"), "c": 1}).to_parquet("d.parquet")
    assert read(Path("d.parquet"))[0][1].value == 33_000_000
    pd.DataFrame({"c": [1, 2]}, index=TIMES).to_parquet("i.parquet")
    assert list(read(Path("i.parquet"))[0]) == list(TIMES)
