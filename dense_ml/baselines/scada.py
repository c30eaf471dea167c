"""pandapower on one scenario at a time: its power flow, and its weighted least squares on SCADA measurements."""

import logging
import warnings

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.cases import matpower as mp
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections

_SENDING_ENDS = (("line", "from"), ("trafo", "hv"))
_SMALLEST_FLOW_STD_MW = 0.1


class PandapowerGrid:
    """For a MATPOWER case with one generator at a bus, and `grid` read from it."""

    def __init__(self, case: mp.Case, grid: Grid) -> None:
        import pandapower
        from pandapower.converter.pypower import from_ppc

        logging.getLogger("pandapower").setLevel(logging.ERROR)
        widths = {"bus": 13, "gen": 21, "branch": 13}
        ppc = {
            name: np.pad(table := getattr(case, name), ((0, 0), (0, n - table.shape[1]))) for name, n in widths.items()
        }
        ppc["bus"][:, [mp.PD, mp.QD]] = 0
        # A line between two base voltages would become an impedance, on which the estimator takes no measurement.
        ppc["bus"][:, mp.BASE_KV] = 100
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.net = from_ppc({"version": "2", "baseMVA": case.base_mva, **ppc})
        pandapower.create_loads(self.net, grid.buses, 0)
        self._gen_nodes = [grid.node_of[bus] for bus in self.net.gen.bus]

    def solve(self, scenario: Injections) -> Array:
        """One scenario's states, with reactive limits on."""
        import pandapower

        net = self.net
        net.load.p_mw, net.load.q_mvar = scenario.load_p_mw, scenario.load_q_mvar
        net.gen.p_mw = scenario.gen_p_mw[self._gen_nodes]
        pandapower.runpp(net, enforce_q_lims=True)
        return _states(net.res_bus)

    def estimate(self, flow_noise: float, voltage_noise: float, random: np.random.Generator) -> Array | None:
        """From the last solution's sending-end active flows and voltage magnitudes, with relative Gaussian noise.

        None if the estimator does not converge.
        """
        from pandapower.estimation import estimate

        def measurements(kind: str, element: str, side: str | None, true: pd.Series, std: pd.Series) -> pd.DataFrame:
            about = {"name": None, "measurement_type": kind, "element_type": element, "element": true.index}
            return pd.DataFrame(about | {"value": random.normal(true, std), "std_dev": std.to_numpy(), "side": side})

        net = self.net
        tables = [measurements("v", "bus", None, net.res_bus.vm_pu, voltage_noise * net.res_bus.vm_pu)]
        for element, side in _SENDING_ENDS:
            flows = net[f"res_{element}"][f"p_{side}_mw"]
            tables.append(
                measurements("p", element, side, flows, (flow_noise * flows.abs()).clip(_SMALLEST_FLOW_STD_MW))
            )
        net.measurement = pd.concat(tables, ignore_index=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = estimate(net, init="flat", zero_injection=None, maximum_iterations=100)
        return _states(net.res_bus_est) if result["success"] else None


def _states(buses: pd.DataFrame) -> Array:
    return np.r_[buses.vm_pu, np.deg2rad(buses.va_degree)]
