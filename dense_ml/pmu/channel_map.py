"""Channel maps: which of a file's columns is which channel, and in what unit."""

import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from dense_ml.errors import InputError, listing
from dense_ml.files.maps import map_rows
from dense_ml.files.names import name_key
from dense_ml.pmu.placement import CHANNEL_NAME, Placement, bus_of
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)


# The base voltage (line to line) in kV, or the current in kA, that one of each unit stands for.
_VOLTAGE_UNITS = {"V": math.sqrt(3) / 1000, "kV": math.sqrt(3), "V-LL": 1 / 1000, "kV-LL": 1.0}
_CURRENT_UNITS = {"A": 1 / 1000, "kA": 1.0}
_ANGLE_UNITS = {"deg": math.pi / 180, "rad": 1.0}
_SPELLINGS = {
    **{unit.lower(): unit for unit in (*_VOLTAGE_UNITS, *_CURRENT_UNITS, *_ANGLE_UNITS, "pu", "hex", "dec")},
    **{"p.u.": "pu", "volt": "V", "volts": "V", "amp": "A", "amps": "A", "v-ln": "V", "kv-ln": "kV"},
    **{"degree": "deg", "degrees": "deg", "°": "deg", "radian": "rad", "radians": "rad"},
}
PHASES = "ABC"
_PHASE_NAMES = {"": "", "+": "", "pos": "", "positive": ""} | {
    name: phase for number, phase in enumerate(PHASES, 1) for name in (phase.lower(), f"l{number}")
}
_STATUS = re.compile(r"stat(?:us)?(?:_(\d+))?")
_BREAKER = re.compile(r"breaker_(\d+)_(\d+)((?:_\d+)?)")
_SIGNS = {"": False, "1": False, "+1": False, "+": False, "1.0": False, "-1": True, "-": True, "-1.0": True}


def unit_name(text: str) -> str | None:
    return _SPELLINGS.get(name_key(text).strip("()[]").replace("_", "-"))


def channel_name(text: str) -> str | None:
    """The channel that this names, however it is spaced or capitalised."""
    key = name_key(text)
    name = key[:1].upper() + key[1:]
    return re.sub(r"^(I_\d+_\d+)_1_", r"\1_", name) if CHANNEL_NAME.fullmatch(name) else None


def units_for(channel: str) -> list[str]:
    if channel.endswith("_ang"):
        return list(_ANGLE_UNITS)
    return ["pu", *(_VOLTAGE_UNITS if channel.startswith("V") else _CURRENT_UNITS)]


@dataclass(frozen=True)
class Source:
    name: str
    unit: str


@dataclass(frozen=True)
class Breaker:
    """One bit of a stream's digital words."""

    source: str
    branch: str  # as the map spells it
    bus: int  # at whose end of the branch it is
    is_open_when_set: bool
    place: str = field(default="", compare=False)  # for a message


@dataclass
class ChannelMap:
    sources: dict[str, Source] = field(default_factory=dict)  # by channel
    reversed_phasors: set[str] = field(default_factory=set)  # each followed by its phase, if it has one
    status: dict[int | None, Source] = field(default_factory=dict)  # by PMU bus; None is every PMU's
    phases: dict[str, dict[str, Source]] = field(default_factory=dict)  # by channel, then by phase
    breakers: list[Breaker] = field(default_factory=list)
    former_names: dict[str, str] = field(default_factory=dict)  # by channel: what an earlier case called it
    names: dict[str, str] = field(default_factory=dict)  # those of them that one file or stream still uses

    def for_names(self, is_there: Callable[[str], bool]) -> "ChannelMap":
        """Return the map for a file or a stream that has the name keys which `is_there`."""
        pairs = self.former_names.items()
        return replace(
            self, names={now: was for now, was in pairs if is_there(name_key(was)) > is_there(name_key(now))}
        )

    def source_of(self, channel: str) -> Source:
        """A channel that the map does not list goes by its own name, in per unit or degrees."""
        return self.sources.get(channel) or Source(self.names.get(channel, channel), units_for(channel)[0])

    def offset_rad(self, channel: str, phase: str) -> float:
        return math.pi if channel.endswith("_ang") and channel[:-4] + phase in self.reversed_phasors else 0.0


def to_internal_units(channel: str, unit: str, placement: Placement) -> float:
    """The factor that turns a reading into per unit or radians."""
    if unit in _ANGLE_UNITS or unit == "pu":
        return _ANGLE_UNITS.get(unit, 1.0)
    base_kv = placement.kv_of_pmu[bus_of(channel)]
    if base_kv <= 0:
        raise InputError(
            f"{channel} is in {unit}, but the case gives bus {bus_of(channel)} no base voltage. "
            "Set its BASE_KV and train again, or export in per unit."
        )
    if unit in _VOLTAGE_UNITS:
        return _VOLTAGE_UNITS[unit] / base_kv
    return _CURRENT_UNITS[unit] * math.sqrt(3) * base_kv / placement.base_mva


def read_channel_map(path: Path, reading: ReadingSettings) -> ChannelMap:
    """Rows of `source,channel,unit`, and optionally `sign` and `phase`. A row with no channel is skipped."""
    result = ChannelMap()
    places: dict[str, str] = {}
    for place, (source, text, unit_text, sign, phase_text, _) in map_rows(path, "channels", reading):
        if not text:
            continue
        if name_key(text).startswith("breaker"):
            result.breakers.append(_breaker(place, source, text, unit_text, sign))
            continue
        status, channel, unit = _STATUS.fullmatch(name_key(text)), channel_name(text), unit_name(unit_text)
        if not (status or channel):
            raise InputError(f"{place}: '{text}' is not a channel. Write it like V_8_mag, I_8_30_ang or status_8.")
        allowed = units_for(channel) if channel else ["hex", "dec"]
        if unit not in allowed:
            raise InputError(f"{place}: '{unit_text}' is not a unit for {text}. Use one of {listing(allowed)}.")
        if not source:
            raise InputError(f"{place}: {text} has no source. Name its column, or delete the row.")
        if sign.replace("−", "-") not in _SIGNS:
            raise InputError(f"{place}: the sign is '{sign}'. Write -1 for a reversed phasor, or leave it empty.")
        if (phase := _PHASE_NAMES.get(phase_text.lower())) is None:
            raise InputError(
                f"{place}: the phase is '{phase_text}'. Write A, B or C, or nothing for positive sequence."
            )
        # One status word may serve several buses; one reading cannot be two channels.
        for claim in (
            f"channel {channel or name_key(text)} {phase}".strip(),
            *([f"source {name_key(source)}"] if channel else []),
        ):
            if claim in places:
                raise InputError(f"{place}: the {claim} is mapped twice (first in {places[claim]}). Keep one row.")
            places[claim] = place
        if status:
            result.status[int(status[1]) if status[1] else None] = Source(source, unit)
        elif channel:
            if phase:
                result.phases.setdefault(channel, {})[phase] = Source(source, unit)
            else:
                result.sources[channel] = Source(source, unit)
            if _SIGNS[sign.replace("−", "-")]:
                result.reversed_phasors.add(channel[:-4] + phase)
    for channel, phases in result.phases.items():
        partner = channel[:-3] + ("ang" if channel.endswith("mag") else "mag")
        if channel in result.sources or phases.keys() != result.phases.get(partner, {}).keys():
            raise InputError(
                f"{places[f'channel {channel} {min(phases)}']}: give {channel[:-4]} a magnitude and an angle for each "
                "of its phases, or else its positive sequence alone."
            )
    if not (result.sources or result.phases or result.breakers):
        log.warning("%s maps no channel. Fill in its channel column.", path)
    return result


def _breaker(place: str, source: str, text: str, unit: str, sign: str) -> Breaker:
    if not (named := _BREAKER.fullmatch(name_key(text).replace("-", "_"))):
        raise InputError(f"{place}: '{text}' is not a breaker. Write breaker_26_30 for the one at bus 26 towards 30.")
    if not source:
        raise InputError(f"{place}: {text} has no source. Name its digital channel, or delete the row.")
    if name_key(unit) not in ("open", "closed") or _SIGNS.get(sign, True):
        raise InputError(f"{place}: a breaker's unit is what its 1 means. Write closed or open, and no sign.")
    branch = f"{named[1]}-{named[2]}{named[3].replace('_', '-')}"
    return Breaker(source, branch, int(named[1]), name_key(unit) == "open", place)
