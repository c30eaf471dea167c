"""A case's generators as `Units`, from the table that each format's reader makes of them."""

import numpy as np
import pandas as pd

from dense_ml.grid.units import Kind, Units

_KINDS = {
    Kind.WIND: r"wind|^w[tps]$|^w[1-4]$",
    Kind.SUN: r"solar|sun|photo|^(?:rt)?pv$",
    Kind.CONDENSER: r"cond|^sc$",
}
# Files write such a number where they know no limit.
_NO_LIMIT_MW = 9000


def units_from(table: pd.DataFrame) -> Units:
    """The columns are `node`, `on`, `p`, `q`, `p_min`, `p_max`, `q_min`, `q_max`, `vm` and `fuel`.

    A node of -1 is not in the grid. `vm` is NaN for a unit that gives its fixed `q`, and a limit is NaN if unknown.
    """
    table = table[table.node >= 0]
    on, p, q = table.on.to_numpy(bool), *(table[name].astype(float).fillna(0).to_numpy() for name in "pq")
    p_min, p_max = (table[name].astype(float).where(lambda mw: mw.abs() < _NO_LIMIT_MW) for name in ("p_min", "p_max"))
    fuel, vm = table.fuel.fillna("").astype(str).str.lower(), table.vm.to_numpy(float)
    # What is on at no output is there for its Mvar, unless it has a least output: then the case is just not solved.
    is_condenser = (p == 0) & np.where(on, ~(p_min > 0), (p_max == 0) & ~(p_min < 0))
    named = [fuel.str.contains(pattern).to_numpy(bool) for pattern in _KINDS.values()]
    q_min, q_max = table.q_min.astype(float).fillna(-np.inf), table.q_max.astype(float).fillna(np.inf)
    return Units(
        node=table.node.to_numpy(int),
        kind=np.select([*named, is_condenser], [*_KINDS, Kind.CONDENSER], Kind.MACHINE),
        is_on=on,
        p_mw=p * on,
        p_min_mw=np.fmin(p_min.fillna(0).to_numpy(), np.where(p < 0, p, np.nan)),
        p_max_mw=np.fmax(p_max.to_numpy(), np.where(p == 0, np.nan, np.maximum(p, 0))),
        q_min_mvar=np.where(np.isnan(vm), q, np.minimum(q_min, q_max)),
        q_max_mvar=np.where(np.isnan(vm), q, q_max),
        set_point_pu=vm,
    )


def generators_from(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the table that `units_from` makes units of, with their figures as the file has them.

    The table may also have each one's `id`, its `mbase`, its `row` in the file, and whether it `is_converter`. Those
    with no id are numbered at each node.
    """
    figures = ["p", "q", "p_min", "p_max", "q_min", "q_max", "vm", "mbase"]
    table = table[table.node >= 0].reindex(columns=["node", "on", "id", "row", "is_converter", *figures])
    table = table.reset_index(drop=True).astype(dict.fromkeys(figures, float) | {"node": int, "on": bool})
    numbers = (table.groupby("node").cumcount() + 1).astype(str)
    return table.assign(
        id=table.id.astype(object).where(table.id.notna(), numbers),
        row=table.row.astype(float).fillna(-1).astype(int),
        is_converter=table.is_converter.eq(True),
    )
