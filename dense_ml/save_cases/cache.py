"""What has been read of save cases before, as a small file for each. The folder may be deleted at any time."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from dense_ml.files.atomic import replacing
from dense_ml.files.digests import digest_of
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import Topology
from dense_ml.records.saved_case import SavedCase
from dense_ml.save_cases.files import CaseFile
from dense_ml.save_cases.translation import PassingProblem, Translated

FORMAT_VERSION = 1

_COMPLEX = ("shunt_pu", "ratio", "section_ratios")


@dataclass(frozen=True)
class CaseCache:
    """With no `folder`, nothing is kept."""

    folder: Path | None = None

    @classmethod
    def within(cls, home: Path | None, case: Grid, zone: str | None) -> "CaseCache":
        """Return the cache of one case and time zone, since what is kept is in their terms."""
        unit_ids = case.particulars.generators.id.tolist() if case.particulars else []
        about = [case.digest, case.bus_names, case.bus_ids, case.branches.labels, case.units.node.tolist(), unit_ids]
        return cls(home and home / f"save-cases-{digest_of([*about, zone])}-v{FORMAT_VERSION}")

    def has(self, file: CaseFile) -> bool:
        return self.folder is not None and self._path(file).exists()

    def find(self, file: CaseFile) -> Translated | str | None:
        if self.folder is None:
            return None
        with suppress(OSError, KeyError, ValueError, SafetensorError), safe_open(self._path(file), "numpy") as kept:
            about = json.loads(kept.metadata()["dense"])
            if "problem" in about:
                return str(about["problem"])
            arrays = {name: kept.get_tensor(name) for name in kept.keys()}  # noqa: SIM118 - it is no mapping
            arrays |= {name: arrays[name].view(np.complex64) for name in _COMPLEX}
            states = arrays.pop("states")
            saved = SavedCase(Topology.named(about["topology"]), **arrays)
            return Translated(about["time_ns"], states, saved, tuple(about["strangers"]), tuple(about["lacking"]))
        return None

    def keep(self, file: CaseFile, read: Translated | str) -> None:
        if self.folder is None or isinstance(read, PassingProblem):
            return
        if isinstance(read, str):
            arrays = {}
            about: dict[str, object] = {"problem": read}
        else:
            arrays = {name: each for name, each in vars(read.saved).items() if name != "topology"}
            arrays |= {name: arrays[name].view(np.float32) for name in _COMPLEX} | {"states": read.states}
            about = {"time_ns": read.time_ns, "topology": read.saved.topology.spelled}
            about |= {"strangers": read.strangers, "lacking": read.lacking}
        with replacing(self._path(file)) as scratch:
            save_file(arrays, scratch, {"dense": json.dumps(about)})

    def _path(self, file: CaseFile) -> Path:
        assert self.folder
        return self.folder / f"{digest_of([str(file.container.resolve()), file.name, file.mark])}.safetensors"
