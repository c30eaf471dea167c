"""Reading an archive in one pass, in memory that does not grow with its length."""

import numpy as np

from dense_ml.arrays import Array, from_polar, quietly, rectangular, robust_spread, wrap
from dense_ml.errors import InputError
from dense_ml.field.archive import Archive
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frame_file import FrameFile, Part
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import Placement
from dense_ml.progress import progress
from dense_ml.records.snapshots import Snapshots

MOST_FRAMES = 5000
PAIRING_S = 30

# A PMU's filter joins each frame's noise to its neighbours', so noise is read across a few of them.
_JITTER_FRAMES = 3
# Over longer than this the grid itself moves.
_JITTER_S = 2.5
_FEWEST_JITTERS = 30


def read_archive(file: FrameFile, placement: Placement, snapshots: Snapshots | None) -> Archive:
    if snapshots is None:
        snapshots = Snapshots(np.empty(0, np.int64), np.empty((0, 2 * len(placement.buses))), "", file.from_zero)
    even, pairs = _EvenSample(placement), _Pairs(placement, snapshots.times_ns)
    with progress(f"Reading {file.path.name}", 1) as report:
        for part in file.parts():
            even.add(part)
            pairs.add(part)
            report(part.share_read)
    if np.isnan(even.polar).all():
        raise InputError(f"{file.path} has no reading of the model's channels. Check the export and its channel map.")
    order, (rows, times_ns, polar) = np.argsort(even.times_ns, kind="stable"), pairs.arrays()
    frames = Frames(placement.channels, even.times_ns[order], even.polar[order], file.from_zero)
    paired = Frames(placement.channels, times_ns, polar, file.from_zero)
    return Archive(file.path.name, even.count, placement.buses, frames, paired, snapshots[rows], even.jitter())


def noise_of_bends(bends: Array, pmus: int) -> Array:
    """Return the noise (phasors, 2) that these second differences in time show. It is NaN where they are too few.

    Args:
        bends: (frames, 2 * phasors): of each phasor's logarithm, once the turn that all angles share is taken out.
    """
    is_enough = (~np.isnan(bends)).sum(axis=0) >= _FEWEST_JITTERS
    # var(x₋ − 2x + x₊) = 6 σ²
    noise = np.where(is_enough, robust_spread(bends) / np.sqrt(6), np.nan).reshape(-1, 2)
    if pmus < 4:
        # So few voltages hide their own angles' noise in that turn.
        noise[:pmus, 1] = noise[:pmus].max(axis=1)
    return noise


class _EvenSample:
    """Every n-th frame, where n doubles whenever there are too many. Each comes with its second difference in time."""

    def __init__(self, placement: Placement) -> None:
        self._placement, self._stride, self.count = placement, 1, 0
        self.times_ns = np.empty(0, np.int64)
        self.polar, self._bends = np.empty((2, 0, len(placement.channels)))

    def add(self, part: Part) -> None:
        times_ns, length = part.times_ns, len(part.times_ns)
        rows = np.arange(-self.count % self._stride, length, self._stride)
        self.count += length
        if not len(rows):
            return
        step_s = np.median(np.abs(np.diff(times_ns))) / NS_PER_SECOND if length > 1 else np.inf
        lag = _JITTER_FRAMES if 2 * _JITTER_FRAMES * step_s <= _JITTER_S else 1
        trio = np.clip(rows + lag * np.array([[-1], [0], [1]]), 0, length - 1)
        wanted = np.isin(np.arange(length), trio)
        before, polar, after = part.read(wanted).select(self._placement.channels)[np.cumsum(wanted)[trio] - 1]
        first, second = np.diff(times_ns[trio], axis=0) / NS_PER_SECOND
        close = (first > 0) & (first + second <= _JITTER_S) & (np.abs(first - second) < 0.1 * first)
        with np.errstate(all="ignore"):
            bends = rectangular(np.log(from_polar(before) * from_polar(after) / from_polar(polar) ** 2))
        self.times_ns, self.polar = np.r_[self.times_ns, times_ns[rows]], np.vstack([self.polar, polar])
        self._bends = np.vstack([self._bends, np.where(close[:, None] & np.isfinite(bends), bends, np.nan)])
        while len(self.times_ns) > MOST_FRAMES:
            self._stride *= 2
            self.times_ns, self.polar, self._bends = self.times_ns[::2], self.polar[::2], self._bends[::2]

    def jitter(self) -> Array:
        bends, pmus = self._bends.copy(), len(self._placement.pmus)
        # All angles turn together, which is no noise.
        voltages = bends[:, 1 : 2 * pmus : 2]
        rough = np.angle(np.nansum(np.exp(1j * voltages), axis=1, keepdims=True))
        common = rough + quietly(np.nanmedian, wrap(voltages - rough), axis=1, keepdims=True)
        bends[:, 1::2] = wrap(bends[:, 1::2] - common)
        return noise_of_bends(bends, pmus)


class _Pairs:
    """The frame that is nearest to each snapshot, if it is near enough. Too many are thinned as frames are."""

    def __init__(self, placement: Placement, snapshot_times_ns: Array) -> None:
        self._channels, self._times_ns, self._stride = placement.channels, snapshot_times_ns, 1
        self._nearest: dict[int, tuple[int, int, Array]] = {}

    def add(self, part: Part) -> None:
        order, reach = np.argsort(part.times_ns, kind="stable"), PAIRING_S * NS_PER_SECOND
        times_ns = part.times_ns[order]
        first, last = np.searchsorted(self._times_ns, [times_ns[0] - reach, times_ns[-1] + reach + 1])
        snapshots = np.arange(first + -first % self._stride, last, self._stride)
        after = np.searchsorted(times_ns, self._times_ns[snapshots])
        sides = np.clip([after - 1, after], 0, len(order) - 1)
        distances = np.abs(times_ns[sides] - self._times_ns[snapshots])
        rows, distances = order[np.choose(distances.argmin(axis=0), sides)], distances.min(axis=0)
        near = distances <= reach
        if not near.any():
            return
        wanted = np.isin(np.arange(len(order)), rows[near])
        polar, position = part.read(wanted).select(self._channels), np.cumsum(wanted) - 1
        for snapshot, row, distance in zip(snapshots[near].tolist(), rows[near], distances[near], strict=True):
            if distance < self._nearest.get(snapshot, (np.inf,))[0]:
                self._nearest[snapshot] = distance, part.times_ns[row], polar[position[row]].copy()
        while len(self._nearest) > MOST_FRAMES:
            self._stride *= 2
            self._nearest = {row: pair for row, pair in self._nearest.items() if row % self._stride == 0}

    def arrays(self) -> tuple[Array, Array, Array]:
        """The snapshots' rows, and their frames' times and values. A frame goes to its nearest snapshot alone."""
        owners = {pair[1]: row for row, pair in sorted(self._nearest.items(), key=lambda item: -item[1][0])}
        rows = np.array(sorted(owners.values()), dtype=int)
        times_ns = np.array([self._nearest[row][1] for row in rows], dtype=np.int64)
        return rows, times_ns, np.reshape([self._nearest[row][2] for row in rows], (-1, len(self._channels)))
