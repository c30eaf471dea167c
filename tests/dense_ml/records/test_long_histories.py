import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml import InputError
from dense_ml.records.history_file import read_history
from dense_ml.settings import ReadingSettings
from tests.fixtures.histories import FILE, GRID, HOURS, LEVEL

LOADS = {5: 90, 7: 100, 9: 125}
EXPECTED = np.outer(LEVEL, GRID.load_p_mw)


def rows(**columns):
    """A row for each hour and bus. A column is one value, or a function of the bus and its MW."""
    return pd.concat(
        pd.DataFrame({"Time Stamp": HOURS} | {k: v(bus, mw * LEVEL) if callable(v) else v for k, v in columns.items()})
        for bus, mw in LOADS.items()
    ).sort_values("Time Stamp", kind="stable", ignore_index=True)


def read(table, zones=None, tags=None, **reading):
    table.to_csv(FILE, index=False)
    maps = {name: Path(f"{name}.csv") for name, text in (("zones", zones), ("tags", tags)) if text}
    for name, path in maps.items():
        path.write_text(zones if name == "zones" else tags)
    return read_history(FILE, GRID, ReadingSettings(**reading), keep_zone_mw=True, **maps)


def test_by_zone_with_columns_and_zones_to_ignore(caplog):
    caplog.set_level(logging.INFO)
    table = rows(Zone="UTC", Name=lambda bus, _: f"Z.{bus}", PTID=lambda bus, _: 61750 + bus, Load=lambda _, mw: mw)
    zones = "zone,bus\nz.5,5\nZ.7,7\nZ.9,9"
    got = read(pd.concat([table, table[::3].assign(Name="TOTAL", Load=1e4)]).sample(frac=1, random_state=0), zones)
    wide = table.pivot(index="Time Stamp", columns="Name", values="Load").reset_index()
    np.testing.assert_allclose(got.injections.load_p_mw, read(wide, zones).injections.load_p_mw)
    assert "not used: Zone, PTID" in caplog.text and "series are not used: TOTAL" in caplog.text
    assert "72 rows from 2026-01-01T00:00:00 to 2026-01-03T23:00:00 (3.0 days), every 1 h" in caplog.text

    table = table.rename(columns={"Load": "actual"}).assign(**{"Forecast Load": table.Load + 1})
    with pytest.raises(InputError, match=r"could be in actual, Forecast Load.*reading.value_column"):
        read(table, zones)
    assert read(table, zones, value_column="Actual").digest == got.digest
    with pytest.raises(InputError, match=r"no column 'z\.9', a zone of"):
        read(table[table.Name != "Z.9"], zones, value_column="actual")


def test_by_bus_with_mvar_and_states():
    got = read(
        rows(bus=lambda b, _: b, MW=lambda _, mw: mw, Mvar=lambda _, mw: mw / 4, vm=lambda _, mw: 1.1 - mw / 1e3)
    )
    np.testing.assert_allclose(got.injections.load_p_mw, EXPECTED)
    np.testing.assert_allclose(got.injections.load_q_mvar, EXPECTED / 4)
    np.testing.assert_allclose(got.snapshots.states[:, 4], 1.1 - 0.09 * LEVEL, rtol=1e-6)


@pytest.mark.parametrize("layout", ["long", "wide", "scanned in turn"])
def test_by_tag_through_a_map_with_units_signs_and_sums(layout):
    table = rows(tag=lambda bus, _: f"SUB{bus}.KW", value=lambda _, mw: -500 * mw)
    table = pd.concat([table, table.assign(tag=table.tag + "2", value=table.value / -1000)], ignore_index=True)
    if layout == "wide":
        table = table.pivot(index="Time Stamp", columns="tag", values="value").reset_index()
    elif layout != "long":
        table["Time Stamp"] += pd.to_timedelta(np.random.default_rng(0).integers(-40, 40, len(table)), "s")
    tags = "source,column,unit,sign\n" + "".join(
        f"sub{b}.kw,load_p_mw_{b},kW,-1.0E+00\nSUB{b}.KW2,load_p_mw_{b},,\n" for b in LOADS
    )
    got = read(table, tags=tags)
    np.testing.assert_allclose(got.injections.load_p_mw, EXPECTED)
    np.testing.assert_array_equal(got.hours, np.arange(72))
    for row, message in (
        ("X,load_p_mw_5,,", "lacks the tags X"),
        ("X,vm_5,MW,", "line 8: the unit"),
        ("X,mw,,", "line 8"),
    ):
        with pytest.raises(InputError, match=message):
            read(table, tags=tags + row)


def test_historians_words_are_gaps_and_a_damaged_number_is_not(caplog):
    table = rows(tag=lambda bus, _: f"load_p_mw_{bus}", value=lambda _, mw: mw, quality="Good").astype(
        {"value": object}
    )
    table.loc[[30, 31, 92], "value"] = "Shutdown", "Calc Failed", "[-11059] No Good Data For Calculation"
    table.loc[120, ["value", "quality"]] = 0, "Bad"
    np.testing.assert_allclose(read(table).injections.load_p_mw, EXPECTED, rtol=0.02)
    assert "count as gaps: 'Shutdown' (from line 32)" in caplog.text and "filled 4 empty cells" in caplog.text
    table.loc[30, "value"] = "7O.5"
    with pytest.raises(InputError, match=r"line 32, column 'value': '7O\.5' is not a number"):
        read(table)


def test_several_series_under_one_time_are_never_merged_but_an_hour_may_come_twice():
    regions = rows(region=lambda bus, _: "ABC"[bus // 2 - 2], Demand=lambda _, mw: mw)
    with pytest.raises(InputError, match=r"several series under one time.*'region' has A, B, C"):
        read(regions, "zone,bus\nDemand,5\nDemand,7\nDemand,9")
    table = rows(bus=lambda bus, _: bus, id="1", MW=lambda _, mw: mw)
    with pytest.raises(InputError, match=r"several series under one time.*'id' has 1, 2"):
        read(pd.concat([table, table.assign(id="2")]))
    twice = pd.concat([table, table[3:6].assign(MW=table.MW[3:6] + 1)])
    assert read(twice).hours[:4].tolist() == [0, 1, 1, 2]


def test_a_peakers_real_output_is_no_spike():
    table = pd.DataFrame({"timestamp": HOURS} | {f"load_p_mw_{bus}": mw * LEVEL for bus, mw in LOADS.items()})
    output = np.r_[3 + LEVEL[:68], 85, 85, 2000, 85]
    assert read(table.assign(gen_p_mw_3=output)).injections.gen_p_mw[68:, 2].tolist() == [85] * 4
