"""Busbars that split and merge: their names, their power flows beside PYPOWER's, and a log's words for them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.cases.loading import load_grid
from dense_ml.dataset.solving import bus_voltages_in, solve_in
from dense_ml.errors import InputError
from dense_ml.grid.busbars import Split
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.topology import BASE, SPELLED_NAME, Topology, apply_topology, cut_off
from dense_ml.records.switching.log import read_switching
from dense_ml.settings import PowerFlowSettings, ReadingSettings
from tests.fixtures.physics import pypower
from tests.fixtures.save_cases import merged, moved
from tests.fixtures.support import case_named

CASE = case_named("case14")
GRID = load_grid("case14")
SETTINGS = PowerFlowSettings(reactive_limits=False, switch_shunts=False, commitment=False)
BY_HAND = {
    "split-4_2-4_4-7": moved(CASE, 4, {2, 7}, 15),
    "split-9_9-10_9-14_4-9_load": moved(CASE, 9, {10, 14, 4}, 15, load=True),
    "split-2_1-2_2-3_plant": moved(CASE, 2, {1, 3}, 15, plant=True),
    "split-4_3-4_to-5": moved(CASE, 4, {3}, 5),
    "merge-14-11": merged(CASE, 14, 11),
    "split-4_2-4_4-7_split-6_6-11_6-12": moved(moved(CASE, 4, {2, 7}, 15), 6, {11, 12}, 16),
}

_buses = st.integers(0, 999)
_branches = st.builds("{}-{}{}".format, st.integers(0, 99), st.integers(100, 999), st.sampled_from(["", "-2"]))
_splits = st.builds(Split.merging, _buses, _buses) | st.builds(
    lambda bus, branches, others, onto: Split.of(bus, branches | others, onto),
    *(_buses, st.sets(_branches, min_size=1), st.sets(st.sampled_from(["load", "plant"])), st.none() | _buses),
)


@given(st.sets(_branches), st.sets(_branches), st.lists(_splits, max_size=3, unique_by=lambda split: split.bus))
def test_a_name_gives_its_topology_back(opened, closed, splits):
    topology = Topology.of(opened, closed, splits)
    assert SPELLED_NAME.fullmatch(topology.spelled) and Topology.named(topology.spelled) == topology
    assert topology.spelled.startswith(Topology.of(opened, closed).spelled) or not (opened or closed)


@pytest.mark.parametrize("name", BY_HAND)
def test_the_power_flow_is_that_of_the_case_rewired_by_hand(name):
    case = BY_HAND[name]
    expected = dict(zip(case.bus[:, 0], pypower(case)[0], strict=True))
    found = bus_voltages_in(GRID, Topology.named(name), Injections.of_case(GRID), SETTINGS)[0]
    np.testing.assert_allclose(found, [expected.get(bus, expected[11]) for bus in range(1, 15)], atol=1e-7)
    assert cut_off(GRID, Topology.named(name)) == ((), ())


@pytest.mark.parametrize("name", BY_HAND)
def test_a_state_that_is_carried_there_and_back_is_as_it_was(name):
    usual = Injections.of_case(GRID)
    start, there = (solve_in(GRID, each, usual, SETTINGS)[0] for each in (BASE, Topology.named(name)))
    grid = apply_topology(GRID, Topology.named(name))
    np.testing.assert_allclose(OperatingPoint.of(GRID, SETTINGS, start, usual).solved_in(grid), there, atol=0.02)
    back = OperatingPoint.of(grid, SETTINGS, there, usual.placed_in(grid)).solved_in(GRID)
    np.testing.assert_allclose(back, start, atol=0.02)


def logged(*rows):
    lines = (f"2026-01-01T00:00:{second:02}Z,{row}" for second, row in enumerate(rows))
    Path("log.csv").write_text("\n".join(["timestamp,branch,state,bus", *lines]))
    switching = read_switching(Path("log.csv"), GRID, BASE, ReadingSettings(), from_zero=False)
    return [each.spelled for each in switching.topologies[1:]]


def test_a_log_splits_and_joins_beside_its_branches():
    rows = (
        "4-2 7-4,split,4.0",
        "6-11,open,",
        "4-9 load,Split,4",
        "2-4,joined,4",
        ",joined,4",
        "11,merged,14",
        ",parted,14",
    )
    assert logged(*rows, "6-12 6-13,split,") == [
        "split-4_2-4_4-7",
        "open-6-11_split-4_2-4_4-7",
        "open-6-11_split-4_2-4_4-7_4-9_load",
        "open-6-11_split-4_4-7_4-9_load",
        "open-6-11",
        "open-6-11_merge-14-11",
        "open-6-11",
        "open-6-11_split-6_6-12_6-13",
    ]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("6-11,split,4", "6-11 does not end at bus 4. The branches there are 2-4"),
        (",split,4", "Name the branches"),
        ("2-4,split,99", "no bus '99'"),
        ("2-4,split,", "does not say which busbar"),
    ],
)
def test_a_split_that_cannot_be_is_refused_with_its_line(row, words):
    with pytest.raises(InputError, match=f"line 2.*{words}"):
        logged(row)
