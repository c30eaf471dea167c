"""How other threads reach the engine. Only the frames' thread may call it, so they hand their calls to that thread."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from dense_ml.engine.engine import Engine
from dense_ml.errors import DenseError
from pipelines.live.scheduling import make_way_for_frames

Result = TypeVar("Result")
_PATIENCE_S = 30
_POLL_S = 0.002


class NotRunning(DenseError):
    """The frames' thread does not answer."""


class SlowJobs(ThreadPoolExecutor):
    """Two threads, so that a diagnosis does not hold up a snapshot. `on_done` is called after each job."""

    def __init__(self, on_done: Callable[[], None]) -> None:
        super().__init__(2, "slow jobs", make_way_for_frames)
        self._on_done = on_done

    def submit(self, job: Callable[..., Result], /, *arguments: Any, **options: Any) -> Future[Result]:
        future = super().submit(job, *arguments, **options)
        future.add_done_callback(lambda _: self._on_done())
        return future


class Owner:
    """`wake` makes the frames' thread call `run_calls` soon."""

    def __init__(self, engine: Engine, wake: Callable[[], None]) -> None:
        self.engine = engine
        self._wake = wake
        self._calls: deque[tuple[Callable[[Engine], Any], Future[Any]]] = deque()

    def call(self, function: Callable[[Engine], Result]) -> Result:
        """Run the function on the frames' thread, between two frames, and return its result."""
        future = Future[Result]()
        self._calls.append((function, future))
        self._wake()
        try:
            return future.result(_PATIENCE_S)
        except TimeoutError:
            future.cancel()
            raise NotRunning("The thread that estimates the frames does not answer. See /health.") from None

    def settle(self) -> None:
        """Wait until the belief has taken in all that has come so far, or for half a minute."""
        deadline_s = time.monotonic() + _PATIENCE_S
        while not self.call(lambda engine: engine.is_settled) and time.monotonic() < deadline_s:
            time.sleep(_POLL_S)

    def run_calls(self) -> None:
        while self._calls:
            function, future = self._calls.popleft()
            if not future.set_running_or_notify_cancel():
                continue
            try:
                future.set_result(function(self.engine))
            except Exception as error:  # it is the caller's to handle
                future.set_exception(error)
