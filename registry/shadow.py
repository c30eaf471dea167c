"""How a staged version has done on the live stream beside production, kept as a tag that the gate reads."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from dense_ml.scoring.evidence import Evidence, pooled
from dense_ml.scoring.figures import Figures
from registry.versions import PRODUCTION, Version

FORMAT_VERSION = 1
SHADOW_TAG = "shadow"
FEWEST_SNAPSHOTS = 10


@dataclass(frozen=True)
class ShadowRecord:
    beside: str  # the production version
    snapshots: int = 0
    last_ns: int = 0
    scores: dict[str, Figures] = field(default_factory=dict)  # the means: the candidate's, production's, a constant's
    format_version: int = FORMAT_VERSION

    @classmethod
    def of(cls, staged: Version, production: Version) -> "ShadowRecord":
        """An empty one, unless it has run beside this very version."""
        with suppress(KeyError, ValueError, TypeError):  # anyone may change a tag
            record = cls(**json.loads(staged.tags[SHADOW_TAG]))
            if (record.beside, record.format_version) == (str(production), FORMAT_VERSION):
                return record
        return cls(str(production))

    def with_snapshot(self, time_ns: int, scores: dict[str, Figures]) -> "ShadowRecord":
        means = pooled([(1, scores), *([(self.snapshots, self.scores)] if self.snapshots else [])])
        return ShadowRecord(self.beside, self.snapshots + 1, time_ns, means)

    @property
    def tags(self) -> dict[str, str]:
        return {SHADOW_TAG: json.dumps(asdict(self))}


def shadow_evidence(candidate: Version, rivals: Mapping[str, Version]) -> list[Evidence]:
    records = {name: ShadowRecord.of(candidate, rival) for name, rival in rivals.items()}
    return [
        Evidence(
            "recorded",
            f"{record.snapshots:,} snapshots of the live stream, in shadow",
            record.snapshots,
            {name if each == PRODUCTION else each: figures for each, figures in record.scores.items()},
            where="in shadow",
        )
        for name, record in records.items()
        if record.snapshots >= FEWEST_SNAPSHOTS
    ]
