"""What a case file says beyond what the solver needs. No model stores it, and no digest depends on it."""

from dataclasses import dataclass
from typing import Any

from dense_ml.arrays import Array


@dataclass(frozen=True, eq=False)
class Particulars:
    """It serves to match one case with another, and to write the user's case back.

    Attributes:
        voltages: The solution that is stored in the file: complex, by node, and NaN where it has none.
        areas: By node, as are the `zones`.
        ratings_mva: (branches, 3): the normal rating and the two emergency ones, each 0 if there is none.
        generators: A table with a row for each of the grid's `units`, as the file gives them. See `generators_from`.
        title: Whatever the file says of itself, where its time may be found.
        original: A MATPOWER case's own tables, or a RAW file's own text.
    """

    voltages: Array
    areas: Array
    zones: Array
    ratings_mva: Array
    generators: Any
    title: str = ""
    original: Any = None
