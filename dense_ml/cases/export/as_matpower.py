"""A solution as the text of a MATPOWER case."""

from collections.abc import Sequence

from dense_ml.cases.export.solution import Solution
from dense_ml.cases.export.tables import tables_of

_COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
}


def as_matpower(solution: Solution, notes: Sequence[str]) -> str:
    tables = tables_of(solution, keeps_dc_lines=True)
    joined = [f"Bus {bus} is part of bus {other}." for bus, other in tables.joined.items()]
    lines = ["function mpc = solved", *(f"% {one_line(note)}" for note in (*notes, *joined))]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {tables.base_mva:.15g};"]
    for name, matrix in ({name: getattr(tables, name) for name in _COLUMNS} | tables.others).items():
        heading = ["%\t" + _COLUMNS[name].replace(" ", "\t")] if name in _COLUMNS else []
        rows = ("\t" + "\t".join(f"{value:.15g}" for value in row) + ";" for row in matrix.tolist())
        lines += ["", *heading, f"mpc.{name} = [", *rows, "];"]
    # MATPOWER has no columns for ids, and passes over fields that it does not know.
    texts = {"bus_name": tables.bus_names, "genfuel": tables.fuels}
    texts |= {"gen_id": tables.unit_ids, "branch_id": tables.circuit_ids}
    for name, values in texts.items():
        if values:
            quoted = (one_line(value).replace("'", "''") for value in values)
            lines += ["", f"mpc.{name} = {{", *(f"\t'{value}';" for value in quoted), "};"]
    return "\n".join(lines) + "\n"


def one_line(text: str) -> str:
    return " ".join(text.split())
