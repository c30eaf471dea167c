"""Riding out an MLflow server's outage, for a bounded time.

MLflow's own retries count attempts: few give up within seconds of 503s, and many wait for minutes on a silent server.
"""

import logging
import os
import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any

log = logging.getLogger(__name__)

PATIENCE_S = 75.0
FIRST_ANSWER_S, ANSWER_S = 10, 25

_LONGEST_PAUSE_S = 5.0
_BUSY = re.compile(r"too many (408|429|50[234]) error|error code (408|429|50[234])\b|\b50[234] Server Error")
_UNREACHABLE = re.compile(r"timed out|Connection (refused|aborted|reset|broken)|NewConnectionError|NameResolution")


class RetryingClient:
    """Stands in for an MLflow client, and tries each call again while the server is away."""

    def __init__(self, client: Any, patience_s: float) -> None:
        self._client, self._patience_s = client, patience_s
        self._away_since_s: float | None = None
        self._has_answered = False
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
        self._sets_timeout = os.environ.get("MLFLOW_HTTP_REQUEST_TIMEOUT", str(ANSWER_S)) in map(
            str, (FIRST_ANSWER_S, ANSWER_S)
        )

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._client, name)
        return partial(self.call, member) if callable(member) else member

    def call(self, request: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """A server that has never answered is not waited for. One outage's patience is shared by all calls."""
        pause_s = 0.25
        while True:
            if self._sets_timeout:
                os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"] = str(ANSWER_S if self._has_answered else FIRST_ANSWER_S)
            asked_s = time.monotonic()
            try:
                result = request(*args, **options)
            except Exception as error:
                if not (_BUSY.search(str(error)) or (self._has_answered and _UNREACHABLE.search(str(error)))):
                    raise
                if self._away_since_s is None:
                    self._away_since_s = asked_s
                    if self._patience_s:
                        log.warning("The MLflow server does not answer. Trying for %.0f s.", self._patience_s)
                if time.monotonic() - self._away_since_s >= self._patience_s:
                    raise
                time.sleep(pause_s := min(2 * pause_s, _LONGEST_PAUSE_S))
            else:
                self._away_since_s, self._has_answered = None, True
                return result
