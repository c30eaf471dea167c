"""Taking turns across machines. MLflow has no locks, but only one client can create a registered model of a name."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mlflow.exceptions import MlflowException

from registry.provenance import has_ended, process_name

log = logging.getLogger(__name__)

# A lease outlives a holder that was killed, so it is broken after this long.
_LEASE_S = 300


@contextmanager
def lease(client: Any, name: str) -> Iterator[None]:
    _take(client, name)
    try:
        yield
    finally:
        # It is someone else's if this command took so long that its lease was broken.
        with suppress(MlflowException):
            if client.get_registered_model(name).tags.get("process") == process_name():
                client.delete_registered_model(name)


def _take(client: Any, name: str) -> None:
    told = False
    while True:
        try:
            about = "A command is changing this model. Delete this if that command was killed."
            client.create_registered_model(name, {"process": process_name()}, about)
            return
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        try:
            held = client.get_registered_model(name)
            holder, left_s = held.tags.get("process", ""), held.creation_timestamp / 1000 + _LEASE_S - time.time()
            if holder == process_name():
                return  # an earlier try got through, though its answer was lost
            if has_ended(holder) or left_s < 0:
                client.delete_registered_model(name)
            elif not told:
                told = True
                log.info("Waiting up to %.0f s for '%s', which holds the registered model %s.", left_s, holder, name)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
        time.sleep(0.3)
