"""A PMU archive of any length, as a sample of bounded size that is paired with snapshots where their times meet."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.field.time_split import BLOCKS, FEWEST_TO_CHOOSE, TEST, TRAIN, VALIDATION, TimeSplit
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.digests import digest_of_arrays
from dense_ml.files.versions import check_format
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.records.history import History
from dense_ml.records.snapshots import Snapshots

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False)
class Archive:
    """Frames are as the instruments gave them, in order of time. In a merged one, as they would give them now."""

    name: str
    frame_count: int  # in the whole file
    buses: tuple[int, ...]
    frames: Frames  # spread evenly over the file
    paired: Frames  # one for each snapshot
    snapshots: Snapshots
    jitter: Array  # (phasors, 2): the noise that frames close in time show; NaN if the file has none so close
    time_split: TimeSplit | None = None  # by default, plain blocks
    carried_ns: Array = field(default_factory=lambda: np.empty(0, np.int64))  # the frames from other topologies
    # Some held-out time as it was recorded, in each of a few of those.
    recorded: dict[Topology, "Archive"] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        return digest_of_arrays(self.frames.polar, self.paired.polar, self.snapshots.states)[:16]

    @property
    def span_s(self) -> float:
        return float(np.ptp(self.frames.times_ns)) / NS_PER_SECOND

    @property
    def ends_ns(self) -> tuple[int, int]:
        """The first and the last time of any frame or snapshot."""
        every_ns = np.r_[self.frames.times_ns, self.paired.times_ns, self.snapshots.times_ns]
        return int(every_ns.min()), int(every_ns.max())

    @property
    def split(self) -> TimeSplit:
        return self.time_split or TimeSplit.in_blocks(self._deciding_times).without_validation()

    def split_beside(self, history: History, *, always_choose: bool = False) -> tuple["Archive", History]:
        """Return the archive with its time split, and the history without the past states that it holds out.

        A split that it has already is kept, so that held-out time stays held out. A new one follows the history's.
        """
        split = self.time_split or TimeSplit.beside(history, self._deciding_times, self.frames.from_zero)
        if always_choose:
            split = split.with_validation(self._deciding_times)
        elif len(self.paired) < FEWEST_TO_CHOOSE:
            split = split.without_validation()
        if history.from_zero == self.frames.from_zero:
            history = split.withheld_from(history, *self.ends_ns)
        recorded = {topology: replace(part, time_split=split) for topology, part in self.recorded.items()}
        return replace(self, time_split=split, recorded=recorded), history

    @property
    def learning(self) -> "Archive":
        return self.when(lambda times_ns: self.split.of(times_ns) == TRAIN)

    @property
    def choosing(self) -> "Archive":
        return self.when(lambda times_ns: self.split.of(times_ns) == VALIDATION)

    @property
    def held_out(self) -> "Archive":
        """The time from which nothing is learned or chosen."""
        return self.when(lambda times_ns: self.split.of(times_ns) == TEST)

    def when(self, is_kept: Callable[[Array], Array]) -> "Archive":
        """At the times that `is_kept`. A pair needs both of its own."""
        pairs = is_kept(self.paired.times_ns) & is_kept(self.snapshots.times_ns)
        frames, paired, snapshots = (
            self.frames[is_kept(self.frames.times_ns)],
            self.paired[pairs],
            self.snapshots[pairs],
        )
        return replace(self, frames=frames, paired=paired, snapshots=snapshots, time_split=self.split, recorded={})

    @property
    def _deciding_times(self) -> Array:
        """The pairs' where there are any, so that those get their share of each side."""
        return (self.paired if len(self.paired) >= BLOCKS else self.frames).times_ns

    def save(self, path: Path) -> None:
        about = {"format_version": FORMAT_VERSION, "name": self.name, "frame_count": self.frame_count}
        about |= {"buses": self.buses, "channels": self.frames.channels, "from_zero": self.frames.from_zero}
        about["recorded"] = [topology.spelled for topology in self.recorded]
        arrays = {"jitter": self.jitter, "carried_ns": self.carried_ns, **vars(self.split)}
        for prefix, part in [("", self), *((f"{i}.", part) for i, part in enumerate(self.recorded.values()))]:
            tables = {"frames": part.frames.polar, "paired": part.paired.polar, "snapshots": part.snapshots.states}
            for name, table in tables.items():
                arrays |= {prefix + name: table, f"{prefix}{name}_ns": getattr(part, name).times_ns}
        save_file(
            {name: np.array(array, order="C") for name, array in arrays.items()}, path, {"dense": json.dumps(about)}
        )

    @classmethod
    def load(cls, path: Path) -> "Archive":
        try:
            with safe_open(path, "numpy") as file:
                about = json.loads(file.metadata()["dense"])
                check_format(about["format_version"], FORMAT_VERSION, str(path))
                recorded = {
                    Topology.named(name): cls._read(about, file.get_tensor, f"{i}.")
                    for i, name in enumerate(about.get("recorded", ()))
                }
                archive = replace(cls._read(about, file.get_tensor, ""), recorded=recorded)
                return replace(archive, carried_ns=file.get_tensor("carried_ns")) if archive.time_split else archive
        except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it, or calibrate again.") from error

    @classmethod
    def _read(cls, about: dict[str, Any], get: Callable[[str], Array], prefix: str) -> "Archive":
        name, from_zero = about["name"], about["from_zero"]
        frames, paired = (
            Frames(about["channels"], get(f"{prefix}{part}_ns"), get(prefix + part), from_zero)
            for part in ("frames", "paired")
        )
        snapshots = Snapshots(get(f"{prefix}snapshots_ns"), get(f"{prefix}snapshots"), name, from_zero)
        split = TimeSplit(get("edges_ns"), get("sides")) if about["format_version"] > 1 else None
        return cls(name, about["frame_count"], tuple(about["buses"]), frames, paired, snapshots, get("jitter"), split)
