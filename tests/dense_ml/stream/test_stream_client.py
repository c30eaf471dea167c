"""The client against scripted devices on real sockets."""

import socket
import threading
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from dense_ml import InputError
from dense_ml.pmu.channel_map import ChannelMap, Source
from dense_ml.stream.alignment import Aligner
from dense_ml.stream.client import Address, Client
from dense_ml.stream.configuration import Configuration, PhasorChannel, Station
from dense_ml.stream.data import CONFIGURATION_CHANGED, Data, StationData, encode_data
from dense_ml.stream.framing import Command, Frame, Kind, Splitter
from dense_ml.stream.mapping import StreamMapping
from dense_ml.stream.timing import Rates
from tests.fixtures.streams import config_3, received
from tests.fixtures.support import free_port, wait_for

ONE = Configuration((Station("NORTH", 1, (PhasorChannel("VA"),)),), 30)
RENAMED = Configuration((Station("NORTH", 1, (PhasorChannel("VB"),)),), 30)
WIDER = Configuration((Station("NORTH", 1, (PhasorChannel("VA"), PhasorChannel("IA", True))),), 30)


def announce(configuration):
    return Frame(Kind.CONFIG_2, 5, configuration.encode()).encode()


def data(second, configuration=ONE, status=0, idcode=5):
    values = StationData(status, [1, 0] * len(configuration.stations[0].phasors), 60)
    return encode_data(Data(second * 10**9, [values]), configuration, idcode).encode()


@contextmanager
def client_of(url):
    heard, stop = [], threading.Event()
    client = Client(
        Address.parse(url), lambda configuration, frame: heard.append((frame.time_ns // 10**9, configuration)), stop
    )
    thread = threading.Thread(target=client.run)
    thread.start()
    try:
        yield client, heard
    finally:
        stop.set()
        thread.join()


def expect(link, command):
    link.settimeout(20)
    (frame,) = Splitter().feed(link.recv(18, socket.MSG_WAITALL))
    assert (frame.idcode, int.from_bytes(frame.body)) == (5, command)


def test_it_loses_nothing_through_early_data_garbage_changes_and_a_restart():
    port = free_port()
    with client_of(f"tcp://127.0.0.1:{port}/5") as (client, heard):
        wait_for(lambda: "refused" in client.problem)
        with socket.create_server(("127.0.0.1", port)) as device:
            with device.accept()[0] as link:
                expect(link, Command.SEND_CONFIG_2)
                link.sendall(data(1) + announce(ONE))
                expect(link, Command.DATA_ON)
                link.sendall(b"\xaa\x01\xf0junk" + data(2) + data(3, WIDER) + data(4, WIDER))
                expect(link, Command.SEND_CONFIG_2)
                link.sendall(announce(WIDER))
                wait_for(lambda: len(heard) == 4)
            with device.accept()[0] as link:
                expect(link, Command.SEND_CONFIG_2)
                link.sendall(announce(ONE) + data(5))
                expect(link, Command.DATA_ON)
                link.sendall(data(6, RENAMED, CONFIGURATION_CHANGED))
                expect(link, Command.SEND_CONFIG_2)
                link.sendall(announce(RENAMED))
                wait_for(lambda: len(heard) == 6)
    assert heard == list(zip(range(1, 7), (ONE, ONE, WIDER, WIDER, ONE, RENAMED), strict=True))
    assert (client.counts["skipped_bytes"], client.counts["undecodable"]) == (7, 0)


def test_a_device_that_sends_unasked_over_udp():
    port = free_port()
    with (
        client_of(f"udp-listen://127.0.0.1:{port}/5") as (client, heard),
        socket.socket(type=socket.SOCK_DGRAM) as device,
    ):
        wait_for(lambda: client.counts["connections"])
        for datagram in (data(1), data(9, idcode=6), announce(ONE), data(2)):
            device.sendto(datagram, ("127.0.0.1", port))
        wait_for(lambda: len(heard) == 2)
    assert [second for second, _ in heard] == [1, 2]


@pytest.mark.parametrize("text", ["http://127.0.0.1", "tcp://", "tcp://127.0.0.1:x", "tcp://127.0.0.1/70000"])
def test_a_wrong_address_is_explained(text):
    with pytest.raises(InputError, match="tcp://HOST:PORT/IDCODE"):
        Address.parse(text)


def test_a_stream_maps_through_the_channel_map_and_its_status_bits(estimator):
    sources = {"V_8_mag": Source("north VA mag", "V-LL"), "V_8_ang": Source("VA ang", "deg")}
    sources |= {"I_8_9_mag": Source("IA mag", "A"), "I_8_9_ang": Source("IA ang", "rad")}
    mapping = StreamMapping(WIDER, [*sources, "V_9_mag"], estimator.placement, ChannelMap(sources, {"I_8_9"}))
    station = StationData(0x0800, [345_000, 0.5, 2e5 / 3**0.5 / 345, -1], 60)
    np.testing.assert_allclose(mapping.values(received(Data(0, [station]), WIDER)), [1, 0.5, 2, np.pi - 1, np.nan])
    for status in (0x8000, 0x4000, 0x2000):
        assert np.isnan(mapping.values(received(Data(0, [replace(station, status=status)]), WIDER))).all()
    assert np.isnan(mapping.values(received(Data(0, [station], clock_failed=True), WIDER))).all()


def test_sources_are_joined_by_time_and_waited_for_only_so_long():
    aligner, both, left, right = Aligner(0.02), {0, 1}, np.array([1, np.nan]), np.array([np.nan, 2])
    aligner.add(0, 33_333_000, left, 0, both)
    aligner.add(0, 66_667_000, left, 0.005, both)
    assert aligner.ready(0.01, both) == []
    aligner.add(1, 33_333_333, right, 0.01, both)
    assert [list(instant.polar) for instant in aligner.ready(0.01, both)] == [[1, 2]]
    assert [instant.sources for instant in aligner.ready(0.026, both)] == [{0}]
    aligner.add(1, 66_667_000, right, 0.03, both)
    assert aligner.missed == {1: 1}


@pytest.mark.parametrize(("ahead_frames", "joined"), [(3, 5), (9000, 4)])
def test_one_early_source_or_wrong_clock_costs_the_others_nothing(ahead_frames, joined):
    aligner, everyone, ready = Aligner(0.02), set(range(5)), []
    for frame in range(100):
        for source in everyone:
            aligner.add(source, (frame + ahead_frames * (source == 0)) * 33_333_333, np.zeros(1), frame / 30, everyone)
        ready += aligner.ready(frame / 30 + 0.03, everyone)
    assert [instant.time_ns // 33_333_333 for instant in ready] == list(range(100))
    assert {len(instant.sources) for instant in ready[3:]} == {joined}
    assert set(aligner.missed) <= {0}


def test_a_listener_joins_a_multicast_group_and_keeps_its_configuration_through_a_silence(monkeypatch):
    monkeypatch.setattr("dense_ml.stream.client._SILENCE_S", 0.3)
    group = "239.255.47.13", free_port()
    with (
        client_of(f"udp-listen://{group[0]}:{group[1]}/5?interface=127.0.0.1") as (client, heard),
        socket.socket(type=socket.SOCK_DGRAM) as device,
    ):
        device.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        device.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        wait_for(lambda: client.counts["connections"])
        device.sendto(announce(ONE) + data(1), group)
        wait_for(lambda: heard and "no data" in client.problem)
        device.sendto(data(2), group)
        wait_for(lambda: len(heard) == 2, seconds=10)
    assert client.counts["connections"] == 1


def test_a_device_that_gives_only_cfg_3_in_pieces():
    body = config_3("NORTH SUBSTATION BAY 1", 1, [("VA", 0, 1, 0)], 0b1111)
    pieces = [(1, body[:9]), (2, body[9:40]), (0xFFFF, body[40:])]
    with (
        socket.create_server(("127.0.0.1", 0)) as device,
        client_of(f"tcp://127.0.0.1:{device.getsockname()[1]}/5") as (_, heard),
        device.accept()[0] as link,
    ):
        expect(link, Command.SEND_CONFIG_2)
        expect(link, Command.SEND_CONFIG_3)
        link.sendall(b"".join(Frame(Kind.CONFIG_3, 5, n.to_bytes(2) + part, version=2).encode() for n, part in pieces))
        expect(link, Command.DATA_ON)
        link.sendall(data(1))
        wait_for(lambda: heard)
    assert heard[0][1].stations[0].name == "NORTH SUBSTATION BAY 1"


def test_a_concentrators_clock_fault_leaves_stations_to_their_own_status(estimator):
    both = Configuration(tuple(replace(ONE.stations[0], idcode=idcode) for idcode in (8, 9)), 30)
    sources = {
        f"V_{bus}_{p}": Source(f"{bus} VA {p}", unit) for bus in (8, 9) for p, unit in (("mag", "pu"), ("ang", "rad"))
    }
    mapping = StreamMapping(both, list(sources), estimator.placement, ChannelMap(sources), 5)
    stations = [StationData(0, [1, 0.5], 60), StationData(0x2000, [1, 0.6], 60)]
    np.testing.assert_array_equal(
        mapping.values(received(Data(0, stations, clock_failed=True), both)), [1, 0.5, np.nan, np.nan]
    )


def test_a_three_phase_stream_gives_its_positive_sequence(estimator):
    station = Station("NORTH", 1, tuple(PhasorChannel(f"V{phase}") for phase in "ABC"))
    phases = {f"V_8_{p}": {x: Source(f"V{x} {p}", unit) for x in "ABC"} for p, unit in (("mag", "V"), ("ang", "rad"))}
    mapping = StreamMapping(Configuration((station,), 30), list(phases), estimator.placement, ChannelMap(phases=phases))
    volts = 345e3 / 3**0.5 * np.array([1.03, 0.99, 1.01])
    polar = np.c_[volts, 0.2 - 2 * np.pi / 3 * np.arange(3)].ravel().tolist()
    data = received(Data(0, [StationData(0, polar, 60)]), Configuration((station,), 30))
    unrounded = replace(data, polar=np.array(polar))
    np.testing.assert_allclose(mapping.values(unrounded), [1.01, 0.2])


@pytest.mark.parametrize(("lag_s", "whole", "wait_s"), [(0.005, 300, 0.02), (0.06, 300, 0.09), (0.4, 0, 0.02)])
def test_the_wait_follows_a_sources_lag_up_to_its_bound(lag_s, whole, wait_s):
    aligner, both, ready = Aligner(0.25, follows_lags=True), {0, 1}, []
    for now_s, source, frame in sorted((n / 50 + lag_s * source, source, n) for n in range(300) for source in both):
        ready += aligner.ready(now_s, both)
        aligner.add(source, frame * 20_000_000, np.zeros(2), now_s, both)
    ready += aligner.ready(99, both)
    assert sum(len(instant.sources) == 2 for instant in ready) == whole
    assert aligner.wait.for_sources({1}) == pytest.approx(wait_s)


@pytest.mark.parametrize(("rates", "common"), [((30, 60), 30), ((25, 30), 5), ((50, 50), 50)])
def test_sources_at_different_rates_meet_at_the_instants_that_they_share(rates, common):
    sent = sorted((round(n * 1e6 / rate) * 1000, i) for i, rate in enumerate(rates) for n in range(2 * rate))
    pace, kept = Rates(), [[], []]
    for time_ns, source in sent:
        if pace.is_common(source, 1773655200 * 10**9 + time_ns, 1 / rates[source], {0, 1}):
            kept[source].append(time_ns)
    assert kept[0] == kept[1] and len(kept[0]) == 2 * common
