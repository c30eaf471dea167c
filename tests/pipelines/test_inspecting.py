"""`dense inspect`, and the roles that `dense init` drafts."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from pipelines.common.config_file import load_config
from pipelines.common.project import Project
from tests.fixtures.support import case_named, dense, write_case

CASE9 = "--set", "grid=case9", "--set", "pmus=[4]"
HOURS = pd.date_range("2026-05-21", periods=30, freq="h", name="Time (CET/CEST)")
LOG = """Line,Out,Back,State,Güte (1)
4-5,2026-05-21 07:15,2026-05-21 07:40,Done,1
7-8,2026-05-21 08:00,still out,Active,1
8-9,2026-05-21 08:00,2026-05-21 09:00,Cancelled,1
"""


def printed(*words, expect=0):
    return " ".join(dense("inspect", *words, expect=expect).out.split())


@pytest.mark.parametrize(
    ("columns", "kind"),
    [
        (["V_4_mag", "V_4_ang"], "PMU frames"),
        (["VoltageMag", "VoltageAng"], "PMU frames"),
        (["load_p_mw_5 [kW]", "vm_5"], "a history"),
        (["vm_5", "va_5"], "snapshots"),
        (["vm_5", "p_mw_4-5"], "telemetry"),
    ],
)
def test_it_shows_a_tables_kind_roles_zone_span_and_step_with_no_config_and_writes_nothing(columns, kind):
    pd.DataFrame(1.01, HOURS, [*columns, "wind"]).drop(HOURS[5:7]).to_csv("table.csv")
    out = printed("table.csv")
    assert out.startswith(f"table.csv: {kind}.") and "Time (CET/CEST) timestamp" in out and "wind not used" in out
    assert "Zone: Europe/Brussels. Times: 28 from 2026-05-20 22:00:00 UTC to 2026-05-22 03:00:00 UTC" in out
    assert "every 60 minutes, with gaps of up to 3 hours" in out and not Path("workspace").exists()


def test_it_shows_a_logs_outages_and_looks_them_up_in_the_configs_grid():
    Path("log.csv").write_text(LOG)
    out = printed("log.csv", *CASE9)
    assert "Out start" in out and "Back end" in out and "State status" in out and "Outages: 2." in out
    assert "4-5 2026-05-21 07:15:00 UTC 2026-05-21 07:40:00 UTC 25 minutes 7-8 2026-05-21 08:00:00 UTC still out" in out
    assert "line 3: The grid has no branch 7-8" in dense("inspect", "log.csv", "-c", "ieee118", expect=2).err


@pytest.mark.parametrize("name", ["Güte (1)", "rev. b's, $HOME"])
def test_a_column_that_stops_is_shown_and_the_option_in_its_message_works_as_typed(name):
    pd.DataFrame({"load_p_mw_5": 90.0, name: ["Good"] * 29 + ["Bad"]}, HOURS).to_csv("table.csv")
    stopped = dense("inspect", "table.csv", expect=2)
    assert "STOPS: looks like a status or a quality" in stopped.out
    as_quality, ignored = (
        shlex.split(each) for each in re.search(r"as in (.*), or pass it over with (.*)\. `", stopped.err).groups()
    )
    assert "1 values are marked as bad" in dense("inspect", "table.csv", *as_quality).err
    assert f"{name} ignored" in printed("table.csv", *ignored)


def test_it_shows_maps_and_grids_and_asks_what_a_stranger_is():
    Path("map.csv").write_text("source,channel,unit\nA,V_4_mag,kV\n")
    assert printed("map.csv").startswith("map.csv: a channel map.")
    write_case(Path("grid.m"), case_named("case9"))
    assert "Buses: 9, at 345 kV, with 3 holding a voltage. Branches: 9, with 0 open. Load: 315.0 MW." in printed(
        "grid.m"
    )
    Path("other.csv").write_text("a,b\n1,2\n")
    assert "--as history" in dense("inspect", "other.csv", expect=2).err
    assert "has no column 'zone'" in dense("inspect", "other.csv", "--as", "zones", expect=2).err


def test_init_drafts_the_roles_and_with_them_stated_the_files_are_read_as_before():
    Path("log.csv").write_text(LOG)
    history = pd.DataFrame(
        {"Day": HOURS.date, "Clock": HOURS.time, "bus": 5, "MW": 90.0 + HOURS.hour, "Check": HOURS.hour > 0}
    )
    history.to_csv("history.csv", index=False)
    files = "--set", "switching=log.csv", "--set", "history=history.csv"
    assert "'Check' looks like a status" in dense("init", "mine", *CASE9, *files).err
    config = Path("mine/config.yaml")
    as_drafted = Project.open(str(config), ["reading.columns.history.Check=ignore"])

    config.write_text(re.sub(r'(?m)^      # "', '      "', config.read_text()))
    stated = Project.open(str(config))
    assert stated.config.reading.columns.switching == {
        "Line": "branch",
        "Out": "start",
        "Back": "end",
        "State": "status",
    }
    assert len(stated.config.reading.columns.history) == 5
    assert stated.switching().topologies == as_drafted.switching().topologies
    assert stated.operation.history.digest == as_drafted.operation.history.digest


def test_roles_and_words_add_to_those_that_are_inherited():
    Path("first.yaml").write_text("extends: ieee118\nreading: {words: {aus: open}, columns: {frames: {A: ignore}}}")
    reading = load_config("first.yaml", ["reading.columns.frames.B=timestamp", "reading.words.ein=closed"]).reading
    assert (reading.columns.frames, reading.words) == (
        {"A": "ignore", "B": "timestamp"},
        {"aus": "open", "ein": "closed"},
    )
