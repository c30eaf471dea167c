"""Reading telemetry: the same values, in each form that a historian gives them."""

from pathlib import Path

import numpy as np
import pytest

from dense_ml.cases.assembly import assemble
from dense_ml.errors import InputError
from dense_ml.grid.reports import BranchReport
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import BASE, Topology
from dense_ml.records.telemetry_breakers import BreakerPositions, with_breakers
from dense_ml.records.telemetry_file import read_tags, read_telemetry
from dense_ml.settings import ReadingSettings
from tests.fixtures.support import case_named

GRID = assemble(case_named("case118"), "case118")
T0, T4 = "2026-03-02T14:00:00Z", "2026-03-02T14:00:04Z"
MAP = """source,column,unit,sign
S8.KV,vm_8,kV-LL,
L1.KW,p_mw_8-30,kW,-1
F1,load_p_mw_2,,
F2,load_p_mw_2,,
ONLY.IN.HISTORY,va_8,,
"""


def read(text, tags=None):
    Path("scada.csv").write_text(text)
    Path("map.csv").write_text(tags or "")
    reading = ReadingSettings()
    return read_telemetry(Path("scada.csv"), GRID, reading, read_tags(tags and Path("map.csv"), GRID, reading))


@pytest.mark.parametrize(
    "text",
    [
        f"timestamp,vm_8,p_mw_8-30\n{T0},1.0,70\n{T4},,75\n",
        f"Time;VM 8 (%);p_mw_8_30_1 [kW]\n{T4};;75000\n{T0};100,0;70000\n",
        f"timestamp,tag,value\n{T0},vm_8,1.0\n{T0},p_mw_8-30,70\n{T4},p_mw_8-30,75\n",
        f"timestamp,tag,value,quality\n{T0},vm_8,1,Good\n{T0},p_mw_8-30,70,Good\n{T4},vm_8,0,Bad\n{T4},p_mw_8-30,75,Good\n",
        f"timestamp,vm_8,p_mw_8-30,p_mw_8-99\n{T0},1.0,70,5\n{T4},-9999,75,5\n",
        f"timestamp,S8.KV,L1.KW\n{T0},345,-70000\n{T4},,-75000\n",
        # Each value has a time of its own. None may seem older than it is, and the last within a second counts.
        f"timestamp,tag,value\n{T0},vm_8,1\n{T0},p_mw_8-30,70\n{T0[:-2]}3.2Z,p_mw_8-30,72\n{T0[:-2]}3.7Z,p_mw_8-30,75\n",
    ],
)
def test_each_form_gives_the_same_rows(text):
    table = read(text, MAP).table()
    assert list(table.columns[1:]) == ["vm_8", "p_mw_8-30"]
    assert [stamp[:19] for stamp in table["timestamp"]] == [T0[:19], T4[:19]]
    np.testing.assert_allclose(table.iloc[:, 1:], [[1, 70], [np.nan, 75]])


def test_a_loads_feeders_add_up_with_their_latest_values():
    table = read(f"timestamp,tag,value\n{T0},F1,12\n{T0},F2,8\n{T4},F2,9\n", MAP).table()
    assert table["load_p_mw_2"].tolist() == [20, 21]


def test_a_feeders_code_for_no_data_is_no_part_of_the_sum_and_nor_is_a_later_value():
    table = read(f"timestamp,F1,F2\n{T4[:-2]}8Z,30,100\n{T4},13,-9999\n{T0},12,8\n", MAP).table()
    assert table["load_p_mw_2"].tolist() == [20, 21, 130]


def test_the_rows_that_are_cut_leave_their_latest_values():
    telemetry = read(f"timestamp,vm_8,p_mw_8-30\n{T0},1,70\n{T4},,75\n{T4[:-2]}8Z,,80\n")
    np.testing.assert_allclose(telemetry.at_most(2).values, [[1, 75], [np.nan, 80]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"timestamp,speed\n{T0},1\n", "has no telemetry"),
        (f"timestamp,vm_999\n{T0},1\n", "no bus 999"),
        (f"timestamp,vm_1,vm_2,vm_3\n{T0},138,139,137\n", "usually 138"),
        (f"timestamp,p_mw_8-30,p_mw_8-30-1\n{T0},1,2\n", "are the same point"),
        (f"timestamp,closed_8-30\n{T0},2\n", "closed_8-30 is 2 at 2026-03-02T14:00:00"),
        (f"timestamp,q_mvar_8-30 (MW)\n{T0},2\n", "its unit is 'mw'"),
        (f"timestamp,F1\n{T0},12\n", "1 of the 2 tags that add up to load_p_mw_2"),
    ],
)
def test_what_could_be_misread_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text, MAP)


def test_breakers_and_the_log_take_turns_and_a_stuck_breaker_undoes_nothing():
    rows = "".join(f"2026-03-02T14:00:0{second}Z,{first},1\n" for second, first in enumerate([1, 0, 0, 1, 1]))
    telemetry = read(f"timestamp,closed_8-30,closed_26-30\n{rows}")
    logged_ns = telemetry.times_ns[2:3]
    log = Switching(logged_ns, [BASE, Topology.of(["26-30"])], (BranchReport("26-30", True),))
    switching = with_breakers(log, telemetry)
    names = [switching.at(time_ns).name for time_ns in telemetry.times_ns]
    assert names == ["base", "open-8-30", "open-8-30_26-30", "open-26-30", "open-26-30"]


def test_live_breakers_report_where_they_end_and_a_refused_one_loses_no_other():
    reported = []

    def switch(branch, state):
        if branch == "8-30" and not reported:
            raise InputError("Not now.")
        reported.append((branch, state))

    breakers = BreakerPositions()
    header = "timestamp,closed_8-30,closed_26-30,closed_8-9\n"
    assert breakers.report_now(read(f"{header}{T0},1,1,0\n{T4},0,0,1\n"), BASE, switch) == ["closed_8-30: Not now."]
    assert breakers.report_now(read(f"{header}{T4},0,0,1\n"), BASE, switch) == []
    assert reported == [("26-30", "open"), ("8-30", "open")]

    earlier = read(f"{header}{T0},0,1,1\n")
    breakers.report_now(earlier, BASE, switch)
    assert len(reported) == 2
    breakers.rewind(earlier.times_ns[0])
    breakers.report_now(earlier, BASE, switch)
    assert reported[2:] == [("26-30", "closed")]
