"""What the PMUs' phasors are called once the case has been revised."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from dense_ml.grid.revision import Revision
from dense_ml.pmu.channel_map import PHASES, ChannelMap, Source
from dense_ml.pmu.placement import Placement, bus_of, channels_of, currents_at

# What the new case lacks gets a number that no case has, so that nothing of the new is taken for it.
_GONE = 10**10
Entry = TypeVar("Entry")


def phasor_names(revision: Revision) -> dict[str, str]:
    """Return the new name of each phasor that a PMU could read in both cases."""
    old = revision.old
    new = revision.new
    new_currents = {
        (new.branches.names[index], bus_of(name)): name
        for name, (index, _) in currents_at(new, list(new.node_of)).items()
    }
    names = {f"V_{was}": f"V_{now}" for was, now in revision.buses.items()}
    for name, (index, _) in currents_at(old, list(old.node_of)).items():
        end = revision.branches.get(old.branches.names[index], ""), revision.buses.get(bus_of(name), -1)
        if end in new_currents:
            names[name] = new_currents[end]
    return names


def renamed_placement(placement: Placement, revision: Revision) -> Placement:
    """Return an old model's placement with the new case's names, and in the same order."""
    names = phasor_names(revision)

    def bus(number: int) -> int:
        return revision.buses.get(number, _GONE + number)

    def phasor(name: str) -> str:
        kind, own, *far = name.split("_")
        return names.get(name) or "_".join([kind, str(bus(int(own))), *(str(_GONE + int(each)) for each in far)])

    changes: dict[str, object] = {"topology": revision.topology(placement.switching).spelled}
    changes |= {
        key: tuple(map(bus, getattr(placement, key))) for key in ("buses", "pmus", "case_buses", "unseen_buses")
    }
    changes |= {key: tuple(map(phasor, getattr(placement, key))) for key in ("phasors", "opened_phasors")}
    changes["dead_pmus"] = tuple((bus(number), kv) for number, kv in placement.dead_pmus)
    return Placement(**placement.model_dump() | changes)


def renamed_map(channel_map: ChannelMap, revisions: Sequence[Revision]) -> ChannelMap:
    """Return a channel map in which an earlier case's names stand for the present ones, unless they are in use."""
    present: dict[str, str] = {}
    for revision in reversed(revisions):
        buses = list(revision.new.node_of)
        taken = {*(f"V_{bus}" for bus in buses), *currents_at(revision.new, buses)}
        present |= {was: now for was, now in phasor_names(revision).items() if was not in taken}
    channels = dict(zip(channels_of(list(present)), channels_of(list(present.values())), strict=True))

    def by_present_name(entries: dict[str, Entry]) -> dict[str, Entry]:
        return {channels[name]: each for name, each in entries.items() if name in channels} | entries

    with_phases = {was + phase: now + phase for was, now in present.items() for phase in ("", *PHASES)}
    phasors = {with_phases[name] for name in channel_map.reversed_phasors & with_phases.keys()}
    status: dict[int | None, Source] = {
        bus_of(present[f"V_{bus}"]): word for bus, word in channel_map.status.items() if f"V_{bus}" in present
    }
    return replace(
        channel_map,
        sources=by_present_name(channel_map.sources),
        phases=by_present_name(channel_map.phases),
        reversed_phasors=channel_map.reversed_phasors | phasors,
        status={**status, **channel_map.status},
        former_names={now: was for was, now in channels.items()},
    )
