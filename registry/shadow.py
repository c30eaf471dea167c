"""How a staged version has done on the live stream beside production, kept as a tag that the gate reads."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace

from dense_ml.scoring.evidence import CANDIDATE, Evidence, pooled
from dense_ml.scoring.figures import Figures
from registry.versions import PRODUCTION, Version

FORMAT_VERSION = 2
SHADOW_TAG = "shadow"
FEWEST_SNAPSHOTS = 10

_COUNT = "windows"
_SQUARED = "_apart_squared"
_CHANCE_DEVIATIONS = 2.58  # for 99 %, as in the gate's other trials


@dataclass(frozen=True)
class ShadowRecord:
    """Both kinds of scores are means, by name: the candidate's, production's and the baselines'."""

    beside: str  # the production version
    snapshots: int = 0
    last_ns: int = 0
    scores: dict[str, Figures] = field(default_factory=dict)  # from the PMUs alone
    anchored: dict[str, Figures] = field(default_factory=dict)  # from the snapshot before; version 1 has none
    shared_errors: Figures = field(default_factory=dict)  # as `Evidence` has them
    format_version: int = FORMAT_VERSION

    @classmethod
    def of(cls, staged: Version, production: Version) -> "ShadowRecord":
        """Return an empty one, unless it has run beside this very version."""
        with suppress(KeyError, ValueError, TypeError):  # anyone may change a tag
            record = cls(**json.loads(staged.tags[SHADOW_TAG]))
            if record.beside == str(production) and record.format_version <= FORMAT_VERSION:
                return replace(record, format_version=FORMAT_VERSION)
        return cls(str(production))

    def with_snapshot(self, time_ns: int, scores: dict[str, Figures]) -> "ShadowRecord":
        means = pooled([(1, scores), *([(self.snapshots, self.scores)] if self.snapshots else [])])
        return replace(self, snapshots=self.snapshots + 1, last_ns=time_ns, scores=means)

    def with_window(self, scores: dict[str, Figures], shared_errors: Figures) -> "ShadowRecord":
        """Add one anchored window. The squares of the differences are kept too, to tell how far chance reaches."""
        mine = scores[CANDIDATE]
        anchored = dict(self.anchored)
        for name, figures in scores.items():
            theirs = {} if name == CANDIDATE else figures
            squares = {key + _SQUARED: (mine[key] - theirs.get(key, 0)) ** 2 for key in figures if key in mine}
            before = anchored.get(name, {})
            count = before.get(_COUNT, 0) + 1
            # mₙ = mₙ₋₁ + (x − mₙ₋₁) / n
            means = {
                key: before.get(key, x) + (x - before.get(key, x)) / count for key, x in (figures | squares).items()
            }
            anchored[name] = before | {key: float(f"{mean:.8g}") for key, mean in means.items()} | {_COUNT: count}
        return replace(self, anchored=anchored, shared_errors=shared_errors)

    @property
    def tags(self) -> dict[str, str]:
        return {SHADOW_TAG: json.dumps(asdict(self))}

    def evidence(self, rival: str) -> Iterator[Evidence]:
        """Yield each kind of trial that it has enough of, with production under the name of this `rival`."""

        def renamed(scores: dict[str, Figures]) -> dict[str, Figures]:
            return {rival if name == PRODUCTION else name: figures for name, figures in scores.items()}

        if self.snapshots >= FEWEST_SNAPSHOTS:
            name = f"{self.snapshots:,} snapshots of the live stream, in shadow"
            yield Evidence("recorded", name, self.snapshots, renamed(self.scores), where="in shadow")
        if (count := int(self.anchored.get(CANDIDATE, {}).get(_COUNT, 0))) >= FEWEST_SNAPSHOTS:
            scores = renamed(self.anchored)
            yield Evidence(
                kind="anchored",
                name=f"{count:,} snapshots of the live stream, each followed to the next in shadow",
                frames=count,
                scores=scores,
                where="anchored, in shadow",
                shared_errors=self.shared_errors,
                chances={name: _chances(scores, name) for name in scores},
            )


def _chances(scores: dict[str, Figures], name: str) -> dict[str, tuple[float, float]]:
    """Return how far chance could move the candidate's figures less this rival's, or under its own name, alone."""
    figures = scores[name]
    chances = {}
    for key in (key for key in figures if key + _SQUARED in figures):
        mean = scores[CANDIDATE][key] - (0 if name == CANDIDATE else figures[key])
        reach = _CHANCE_DEVIATIONS * math.sqrt(max(figures[key + _SQUARED] - mean**2, 0) / figures[_COUNT])
        chances[key] = reach, reach
    return chances


def shadow_evidence(candidate: Version, rivals: Mapping[str, Version]) -> list[Evidence]:
    return [each for name, rival in rivals.items() for each in ShadowRecord.of(candidate, rival).evidence(name)]
