"""The flows that `dense estimate --flows` writes, and a count of their likely violations."""

import logging
from collections import Counter
from functools import lru_cache, partial

import pandas as pd

from dense_ml.engine.answer import Answer
from dense_ml.errors import listing
from dense_ml.estimation.estimates import STALE, UNRELIABLE
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.flows.estimator import FlowEstimates, FlowEstimator
from dense_ml.flows.limits import Limits
from pipelines.common.flow_errors import flow_errors, flow_estimator
from pipelines.common.project import Project
from registry.released import version_of
from registry.versions import Version

log = logging.getLogger(__name__)

_NONE_LIKELY = "No limit that the case gives is likely to be exceeded."
_VIOLATIONS = {"overload_chance_": "overload of ", "vm_violation_chance_": "voltage at bus "}


class FlowTables:
    def __init__(self, project: Project) -> None:
        self._project = project
        self.limits = Limits(project.grid)
        self._estimator = lru_cache(4)(self._new_estimator)
        self._likely: Counter[str] = Counter()
        self._judged = 0
        self._unjudged = 0

    def warn_of_gaps(self) -> None:
        for gap in self.limits.gaps:
            log.warning("%s Those columns are empty.", gap)

    def flows_of(self, answer: Answer) -> FlowEstimates:
        return answer.flows(self._estimator(version_of(answer.served), answer.served.estimator))

    def table(self, answer: Answer) -> pd.DataFrame:
        table = self.limits.table(answer.estimates, self.flows_of(answer))
        holds = ~table["status"].isin((STALE, UNRELIABLE))
        self._judged += int(holds.sum())
        self._unjudged += int((~holds).sum())
        for prefix, words in _VIOLATIONS.items():
            counts = (table.loc[holds, table.columns.str.startswith(prefix)] > 0.5).sum()
            self._likely.update(
                {words + name.removeprefix(prefix): count for name, count in counts[counts > 0].items()}
            )
        return table

    def __str__(self) -> str:
        named = listing((f"{what} ({count:,})" for what, count in self._likely.most_common()), 5)
        found = f"Likely violations, with their number of frames: {named}." if named else _NONE_LIKELY
        if not self._unjudged:
            return found
        unfit = f"{self._unjudged:,} frames are stale or unreliable"
        if not self._judged:
            return f"Violations cannot be judged: all {unfit}."
        return f"{unfit}, and are not judged. In the other {self._judged:,}: {found[0].lower()}{found[1:]}"

    def _new_estimator(self, version: Version, model: PmuEstimator) -> FlowEstimator:
        project, executor = self._project, ThreadExecutor(usable_cores())
        return flow_estimator(project, version, model, partial(flow_errors, project, executor=executor), executor)
