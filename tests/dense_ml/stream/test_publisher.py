import contextlib
import random
import re
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense_ml.cases.loading import load_grid
from dense_ml.grid.topology import BASE
from dense_ml.pmu.channel_map import Breaker
from dense_ml.pmu.placement import place_pmus
from dense_ml.stream import configuration_3, publisher
from dense_ml.stream.breakers import BreakerBits, Contact
from dense_ml.stream.configuration import Configuration, PhasorChannel, Station
from dense_ml.stream.data import Data, StationData
from dense_ml.stream.decoding import Decoder
from dense_ml.stream.framing import Command, Frame, Kind, Splitter
from dense_ml.stream.publisher import Publisher
from dense_ml.stream.replies import Replies
from dense_ml.stream.sockets import listen
from dense_ml.stream.virtual_pmus import Estimate, Pace, VirtualPmus
from tests.fixtures.streams import Listener, received, tshark
from tests.fixtures.support import wait_for

SMALL = Configuration((Station("A", 1, (PhasorChannel("V"),)),), 30)


@contextmanager
def publishing():
    stop = threading.Event()
    with listen("127.0.0.1", 0) as listener:
        server = Publisher(listener)
        server.configure({1: SMALL, 2: SMALL}, "hello")
        (thread := threading.Thread(target=server.run, args=(stop,))).start()
        try:
            yield server
        finally:
            stop.set()
            thread.join()


def data(idcode, number, size=10):
    return Frame(Kind.DATA, idcode, bytes(size), number).encode()


def test_it_answers_each_command_and_sends_each_client_its_own_stream():
    asked = Command.SEND_HEADER, Command.SEND_CONFIG_1, Command.SEND_CONFIG_2, Command.SEND_CONFIG_3
    with (
        publishing() as server,
        Listener(server.url) as first,
        Listener(server.url, Command.DATA_ON, idcode=2) as second,
    ):
        first.ask(Command.SEND_HEADER, idcode=9)
        first.ask(Command.DATA_ON, *asked)
        header, one, two, three = first.take(4)
        assert [each.kind for each in (header, one, two, three)] == [1, 2, 3, 5] and header.body == b"hello"
        assert Configuration.decode(one.body) == Configuration.decode(two.body) == SMALL
        assert configuration_3.Pieces().add(three.body).stations[0].channel_names == ["V"]
        wait_for(lambda: sorted(server.wanted) == [1, 2])
        server.send({1: data(1, 1), 2: data(2, 1)})
        assert [first.take(1)[0].idcode, second.take(1)[0].idcode] == [1, 2]
        first.ask(Command.DATA_OFF)
        wait_for(lambda: server.wanted == [2])
        server.send({1: data(1, 2), 2: data(2, 2)})
        first.ask(Command.SEND_HEADER)
        assert (first.take(1)[0].kind, second.take(1)[0].second) == (Kind.HEADER, 2)

        server.configure({1: Configuration(SMALL.stations, 60)}, "")
        assert second.link.recv(1) == b"" and not any(server.dropped.values())


def test_a_slow_client_is_dropped_and_the_others_lose_nothing(monkeypatch):
    monkeypatch.setattr(publisher, "BACKLOG_S", 0.3)
    on = Command.DATA_ON, Command.SEND_HEADER
    with publishing() as server, Listener(server.url, *on) as slow, Listener(server.url, *on) as quick:
        slow.take(1), quick.take(1)
        number, deadline = 0, time.monotonic() + 60
        # A send that waited for the slow one would never return.
        while not server.dropped[publisher.SLOW] and time.monotonic() < deadline:
            server.send({1: data(1, number := number + 1, 50_000)})
            assert quick.take(1)[0].second == number
        assert len(server.clients) == 1
        server.send({1: data(1, 0)})
        assert quick.take(1)[0].second == 0


def test_garbage_is_skipped_and_a_flood_or_a_silence_costs_its_connection(monkeypatch):
    garbage = random.Random(0).randbytes
    with publishing() as server, Listener(server.url) as stumbling, Listener(server.url) as flooding:
        stumbling.link.sendall(b"GET / HTTP/1.1\r\n\r\n\xaa\x41\xff\xff" + garbage(500) + data(1, 0))
        stumbling.link.sendall(Frame(Kind.COMMAND, 1, b"").encode() + Frame(Kind.COMMAND, 1, b"\x7f\xff").encode())
        stumbling.ask(Command.DATA_ON, Command.SEND_HEADER)
        assert stumbling.take(1)[0].body == b"hello"
        with contextlib.suppress(OSError):
            flooding.link.sendall(b"\xaa\x41\x00\x12" * 50_000)
        wait_for(lambda: server.dropped[publisher.NOISY])
        monkeypatch.setattr(publisher, "WINDOW_S", 0.2)
        with Listener(server.url) as mute:
            assert mute.link.recv(1) == b""
        monkeypatch.setattr(publisher, "MAX_CLIENTS", 1)
        with Listener(server.url) as extra:
            assert extra.link.recv(1) == b""
        server.send({1: data(1, 7)})
        assert stumbling.take(1)[0].second == 7
    assert dict(server.dropped) == {publisher.SLOW: 0, publisher.NOISY: 1, publisher.MUTE: 1, publisher.CROWDED: 1}


@pytest.fixture(scope="module")
def texas():
    """Its virtual PMUs, an estimate with a dead bus and an unseen one, and each bus's volts."""
    grid = load_grid("case_ACTIVSg2000")
    placement, kv = place_pmus(grid, None, BASE)[0], grid.base_kv[grid.bus_nodes]
    pmus = VirtualPmus(placement, dict(zip(placement.buses, kv, strict=True)), placement.buses, 5)
    voltages = grid.voltage_pu[grid.bus_nodes]
    states, std = np.r_[np.abs(voltages), np.angle(voltages) + 4], np.full(4000, 0.01)
    states[[0, 2000, 1, 2001]] = 0, np.nan, np.nan, np.nan
    currents = np.full(len(pmus.currents), 2j)
    return pmus, Estimate(1_773_410_400_033_333_000, states, std, currents, True, (59.9, 0.1)), kv * 1000 / 3**0.5


def test_a_large_grid_is_split_into_streams_whose_frames_all_fit(texas):
    pmus, estimate, volts = texas
    configurations, frames = pmus.configurations(Pace(30, 60)), pmus.encode(estimate, pmus.idcodes)
    assert pmus.idcodes == [5, 6, 7, 8] and all(len(Replies(c, "").to(6, 1)) == 1 for c in configurations.values())
    decoded = [Decoder(each).decode(Splitter().feed(frames[idcode])[0]) for idcode, each in configurations.items()]
    stations = [each.station(index) for each in decoded for index in range(len(each.statuses))]
    assert {each.time_ns for each in decoded} == {estimate.time_ns} and len(stations) == 2000
    assert [station.status for station in stations] == [0x0200, 0x8200, *[0x0200] * 1998]
    assert list(stations[0].polar) == [0, 0] and np.isnan(stations[1].polar).all()
    phasors = np.array([station.polar[0] * np.exp(1j * station.polar[1]) for station in stations]) / volts
    np.testing.assert_allclose(phasors[2:], estimate.states[2:2000] * np.exp(1j * estimate.states[2002:]), atol=1e-6)
    np.testing.assert_allclose([s.analogs for s in stations][2:], 0.0196 * np.c_[volts, np.ones(2000)][2:], rtol=1e-6)
    with_currents = next(station for station in stations if len(station.polar) > 2)
    np.testing.assert_allclose(with_currents.polar[2:4], [2e5 / 500 / 3**0.5, np.pi / 2], rtol=1e-6)
    assert with_currents.frequency_hz == pytest.approx(59.9)


@pytest.mark.tshark
def test_tshark_reads_the_largest_frames_and_the_third_configuration(texas):
    pmus, estimate, _ = texas
    configuration = pmus.configurations(Pace(30, 60))[5]
    replies = Replies(configuration, "hello")
    for command in (Command.SEND_CONFIG_2, Command.SEND_CONFIG_3):
        wire = b"".join([*replies.to(Command.SEND_HEADER, 5), *replies.to(command, 5), pmus.encode(estimate, [5])[5]])
        text = tshark([wire[start : start + 1400] for start in range(0, len(wire), 1400)])
        assert text.count("Checksum Status: Good") == 3 and "Malformed" not in text
        assert text.count('Station: "DENSE') == len(configuration.stations)
    phasors = sum(len(station.phasors) for station in configuration.stations)
    assert len(re.findall(r"1\.\.\. \.\.\.\. \.\.\.\. \.\.\.\. = Modification", text)) == phasors


@pytest.mark.parametrize("third", [False, True])
def test_a_breaker_on_an_input_that_the_mask_leaves_out_is_never_read(third):
    station = Station("YARD", 7, (), digital_words=1, digital_names=("CB1", "CB2"))
    whole = (
        configuration_3.encode(Configuration((station,), 30))[0] if third else Configuration((station,), 30).encode()
    )
    # DIGUNIT is the normal state and then the valid inputs. Here only the first input is valid.
    body = whole.replace(bytes.fromhex("0000ffff"), bytes.fromhex("00020001"))
    configuration = configuration_3.Pieces().add(body) if third else Configuration.decode(body)
    wired, spare = (Breaker(name, "1-2", 1, False) for name in ("CB1", "CB2"))
    bits = BreakerBits(configuration, [wired, spare])
    data = received(Data(0, [StationData(0, [], 60, digitals=[0])]), configuration)
    assert list(bits.positions(data)) == [(wired, True)]
    assert bits.invalid == {spare}


@given(st.lists(st.text("ABC 1", max_size=16).map(str.strip), max_size=32), st.integers(1, 900))
def test_digital_names_survive_both_configurations_in_any_number_of_pieces(names, count):
    named = Station.of("A", 1, (), 15, [], [*names, *[""] * (32 - len(names))], 0, 0)
    assert Configuration.decode(Configuration((named,), 30).encode()).stations == (named,)
    pieces, many = configuration_3.Pieces(), Configuration((named,) * count, 30)
    assert [pieces.add(body) for body in configuration_3.encode(many)][-1] == many


@pytest.mark.parametrize(("rates", "common"), [([30, 60], 30), ([25, 30], 5), ([30, -2, -3], -6)])
def test_the_published_rate_is_that_of_the_common_instants(rates, common):
    assert Pace.common_to(rates, 60).rate == common


def test_a_breaker_is_found_by_its_name_or_its_bit_and_unknown_while_its_data_is_invalid():
    names = ("", "CB 1", *[""] * 15, "CB 2")
    stations = tuple(
        Station(name, idcode, (), digital_words=2, digital_names=names) for name, idcode in (("N", 7), ("S", 8))
    )
    sources = ["7 cb_1", "S CB 2", "8 bit 1", "CB 1", "7 CB 3"]
    mapped = [Breaker(source, "1-2", 1, source != "8 bit 1") for source in sources]
    bits = BreakerBits(Configuration(stations, 30), mapped)
    assert list(bits.claims.values()) == [[7], [8], [8], [7, 8], []]

    def read(status):
        sent = Data(0, [StationData(0, [], 60, digitals=[2, 0]), StationData(status, [], 60, digitals=[2, 2])])
        found = bits.positions(received(sent, Configuration(stations, 30)))
        return [is_open for _, is_open in found]

    assert read(0) == read(0x2000) == [True, True, False] and read(0x8000) == [True]


def test_a_contact_counts_once_it_rests_and_must_rest_longer_after_chatter():
    def moves(readings):
        contact = Contact(0.1)
        return [frame for frame, is_open in enumerate(readings) if contact.read(frame * 10_000_000, is_open)], contact

    assert moves([0] * 20 + [1] + [0] * 100)[0] == [10]
    trip_and_reclose, contact = moves([0] * 20 + [1] * 50 + [0] * 50)
    assert trip_and_reclose == [10, 30, 90] and not contact.chatters
    slow_chatter, contact = moves([0] * 20 + ([1] * 15 + [0] * 15) * 20 + [0] * 600)
    assert slow_chatter == [10, 30, 605 + 500] and contact.chatters
