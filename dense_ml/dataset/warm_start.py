"""Another topology's flows from the base topology's solved scenarios, which are a step or two from their solutions.

Those are cached when the base dataset is made. If they are gone they are solved again, to the same numbers, so a
dataset never depends on what was cached.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from dense_ml.arrays import Array, random_stream
from dense_ml.dataset.solving import Flows, Setting, Shard, in_shards, order_of_load, solve_shards
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.executor import Executor
from dense_ml.files.atomic import replacing
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.scenarios.uncertainty import carried_over

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Solved:
    """The first scenarios of a split, which are as random as any. All are in single precision."""

    injections: Injections
    voltages: Array  # NaN where the flow failed
    order: Array  # of the whole split, by load. It says which shard drew each one's equipment.

    @classmethod
    def of(cls, scenarios: Injections, flows: Flows, count: int) -> "Solved":
        injections = Injections(*(part[:count].astype(np.float32) for part in vars(scenarios).values()))
        return cls(injections, flows.voltages[:count].astype(np.complex64), order_of_load(scenarios))

    def __len__(self) -> int:
        return len(self.voltages)


@dataclass(frozen=True)
class SolvedCache:
    """With no `folder`, nothing is kept."""

    folder: Path | None = None
    counts: dict[str, int] = field(default_factory=dict)  # how many of each split are worth keeping

    def keep(self, base: DatasetSpec, split: str, scenarios: Injections, flows: Flows) -> None:
        if self.folder and split in self.counts:
            solved = Solved.of(scenarios, flows, self.counts[split])
            table = np.hstack(list(vars(solved.injections).values()))
            used = table.any(axis=0)
            arrays = {"used": used, "injections": table[:, used], "voltages": solved.voltages.view(np.float32)}
            with replacing(self.folder / self._name(base, split)) as scratch:
                save_file({"order": solved.order} | {k: np.ascontiguousarray(v) for k, v in arrays.items()}, scratch)

    def find(self, base: DatasetSpec, split: str, count: int) -> Solved | None:
        if self.folder is None:
            return None
        with suppress(OSError, KeyError, SafetensorError):
            arrays = load_file(self.folder / self._name(base, split))
            if len(arrays["voltages"]) >= count:
                table = np.zeros((count, len(arrays["used"])), np.float32)
                table[:, arrays["used"]] = arrays["injections"][:count]
                voltages = arrays["voltages"][:count].view(np.complex64)
                return Solved(Injections(*np.hsplit(table, 3)), voltages, arrays["order"])
        return None

    @staticmethod
    def _name(base: DatasetSpec, split: str) -> str:
        return f"solved-{base.digest}-{split}-v{FORMAT_VERSION}.safetensors"


@dataclass(frozen=True, kw_only=True)
class _Repeat(Shard):
    """Scenarios that have the equipment which the base topology's shards drew for them."""

    case: Grid
    drawn: Array  # (scenarios, 3): each one's shard, that shard's size, and its place in it

    def equipment(self) -> Equipment:
        parts = []
        for number, size in np.unique(self.drawn[:, :2], axis=0).tolist():
            own = np.flatnonzero(self.drawn[:, 0] == number)
            places, rows = self.drawn[own, 2], np.zeros(size, dtype=int)
            # What a place draws does not depend on the scenarios in the other places.
            rows[places] = own
            parts.append(self.setting.draw_equipment(self.case, self.injections[rows], number).of_rows(places))
        setting = self.setting
        random = random_stream(setting.seed, f"{setting.split} closed taps {self.number}")
        return carried_over(Equipment.joined(parts), setting.grid, setting.uncertainty, random)


def solve_again(spec: DatasetSpec, split: str, solved: Solved, executor: Executor | None) -> tuple[Injections, Flows]:
    """In the spec's topology. Events that had no solution before are left out, since failing is slow."""
    kept = np.isfinite(solved.voltages[:, 0]) | (split != "events")
    drawn = np.empty((len(solved.order), 3), dtype=int)
    for number, rows in enumerate(in_shards(solved.order, spec.grid)):
        drawn[rows, :2], drawn[rows, 2] = (number, len(rows)), np.arange(len(rows))
    scenarios, near, drawn = solved.injections[kept].lean(), solved.voltages[kept], drawn[: len(kept)][kept]
    setting, parts = Setting.of(spec, split), in_shards(np.lexsort(drawn.T[::-1]), spec.grid)
    shards = [
        _Repeat(setting, number, scenarios[rows], near[rows], case=spec.grid, drawn=drawn[rows])
        for number, rows in enumerate(parts)
    ]
    return scenarios, solve_shards(shards, parts, executor)
