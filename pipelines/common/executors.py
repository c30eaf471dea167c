"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from dense_ml.errors import CheckError, InputError
from dense_ml.executor import Executor, Item, Result, ThreadExecutor, attempt, one_blas_thread, usable_cores
from pipelines.common.project import Project

log = logging.getLogger(__name__)

_worker_task: Any = None


def _attempt_on_one_thread(task: Callable[[Item], Result], item: Item) -> Result | Exception:
    with one_blas_thread():
        return attempt(task, item)


def end_with_parent() -> None:
    """For a child process: leave Ctrl-C to the parent, and do not outlive it, even if it is killed."""

    def wait() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


def _start_worker(task: Any) -> None:
    global _worker_task
    _worker_task = task
    end_with_parent()


def _run_in_worker(item: Any) -> Any:
    return _attempt_on_one_thread(_worker_task, item)


class ProcessExecutor:
    def __init__(self, processes: int) -> None:
        self._processes = processes

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[tuple[int, Result | Exception]]:
        context, others = multiprocessing.get_context("spawn"), multiprocessing.active_children()
        pool = ProcessPoolExecutor(self._processes, context, _start_worker, (task,))
        try:
            futures = {pool.submit(_run_in_worker, item): index for index, item in enumerate(items)}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BaseException as error:
            for child in set(multiprocessing.active_children()) - set(others):
                child.kill()
            if isinstance(error, BrokenProcessPool):
                raise CheckError(
                    "A worker process died, perhaps for lack of memory. Run the command again to resume, "
                    "with fewer --jobs."
                ) from error
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def _itself(value: Any) -> Any:
    return value


class DaskExecutor:
    def __init__(self, client: Any) -> None:
        self._client = client

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[tuple[int, Result | Exception]]:
        from distributed import as_completed as as_finished

        batch = uuid.uuid4().hex
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Sent as a task's result and not scattered, so that the scheduler can supply it again if workers die.
            shared = self._client.submit(partial(_itself, task), key=f"task-{batch}")
            futures = {
                self._client.submit(_attempt_on_one_thread, shared, item, key=f"item-{batch}-{index}"): index
                for index, item in enumerate(items)
            }
        try:
            for future in as_finished(list(futures), loop=self._client.loop):
                # Released once it is read, or Dask would compute it again when its worker dies.
                yield futures.pop(future), attempt(lambda done: done.result(), future)
                future.release()
        finally:
            self._client.cancel(list(futures))


@dataclass(frozen=True)
class Workers:
    """`tasks` runs whole trials and fine-tunings, to which `project` is sent; `shards` runs power flows."""

    tasks: Executor
    shards: Executor
    project: Project


@contextmanager
def open_workers(project: Project, jobs: int = 1, scheduler: str | None = None) -> Iterator[Workers]:
    if scheduler is None:
        shards = ThreadExecutor(usable_cores())
        if jobs == 1:
            yield Workers(ThreadExecutor(), shards, project)
        else:
            yield Workers(ProcessExecutor(jobs), shards, project.for_workers(shared_disk=True))
        return
    from distributed import Client

    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one, or leave --scheduler out."
        ) from error
    with client:
        if not client.nthreads():
            log.warning("The scheduler has no workers yet. Start some with `dask worker %s --nthreads 1`.", scheduler)
        executor = DaskExecutor(client)
        yield Workers(executor, executor, project.for_workers(shared_disk=False))


def require_server(project: Project, scheduler: str | None) -> None:
    if scheduler and not project.workspace.is_server:
        raise InputError(
            "A cluster's workers share no disk, so they need an MLflow server. Set MLFLOW_TRACKING_URI to its address."
        )
