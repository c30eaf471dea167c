"""Tables, logs and PMU files from before a revision of the case."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml.cases.loading import load_grid
from dense_ml.cases.matching import revision_between
from dense_ml.errors import InputError
from dense_ml.grid.topology import BASE
from dense_ml.pmu.channel_map import ChannelMap, Source
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.placement import place_pmus
from dense_ml.pmu.renaming import renamed_map
from dense_ml.records.history_file import read_history
from dense_ml.records.snapshot_file import read_snapshots
from dense_ml.records.switching.log import read_switching
from dense_ml.settings import ReadingSettings
from tests.fixtures.save_cases import renumbered, row_of, with_substation
from tests.fixtures.support import case_named, write_case

TIMES = pd.date_range("2026-01-01", periods=30, freq="h", tz="UTC")
READING = ReadingSettings()


def revised(numbers):
    case = renumbered(with_substation(case_named("case14"), 13, 14, 15, mw=8), numbers)
    grid = load_grid(write_case(Path("grid.m"), case))
    return grid, lambda: [revision_between(load_grid("case14"), grid)]


def test_a_history_that_spans_a_renumbering_has_one_load_there():
    grid, revisions = revised({10: 100})
    mw = 9 + np.arange(30) / 10
    columns = {"load_p_mw_10": np.where(mw < 11, mw, np.nan), "load_p_mw_100": np.where(mw < 11, np.nan, mw)}
    pd.DataFrame({"timestamp": TIMES, "load_p_mw_3": 10 * mw, "load_p_mw_4": 5 * mw, **columns}).to_csv(
        "h.csv", index=False
    )
    history = read_history(Path("h.csv"), grid, READING, revisions=revisions)
    np.testing.assert_allclose(history.injections.load_p_mw[:, grid.node_of[100]], mw)
    with pytest.raises(InputError, match="no bus 10 in service"):
        read_history(Path("h.csv"), grid, READING)


def test_a_table_that_is_wholly_of_the_old_case_is_read_so_even_where_a_number_is_used_again():
    grid, revisions = revised({10: 100, 11: 10, 12: 120})
    pd.DataFrame({"timestamp": TIMES[:1], "vm_10": 1.01, "vm_11": 1.02, "vm_12": 1.03}).to_csv("s.csv", index=False)
    states = read_snapshots(Path("s.csv"), grid.buses.tolist(), READING, revisions).states[0]
    assert [states[grid.node_of[bus]] for bus in (100, 10, 120)] == pytest.approx([1.01, 1.02, 1.03])
    assert revisions()[0].reused_numbers == [10]


def test_a_logs_old_names_stand_for_what_is_there_now():
    grid, revisions = revised({10: 100})
    rows = "9-10,open,", "13-14,open,", "10-9,closed,", "13-14,closed,", "9-10 4-9,split,9", "6-13 13-14,split,13"
    Path("log.csv").write_text("\n".join(["timestamp,branch,state,bus", *map("{},{}".format, TIMES, rows)]))
    switching = read_switching(Path("log.csv"), grid, BASE, READING, from_zero=False, revisions=revisions)
    assert [switching.at(time.value).spelled for time in TIMES[:6]] == [
        "open-9-100",
        "open-9-100_13-15_14-15",
        "open-13-15_14-15",
        "base",
        "split-9_4-9_9-100",
        "split-9_4-9_9-100_split-13_6-13_13-15",
    ]


def test_a_pmu_file_and_a_channel_map_may_keep_the_old_names():
    grid, revisions = revised({10: 100})
    placement = place_pmus(grid, [100], BASE)[0]
    channel_map = renamed_map(ChannelMap({"V_10_mag": Source("SUB10 VPM", "pu")}, {"I_10_9"}), revisions())
    table = {"timestamp": TIMES[:2], "SUB10 VPM": 1.05, "V_10_ang": 0.0, "I_10_9_mag": 0.2, "I_10_9_ang": 0.0}
    pd.DataFrame(table).to_csv("f.csv", index=False)
    (frames,) = FrameFile(Path("f.csv"), placement, channel_map, READING).chunks()
    assert frames.select(["V_100_mag", "I_100_9_mag", "I_100_9_ang"])[0] == pytest.approx([1.05, 0.2, np.pi])


def test_a_name_that_has_passed_to_the_other_circuit_is_found():
    case = case_named("case118")
    one_fewer = replace(case, branch=np.delete(case.branch, row_of(case, 89, 90), axis=0))
    revision = revision_between(load_grid("case118"), load_grid(write_case(Path("grid.m"), one_fewer)))
    assert revision.reused_names == ["89-90"] and revision.branches["89-90-2"] == "89-90"
