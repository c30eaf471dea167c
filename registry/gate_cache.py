"""What the gate has worked out before. The same models on the same frames give the same again."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.flow_errors import FlowErrors, cached_errors
from dense_ml.field.archive import Archive
from dense_ml.files.atomic import write_text
from dense_ml.files.digests import digest_of
from dense_ml.flows.measuring import measure_flow_errors
from dense_ml.scoring.evidence import Bench, Evidence
from registry.provenance import git_commit

# An installed copy has no commit, so this tells its evidence from that of a release which kept other figures.
_EVIDENCE_VERSION = 3


@dataclass(frozen=True)
class GateCache:
    """With no `folder`, nothing is."""

    folder: Path | None = None
    fingerprints: dict[str, str] = field(default_factory=dict)  # of each model's files, by what the gate calls it

    def evidence(self, bench: Bench, archive: Archive | None, work_out: Callable[[], list[Evidence]]) -> list[Evidence]:
        if self.folder is None:
            return work_out()
        frames = [bench.held_out.problem.dataset.digest, bench.ensemble_digest, archive and archive.digest]
        frames += [
            repr(bench.measurements),
            repr(bench.ages_minutes),
            str(bench.count),
            str(bench.event_count),
            *(topology.spelled for topology in bench.topologies),
        ]
        frames += [] if bench.telemetry is None else [bench.telemetry.digest]
        key = digest_of([_EVIDENCE_VERSION, git_commit(), self.fingerprints, frames])
        path = self.folder / f"evidence-{key}.json"
        with suppress(OSError, ValueError, TypeError):
            return [Evidence(**each) for each in json.loads(path.read_text())]
        evidence = work_out()
        write_text(path, json.dumps(list(map(asdict, evidence))))
        return evidence

    def flow_errors(self, name: str, model: PmuEstimator, bench: Bench) -> FlowErrors:
        """Return a model's flow errors. An older model's are kept where `estimate` and `serve` will look for them."""
        if model.flow_errors:
            return model.flow_errors

        def measure() -> FlowErrors:
            return measure_flow_errors(model, model.ensemble or bench.ensemble, bench.executor)

        if self.folder is None or model.is_derived:
            return measure()
        return cached_errors(
            self.folder, self.fingerprints[name], "" if model.ensemble else bench.ensemble_digest, measure
        )
