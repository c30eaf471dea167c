"""A PMU archive of any length, as a sample of bounded size that is paired with snapshots where their times meet."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.digests import digest_of_arrays
from dense_ml.files.versions import check_format
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots

FORMAT_VERSION = 1

# Successive frames are near copies, so time is held out in blocks.
_BLOCKS, _HELD_OUT_EVERY = 20, 5


@dataclass(frozen=True, eq=False)
class Archive:
    """Frames are as the instruments gave them, in order of time."""

    name: str
    frame_count: int  # in the whole file
    buses: tuple[int, ...]
    frames: Frames  # spread evenly over the file
    paired: Frames  # one for each snapshot
    snapshots: Snapshots
    jitter: Array  # (phasors, 2): the noise that frames close in time show; NaN if the file has none so close

    @property
    def digest(self) -> str:
        return digest_of_arrays(self.frames.polar, self.paired.polar, self.snapshots.states)[:16]

    @property
    def span_s(self) -> float:
        return float(np.ptp(self.frames.times_ns)) / NS_PER_SECOND

    @property
    def learning(self) -> "Archive":
        return self._part(held_out=False)

    @property
    def held_out(self) -> "Archive":
        """A fifth of the time, from which nothing is learned."""
        return self._part(held_out=True)

    def _part(self, *, held_out: bool) -> "Archive":
        # The paired times set the blocks where there are any, so that those get their share.
        times_ns = (self.paired if len(self.paired) >= _BLOCKS else self.frames).times_ns
        edges = times_ns[np.arange(1, _BLOCKS) * len(times_ns) // _BLOCKS]

        def rows(frames: Frames) -> Array:
            return (np.searchsorted(edges, frames.times_ns, "right") % _HELD_OUT_EVERY == 3) == held_out

        pairs = rows(self.paired)
        frames = self.frames[rows(self.frames)]
        return replace(self, frames=frames, paired=self.paired[pairs], snapshots=self.snapshots[pairs])

    def save(self, path: Path) -> None:
        about = {"format_version": FORMAT_VERSION, "name": self.name, "frame_count": self.frame_count}
        about |= {"buses": self.buses, "channels": self.frames.channels, "from_zero": self.frames.from_zero}
        arrays = {
            **{f"{part}_ns": getattr(self, part).times_ns for part in ("frames", "paired", "snapshots")},
            **{"frames": self.frames.polar, "paired": self.paired.polar, "snapshots": self.snapshots.states},
            "jitter": self.jitter,
        }
        save_file(
            {name: np.array(array, order="C") for name, array in arrays.items()}, path, {"dense": json.dumps(about)}
        )

    @classmethod
    def load(cls, path: Path) -> "Archive":
        try:
            with safe_open(path, "numpy") as file:
                about, get = json.loads(file.metadata()["dense"]), file.get_tensor
                check_format(about["format_version"], FORMAT_VERSION, str(path))
                name, from_zero = about["name"], about["from_zero"]
                frames, paired = (
                    Frames(about["channels"], get(f"{part}_ns"), get(part), from_zero) for part in ("frames", "paired")
                )
                snapshots = Snapshots(get("snapshots_ns"), get("snapshots"), name, from_zero)
                return cls(name, about["frame_count"], tuple(about["buses"]), frames, paired, snapshots, get("jitter"))
        except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it, or calibrate again.") from error
