"""A solution with its notes, in each of the forms that it can be written in."""

from dataclasses import dataclass

from dense_ml.cases.export.as_matpower import as_matpower
from dense_ml.cases.export.as_pandapower import as_pandapower
from dense_ml.cases.export.as_raw import as_raw
from dense_ml.cases.export.solution import Solution

SUFFIXES = {".m": "matpower", ".json": "pandapower", ".raw": "raw"}

_WRITERS = {"matpower": as_matpower, "pandapower": as_pandapower, "raw": as_raw}


@dataclass(frozen=True)
class SolvedCase:
    solution: Solution
    notes: tuple[str, ...]

    def text(self, form: str) -> str:
        return _WRITERS[form](self.solution, self.notes)
