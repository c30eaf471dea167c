from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml import InputError
from dense_ml.cases.loading import load_grid
from dense_ml.grid.topology import BASE
from dense_ml.records.history_file import read_history
from dense_ml.records.switching.log import read_switching
from dense_ml.scenarios.sampling import Sampler
from dense_ml.settings import ReadingSettings, ScenarioSettings
from tests.fixtures.histories import FILE, GRID, HOURS, LEVEL


@pytest.fixture
def table():
    return pd.DataFrame(
        {"timestamp": HOURS, "load_p_mw_5": 90 * LEVEL, "load_p_mw_7": 100 * LEVEL, "load_p_mw_9": 125 * LEVEL}
    )


def read(table, **options):
    table.to_csv(FILE, index=False)
    return read_history(FILE, GRID, ReadingSettings(), **options).injections


def test_without_mvar_or_generation_the_case_is_followed(table):
    got = read(table[::-1])
    np.testing.assert_allclose(got.load_q_mvar, np.outer(LEVEL, GRID.load_q_mvar))
    np.testing.assert_allclose(got.gen_p_mw, np.outer(LEVEL, GRID.gen_p_mw))


def test_generators_that_the_file_lacks_make_up_the_rest(table):
    got = read(table.assign(gen_p_mw_2=100 * LEVEL))
    np.testing.assert_allclose(got.gen_p_mw[:, 1], 100 * LEVEL)
    np.testing.assert_allclose(got.gen_p_mw.sum(axis=1), GRID.gen_p_mw.sum() * LEVEL)


def test_gaps_and_spikes_are_mended_and_reported(table, caplog):
    table.loc[10, "load_p_mw_5"] = 9999
    table.loc[20, "load_p_mw_7"] = table.loc[30:45, "load_p_mw_9"] = np.nan
    table.iloc[60:64, 1:] = np.nan
    got = read(pd.concat([table, table[:2]]).assign(load_q_mvar_5=30.0, load_q_mvar_7=np.nan))
    np.testing.assert_allclose(got.load_p_mw, np.outer(np.delete(LEVEL, np.s_[60:64]), GRID.load_p_mw), rtol=0.06)
    for said in (
        "1 spikes in load_p_mw_5",
        "17 empty cells",
        "2 rows that are repeated",
        "4 rows that are mostly empty",
    ):
        assert said in caplog.text
    assert "never change, and are kept so: load_q_mvar_5" in caplog.text
    assert "no values: load_q_mvar_7" in caplog.text


def test_a_bus_that_the_file_lacks_follows_the_others(table, caplog):
    got = read(table.drop(columns="load_p_mw_7"))
    assert np.mean(got.load_p_mw[:, 6] / LEVEL) == pytest.approx(100, rel=0.02)
    assert "no load for bus 7" in caplog.text


def test_powerworld_sums_a_buses_loads_and_ignores_totals():
    rows = [
        f"{t.month}/{t.day}/{t.year},{t:%I:%M:%S %p},{315 * x},{60 * x},{30 * x},{100 * x},{125 * x}"
        for t, x in zip(HOURS, LEVEL, strict=True)
    ]
    header = "PWOPFTimePoint,,,,,,\nDate,Time,Total MW Load,Bus 5 #2 MW,Bus 5 #1 MW,Bus 7 #1 MW,Bus 9 #1 MW\n"
    FILE.write_text(header + "\n".join(rows))
    history = read_history(FILE, GRID, ReadingSettings())
    np.testing.assert_allclose(history.injections.load_p_mw, np.outer(LEVEL, GRID.load_p_mw))
    np.testing.assert_array_equal(history.hours, np.arange(72))


@pytest.mark.parametrize(("keep_mw", "peak"), [(False, 190), (True, 150)])
def test_zones_in_a_workbook_with_hours_ending(keep_mw, peak):
    ending = [f"{t:%m/%d/%Y} {t.hour + 1:02}:00" for t in HOURS]
    ending[26] = f"{ending[25]} DST"
    pd.DataFrame({"Hour Ending": ending, "West": 150 * LEVEL, "East": 99 * LEVEL[::-1], "All": 1}).to_excel(
        "z.xlsx", index=False
    )
    Path("zones.csv").write_text("Zone,Bus\nWEST,5\nwest,7\nEast,9\n")
    got = read_history(
        Path("z.xlsx"), GRID, ReadingSettings(), zones=Path("zones.csv"), keep_zone_mw=keep_mw
    ).injections
    assert len(got) == 72
    assert np.mean(got.load_p_mw[:, [4, 6]].sum(axis=1) / LEVEL) == pytest.approx(peak, rel=0.02)
    assert np.corrcoef(got.load_p_mw[:, 8], LEVEL[::-1])[0, 1] > 0.9


def test_fewer_rows_than_loads_still_lets_every_load_move_alone():
    grid = load_grid("case118")
    loads = {f"load_p_mw_{bus}": mw * LEVEL for bus, mw in zip(grid.buses, grid.load_p_mw, strict=True) if mw}
    pd.DataFrame({"timestamp": HOURS} | loads).to_csv(FILE, index=False)
    rows = read_history(FILE, grid, ReadingSettings()).injections
    drawn = Sampler(rows, ScenarioSettings()).draw(500, np.random.default_rng(0))
    assert np.linalg.matrix_rank(drawn.load_p_mw, tol=1e-6) == len(loads)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(load_p_mw_99=1.0), "column 'load_p_mw_99': the grid has no bus 99"),
        (lambda t: t.set_index("timestamp").mul(1000).reset_index(), "Check that they are in MW"),
        (lambda t: t[:10], "has 10 usable rows"),
        (lambda t: t.set_axis(["timestamp", "a", "b", "c"], axis=1), "no load column.*`zones` or `history_map`"),
    ],
)
def test_an_unusable_history_is_explained(table, change, message):
    with pytest.raises(InputError, match=f"history.csv.*{message}"):
        read(change(table))


def switching(text):
    Path("log.csv").write_text("Time;Branch;State\n" + text)
    return read_switching(Path("log.csv"), GRID, BASE, ReadingSettings(), from_zero=True)


def test_a_switching_log_applies_from_each_entrys_own_time():
    rows = switching("3;4-5;Closed\n1;5-4;OPEN\n2;7-8;open\n").rows_by_topology(np.arange(5) * 10**9)
    assert {t.name: r.tolist() for t, r in rows.items()} == {
        "base": [0],
        "open-4-5": [1],
        "open-4-5_7-8": [2],
        "open-7-8": [3, 4],
    }
    assert switching("").topologies == [BASE]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1;4-6;open", "line 2: The grid has no branch 4-6"),
        ("1;04-May;open", "line 2: '04-May' is not a branch"),
        ("1;4-5;1", "line 2: '1' is not a state"),
        ("2026-01-01;4-5;open", "must both have dates"),
    ],
)
def test_a_wrong_switching_log_is_explained(row, message):
    with pytest.raises(InputError, match=message):
        switching(row)


def test_a_newest_first_log_keeps_a_trip_before_its_reclosing():
    assert switching("9;7-8;open\n5;4-5;closed\n5;4-5;open\n").topologies[-1].name == "open-7-8"


def test_a_sparse_logs_dates_are_not_taken_for_consecutive_days():
    with pytest.raises(InputError, match="can be read two ways"):
        switching("03/02/2026 14:00;4-5;open\n04/02/2026 09:00;4-5;closed\n")


def test_codes_for_no_data_never_reach_training_and_a_peaking_plant_does(table):
    table.loc[:12, "load_p_mw_5"] = -9999
    got = read(table.assign(gen_p_mw_3=[0] * 68 + [80, 80, 1e6, 0]))
    assert got.load_p_mw.min() >= 0
    assert got.gen_p_mw[68:, 2].tolist() == [80, 80, 40, 0]
