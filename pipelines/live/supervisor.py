"""Starting the live service's threads, and knowing if one has died."""

import logging
import threading
from collections.abc import Callable
from typing import Any

from pipelines.live.helper_process import in_short

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self) -> None:
        self._deaths: dict[str, str] = {}

    def start(self, name: str, target: Callable[..., object], *arguments: Any) -> threading.Thread:
        """Run `target` on a thread of its own. `name` says what it does, as in "reads the switching log"."""

        def run() -> None:
            try:
                target(*arguments)
            except BaseException as error:  # a library may end a thread with SystemExit
                self._deaths[name] = in_short(repr(error))
                log.exception("The thread that %s has died.", name)

        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        return thread

    def problems(self) -> list[str]:
        deaths = self._deaths.copy()
        return [f"the thread that {name} has died ({cause}): restart the server" for name, cause in deaths.items()]
