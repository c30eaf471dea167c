"""Flows of the live estimator's answers. They are worked out only when asked for, and never on the frame path."""

import logging
import threading
from concurrent.futures import Future
from functools import cached_property, partial
from weakref import WeakKeyDictionary

from cachetools import LRUCache

from dense_ml.engine.answer import Answer
from dense_ml.engine.serving import Served
from dense_ml.errors import DenseError
from dense_ml.estimation.flow_errors import FlowErrors
from dense_ml.executor import ThreadExecutor, in_order
from dense_ml.flows.estimator import FlowEstimates, FlowEstimator
from dense_ml.flows.limits import Limits
from pipelines.common.executors import ProcessExecutor
from pipelines.common.flow_errors import flow_errors, flow_estimator
from pipelines.common.project import Project
from pipelines.live.helper_process import in_short
from pipelines.live.scheduling import yield_the_processor
from registry.released import version_of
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
        self._project = project
        self._lock = threading.Lock()
        # By version and estimator's topology.
        self._estimators: LRUCache[tuple[str, str], Future[FlowEstimator]] = LRUCache(_MODELS_KEPT)
        self._worked_out: WeakKeyDictionary[Answer, FlowEstimates] = WeakKeyDictionary()

    @cached_property
    def limits(self) -> Limits:
        return Limits(self._project.grid)

    def of(self, answer: Answer, wait_s: float = 0, *, may_measure: bool = True) -> FlowEstimates:
        """Return an answer's flows.

        Args:
            may_measure: For a derived or an older model, the first call starts to measure the flows' errors, which
                takes some seconds. False is for past answers, whose models may be many.
        """
        served = answer.served
        version = version_of(served)
        with self._lock:
            source = version.source, served.estimator.placement.topology
            if source not in self._estimators and may_measure:
                self._estimators[source] = Future()
                threading.Thread(target=self._prepare, args=(served, self._estimators[source]), daemon=True).start()
            future = self._estimators.get(source)
        if future is None:
            raise NoFlows(f"{version} is no longer in force.")
        try:
            # Raising the same error again and again would keep every caller's frames alive in its traceback.
            if error := future.exception(wait_s):
                raise NoFlows(str(error))
        except TimeoutError:
            raise NoFlows(f"The errors of the flows of {version} are being measured. Try again.") from None
        if answer not in self._worked_out:
            self._worked_out[answer] = answer.flows(future.result())
        return self._worked_out[answer]

    def _measure_apart(self, version: Version) -> FlowErrors:
        """In another process, since an older model's need the history, and reading that would delay frames."""
        return in_order(ProcessExecutor(1), partial(_measure, self._project.for_workers(shared_disk=True)), [version])[
            0
        ]

    def _prepare(self, served: Served, future: Future[FlowEstimator]) -> None:
        try:
            model = version_of(served), served.estimator
            future.set_result(flow_estimator(self._project, *model, self._measure_apart, ThreadExecutor()))
        except Exception as error:  # whatever is wrong, voltages must go on being served
            cause = in_short(error)
            log.warning("There are no flows: %s", cause)
            future.set_exception(NoFlows(f"There are no flows until the model changes or the server restarts: {cause}"))
