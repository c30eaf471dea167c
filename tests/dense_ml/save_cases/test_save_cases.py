"""Reading a folder or a zip of save cases. PYPOWER has solved them."""

import errno
import gzip
import shutil
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pandapower
import pypowsybl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.converter.pypower import from_ppc

from dense_ml.cases import matpower as mp
from dense_ml.cases.loading import load_grid
from dense_ml.cases.matching import revision_between
from dense_ml.errors import InputError
from dense_ml.save_cases import reading
from dense_ml.save_cases.history import history_of, is_between_topologies, switching_of
from dense_ml.save_cases.reading import SaveCases
from dense_ml.save_cases.times import time_in_path
from tests.fixtures import cases as forms
from tests.fixtures.physics import as_ppc, pypower
from tests.fixtures.save_cases import copied, merged, moved, renumbered, row_of, save, solved, with_substation
from tests.fixtures.support import case_named, write_case

CASE = case_named("case14")
GRID = load_grid("case14")
FIRST = "se_20200705_0100.m"


def read(grid=GRID, source="cases", home=None):
    return SaveCases(grid, home=home).snapshots(Path(source))


def voltages_of(snapshots, row=0):
    magnitudes, angles = np.split(snapshots.states[row].astype(float), 2)
    return magnitudes * np.exp(1j * angles)


def test_a_case_gives_its_state_loads_units_taps_shunts_and_topology():
    case = copied(CASE)
    case.bus[8, [mp.PD, mp.BS]] = 40, 7
    case.gen[1, [mp.PG, mp.VG]] = 55, 1.03
    case.gen[3, mp.GEN_STATUS] = 0
    case.branch[row_of(case, 4, 7), mp.TAP] = 1.01
    case.branch[row_of(case, 2, 3), mp.BR_STATUS] = 0
    true = save(case, FIRST)
    snapshots = read()
    saved = snapshots.saved
    np.testing.assert_allclose(voltages_of(snapshots), list(true.values()), atol=1e-6)
    assert snapshots.stamps() == ["2020-07-05T01:00:00"] and saved.topology.spelled == "open-2-3"
    found = saved.load_p_mw[8], saved.shunt_pu[8], saved.gen_p_mw[1], saved.set_point_pu[1], saved.set_point_pu[5]
    assert found == pytest.approx((40, 0.07j, 55, 1.03, 0))
    assert saved.ratio[row_of(case, 4, 7)] == pytest.approx(1.01) and saved.unit_on.tolist() == [1, 1, 1, 0, 1]


@pytest.mark.parametrize(
    ("name", "case"),
    [
        ("split-4_2-4_4-7", moved(CASE, 4, {2, 7}, 40)),
        ("split-9_4-9_9-14_load", moved(CASE, 9, {4, 14}, 90, load=True)),
        ("split-2_1-2_2-3_plant", moved(CASE, 2, {1, 3}, 20, plant=True)),
        ("split-4_3-4_to-5", moved(CASE, 4, {3}, 5)),
        ("merge-14-11", merged(CASE, 14, 11)),
        ("split-4_2-4_4-7_split-7_4-7_7-9", moved(moved(CASE, 4, {2, 7}, 40), 7, {40, 9}, 70)),
        ("open-2-3", replace(CASE, branch=np.delete(CASE.branch, row_of(CASE, 2, 3), axis=0))),
    ],
)
def test_busbars_that_have_split_or_merged_are_its_topology(name, case, caplog):
    if "split-7" in name:
        case = copied(case)
        case.bus[case.bus[:, 0] == 8, mp.BUS_TYPE] = mp.SLACK  # it is left with bus 7 alone
    true = save(case, FIRST)
    snapshots = read()
    assert snapshots.saved.topology.spelled == name
    assert voltages_of(snapshots)[3] == pytest.approx(true[4], abs=1e-6)
    assert np.nansum(snapshots.saved.load_p_mw) == pytest.approx(CASE.bus[:, mp.PD].sum())
    assert ("could not be matched" in caplog.text) == (name == "open-2-3")
    if name == "split-4_2-4_4-7":
        assert snapshots.saved.section_ratios[0] == pytest.approx(true[40] / true[4], abs=1e-6)


@settings(max_examples=15)
@given(st.lists(st.integers(1, 57), min_size=2, max_size=5, unique=True), st.randoms())
def test_buses_that_swap_numbers_in_rows_of_any_order_are_still_found(tmp_path_factory, buses, random):
    folder = tmp_path_factory.mktemp("cases")
    original = case_named("case57")
    case = renumbered(original, dict(zip(buses, [*buses[1:], buses[0]], strict=True)))
    case.bus = case.bus[random.sample(range(57), 57)]
    save(case, FIRST, folder)
    snapshots = read(load_grid("case57"), folder)
    np.testing.assert_allclose(voltages_of(snapshots), pypower(original)[0], atol=1e-6)
    assert snapshots.saved.topology.spelled == "base"


def in_form(case, form, folder):
    """Write a small solved case in one of the forms that are read, and return its path."""
    raw = forms.write_raw(forms.psse_records(case)).resolve()
    path = Path(folder, f"se_20200705_0100.{form}")
    path.parent.mkdir(exist_ok=True)
    if form == "json":
        net = from_ppc(as_ppc(solved(case)))
        pandapower.runpp(net, numba=False)
        pandapower.to_json(net, str(path))
    elif form == "xiidm":
        pypowsybl.network.load(raw).save(path.resolve(), "XIIDM")
    elif form == "zip":
        path.write_bytes(pypowsybl.network.load(raw).save_to_binary_buffer("CGMES").getvalue())
    elif form == "raw.gz":
        path.write_bytes(gzip.compress(raw.read_bytes()))
    else:
        shutil.copy(forms.write_rawx(forms.psse_records(case)) if form == "rawx" else raw, path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("form", ["raw", "rawx", "json", "xiidm", "zip", "raw.gz"])
def test_every_form_gives_the_same_in_a_folder_and_in_a_zip(form):
    usual = forms.random_case(3, buses=6)
    case = copied(usual)
    case.bus[3, mp.PD] += 25
    case = solved(case)
    in_form(case, form, "cases")
    shutil.make_archive("packed", "zip", ".", "cases")
    for source in ("cases", "packed.zip"):
        snapshots = read(load_grid(write_case(Path("grid.m"), usual)), source)
        np.testing.assert_allclose(voltages_of(snapshots), pypower(case)[0], atol=2e-5)
        np.testing.assert_allclose(snapshots.saved.load_p_mw, case.bus[:, mp.PD], atol=1e-3)


def test_a_raw_cases_buses_go_by_their_names_before_their_numbers():
    records = forms.psse_records(case := solved(forms.random_case(1, buses=6)))
    grid = load_grid(forms.write_raw(records))
    for section, ends in {"bus": 1, "load": 1, "generator": 1, "acline": 2}.items():
        for row in records[section]:
            row[:ends] = [7 - bus for bus in row[:ends]]
    Path("cases").mkdir()
    forms.write_raw(records, "cases/se_20200705_0100.raw")
    np.testing.assert_allclose(voltages_of(read(grid)), pypower(case)[0], atol=2e-5)


def test_what_is_of_no_use_is_named_and_passed_over(caplog):
    save(CASE, FIRST)
    save(CASE, "copy_20200705_0100.m")
    save(CASE, "undated.m")
    save(case_named("case30"), "se_20200705_0200.m")
    flat = copied(CASE)
    flat.bus[:, [mp.VM, mp.VA]] = 1, 0
    write_case(Path("cases/se_20200705_0300.m"), flat)
    stale = solved(CASE)
    stale.bus[:, mp.PD] *= 1.6
    write_case(Path("cases/se_20200705_0400.m"), stale)
    Path("cases/se_20200705_0500.m").write_text(Path("cases", FIRST).read_text()[:-200])
    Path("cases/se_20200705_0600.sav").write_bytes(b"binary")
    Path("cases/se_20200705_0700.raw").write_bytes(b"")
    Path("cases/notes.txt").write_text("no case")
    assert len(read()) == 1
    reasons = {
        "0100.m": "the same time as copy_",
        "undated.m": "neither its name nor its title has a time",
        "0200.m": "of another grid",
        "0300.m": "only a flat start",
        "0400.m": "its voltages miss its loads",
        "0500.m": "never ends",
        "0600.sav": "a binary case of PSS/E",
        "0700.raw": "empty",
    }
    assert len(caplog.messages) == len(reasons)
    for name, reason in reasons.items():
        assert any(f"{name} is passed over" in text and reason in text for text in caplog.messages), caplog.text
    Path("empty").mkdir()
    with pytest.raises(InputError, match="empty has no save case"):
        read(source="empty")


def test_a_second_run_reads_only_what_is_new_or_changed(monkeypatch, caplog):
    save(moved(CASE, 4, {2, 7}, 40), FIRST)
    save(CASE, "se_20200705_0200.m")
    Path("cases/se_20200705_0300.m").write_text("cut")
    first = read(home=Path("cache"))
    parsed = []
    translate = reading.translate
    monkeypatch.setattr(reading, "translate", lambda *given: parsed.append(given[-1].name) or translate(*given))
    caplog.clear()
    again = read(home=Path("cache"))
    assert not parsed and "0300.m is passed over" in caplog.text and again.saved.topology == first.saved.topology
    np.testing.assert_equal(vars(again.saved), vars(first.saved))
    save(CASE, "se_20200705_0300.m")
    assert len(read(home=Path("cache"))) == 3 and parsed == ["se_20200705_0300.m"]


@pytest.mark.parametrize(
    ("text", "zone", "expected"),
    [
        ("se_20200705_0100.raw", None, "2020-07-05T01:00Z"),
        ("se_20200705_0100.raw", "America/Chicago", "2020-07-05T06:00Z"),
        ("20200705T0130Z_SN_FR.zip", "Europe/Paris", "2020-07-05T01:30Z"),
        ("2020/07/05/0100.raw", None, "2020-07-05T01:00Z"),
        ("rte-2020-07-05-01-00-30.xiidm", None, "2020-07-05T01:00:30Z"),
        ("v33_202007050100.raw", None, "2020-07-05T01:00Z"),
        ("2020-07-05T01:00:00.000+02:00", None, "2020-07-04T23:00Z"),
        ("PSS(R)E-33.5 SUN, JUL 05 2020  1:00", None, "2020-07-05T01:00Z"),
        ("SE 05-JUL-2020 01:00:07", None, "2020-07-05T01:00:07Z"),
        ("2020-07-05/2020-07-05_0100.raw", None, "2020-07-05T01:00Z"),
        ("se_20200705T0100-0500.raw", None, "2020-07-05T06:00Z"),
        ("2020-07-05T01:00-05:00", None, "2020-07-05T06:00Z"),
        ("05-Jul-2020 06:00 PM", None, "2020-07-05T18:00Z"),
        ("05-Jul-2020 12:30 AM", None, "2020-07-05T00:30Z"),
        ("se_05072020_0100.raw", None, None),
        ("se_20201305_0100.raw", None, None),
        ("case_20200705.raw", None, None),
    ],
)
def test_the_time_in_a_name_or_a_title(text, zone, expected):
    assert time_in_path(text, zone) == (expected and datetime.fromisoformat(expected).timestamp() * 1e9)


def test_a_local_time_that_comes_twice_is_not_guessed():
    with pytest.raises(InputError, match="clocks change"):
        time_in_path("se_20201101_0130.raw", "America/Chicago")


def test_cases_from_before_a_revision_make_a_history_of_the_revised_grid(caplog):
    revised = renumbered(with_substation(CASE, 13, 14, 15, mw=8), {10: 100})
    grid = load_grid(write_case(Path("grid.m"), revised))
    for hour in range(24):
        case = copied(CASE if hour < 20 else revised)
        case.bus[:, [mp.PD, mp.QD]] *= 0.8 + hour / 100
        case.branch[row_of(case, 2, 3), mp.BR_STATUS] = hour != 5
        save(case, f"se_20200705_{hour:02}00.m")
    history = history_of(read(grid), grid)
    levels = 0.8 + np.arange(24) / 100
    np.testing.assert_allclose(history.injections.load_p_mw[:, grid.node_of[100]], 9 * levels, rtol=1e-5)
    np.testing.assert_allclose(history.injections.load_p_mw[:, grid.node_of[15]], 8 * levels, rtol=0.2)
    assert np.isnan(history.snapshots.states[:, 14]).tolist() == [True] * 20 + [False] * 4
    assert {each.name: rows.tolist() for each, rows in history.topologies(np.arange(4, 7)).items()} == {
        "base": [0, 2],
        "open-2-3": [1],
    }
    (said,) = [text for text in caplog.messages if "could not be matched" in text]
    assert "left out: branch 13-14 (20)" in said and "config's case: bus 15 (20)" in said

    times_ns = history.times_ns[0] + (60 * 10**9 * np.array([210, 240, 270, 299.9, 330, 390])).astype(np.int64)
    assert is_between_topologies(history.snapshots, times_ns, 30 * 10**9).tolist() == [0, 0, 1, 0, 1, 0]
    assert switching_of(history.snapshots).at(times_ns[3]).name == "open-2-3"
    assert revision_between(GRID, grid).changes == [
        "buses added: 15",
        "buses renumbered: 10 to 100",
        "branches added: 13-15, 14-15",
        "branches removed: 13-14",
    ]


def test_a_case_that_the_disk_failed_to_give_is_read_the_next_time(monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    save(CASE, FIRST)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="Input/output error"):
        patch.setattr("dense_ml.save_cases.translation.read_case", fail)
        read(home=Path("cache"))
    assert len(read(home=Path("cache"))) == 1


def test_units_are_found_on_either_section_and_a_plant_that_is_left_out_is_off():
    original = case_named("case24_ieee_rts")
    at_23, at_16 = (np.flatnonzero(original.gen[:, 0] == bus) for bus in (23, 16))
    case = moved(original, 23, {12, 13}, 99)
    case.gen[at_23[-1], 0] = 99
    case.bus[-1, mp.BUS_TYPE] = mp.PV
    case.bus[15, mp.BUS_TYPE] = mp.PQ
    save(replace(case, gen=np.delete(case.gen, at_16, axis=0)), FIRST)
    saved = read(load_grid("case24_ieee_rts")).saved
    assert saved.unit_mw[at_23].tolist() == [155, 155, 350] and saved.unit_on[at_23].all()
    assert saved.unit_on[at_16].tolist() == [0]
