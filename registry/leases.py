"""Taking turns across machines. MLflow has no locks, but only one client can create a registered model of a name.

A holder renews its lease by changing a tag. One that waits times by its own clock how long that has stood still, so no
two clocks are ever compared.
"""

import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mlflow.exceptions import MlflowException

from dense_ml.errors import CheckError, InputError
from registry.permissions import is_denial
from registry.provenance import has_ended, process_name, user_name

log = logging.getLogger(__name__)

# Longer than a holder waits for a server that is away.
SILENT_S = 120.0
_RENEWALS = 12  # in that time
# Earlier releases never renew, and count on this long.
_UNRENEWED_S = 300.0
_ABOUT = "A command is changing a model. If that command was killed, the next one deletes this."


@contextmanager
def lease(client: Any, name: str) -> Iterator[Callable[[], None]]:
    """Yields a check, for just before a change, that fails if the lease was lost."""
    token, done = uuid.uuid4().hex, threading.Event()

    def is_held() -> bool:
        return (_tags(client, name) or {}).get("token") == token

    def confirm() -> None:
        if not is_held():
            raise CheckError(f"Another command has taken over {name}, so this one changed nothing more. Run it again.")

    def renew() -> None:
        while not done.wait(SILENT_S / _RENEWALS):
            with suppress(MlflowException, OSError):
                if is_held():
                    client.set_registered_model_tag(name, "renewed", uuid.uuid4().hex)

    _take(client, name, token)
    threading.Thread(target=renew, name="lease", daemon=True).start()
    try:
        yield confirm
    finally:
        done.set()
        with suppress(MlflowException):
            if is_held():
                client.delete_registered_model(name)


def _take(client: Any, name: str, token: str) -> None:
    seen, since_s = None, 0.0
    while not _create(client, name, token):
        if (held := _tags(client, name)) is None:
            continue
        holder, limit_s = held.get("process", ""), SILENT_S if "token" in held else _UNRENEWED_S
        if seen is None:
            log.info("Waiting for '%s', which holds %s. If it is gone, that takes %.0f s.", holder, name, limit_s)
        if held != seen:
            seen, since_s = held, time.monotonic()
        # Two machines may share a host name, and then a process's number says nothing.
        is_gone = held.get("machine") == str(uuid.getnode()) and has_ended(holder)
        if (attempt := int((time.monotonic() - since_s) / limit_s)) or is_gone:
            _break(client, name, held, attempt, token)
        time.sleep(min(0.3, SILENT_S / _RENEWALS))


def _break(client: Any, name: str, held: dict[str, str], attempt: int, token: str) -> None:
    """Delete an abandoned lease. Clients do so one at a time, or a second would delete what the first has just taken.

    Raises:
        InputError: The server does not let this user delete it, so waiting would never end.
    """
    right = f"breaking-{uuid.uuid5(uuid.NAMESPACE_URL, repr([name, sorted(held.items())])).hex}-{attempt}.lock"
    if not _create(client, right, token):
        return
    try:
        if _tags(client, name) == held:
            client.delete_registered_model(name)
    except MlflowException as error:
        if is_denial(error):
            owner = held.get("user") or "another user"
            raise InputError(
                f"A command of {owner} ({held.get('process')}) has ended, and left the lock {name} behind. The MLflow "
                f"server does not let {user_name()} delete it. Ask {owner} or an administrator to delete that "
                "registered model, or for the permission MANAGE on all registered models."
            ) from error
        # After any other failure the lease is still there, and the next attempt breaks it.
    finally:
        with suppress(MlflowException):
            client.delete_registered_model(right)


def _create(client: Any, name: str, token: str) -> bool:
    try:
        tags = {"process": process_name(), "machine": str(uuid.getnode()), "token": token, "user": user_name()}
        client.create_registered_model(name, tags, _ABOUT)
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
        # An earlier try may have got through, though its answer was lost.
        return (_tags(client, name) or {}).get("token") == token
    return True


def _tags(client: Any, name: str) -> dict[str, str] | None:
    try:
        return dict(client.get_registered_model(name).tags)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None
