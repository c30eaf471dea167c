"""Sending each estimate on as a C37.118 stream."""

import logging
import math
import socket
import threading
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dense_ml.arrays import Array
from dense_ml.engine.answer import Answer
from dense_ml.errors import InputError, listing
from dense_ml.estimation.estimates import STALE, UNRELIABLE
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.grid.topology import Topology
from dense_ml.pmu.exports import UNUSABLE_STATUS
from dense_ml.pmu.placement import Placement, branch_of, pmu_buses
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.decoding import Received
from dense_ml.stream.publisher import Publisher
from dense_ml.stream.timing import is_on_beat
from dense_ml.stream.virtual_pmus import MAX_IDCODE, Estimate, Pace, VirtualPmus
from pipelines.common.project import Project

log = logging.getLogger(__name__)

_HEADER = (
    "DeNSE: estimated voltages, not measured ones. Each station is a bus. MAG_BAND and ANG_BAND are half the widths "
    "of its 95 % bands, in the phasor's units. FREQ is one source PMU's. The streams' IDCODEs are {}."
)


class Publishing:
    """The streams are laid out once a source has said how fast it sends."""

    def __init__(self, project: Project, model: PmuEstimator, placement: Placement, listener: socket.socket) -> None:
        settings, grid = project.config.live, model.ensemble.grid if model.ensemble else project.grid
        chosen = settings.publish_buses
        buses = pmu_buses(grid, chosen, "live.publish_buses") if chosen else placement.every_bus
        if lacking := sorted(set(buses) - (set(placement.every_bus) & set(grid.node_of))):
            raise InputError(f"The model and the case differ in bus {listing(lacking)}. Use the case that it knows.")
        base_kv = {bus: float(grid.base_kv[grid.node_of[bus]]) for bus in buses}
        self._pmus, self.server = VirtualPmus(placement, base_kv, buses, settings.publish_idcode), Publisher(listener)
        if self.idcodes[-1] > MAX_IDCODE:
            raise InputError(f"The last stream's IDCODE would be over {MAX_IDCODE}. Lower live.publish_idcode.")
        self._rates: dict[int, int] = {}
        self._configuring = threading.Lock()
        self._pace: Pace | None = None
        self._frequency, self._frequency_ns = (math.nan, math.nan), 0
        self._currents_among = lru_cache(4)(self._positions_of_currents)

    @property
    def idcodes(self) -> list[int]:
        return self._pmus.idcodes

    def configure(self, source: int, configuration: Configuration) -> None:
        """Lay the streams out again if this source's rate changes theirs. Any thread may call it."""
        with self._configuring:
            if self._rates.get(source) == configuration.rate or not configuration.stations:
                return
            self._rates = self._rates | {source: configuration.rate}
            pace = Pace.common_to(list(self._rates.values()), configuration.stations[0].nominal_hz)
            if not self._pace or pace.rate != self._pace.rate:
                self._pace = pace
                self.server.configure(self._pmus.configurations(pace), _HEADER.format(listing(self.idcodes, 99)))

    def observe(self, source: int, configuration: Configuration, data: Received) -> None:
        """Each frame of each source, before its instant is estimated."""
        self.configure(source, configuration)
        if data.time_ns != self._frequency_ns or math.isnan(self._frequency[0]):
            self._frequency = _frequency_of(data)
            self._frequency_ns = data.time_ns

    def send(self, answer: Answer) -> None:
        time_ns = int(answer.frames.times_ns[0])
        estimates = answer.estimates
        # While the slowest source is away there are more instants than the configuration promises.
        is_extra = self._pace and len(set(self._rates.values())) > 1 and not is_on_beat(time_ns, self._pace.period_s)
        if is_extra or not (wanted := self.server.wanted):
            return
        assert estimates.phasors is not None and estimates.reference_rad is not None
        (states,), (std,) = estimates.of_every_bus()
        phasors = np.append(estimates.phasors[0] * np.exp(1j * estimates.reference_rad[0]), [0, np.nan])
        currents = phasors[self._currents_among(estimates.placement.phasors, answer.served.topology)]
        is_usable = estimates.status[0] not in (STALE, UNRELIABLE)
        self.server.send(
            self._pmus.encode(Estimate(time_ns, states, std, currents, is_usable, self._frequency), wanted)
        )

    def _positions_of_currents(self, phasors: Sequence[str], topology: Topology) -> Array:
        """Return where each published current is among the phasors, after which come a zero and then a NaN.

        An open branch carries nothing, even while a stale model still estimates a current on it.
        """
        position = {name: index for index, name in enumerate(phasors)}
        found = [-2 if branch_of(name) in topology.opened else position.get(name, -1) for name in self._pmus.currents]
        return np.array(found, dtype=int)


def _frequency_of(data: Received) -> tuple[float, float]:
    """Return the frequency and its rate of change, from the first station whose data is usable."""
    usable = np.flatnonzero((data.statuses & UNUSABLE_STATUS) == 0)
    if not len(usable):
        return math.nan, math.nan
    station = data.station(usable[0])
    return station.frequency_hz, station.rocof_hz_per_s
