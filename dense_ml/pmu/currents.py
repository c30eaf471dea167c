"""PMUs that read only some of the currents at their buses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dense_ml.errors import InputError, listing
from dense_ml.grid.network import Grid
from dense_ml.pmu.channel_map import ChannelMap, channel_name
from dense_ml.pmu.placement import bus_of, currents_at, pmu_buses


def mapped_currents(channel_map: ChannelMap) -> list[str]:
    if not (channels := [*channel_map.sources, *channel_map.phases]):
        raise InputError("currents: `mapped` needs a channel map that names channels. Set `channels`, or list them.")
    return [name[:-4] for name in channels if name.startswith("I") and name.endswith("_mag")]


def reading_only(grid: Grid, pmus: Sequence[int | str] | None, currents: Sequence[str], *, strict: bool) -> Grid:
    """The grid with the other currents at these PMUs unmetered. If `strict`, one that no PMU has is an error."""
    unread = currents_at(grid, pmu_buses(grid, pmus))
    known = list(unread)
    for text in currents:
        name = (channel_name(f"{text}_mag") or "")[:-4]
        if strict and name not in known:
            beside = [other for other in known if name and bus_of(other) == bus_of(name)]
            raise InputError(
                f"currents: no PMU can read '{text}'. Write I_<the PMU's bus>_<the far bus>, as in "
                f"{listing(beside or known, 12)}."
            )
        unread.pop(name, None)
    if not unread:
        return grid
    is_unmetered = np.zeros((len(grid.branches.ratio), 2), dtype=bool)
    is_unmetered[tuple(np.transpose(list(unread.values())))] = True
    return replace(grid, branches=replace(grid.branches, is_unmetered=is_unmetered))
