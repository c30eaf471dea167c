"""`dense live`: a modelled world as a stream, with its SCADA's telemetry and snapshots, and a few events."""

import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array, from_polar, random_stream, to_polar, wrap
from dense_ml.dataset.modelled_scada import SCAN_S, ModelledScada
from dense_ml.dataset.world import WorldSizes
from dense_ml.errors import InputError
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.flows import MW
from dense_ml.grid.topology import BASE
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.noise import add_noise
from dense_ml.pmu.placement import place_pmus
from dense_ml.records.snapshots import Snapshots
from dense_ml.records.telemetry import Telemetry
from dense_ml.stream.replay import Playlist
from pipelines.common.project import Project
from pipelines.demo.world import release_if_none, world_of
from pipelines.live.simulated_events import interludes
from registry.versions import PRODUCTION

log = logging.getLogger(__name__)

_RATE = 30
_HOURS = 48
# Time runs fast, so that there is something to see.
_SECONDS_AN_HOUR, _SNAPSHOT_EVERY_S, _SNAPSHOT_DELAY_S = 120, 10, 3


class SimulatedStream:
    """The world glides from hour to hour and back, by the clock. It differs from its case unless that is exact."""

    def __init__(self, project: Project) -> None:
        """Trains and releases a model first, if there is none."""
        if PRODUCTION not in project.registry.model(BASE).aliases:
            log.info("There is no production model yet, so one is trained first.")
        release_if_none(project)
        world = world_of(project)
        if not project.config.uncertainty.enabled:
            world = replace(world, sizes=WorldSizes.exact())
        hours = np.unique(world.history.hours[world.history.rows_of("test")])[:_HOURS]
        undisturbed = world.observe(hours)
        self.usual_flows_mw = undisturbed.flows[:, MW].mean(axis=0)
        self._noise = project.config.noise
        self._placement = place_pmus(world.grid, world.pmus, BASE)[0]
        self._interludes = list(interludes(world, hours, undisturbed))
        self._start_s = time.time()

        # Each table is (scenes, hours, any): the undisturbed grid first, and then each interlude.
        scenes = [undisturbed, *(each.seen for each in self._interludes)]
        phasors = np.array([from_polar(np.nan_to_num(each.frames.select(self._placement.channels))) for each in scenes])
        # A calibrated model expects its own instruments' faults.
        gains = project.registry.load(project.registry.holder(BASE, PRODUCTION)).gains
        gains = gains if len(gains) == phasors.shape[-1] else np.ones(1)
        self._phasors = phasors * np.exp(-1j * np.angle(phasors[..., :1])) / gains
        states = np.array([each.snapshots.states for each in scenes])
        self._states = states[0, 0] + wrap(states - states[0, 0])
        quantities = np.array([world.quantities(hours), *(each.quantities for each in self._interludes)])
        self._quantities = quantities[:, np.isfinite(quantities[0, :, 0])]
        self._scada = ModelledScada(world.grid)

    @property
    def playlist(self) -> Playlist:
        return Playlist(self._frames, self._placement, _RATE, on_the_clock=True)

    def send_snapshots(self, offer: Callable[[Snapshots], object], stop: threading.Event) -> None:
        """Each comes late, as a state estimator's does."""
        for second in itertools.count(int(time.time()) + 2, _SNAPSHOT_EVERY_S):
            if stop.wait(second + _SNAPSHOT_DELAY_S - time.time()):
                return
            offer(self.snapshot_at(second))

    def send_scans(self, offer: Callable[[Telemetry], None], stop: threading.Event) -> None:
        """Each comes a second late."""
        for second in itertools.count(int(time.time()) + 2, SCAN_S):
            if stop.wait(second + 1 - time.time()):
                return
            times_ns = np.array([second * NS_PER_SECOND])
            with suppress(InputError):  # the frames have fallen far behind, as when the computer has slept
                offer(self._scada.scans(times_ns, lambda at_ns: self._at(self._quantities, at_ns / NS_PER_SECOND)))

    def snapshot_at(self, second: int) -> Snapshots:
        return Snapshots(np.array([second * NS_PER_SECOND]), self._at(self._states, np.array([second])))

    def _frames(self) -> Iterator[Frames]:
        random, ticks = random_stream(0, "live noise"), np.arange(_RATE)
        for second in itertools.count(int(time.time()) + 1):
            polar = to_polar(add_noise(self._at(self._phasors, second + ticks / _RATE), self._noise, random))
            yield Frames(self._placement.channels, second * NS_PER_SECOND + ticks * NS_PER_SECOND // _RATE, polar)

    def _at(self, by_hour: Array, seconds: Array) -> Array:
        """Return a row of one of the tables for each of these times on the clock."""
        scenes = np.zeros(len(seconds), dtype=int)
        for number, interlude in enumerate(self._interludes, 1):
            scenes[interlude.is_on(seconds - self._start_s)] = number
        hour_count = by_hour.shape[1]
        last = max(hour_count - 1, 1)
        position = last - np.abs(seconds / _SECONDS_AN_HOUR % (2 * last) - last)
        before, after = (by_hour[scenes, np.minimum(position.astype(int) + step, hour_count - 1)] for step in (0, 1))
        return before + (position % 1)[:, None] * (after - before)
