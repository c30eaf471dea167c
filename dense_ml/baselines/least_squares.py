"""A peer: power-grid-model's weighted least squares on the PMUs, with the last snapshot as pseudo-measurements.

It may have a scan of SCADA's too. power-grid-model is optional, so import this module only where it is used.
"""

from typing import Any, NamedTuple

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.grid.network import Grid

try:
    from power_grid_model import AngleMeasurementType, MeasuredTerminalType, PowerGridModel, initialize_array
    from power_grid_model.errors import PowerGridError
except ModuleNotFoundError:
    raise InputError(
        "The comparison with weighted least squares needs power-grid-model, which is not installed. "
        'Run `pip install -c constraints.txt ".[compare]"` in the clone, or `pip install "power-grid-model<2"`.'
    ) from None

__all__ = ["LeastSquares", "PowerGridError", "Scada"]

# It works in volts and amperes, so every node is given one base voltage.
_VOLTS = 1e5
# A PMU's fixed and random errors together, as shares: a voltage's, and a current's.
_PMU_ERRORS = (0.004, 0.01)
# A snapshot's at a weight of one: in a voltage, and in an injection, as a share of the mean bus's.
_VOLTAGE_PU, _INJECTION_SHARE = 0.002, 0.05


class Scada(NamedTuple):
    """By quantity, in the order and the units of `Points`. A value is NaN where there is none."""

    values: Array
    std: Array


class LeastSquares:
    def __init__(
        self,
        grid: Grid,
        positions: Array,
        snapshot: Array,
        doubt: tuple[float, float] = (1, 1),
        scada: Scada | None = None,
    ) -> None:
        """`positions` are the PMUs' phasors' in `Equipment.phasors`, and `snapshot` has every node's voltage.

        `doubt` multiplies the standard deviations of the pseudo-measurements: the voltages', and the injections'.
        """
        self._grid, self._snapshot, self._last_id = grid, snapshot, 0
        nodes, lines, watts = grid.node_count, grid.branches, grid.base_mva * 1e6
        self._amperes, ohms = watts / np.sqrt(3) / _VOLTS, _VOLTS**2 / watts
        self._is_voltage, every = positions < nodes, np.arange(nodes)
        self._pmu_nodes, self._on = positions[self._is_voltage], np.flatnonzero(lines.in_service)
        at_to_end, branches = np.divmod(positions[~self._is_voltage] - nodes, len(lines.ratio))
        series, shunts = ohms * lines.impedance_pu[self._on], (lines.from_shunt_pu + lines.to_shunt_pu)[self._on] / ohms
        injected = watts * snapshot * (grid.admittance @ snapshot).conj()
        data = {"node": self._table("node", nodes, u_rated=_VOLTS)}
        data["generic_branch"] = self._table(
            "generic_branch",
            len(self._on),
            **{
                "from_node": lines.from_node[self._on],
                "to_node": lines.to_node[self._on],
                "from_status": 1,
                "to_status": 1,
            },
            **{"r1": series.real, "x1": series.imag, "g1": shunts.real, "b1": shunts.imag},
            **{"k": np.abs(lines.ratio[self._on]), "theta": np.angle(lines.ratio[self._on])},
        )
        data["source"] = self._table("source", 1, node=grid.slack, status=1, u_ref=1)
        data["sym_load"] = self._table("sym_load", nodes, node=every, status=1, type=0)
        data["shunt"] = self._table(
            "shunt", nodes, node=every, status=1, g1=grid.shunt_pu.real / ohms, b1=grid.shunt_pu.imag / ohms
        )
        data["sym_power_sensor"] = self._table(
            "sym_power_sensor",
            nodes,
            **{"measured_object": every, "measured_terminal_type": MeasuredTerminalType.node},
            **{"p_measured": injected.real, "q_measured": injected.imag},
            power_sigma=doubt[1] * _INJECTION_SHARE * np.hypot(np.abs(injected), np.abs(injected).mean()),
        )
        errors = np.r_[np.full(len(self._pmu_nodes), _PMU_ERRORS[0]), np.full(nodes, doubt[0] * _VOLTAGE_PU)]
        data["sym_voltage_sensor"] = self._table(
            "sym_voltage_sensor",
            len(errors),
            measured_object=np.r_[self._pmu_nodes, every],
            u_sigma=_VOLTS * errors,
            u_measured=_VOLTS,
            u_angle_measured=0,
        )
        data["sym_current_sensor"] = self._table(
            "sym_current_sensor",
            len(branches),
            measured_object=data["generic_branch"]["id"][np.searchsorted(self._on, branches)],
            measured_terminal_type=np.where(
                at_to_end, MeasuredTerminalType.branch_to, MeasuredTerminalType.branch_from
            ),
            angle_measurement_type=AngleMeasurementType.global_angle,
            **{"i_sigma": 1, "i_angle_sigma": _PMU_ERRORS[1], "i_measured": 1, "i_angle_measured": 0},
        )
        self._updates: dict[Any, Any] = {}
        for kind in ("sym_voltage_sensor", "sym_current_sensor"):
            self._updates[kind] = initialize_array("update", kind, len(data[kind]))
            self._updates[kind]["id"] = data[kind]["id"]
        for kind, sensors in self._sensors_of(scada, data["generic_branch"]["id"]).items() if scada else ():
            data[kind] = np.concatenate([data[kind], sensors], dtype=sensors.dtype)
        self._model = PowerGridModel(data)

    def estimate(self, phasors: Array) -> tuple[Array, Array]:
        """From one complex frame: the buses' states in its reference, and each branch's MW and Mvar (2, branches)."""
        voltages, currents = phasors[self._is_voltage], self._amperes * phasors[~self._is_voltage]
        turn = np.angle(np.sum(voltages * self._snapshot[self._pmu_nodes].conj()))
        voltages = _VOLTS * np.r_[voltages, self._snapshot * np.exp(1j * turn)]
        of_voltages, of_currents = self._updates.values()
        of_voltages["u_measured"], of_voltages["u_angle_measured"] = np.abs(voltages), np.angle(voltages)
        of_currents["i_measured"], of_currents["i_angle_measured"] = np.abs(currents), np.angle(currents)
        of_currents["i_sigma"] = _PMU_ERRORS[1] * np.hypot(np.abs(currents), 0.1 * self._amperes)
        self._model.update(update_data=self._updates)
        result: Any = self._model.calculate_state_estimation(
            error_tolerance=1e-5, max_iterations=200, output_component_types=["node", "generic_branch"]
        )
        grid, found = self._grid, result["generic_branch"]
        at_buses, is_first = (
            result["node"][grid.live_bus_nodes],
            (grid.branches.from_bus <= grid.branches.to_bus)[self._on],
        )
        flows = np.zeros((2, len(grid.branches.ratio)))
        flows[:, self._on] = [np.where(is_first, found[f"{part}_from"], found[f"{part}_to"]) / 1e6 for part in "pq"]
        return np.r_[at_buses["u_pu"], at_buses["u_angle"]], flows

    def _sensors_of(self, scada: Scada, branch_ids: Array) -> dict[str, Any]:
        grid = self._grid
        buses = len(grid.buses)
        lines = grid.branches
        is_closed = np.tile(lines.in_service, 2)

        def parts(values: Array) -> tuple[Array, Array, Array]:
            """Return the magnitudes, and the MW and the Mvar of each bus and then of each closed branch's ends."""
            magnitudes, net_mw, net_mvar, mw, mvar = np.split(values, [*buses * np.arange(1, 4), -len(is_closed)])
            return magnitudes, np.r_[net_mw, mw[is_closed]], np.r_[net_mvar, mvar[is_closed]]

        magnitudes, mw, mvar = parts(scada.values)
        # A sensor has both MW and Mvar, so one that lacks either is given no weight there.
        magnitude_std, mw_std, mvar_std = parts(np.where(np.isnan(scada.values), 1e6, scada.std))
        has_magnitude = ~np.isnan(magnitudes)
        has_power = ~(np.isnan(mw) & np.isnan(mvar))
        terminals = MeasuredTerminalType.node, MeasuredTerminalType.branch_from, MeasuredTerminalType.branch_to
        of_voltages = self._table(
            "sym_voltage_sensor",
            int(has_magnitude.sum()),
            measured_object=grid.bus_nodes[has_magnitude],
            u_measured=_VOLTS * magnitudes[has_magnitude],
            u_sigma=_VOLTS * magnitude_std[has_magnitude],
        )
        of_powers = self._table(
            "sym_power_sensor",
            int(has_power.sum()),
            measured_object=np.r_[grid.bus_nodes, branch_ids, branch_ids][has_power],
            measured_terminal_type=np.repeat(terminals, [buses, len(branch_ids), len(branch_ids)])[has_power],
            p_measured=1e6 * np.nan_to_num(mw[has_power]),
            q_measured=1e6 * np.nan_to_num(mvar[has_power]),
            p_sigma=1e6 * mw_std[has_power],
            q_sigma=1e6 * mvar_std[has_power],
        )
        return {"sym_voltage_sensor": of_voltages, "sym_power_sensor": of_powers}

    def _table(self, kind: str, count: int, **columns: Any) -> Any:
        table = initialize_array("input", kind, count)
        table["id"], self._last_id = np.arange(self._last_id, self._last_id + count), self._last_id + count
        for name, values in columns.items():
            table[name] = values
        return table
