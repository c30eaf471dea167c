"""What the engine needs to go on after a restart, as one file."""

import io
import json
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.comparison import Correction
from dense_ml.anchoring.instruments import Instruments
from dense_ml.engine.belief import Belief
from dense_ml.engine.serving import Served
from dense_ml.events.event import LOGGED, Event, FlowChange
from dense_ml.events.kinds import PLANT
from dense_ml.files.atomic import replacing
from dense_ml.files.versions import check_format
from dense_ml.grid.busbars import Split
from dense_ml.grid.topology import Topology
from dense_ml.models.metrics import Errors
from dense_ml.records.saved_case import SavedCase
from dense_ml.settings import SnapshotSettings

FORMAT_VERSION = 4

# The classes that a file may name.
_STORED = {kind.__name__: kind for kind in (Correction, Errors, Event, FlowChange, SavedCase, Split, Topology)}


@dataclass(frozen=True)
class Kept:
    """A belief, without what a model's case gives again."""

    reported: Topology
    events: tuple[Event, ...]
    correction: Correction
    origin: str  # the version in force. Only an older model's correction is tied to that
    # These are None for an older model.
    anchor: dict[str, Any] | None  # its fields, but for its instruments
    instruments: dict[str, Any] | None  # the case's digest, the PMUs' buses, and each phasor's gain
    saved: Topology | None = None

    @classmethod
    def of(cls, belief: Belief, served: Served) -> "Kept | None":
        """Return None if no snapshot is in use, since all else is found again in a few frames."""
        anchor = belief.anchor
        if belief.correction is None:
            return None
        own = {each.name: getattr(anchor, each.name) for each in fields(anchor)[1:]} if anchor else None
        instruments = _described(anchor.instruments) if anchor else None
        origin = served.estimator.origin
        return cls(belief.reported, belief.events, belief.correction, origin, own, instruments, belief.saved)

    def belief_for(self, served: Served, time_ns: int, settings: SnapshotSettings) -> Belief | None:
        """Return the belief for a run that starts at this time with this model, or None if it is of no use there."""
        snapshot_ns = self.correction.time_ns
        since_ns = max([snapshot_ns, *(event.time_ns for event in self.events)])
        fades_from_ns = (self.anchor or {}).get("renewed_ns") or snapshot_ns
        if not since_ns < time_ns < fades_from_ns + settings.fade_ns(is_followed=self.anchor is not None):
            return None
        belief = Belief(self.reported, self.events, correction=self.correction, saved=self.saved)
        instruments = served.instruments
        if not (instruments and self.instruments and self.anchor):
            is_same = (self.origin, self.reported) == (served.estimator.origin, served.topology)
            return belief if is_same and not instruments else None
        now = _described(instruments)
        if any(now[name] != self.instruments[name] for name in ("grid", "pmus")):
            return None
        # The anchor's readings were taken through the gains of that time.
        gains = now["gains"] | self.instruments["gains"]
        as_then = np.array([complex(*gains[name]) for name in instruments.known.channels.names])
        return belief.with_anchor(Anchor(replace(instruments, gains=as_then), **self.anchor))

    def save(self, path: Path) -> None:
        with replacing(path) as scratch:
            scratch.write_bytes(self.as_bytes())

    def as_bytes(self) -> bytes:
        arrays: dict[str, Any] = {}

        def as_json(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                arrays[name := str(len(arrays))] = value
                return {"array": name}
            if is_dataclass(value):
                parts = {each.name: getattr(value, each.name) for each in fields(value)}
                return {"class": type(value).__name__} | parts
            return value.item()

        text = json.dumps(vars(self), default=as_json)
        file = io.BytesIO()
        np.savez(file, format_version=FORMAT_VERSION, content=np.frombuffer(text.encode(), np.uint8), **arrays)
        return file.getvalue()

    @classmethod
    def load(cls, path: Path) -> "Kept":
        return cls.from_bytes(path.read_bytes(), str(path))

    @classmethod
    def from_bytes(cls, content_bytes: bytes, source: str) -> "Kept":
        with np.load(io.BytesIO(content_bytes)) as arrays:
            version = int(arrays["format_version"])
            check_format(version, FORMAT_VERSION, source)

            def from_json(found: dict[str, Any]) -> Any:
                found = {key: tuple(value) if isinstance(value, list) else value for key, value in found.items()}
                if found.get("class") == "Event" and version < 3:
                    found = _event_from_version_2(found)
                if "array" in found:
                    return arrays[found["array"]]
                return _STORED[found.pop("class")](**found) if "class" in found else found

            content = json.loads(arrays["content"].tobytes(), object_hook=from_json)
        return cls(**_from_version_1(content) if version == 1 else content)


def _described(instruments: Instruments) -> dict[str, Any]:
    channels = instruments.known.channels
    gains = {
        name: (gain.real, gain.imag) for name, gain in zip(channels.names, instruments.gains.tolist(), strict=True)
    }
    pmus = tuple(int(name.removeprefix("V_")) for name in channels.names[: channels.voltage_count])
    return {"grid": instruments.known.case.digest, "pmus": pmus, "gains": gains}


def _event_from_version_2(found: dict[str, Any]) -> dict[str, Any]:
    """Earlier versions kept every node's injection from before the event, and only a plant's size."""
    event = {key: value for key, value in found.items() if key not in ("stands", "index", "before", "lost_mw")}
    if found["kind"] == PLANT and found["before"] is not None:
        before = complex(found["before"][found["index"]])
        event |= {"size_mw": -found["lost_mw"], "size_mvar": 0.0, "injected_before": (before.real, before.imag)}
    return event


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept the reported topology in the anchor, or with an older model's version."""
    origin, reported = content["corrected"] or ("", Topology())
    if anchor := content["anchor"]:
        reported = anchor.pop("logged")
        del anchor["has_tripped"]
    return {
        "reported": reported,
        "events": tuple(event for event in content["events"] if event.verdict != LOGGED),
        "correction": content["correction"],
        "origin": origin,
        "anchor": anchor,
        "instruments": content["instruments"],
    }
