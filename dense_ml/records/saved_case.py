"""What a save case says beyond its voltages, in the terms of the model's own case."""

from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import Topology


@dataclass(frozen=True, eq=False)
class SavedCase:
    """Arrays run over the case's nodes, with a split busbar's sections summed. NaN is what the save case lacks."""

    topology: Topology
    load_p_mw: Array
    load_q_mvar: Array
    gen_p_mw: Array
    set_point_pu: Array  # 0 where no running unit holds the voltage
    q_min_mvar: Array  # of the units that run
    q_max_mvar: Array
    fixed_gen_q_mvar: Array
    shunt_pu: Array  # complex
    ratio: Array  # complex, by branch
    unit_mw: Array  # by unit
    unit_on: Array  # by unit: 1 or 0
    section_ratios: Array  # complex, by split of the topology: its second section's voltage over its bus's

    def applied_to(self, case: Grid) -> Grid:
        """Return the case, in its own topology, with these loads, units, set-points, shunts and taps."""

        def given(name: str) -> Array:
            return np.where(np.isnan(getattr(self, name)), getattr(case, name), getattr(self, name))

        holds = self.set_point_pu > 0
        names = ("load_p_mw", "load_q_mvar", "gen_p_mw", "q_min_mvar", "q_max_mvar", "fixed_gen_q_mvar", "shunt_pu")
        return replace(
            case,
            regulating=np.where(np.isnan(self.set_point_pu), case.regulating, holds) | case.is_infeed,
            voltage_pu=case.voltage_pu * np.where(holds, self.set_point_pu / np.abs(case.voltage_pu), 1),
            branches=replace(case.branches, ratio=np.where(np.isnan(self.ratio), case.branches.ratio, self.ratio)),
            **{name: given(name) for name in names},  # type: ignore[arg-type]
        )
