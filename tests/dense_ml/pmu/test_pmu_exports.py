import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml import InputError
from dense_ml.pmu.channel_map import ChannelMap, read_channel_map
from dense_ml.pmu.draft_map import as_csv, draft_map
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.settings import ReadingSettings
from tests.fixtures.exports import LAYOUTS, connection_tester, write_map

EXPORT, MAP, READING = Path("export.csv"), Path("map.csv"), ReadingSettings()


def read(estimator, channel_map):
    file = FrameFile(EXPORT, estimator.placement, channel_map, READING)
    return pd.concat([chunk.table() for chunk in file.chunks()], ignore_index=True)


def assert_same(got, frames):
    assert (got["timestamp"] - frames["timestamp"]).abs().max() < pd.Timedelta(milliseconds=1)
    np.testing.assert_allclose(got.iloc[:, 1:], frames.iloc[:, 1:], atol=2e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_clean_frames(estimator, frames, layout, monkeypatch):
    monkeypatch.setattr("dense_ml.files.tables._CELLS_IN_A_CHUNK", 600)
    monkeypatch.setattr("dense_ml.pmu.long_format._VALUES_IN_A_CHUNK", 1)
    frames["timestamp"] += pd.Timedelta(days=60)  # 2 March, which reads two ways
    frames.loc[3, "V_9_mag"] = np.nan
    assert_same(read(estimator, read_channel_map(write_map(MAP, layout(frames, EXPORT)), READING)), frames)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_draft_finds_each_channel_and_invents_no_magnitudes_unit(estimator, frames, layout):
    true = {channel: (source, unit) for source, channel, unit in layout(frames[:5], EXPORT)}
    drafted = {row.channel: row for row in draft_map(EXPORT, estimator.placement.phasors, READING) if row.channel}
    assert set(drafted) == set(true)
    for channel, (source, unit) in true.items():
        assert drafted[channel].source.endswith(source)
        assert drafted[channel].unit in (unit, "" if channel.endswith("mag") else "deg")


def test_a_drafted_name_is_no_formula_and_still_matches(estimator, frames):
    frames.rename(columns={"V_8_mag": "=V 8 mag (pu)"}).to_csv(EXPORT, index=False)
    MAP.write_text(as_csv(draft_map(EXPORT, estimator.placement.phasors, READING)))
    assert "\n'=V 8 mag (pu),V_8_mag,pu" in MAP.read_text()
    assert_same(read(estimator, read_channel_map(MAP, READING)), frames)


def test_invalid_and_unsynchronised_status_words_make_their_station_missing(estimator, frames):
    rows = connection_tester(frames[:5], EXPORT, {8: ["0", "8000", "2000", "800", "4000"]})
    got = read(estimator, read_channel_map(write_map(MAP, rows), READING))
    station = got.filter(regex="^._8_").columns
    assert got[station].isna().all(axis=1).tolist() == [False, True, True, False, True]
    assert got.drop(columns=station).notna().all(axis=None)


def test_a_mapped_status_word_and_a_reversed_current(estimator, frames):
    frames[:2].assign(I_8_9_ang=frames["I_8_9_ang"] - 180, Q=[0, 8192]).to_csv(EXPORT, index=False)
    MAP.write_text("source,channel,unit,sign\nI_8_9_mag,I_8_9_mag,pu,-1\nq,status_30,dec,\n")
    expected = frames[:2].copy()
    expected.loc[1, expected.filter(regex="^._30_").columns] = np.nan
    assert_same(read(estimator, read_channel_map(MAP, READING)), expected)


def test_unused_columns_are_reported_once(estimator, frames, caplog):
    caplog.set_level(logging.INFO)
    frames.assign(Frequency=60).iloc[:, ::-1].to_csv(EXPORT, index=False)
    assert_same(read(estimator, ChannelMap()), frames)
    assert caplog.text.count("not used: Frequency") == 1


def test_a_long_table_may_not_contradict_itself(estimator):
    EXPORT.write_text("time,tag,value\n0,V_8_mag,1.5\n0,V_8_mag,1.6\n")
    with pytest.raises(InputError, match="line 2: this tag has another value"):
        read(estimator, ChannelMap())


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,V_9_magnitude,kV", "is not a channel"),
        ("x,V_9_mag,A", "'A' is not a unit for V_9_mag. Use one of pu, V, kV"),
        ("x,V_9_ang,", "is not a unit"),
        ("x,v_8_MAG,kV", "channel V_8_mag is mapped twice"),
        ("A,V_9_mag,kV", "source a is mapped twice"),
        (",V_9_mag,kV", "has no source"),
    ],
)
def test_a_wrong_map_names_its_line(row, message):
    MAP.write_text(f"source,channel,unit\na,V_8_mag,kV\n{row}\n")
    with pytest.raises(InputError, match=f"map.csv, line 3: .*{message}"):
        read_channel_map(MAP, READING)


def test_a_long_tables_status_tags_and_text(estimator):
    rows = "0,V_8_mag,1.5\n0,ST,8000\n1,V_8_mag,1.5\n1,ST,0\n2,V_8_mag,Scan Off\n"
    EXPORT.write_text(f"time,tag,value\n{rows}")
    channel_map = read_channel_map(write_map(MAP, [("ST", "status_8", "hex")]), READING)
    (frames,) = FrameFile(EXPORT, estimator.placement, channel_map, READING).chunks()
    np.testing.assert_array_equal(frames.polar[:, 0], [np.nan, 1.5, np.nan])
    assert frames.text_cells == {"V_8_mag": (1, "export.csv, line 6: 'Scan Off'")}
    with pytest.raises(InputError, match="no tag 'STAT'"):
        read(estimator, read_channel_map(write_map(MAP, [("STAT", "status_8", "hex")]), READING))


@pytest.mark.parametrize("words", [(0, -32768), ("Good", "Bad")])
def test_signed_and_spoken_status_words(estimator, frames, words):
    frames[:2].assign(Status=words).to_csv(EXPORT, index=False)
    assert read(estimator, ChannelMap())["V_8_mag"].isna().tolist() == [False, True]


def three_phase(frames, phasor, name):
    """With an unbalance that leaves the positive sequence as it is."""
    positive = frames[f"{phasor}_mag"] * np.exp(1j * np.deg2rad(frames[f"{phasor}_ang"]))
    columns = {}
    for number, phase in enumerate("ABC"):
        turn = np.exp(-2j * np.pi / 3 * number)
        values = positive * (turn + 0.01j * turn.conj() + 0.004)
        columns |= {f"{name}{phase} Mag (pu)": np.abs(values), f"{name}{phase} Ang (deg)": np.angle(values, deg=True)}
    return frames.drop(columns=[f"{phasor}_mag", f"{phasor}_ang"]).assign(**columns)


def through_its_draft(estimator, table):
    table.to_csv(EXPORT, index=False)
    MAP.write_text(as_csv(draft_map(EXPORT, estimator.placement.phasors, READING)))
    return read(estimator, read_channel_map(MAP, READING))


def test_three_phases_become_positive_sequence_even_with_one_missing(estimator, frames, caplog):
    table = three_phase(three_phase(frames, "V_8", "SUB8 V"), "I_8_9", "SUB8 LINE9 I")
    assert_same(through_its_draft(estimator, table), frames)
    assert_same(through_its_draft(estimator, table.melt("timestamp", var_name="tag")), frames)

    table.loc[:9, "SUB8 VB Mag (pu)"], table.loc[10:19, "SUB8 VC Mag (pu)"] = np.nan, 0.01
    got = through_its_draft(estimator, table)
    np.testing.assert_allclose(got["V_8_mag"], frames["V_8_mag"], rtol=0.008)
    np.testing.assert_allclose(got["V_8_ang"], frames["V_8_ang"], atol=0.5)

    swapped = table.rename(columns=lambda name: name.replace("IB", "Ix").replace("IC", "IB").replace("Ix", "IC"))
    assert through_its_draft(estimator, swapped)["I_8_9_mag"].isna().all()
    assert "phases of I_8_9 turn backwards" in caplog.text
    MAP.write_text("source,channel,unit,phase\na,V_8_mag,pu,A\nb,V_8_ang,deg,B")
    with pytest.raises(InputError, match="line 2: give V_8 a magnitude and an angle for each"):
        read_channel_map(MAP, READING)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("P008.f,P008.vp_a,P008.vp_m", ",V_8_ang,V_8_mag"),
        ("P008.va_m,P008.va_a,P008.vb_m,P008.vb_a", "V_8_magA,V_8_angA,V_8_magB,V_8_angB"),
        ("SUB8:V1PM,SUB8:V1PA,SUB8:VAPM,SUB8:VAPA,SUB8:V2PM", "V_8_mag,V_8_ang,,,"),
        ("SUB8 V1 Mag,SUB8 V1 Ang,SUB8 V0 Mag,SUB8 9 I1 Mag", "V_8_mag,V_8_ang,,I_8_9_mag"),
        ("8 UL1 Magnitude,8 UL2 Magnitude,8 9 IL3 Angle", "V_8_magA,V_8_magB,I_8_9_angC"),
        ("Bus 8 Phase A Voltage Magnitude,Bus 8 C Voltage Phase Angle", "V_8_magA,V_8_angC"),
        ("Bus 8 Positive Sequence Voltage Angle,Bus 8 Negative Sequence Voltage Angle", "V_8_ang,"),
        ("Bus 8 V+ Mag,Bus 8 VAB Mag", "V_8_mag,"),
        ("Bus 8 Voltage B Mag,V_8_A_mag,BUS8:VCLPM:Magnitude", "V_8_magB,V_8_magA,V_8_magC"),
        ("Bus 8 Phase AB Voltage Mag,8 -Seq Voltage Mag,8 V- mag,8 3V0 mag,8 Voltage A-B mag,8 U12 mag", ",,,,,"),
        ("SUB8 VM,SUB8 VA", "V_8_mag,V_8_ang"),
        ("SUB8 VM (kV),SUB8 VA (deg)", "V_8_mag,V_8_ang"),
        ("SUB8 VA (kV),SUB8 VB (kV)", "V_8_magA,V_8_magB"),
    ],
)
def test_a_draft_knows_common_names_for_phases_and_sequences(estimator, names, expected):
    EXPORT.write_text(f"time,{names}\n0.0{',1' * len(names.split(','))}\n")
    rows = draft_map(EXPORT, estimator.placement.phasors, READING)
    assert ",".join(row.channel and row.channel + row.phase for row in rows) == expected


def test_jitter_in_a_long_table_does_not_split_frames(estimator, frames):
    table = frames.melt("timestamp", var_name="tag")
    table["timestamp"] += pd.to_timedelta(np.random.default_rng(0).integers(-600, 600, len(table)), "us")
    table.to_csv(EXPORT, index=False)
    assert_same(read(estimator, ChannelMap()), frames)


def test_comtrade_and_a_count_of_unknown_unit_are_refused(estimator):
    for name in ("event.cfg", "event.dat"):
        Path(name).write_text("1,0,5\n")
        with pytest.raises(InputError, match=f"{name} is COMTRADE.*as CSV"):
            FrameFile(Path(name), estimator.placement, ChannelMap(), READING)
    EXPORT.write_text("time,V_8_mag\n0,1\n20,1\n40,1\n")
    with pytest.raises(InputError, match="counts in steps of 20"):
        read(estimator, ChannelMap())
