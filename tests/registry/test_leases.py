"""Clients of one real MLflow database, as if on several machines."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from dense_ml.errors import CheckError
from registry.leases import lease
from tests.fixtures.support import wait_for

ABANDONED = {"process": "elsewhere 1", "token": "gone"}


@pytest.fixture
def client(tiny, monkeypatch):
    monkeypatch.setattr("registry.leases.SILENT_S", 1.0)
    return tiny.registry.client


class Lagging:
    """A client whose deletions arrive late, by when a quicker one has broken the lease and taken its own."""

    def __init__(self, client, lag_s):
        self._client, self._lag_s = client, lag_s

    def __getattr__(self, name):
        if name == "delete_registered_model":
            time.sleep(self._lag_s)
        return getattr(self._client, name)


@pytest.mark.slow
def test_clients_that_find_one_lease_abandoned_still_hold_it_one_at_a_time(client):
    client.create_registered_model("a.lock", ABANDONED)
    holders, most = [], []

    def hold(lag_s):
        with lease(Lagging(client, lag_s), "a.lock") as confirm:
            holders.append(lag_s)
            time.sleep(0.4)
            most.append(len(holders))
            confirm()
            holders.remove(lag_s)

    with ThreadPoolExecutor() as pool:
        list(pool.map(hold, (0.05, 0.15, 0.25)))
    assert most == [1, 1, 1]
    assert [model.name for model in client.search_registered_models()] == ["tiny-base"]


def test_a_lease_is_renewed_through_long_work_whatever_the_clocks_say(client, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    taken, true_time = threading.Event(), time.time

    def take():
        with lease(client, "a.lock"):
            taken.set()

    with lease(client, "a.lock") as confirm:
        monkeypatch.setattr(time, "time", lambda: true_time() + 86400)
        threading.Thread(target=take).start()
        wait_for(lambda: "which holds a.lock" in caplog.text)
        assert not taken.wait(2.5)
        confirm()
    assert taken.wait(60)


def test_a_holder_that_lost_its_lease_changes_nothing_more(client):
    with lease(client, "a.lock") as confirm:
        client.delete_registered_model("a.lock")
        client.create_registered_model("a.lock", ABANDONED)
        with pytest.raises(CheckError, match="taken over"):
            confirm()
    assert client.get_registered_model("a.lock").tags["token"] == "gone"
