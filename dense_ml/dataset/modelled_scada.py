"""A modelled SCADA system, for experiments and demonstrations. Its sizes are assumptions, and are not the settings'."""

from collections.abc import Callable

import numpy as np

from dense_ml.arrays import Array, random_stream
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.network import Grid
from dense_ml.records.telemetry import Telemetry
from dense_ml.records.telemetry_points import Points

SCAN_S = 4
# Standard deviations of both the fixed error and the noise: in per unit, as a share, and as a share of the mean load.
_VOLTAGE_PU = 0.0025
_POWER_SHARE = 0.012
_OF_THE_MEAN_LOAD = 0.015
_FAULTY_SHARE = 0.005  # so many points are reversed, and as many are stuck


class ModelledScada:
    """It meters a share of the voltages, the injections and the flows at one end. Each station has a delay of its own.

    Attributes:
        positions: Of its points.
        is_faulty: By point of its own.
    """

    def __init__(self, case: Grid, seed: int = 0, share: float = 0.65) -> None:
        self.points = Points.of(case)
        self._seed = seed
        random = random_stream(seed, "world SCADA")
        lines = case.branches
        buses = len(case.buses)
        is_from_end = np.arange(2 * len(lines.ratio)) < len(lines.ratio)
        is_metered = random.random(buses + buses + len(is_from_end)) < share
        voltages, injections, ends = np.split(is_metered, [buses, 2 * buses])
        ends = ends & is_from_end & np.tile(lines.in_service, 2)
        self.positions = np.flatnonzero(np.r_[voltages, injections, injections, ends, ends])
        stations = np.r_[np.tile(case.bus_nodes, 3), np.tile(np.r_[lines.from_node, lines.to_node], 2)]
        self._delays_s = random.integers(SCAN_S, size=case.node_count)[stations[self.positions]]

        self._is_voltage = self.positions < buses
        self._least_mw = _OF_THE_MEAN_LOAD * np.abs(case.load_p_mw[case.load_p_mw != 0]).mean()
        self._fixed = random.standard_normal(len(self.positions))
        faults = random.random(len(self.positions)) / _FAULTY_SHARE
        self._is_reversed = (faults < 1) & ~self._is_voltage
        self._is_stuck = (faults >= 1) & (faults < 2)
        self.is_faulty = self._is_reversed | self._is_stuck
        self._first: Array | None = None

    def std(self, values: Array) -> Array:
        """Return the size of each point's noise, which is that of its fixed error too."""
        return np.where(self._is_voltage, _VOLTAGE_PU, np.hypot(_POWER_SHARE * values, self._least_mw))

    def scans(self, times_ns: Array, truth: Callable[[Array], Array]) -> Telemetry:
        """Return a scan at each time. `truth` gives the quantities (times, quantities) at any times."""
        values = np.empty((len(times_ns), len(self.positions)))
        for delay_s in range(SCAN_S):
            is_its = self._delays_s == delay_s
            values[:, is_its] = truth(times_ns - delay_s * NS_PER_SECOND)[:, self.positions[is_its]]
        noise = random_stream(self._seed, f"SCADA noise from {times_ns[0]}").standard_normal(values.shape)
        values = (values + self.std(values) * (self._fixed + noise)) * np.where(self._is_reversed, -1, 1)
        self._first = values[0] if self._first is None else self._first
        values = np.where(self._is_stuck, self._first, values)
        return Telemetry(self.points, times_ns, self.positions, values.astype(np.float32), "the modelled SCADA")
