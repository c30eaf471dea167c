"""Logs and lists of outages in the forms that utilities and markets publish. Each is read rightly, or stops."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml import InputError
from dense_ml.cases.loading import load_grid
from dense_ml.grid.switching import switch
from dense_ml.grid.topology import BASE, Topology
from dense_ml.records.switching.log import read_switching
from dense_ml.settings import ReadingSettings

GRID = load_grid("case118")
DAY = "2026-05-21"
OUT, BACK, LATER, LAST = (f"{DAY} {time}" for time in ("07:15", "07:40", "09:00", "11:30"))
ONE_OUTAGE = [(OUT, "open-8-30"), (BACK, "base")]


def changes_in(text, **reading):
    Path("log.csv").write_text(text + "\n", encoding="utf-8")
    log = read_switching(Path("log.csv"), GRID, BASE, ReadingSettings(**reading), from_zero=False)
    in_force = [(time_ns, log.at(time_ns)) for time_ns in np.unique(log.times_ns)]
    before = [BASE, *(topology for _, topology in in_force)]
    return [(pd.Timestamp(ns), now.name) for (ns, now), was in zip(in_force, before, strict=False) if now != was]


def as_changes(pairs):
    return [(pd.Timestamp(time), name) for time, name in pairs]


ONE_OUTAGE_IN = {
    "called off in words": f"branch,start,end,status\n8-30,{OUT},{BACK},Done\n1-2,{OUT},{LAST},Cancelled by the TSO\n"
    f"1-3,{OUT},{LAST},not approved\n4-5,{OUT},{LAST},WITHDRAWN - weather",
    "a longer name for the status": f"Line,Planned Start,Planned End,RequestStatus\n8-30,{OUT},{BACK},Approved\n"
    f"1-2,{OUT},{LAST},Denied",
    "a flag that cancels": f"line,from,to,Cancelled\n8-30,{OUT},{BACK},N\n1-2,{OUT},{LAST},Y",
    "revival": "Element,Tripping Date,Tripping Time,Revival Date,Revival Time,Event\n"
    "8-30,21-05-2026,07:15,21-05-2026,07:40,Tripped",
    "outage and restoration": f"Line,Outage Date,Outage Time,Restoration Date,Restoration Time\n"
    f"8-30,{DAY},07:15,{DAY},07:40",
    "tripped on": f"Line,Tripped On,Restored On\n8-30,{OUT},{BACK}",
    "a column of zones": f"branch,start,end,Time Zone\n8-30,{DAY} 02:15,{DAY} 02:40,America/Chicago",
    "a zone in words": f"branch,start,end,TZ\n8-30,{DAY} 03:15,{DAY} 03:40,Eastern",
    "a column of offsets": f"branch,start,end,UTC Offset\n8-30,{DAY} 12:45,{DAY} 13:10,+05:30",
    "a zone in the names": f"branch,Start (Pacific Time),End (Pacific Time)\n8-30,{DAY} 00:15,{DAY} 00:40",
    "versions": f"mRID,Revision,Branch,Start,End,Status\nb,2,1-2,{OUT},{LAST},Withdrawn\n"
    f"a,10,8-30,{OUT},{BACK},Active\na,9,8-30,{DAY} 06:00,{LAST},Active\nb,1,1-2,{OUT},{LAST},Active",
    "updates": f"Ticket,Branch,Start,End,Last Updated\n7,8-30,{OUT},{BACK},{LATER}\n7,8-30,{OUT},{LAST},{OUT}",
    "resubmitted": "OUTAGEID,BRANCH,STARTTIME,ENDTIME,OUTAGESTATUSCODE,ACTUAL_STARTTIME,ACTUAL_ENDTIME\n"
    f"1,8-30,{DAY} 07:00,{LATER},WDRAWN,{OUT},\n2,8-30,{DAY} 07:00,{LAST},COMPLETE,{OUT},{BACK}",
    "published again": "Timestamp,PTID,Equipment Name,Scheduled Out Date/Time,Scheduled In Date/Time\n"
    f"{DAY} 05:00,25001,8-30,{OUT},{LAST}\n{DAY} 05:05,25001,8-30,{OUT},{BACK}",
    "StartOutage": f"StartOutage\tEndOutage\tType\tStatus\tBranch\n{OUT}\t{BACK}\tForced\tActive\t8-30",
    "never begun": f"Branch,Planned Start,Planned End,Actual Start,Actual End,Status\n1-2,{OUT},{LAST},,,Cancelled\n"
    f"8-30,{DAY} 07:00,{LAST},{OUT},{BACK},Completed\n1-3,{LATER},{LAST},,,Approved",
    "minutes": f"Start,Line,Duration (min)\n{OUT},8-30,25",
    "a duration in words": f"Time,Line,Event,Outage Duration\n{OUT},8-30,Trip,0 h 25 min",
    "a duration by the clock": f"Time,Line,Duration\n{OUT},8-30,00:25:00",
    "a duration beside the end": f"Line,Start,End,Duration\n8-30,{OUT},{BACK},25",
    "breakers by their ids": f"timestamp,branch,Breaker ID,state\n{OUT},8-30,Q1,open\n{DAY} 07:16,8-30,Q2,open\n"
    f"{DAY} 07:30,8-30,Q1,closed\n{BACK},8-30,Q2,closed",
    "switching called off": f"time,line,action,status\n{OUT},8-30,Open,Executed\n{BACK},8-30,Close,Executed\n"
    f"{LATER},1-2,Open,Cancelled",
    "the state before": f"time,line,Previous State,New State\n{OUT},8-30,closed,open\n{BACK},8-30,open,closed",
    "remarks": f"time,line,state,Operator,Logged,kV\n{OUT},8-30,open,AB,{LATER},345\n{BACK},8-30,closed,CD,{LAST},345",
    "the time of cancelling": f"line,from,to,Cancelled\n8-30,{OUT},{BACK},\n1-2,{OUT},{LAST},{DAY} 05:00",
    "times with no colon": f"Line,Start Date,Start Time,End Date,End Time\n8-30,{DAY},0715,{DAY},0740",
    "a planned and an actual duration": f"Line,Start,Planned Duration (min),Actual Duration (min)\n8-30,{OUT},240,25",
    "a planned end and an actual duration": "Line,Planned Start,Planned End,Actual Start,Actual Duration (min)\n"
    f"8-30,{DAY} 06:00,{LAST},{OUT},25",
    "a duration in minutes and seconds": f"Line,Start,Duration (mm:ss)\n8-30,{OUT},25:00",
    "a duration that has days": f"Line,Start,Duration (dd:hh:mm)\n8-30,{OUT},00:00:25",
    "the bounds of a plan": f"Line,Earliest Start,Latest End,Planned Start,Planned End\n8-30,{DAY},{LAST},{OUT},{BACK}",
    "a time in hours": f"Line,Date,Time (Hrs),State\n8-30,{DAY},07:15,open\n8-30,{DAY},07:40,closed",
    "a zone of the starts alone": f"Line,Start (EPT),End\n8-30,{DAY} 03:15,{DAY} 03:40",
    "outages in local time and UTC": "Line,Start Local,End Local,Start UTC,End UTC\n"
    f"8-30,{DAY} 03:15,{DAY} 03:40,{OUT},{BACK}",
    "a zone in a later row": f"time,line,state,TZ\n{DAY} 03:15,8-30,open,\n{DAY} 03:40,8-30,closed,US/Eastern",
    "descriptions": "time,line,state,Remarks,Cause,Priority,Planned,Approved By,Request Date,Recall Hours\n"
    f"{OUT},8-30,open,Damage,Failure,Normal,Y,AB,2026-05-01,2\n"
    f"{BACK},8-30,closed,Replaced insulator,Work,High,N,CD,2026-05-02,",
    "local and UTC": f"Local Time,UTC Time,line,state\n{DAY} 09:15,{OUT},8-30,open\n{DAY} 09:40,{BACK},8-30,closed",
}


@pytest.mark.parametrize("form", ONE_OUTAGE_IN)
def test_each_form_gives_the_same_outage(form):
    assert changes_in(ONE_OUTAGE_IN[form]) == as_changes(ONE_OUTAGE)


@pytest.mark.parametrize("end", ["still out", "Ongoing", "TBD", "", "9999-12-31 00:00"])
def test_an_outage_that_has_no_end_yet_goes_on(end):
    text = f"Out Datetime,In Datetime,Line,Cause\n{LATER},{end},1-2,Work\n{OUT},{BACK},8-30,Wind"
    assert changes_in(text) == as_changes([*ONE_OUTAGE, (LATER, "open-1-2")])


@pytest.mark.parametrize("header", ["branch,circuit", "Line,CKT", "from_bus,to_bus,Circuit No"])
def test_a_circuit_beside_the_branch_says_which_it_is(header):
    branch = "42,49,2" if "bus" in header else "42-49,2"
    text = f"time,{header},state\n{OUT},{branch},open\n{BACK},{branch},closed"
    assert changes_in(text) == as_changes([(OUT, "open-42-49-2"), (BACK, "base")])


def test_milliseconds_in_a_column_of_their_own_count():
    text = "Date;Time;Millisec;Line;State\n21.05.2026;07:15:01;250;8-30;open\n21.05.2026;07:15:07;40;8-30;closed"
    assert changes_in(text) == as_changes([(f"{OUT}:01.25", "open-8-30"), (f"{OUT}:07.04", "base")])


@pytest.mark.parametrize("order", [1, -1])
def test_an_outage_in_the_hour_that_comes_twice_keeps_its_length_in_either_order(order, caplog):
    rows = ["01:05,8-30,open", "01:35,8-30,closed", "04:00,1-2,open", "04:10,1-2,closed"][::order]
    times, names = zip(
        *changes_in("Time (CPT),branch,state\n" + "\n".join(f"2026-11-01 {row}" for row in rows)), strict=True
    )
    assert names == ("open-8-30", "base", "open-1-2", "base") and times[1] - times[0] == pd.Timedelta("30min")
    assert times[2] == pd.Timestamp("2026-11-01 10:00") and "comes twice" in caplog.text


def test_the_rows_order_tells_the_two_passes_of_that_hour_apart():
    rows = ["00:10,1-2,closed", "01:50,8-30,open", "01:10,8-30,closed", "03:00,1-2,closed"]
    for order in (1, -1):
        text = "Time (EPT),branch,state\n" + "\n".join(f"2026-11-01 {row}" for row in rows[::order])
        assert changes_in(text) == as_changes([("2026-11-01 05:50", "open-8-30"), ("2026-11-01 06:10", "base")])


STOPS = [
    (
        f"line,from,to,Cancelled\n8-30,{OUT},{BACK},\n1-2,{OUT},{LAST},X",
        "words.x=cancelled",
        {"words": {"x": "cancelled"}},
    ),
    (
        f"line,from,to,Cancellation Date\n8-30,{OUT},{BACK},\n1-2,{OUT},{LAST},{DAY}",
        "Cancellation Date=is_cancelled",
        {"columns": {"switching": {"Cancellation Date": "is_cancelled"}}},
    ),
    (
        f"line,from,to,Updated Status\n8-30,{OUT},{BACK},Approved\n1-2,{OUT},{LAST},Cancelled",
        "Updated Status=status",
        {"columns": {"switching": {"Updated Status": "status"}}},
    ),
    (
        f"Line,Start,End,Updated End\n8-30,{OUT},{LAST},{BACK}",
        "Updated End=end",
        {"columns": {"switching": {"Updated End": "end"}}},
    ),
    (
        f"time,line,state,Expected Return\n{OUT},8-30,open,{LAST}\n{BACK},8-30,closed,",
        "Expected Return=ignore",
        {"columns": {"switching": {"Expected Return": "ignore"}}},
    ),
    (
        f"Outage ID,Line,Start,End,Published\n7,8-30,{OUT},{LAST},{DAY} 01:00\n7,8-30,{OUT},{BACK},{DAY} 02:00",
        "another end.*NAME=version",
        {"columns": {"switching": {"Published": "version"}}},
    ),
    (
        f"Ticket,Line,Start,End,Last Updated\n7,8-30,{LATER},{LAST},{DAY} 01:00\n7,8-30,{OUT},{BACK},{DAY} 02:00",
        "Last Updated=updated",
        {"columns": {"switching": {"Last Updated": "updated"}}},
    ),
    (f'Line,Start,Duration (s)\n8-30,{OUT},"1,500"', "reading.decimal", {"decimal": "."}),
    (
        f"branch,start,end,status\n8-30,{OUT},{BACK},Done\n1-2,{OUT},{LAST},Study",
        "words.study=done",
        {"words": {"study": "cancelled"}},
    ),
    (f"time,branch,state\n{OUT},8-30,Aus\n{BACK},8-30,closed", "words.aus=open", {"words": {"AUS": "open"}}),
    (
        f"Line,Tripped,Wiederzuschaltung,Event\n8-30,{OUT},{BACK},trip",
        "switching.Wiederzuschaltung=end",
        {"columns": {"switching": {"Wiederzuschaltung": "end"}}},
    ),
    (
        f"branch,start,end,Remark\n8-30,{OUT},{BACK},as planned\n1-2,{OUT},{LAST},Cancelled for weather",
        "switching.Remark=status",
        {"columns": {"switching": {"Remark": "status"}}, "words": {"as planned": "done"}},
    ),
    (
        f"branch,start,end,Extended Until\n8-30,{OUT},{DAY} 07:30,{BACK}",
        "'Extended Until' is not used",
        {"columns": {"switching": {"Extended Until": "end"}}},
    ),
    (
        f"Start,Line,Duration\n{OUT},8-30,25",
        "Duration=duration_min",
        {"columns": {"switching": {"Duration": "duration_min"}}},
    ),
    (
        f"branch,start,end,Zone\n8-30,{DAY} 09:15,{DAY} 09:40,Europe/Oslo",
        "Zone=time_zone",
        {"columns": {"switching": {"zone": "time_zone"}}},
    ),
    (
        f"branch,start,end,Time Zone\n8-30,{DAY} 09:15,{DAY} 09:40,Nordic",
        "reading.timezone",
        {"timezone": "Europe/Oslo"},
    ),
    (
        f"Leitung,Beginn,Ende\n8-30,{OUT},{BACK}",
        "switching.NAME=branch",
        {"columns": {"switching": {"Leitung": "branch"}}},
    ),
    (
        f"Ref,Issue,Branch,Start,End,Status\nk,1,1-2,{OUT},{LAST},Active\nk,2,1-2,{OUT},{LAST},Cancelled\n"
        f"m,1,8-30,{OUT},{BACK},Active",
        "switching.NAME=version",
        {"columns": {"switching": {"Ref": "outage_id", "Issue": "version"}}},
    ),
]


@pytest.mark.parametrize(("text", "message", "reading"), STOPS)
def test_what_could_change_the_outages_stops_and_the_setting_that_it_names_reads_them(text, message, reading):
    with pytest.raises(InputError, match=message):
        changes_in(text)
    assert changes_in(text, **reading) == as_changes(ONE_OUTAGE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"branch,start,end\n8-30,{OUT},{BACK}\n1-2,{OUT},next week\n1-3,{OUT},{LAST}", "line 3: the end 'next week'"),
        (f"branch,Actual Start,Actual End,status\n8-30,{OUT},{BACK},Cancelled", "yet it has an actual start"),
        (f"branch,start,end,status\n8-30,{OUT},,Completed", "'Completed', and has no end"),
        (f"branch,start,end,status\n8-30,{OUT},{BACK},Cancellation requested", "not known to mean"),
        (f"branch,start,end,tz\n8-30,{OUT},{BACK},Europe/Oslo\n1-2,{OUT},{BACK},Europe/London", "several zones"),
        (f"branch,start,end,status\n8-30,{OUT},,Restored", "'Restored', and has no end"),
        (f"branch,start,end,Reason\n8-30,{OUT},{BACK},Work was cancelled for weather", "'Reason' is not used"),
        (f"branch,Start Date,Start Hour,End Date,End Hour\n8-30,{DAY},7,{DAY},9", "'Start Hour' is not used"),
        (f"branch,start,Duration (h)\n8-30,{OUT},1h30", "'1h30' in 'Duration"),
        (f"branch,start,Duration Hours,Duration Minutes\n8-30,{OUT},1,25", "'Duration Minutes' is not used"),
        (f"time,branch,state,UTC Offset\n{OUT},8-30,open,-240", "may be in minutes"),
        (f"time,branch,circuit,state\n{OUT},42-49-2,1,open", "42-49-2 is not circuit 1"),
    ],
)
def test_a_row_that_contradicts_itself_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        changes_in(text)


def test_a_role_that_a_log_does_not_have_is_refused_and_an_ignored_column_is_not_named(caplog):
    caplog.set_level(logging.INFO)
    text = f"time,branch,state,Seen\n{OUT},8-30,open,{LATER}\n{BACK},8-30,closed,{LAST}"
    with pytest.raises(InputError, match="the role 'ignor'"):
        changes_in(text, columns={"switching": {"Seen": "ignor"}})
    assert changes_in(text, columns={"switching": {"Seen": "ignore"}}) == as_changes(ONE_OUTAGE)
    assert "Seen" not in caplog.text


def test_switching_keeps_a_topologys_branches_in_their_order():
    random = np.random.default_rng(0)
    topology, opened = BASE, set()
    for branch in random.choice(GRID.branches.names[40:90], 300).tolist():
        is_open = bool(random.integers(2))
        topology = switch(GRID, topology, branch, is_open)
        opened = opened | {branch} if is_open else opened - {branch}
        assert topology == Topology.of(opened)
