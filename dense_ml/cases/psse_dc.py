"""What a PSS/E two-terminal DC line injects at its ends. pypowsybl would give them far too many Mvar."""

import math
from collections.abc import Mapping
from typing import Any

FIELDS = "name mdc rdc setvl vschd vcmod rcomp"
# Each is followed by r for the rectifier or i for the inverter.
CONVERTER_FIELDS = "ip nb anmx anmn rc xc ebas tr tap"

_NO_LOAD_RATIO = 3 * math.sqrt(2) / math.pi


def dc_injections(line: Mapping[str, Any], vm_pu: Mapping[int, float]) -> list[tuple[int, complex]]:
    """Each end's bus and its MVA into the grid, at the voltages and taps that the file stores."""

    def number(name: str, default: float = 0) -> float:
        return float(line.get(name) or default)

    mode, ohms, setting, held_kv, compounding = map(number, ("mdc", "rdc", "setvl", "vschd", "rcomp"))
    if not (mode and setting and held_kv):
        return []
    # The voltage is held this far along the line from the inverter. A negative power is the inverter's.
    beyond = (ohms if setting > 0 else 0) - compounding
    root = math.sqrt(max(held_kv**2 + 4 * beyond * abs(setting), 0))
    ka = abs(setting) / 1000 if mode == 2 else 2 * abs(setting) / (held_kv + root)
    inverter_kv, ends = held_kv - compounding * ka, []
    for side, kv, sign in (("r", inverter_kv + ohms * ka, -1), ("i", inverter_kv, 1)):
        bus, bridges = int(line[f"ip{side}"]), number(f"nb{side}", 1)
        valve_kv = vm_pu.get(bus, 1) * number(f"ebas{side}") * number(f"tr{side}", 1) / number(f"tap{side}", 1)
        no_load_kv, ac_kv = _NO_LOAD_RATIO * bridges * valve_kv, kv - sign * 2 * bridges * number(f"rc{side}") * ka
        # A tap that is stale must not give an angle outside the converter's range.
        drop_kv = 3 / math.pi * bridges * number(f"xc{side}") * ka
        least, most = (
            (ac_kv + drop_kv) / math.cos(math.radians(min(number(name + side, default), 60)))
            for name, default in (("anmn", 0), ("anmx", 60))
        )
        no_load_kv = max(min(no_load_kv, most), least)
        ends.append((bus, complex(sign * ac_kv * ka, -ka * math.sqrt(no_load_kv**2 - ac_kv**2))))
    return ends
