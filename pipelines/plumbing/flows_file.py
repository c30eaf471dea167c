"""The flows that `dense estimate --flows` writes, and a count of their likely violations."""

import logging
from collections import Counter
from functools import lru_cache

import pandas as pd

from dense_ml.errors import listing
from dense_ml.estimation.estimates import STALE, UNRELIABLE, Estimates
from dense_ml.estimation.estimator import Estimator
from dense_ml.executor import ThreadExecutor
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.limits import Limits
from dense_ml.grid.topology import Topology
from pipelines.plumbing.executors import usable_cores
from pipelines.plumbing.flow_errors import check_same_grid, flow_errors
from pipelines.plumbing.project import Project
from registry.versions import Version

log = logging.getLogger(__name__)

_NONE_LIKELY = "No limit that the case gives is likely to be exceeded."
_VIOLATIONS = {"overload_chance_": "overload of ", "vm_violation_chance_": "voltage at bus "}


class FlowTables:
    def __init__(self, project: Project) -> None:
        self._project, self._limits = project, Limits(project.grid)
        self._estimator = lru_cache(4)(self._new_estimator)
        self._versions: dict[Topology, Version] = {}
        self._likely: Counter[str] = Counter()
        self._unjudged = 0
        for gap in self._limits.gaps:
            log.warning("%s Those columns are empty.", gap)

    def table(self, version: Version, model: Estimator, estimates: Estimates, in_force: Topology) -> pd.DataFrame:
        self._versions[version.topology] = version
        table = self._limits.table(estimates, self._estimator(model).run(estimates, in_force))
        holds = ~table["status"].isin((STALE, UNRELIABLE))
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
        if self._unjudged:
            return f"{found} {self._unjudged:,} frames are stale or unreliable, and are not counted."
        return found

    def _new_estimator(self, model: Estimator) -> FlowEstimator:
        project, version = self._project, self._versions[model.placement.switching]
        check_same_grid(project.grid, version, model)
        return FlowEstimator(model, project.grid, flow_errors(project, version, ThreadExecutor(usable_cores())))
