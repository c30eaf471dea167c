"""Flows of the live estimator's answers. They are worked out only when asked for, and never on the frame path."""

import logging
import threading
from concurrent.futures import Future
from functools import cached_property, partial
from weakref import WeakKeyDictionary

from cachetools import LRUCache

from dense_ml.errors import DenseError
from dense_ml.executor import ThreadExecutor, in_order
from dense_ml.flows.errors import FlowErrors
from dense_ml.flows.estimator import FlowEstimates, FlowEstimator
from dense_ml.flows.limits import Limits
from pipelines.common.executors import ProcessExecutor
from pipelines.common.flow_errors import flow_errors, flow_estimator
from pipelines.common.project import Project
from pipelines.live.helper_process import in_short
from pipelines.live.scheduling import yield_the_processor
from pipelines.live.state import Answer
from registry.released import InForce
from registry.versions import Version

log = logging.getLogger(__name__)

_MODELS_KEPT = 4


class NoFlows(DenseError):
    """They are not ready, or cannot be had."""


def _measure(project: Project, version: Version) -> FlowErrors:
    yield_the_processor()
    return flow_errors(project, version)


class LiveFlows:
    def __init__(self, project: Project) -> None:
        self._project, self._lock = project, threading.Lock()
        # By version and estimator's topology.
        self._estimators: LRUCache[tuple[str, str], Future[FlowEstimator]] = LRUCache(_MODELS_KEPT)
        self._worked_out: WeakKeyDictionary[Answer, FlowEstimates] = WeakKeyDictionary()

    @cached_property
    def limits(self) -> Limits:
        return Limits(self._project.grid)

    def of(self, answer: Answer, in_force: InForce, wait_s: float = 0) -> FlowEstimates:
        """The first call for the model in force starts measuring its flows' errors, which takes some seconds."""
        with self._lock:
            if (source := (in_force.version.source, in_force.estimator.placement.topology)) not in self._estimators:
                self._estimators[source] = Future()
                threading.Thread(target=self._prepare, args=(in_force, self._estimators[source]), daemon=True).start()
            future = self._estimators.get((answer.version.source, answer.estimates.placement.topology))
        if future is None:
            raise NoFlows(f"{answer.version} is no longer in force. Flows come with the next frame.")
        try:
            # Raising the same error again and again would keep every caller's frames alive in its traceback.
            if error := future.exception(wait_s):
                raise NoFlows(str(error))
        except TimeoutError:
            raise NoFlows(f"The errors of the flows of {answer.version} are being measured. Try again.") from None
        if answer not in self._worked_out:
            self._worked_out[answer] = future.result().run(answer.estimates, answer.topology)
        return self._worked_out[answer]

    def _measure_apart(self, version: Version) -> FlowErrors:
        """In another process, since an older model's need the history, and reading that would delay frames."""
        return in_order(ProcessExecutor(1), partial(_measure, self._project.for_workers(shared_disk=True)), [version])[
            0
        ]

    def _prepare(self, in_force: InForce, future: Future[FlowEstimator]) -> None:
        try:
            model = in_force.version, in_force.estimator
            future.set_result(flow_estimator(self._project, *model, self._measure_apart, ThreadExecutor()))
        except Exception as error:  # whatever is wrong, voltages must go on being served
            cause = in_short(error)
            log.warning("There are no flows: %s", cause)
            future.set_exception(NoFlows(f"There are no flows until the model changes or the server restarts: {cause}"))
