"""The one seam through which work is spread over threads, processes or machines."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_limits: list[Any] = []
_limits_lock = threading.Lock()


class Executor(Protocol):
    """A place to run independent tasks: shards of power flows, trials, or fine-tunings."""

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[tuple[int, Result | Exception]]:
        """Run `task` on each item, with one BLAS thread, so that its result does not depend on where it ran.

        Args:
            task: It may be pickled, and may run more than once on an item if a worker dies.

        Yields:
            Each item's index, with its result or the error that it raised, in any order. Closing the iterator
            cancels what has not begun.
        """


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy and SciPy to one thread while the block runs, or any other such block does.

    Each has threads of its own, which wait for the other's. Over small matrices they take many times as long as one.
    """
    with _limits_lock:
        _limits.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        # The setting is the whole process's, and blocks in two threads need not end in order. Only the first limit
        # restores what there was, and it is the last to be taken off.
        with _limits_lock:
            _limits.pop().restore_original_limits()


@cache
def _thread_pools() -> ThreadpoolController:
    """Looking for the libraries is slow, so it is done once, when both have been loaded."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


def attempt(task: Callable[[Item], Result], item: Item) -> Result | Exception:
    try:
        return task(item)
    except Exception as error:
        return error


def in_order(executor: Executor, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Every result, or else the first error."""
    results = {}
    for index, result in executor.map(task, items):
        if isinstance(result, Exception):
            raise result
        results[index] = result
    return [results[index] for index in range(len(items))]


class ThreadExecutor:
    """Runs tasks in this process: one after another, or on threads for work that releases the interpreter's lock."""

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[tuple[int, Result | Exception]]:
        with one_blas_thread():
            if self._threads == 1:
                yield from enumerate(attempt(task, item) for item in items)
                return
            pool = ThreadPoolExecutor(self._threads)
            try:
                yield from enumerate(pool.map(lambda item: attempt(task, item), items))
            finally:
                pool.shutdown(cancel_futures=True)


class InLine(futures.Executor):
    """The standard library's kind of executor, for jobs that are to be finished before `submit` returns."""

    def submit(self, job: Callable[..., Result], /, *arguments: Any, **options: Any) -> Future[Result]:
        future = Future[Result]()
        try:
            future.set_result(job(*arguments, **options))
        except Exception as error:  # it is raised again where the result is asked for
            future.set_exception(error)
        return future
