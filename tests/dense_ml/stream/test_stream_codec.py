import contextlib
import itertools
import math
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense_ml.arrays import from_polar
from dense_ml.stream.configuration import Configuration, PhasorChannel, Station
from dense_ml.stream.configuration_3 import Pieces
from dense_ml.stream.data import Data, StationData, encode_data
from dense_ml.stream.decoding import Decoder
from dense_ml.stream.framing import Frame, FrameError, Kind, Splitter
from tests.fixtures.streams import config_3, stations_in, tshark, tsharks_phasors

names = st.text("ABC xyz_019", max_size=16).map(str.strip)
words = st.integers(0, 0xFFFF)
phasors = st.builds(PhasorChannel, names, st.booleans(), st.integers(10_000, 0xFFFFFF))
stations = st.builds(
    Station,
    *(names, words, st.lists(phasors, max_size=4).map(tuple)),
    *[st.booleans()] * 4,
    *(st.lists(names, max_size=2).map(tuple), st.integers(0, 2), st.sampled_from([50, 60]), words),
)
time_bases = st.sampled_from([1_000_000, 16_777_215])
configurations = st.builds(
    Configuration, st.lists(stations, min_size=1, max_size=3).map(tuple), st.integers(-9, 240), time_bases
)
frames = st.builds(
    Frame,
    st.sampled_from(Kind),
    st.just(7),
    st.binary(max_size=60),
    words,
    words,
    st.integers(0, 255),
    st.integers(1, 2),
)


def some_data(configuration, seed):
    random = np.random.default_rng(seed)

    def values(station):
        polar = [x for p in station.phasors for x in (random.uniform(0.05, 0.3) * p.scale, random.uniform(-3.14, 3.14))]
        others = [5] * len(station.analogs), [9] * station.digital_words
        return StationData(int(random.integers(0xFFFF)), polar, station.nominal_hz - 0.025, 0.5, *others)

    return Data(1_773_410_400 * 10**9 + 1000 * int(random.integers(10**6)), [values(s) for s in configuration.stations])


@given(configurations, words)
def test_configuration_and_data_survive_the_wire(configuration, seed):
    data = some_data(configuration, seed)
    wire = Frame(Kind.CONFIG_2, 1, configuration.encode()).encode() + encode_data(data, configuration, 1).encode()
    first, second = Splitter().feed(wire)
    assert Configuration.decode(first.body) == configuration
    decoded = Decoder(configuration).decode(second)
    assert decoded.time_ns == data.time_ns
    assert decoded.statuses.tolist() == [sent.status for sent in data.stations]
    for got, sent in zip(stations_in(second, configuration), data.stations, strict=True):
        assert (got.status, got.analogs, got.digitals) == (sent.status, sent.analogs, sent.digitals)
        assert (got.frequency_hz, got.rocof_hz_per_s) == pytest.approx((sent.frequency_hz, 0.5))
        np.testing.assert_allclose(*(from_polar(np.array([s.polar])) for s in (got, sent)), rtol=2e-4)


@given(configurations, words)
def test_any_bits_are_read_as_struct_reads_each_station(configuration, seed):
    body = np.random.default_rng(seed).bytes(configuration.data_bytes)
    got, offset = stations_in(Frame(Kind.DATA, 1, body), configuration), 0
    for station, read in zip(configuration.stations, got, strict=True):
        numbers = station.block.unpack_from(body, offset)[1:]
        offset += station.block.size
        for k, channel in enumerate(station.phasors):
            first, second = numbers[2 * k : 2 * k + 2]
            volts, radians = (1, 1) if station.float_phasors else (channel.scale / 1e5, 1e-4)
            expected = first * volts, second * radians
            if not station.polar:
                expected = math.hypot(first, second) * volts, math.atan2(second, first)
            if not station.float_phasors and -0x8000 in (first, second):
                expected = math.nan, math.nan
            np.testing.assert_allclose(read.polar[2 * k : 2 * k + 2], expected, rtol=1e-12)


def test_a_stream_with_no_station_is_read_as_empty():
    data = Decoder(Configuration((), 30)).decode(Frame(Kind.DATA, 1, b""))
    assert (len(data.statuses), len(data.polar)) == (0, 0)


def fed(data, cuts):
    splitter, edges = Splitter(), [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    return [frame for start, stop in itertools.pairwise(edges) for frame in splitter.feed(data[start:stop])]


@given(st.lists(frames, max_size=6), st.lists(words, max_size=30))
def test_any_split_of_the_bytes_gives_the_same_frames(sent, cuts):
    assert fed(b"".join(frame.encode() for frame in sent), cuts) == sent


@given(st.lists(frames, min_size=3, max_size=3), words, st.integers(1, 255), st.lists(words, max_size=8))
def test_a_corrupt_byte_costs_its_own_frame_only(sent, position, mask, cuts):
    first, second, third = (bytearray(frame.encode()) for frame in sent)
    second[position % len(second)] ^= mask
    assert fed(bytes(first + second + third), cuts) == [sent[0], sent[2]]


@given(frames, st.binary(max_size=40), st.lists(words, max_size=8))
def test_garbage_that_claims_a_great_size_does_not_hold_up_the_next_frame(frame, junk, cuts):
    assert fed(b"\xaa\x01\xff\xf0" + junk + frame.encode(), cuts) == [frame]


@given(configurations, words, st.binary(max_size=4))
def test_a_malformed_configuration_is_an_error_and_never_a_crash(configuration, position, junk):
    body = configuration.encode()
    position %= len(body)
    with contextlib.suppress(FrameError):
        assert Configuration.decode(body[:position] + junk + body[position + len(junk) :]).time_base > 0
    with pytest.raises(FrameError):
        Configuration.decode(body[:position])


def test_a_concentrators_absent_integers_are_nan():
    for polar in (True, False):
        configuration = Configuration((Station("S", 1, (PhasorChannel("V"),), polar, float_phasors=False),), 30)
        frame = Frame(Kind.DATA, 1, struct.pack(">HHHff", 0, 0x8000 * (not polar), 0x8000, 60, 0))
        assert all(map(math.isnan, stations_in(frame, configuration)[0].polar))


@pytest.mark.tshark
@pytest.mark.parametrize("polar", [True, False])
@pytest.mark.parametrize("floats", [True, False])
def test_tshark_reads_each_format_as_we_do(polar, floats):
    channels = PhasorChannel("V", scale=915_527), PhasorChannel("I", True, 45_776)
    both = tuple(Station(name, 1, channels, polar, floats, floats, floats, ("A",), 1) for name in "PQ")
    configuration = Configuration(both, 30)
    frame = encode_data(some_data(configuration, 0), configuration, 1)
    text = tshark([Frame(Kind.CONFIG_2, 1, configuration.encode()).encode(), frame.encode()])
    assert text.count("Checksum Status: Good") == 2
    ours = np.reshape([station.polar for station in stations_in(frame, configuration)], (-1, 2))
    np.testing.assert_allclose(tsharks_phasors(text), ours * [1, 180 / np.pi], rtol=1e-6, atol=2e-3)


def scaled_by_config_3():
    body = b"\0\0" + config_3("Süd 380 kV Feld 12", 4, [("Bus V+", 1, 8, 0.25), ("Line I+", 9, 0.5, 0)], 0b0001)
    frame = Frame(Kind.DATA, 4, struct.pack(">HHhHh2h", 0, 27_000, 5000, 800, -3000, 0, 0), version=2)
    return Frame(Kind.CONFIG_3, 4, body, version=2), frame


def test_cfg_3_scales_and_turns_each_phasor():
    announced, frame = scaled_by_config_3()
    (station,) = (configuration := Pieces().add(announced.body)).stations
    assert (station.name, station.nominal_hz, [p.is_current for p in station.phasors]) == (
        "Süd 380 kV Feld 12",
        50,
        [0, 1],
    )
    np.testing.assert_allclose(stations_in(frame, configuration)[0].polar, [216_000, 0.25, 400, -0.3])


@pytest.mark.tshark
def test_tshark_reads_cfg_3_as_we_do():
    announced, frame = scaled_by_config_3()
    text = tshark([announced.encode(), frame.encode()])
    ours = np.reshape(stations_in(frame, Pieces().add(announced.body))[0].polar, (-1, 2))
    assert text.count("Checksum Status: Good") == 2 and "Malformed" not in text
    np.testing.assert_allclose(tsharks_phasors(text), ours * [1, 180 / np.pi], atol=2e-3)


@given(st.binary(max_size=80), st.integers(0, 90))
def test_a_malformed_cfg_3_is_an_error_and_never_a_crash(junk, position):
    body = scaled_by_config_3()[0].body
    with contextlib.suppress(FrameError):
        assert isinstance(Pieces().add(body[:position] + junk + body[position + len(junk) :]), Configuration | None)


def test_a_name_ends_at_a_nul():
    body = Configuration((Station("NORTH\0old text", 1, (PhasorChannel("V1\0\xff"),)),), 30).encode()
    (station,) = Configuration.decode(body).stations
    assert (station.name, station.phasors[0].name) == ("NORTH", "V1")
