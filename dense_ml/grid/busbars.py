"""Busbars that are not as the case has them, by the names that users see."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from dense_ml.errors import listing

LOAD = "load"
PLANT = "plant"
BRANCH_PATTERN = r"\d+-\d+(?:-\d+)?"
BUSBAR_PATTERN = rf"split-\d+(?:_{BRANCH_PATTERN})+(?:_{LOAD})?(?:_{PLANT})?(?:_to-\d+)?|merge-\d+-\d+"


def numbers_in(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", name)]


@dataclass(frozen=True)
class Split:
    """Some branches leave a bus for a second section, which has no number. The bus's number stays with the rest.

    Attributes:
        load: Whether the bus's load and shunts go with them.
        plant: Whether its units do.
        onto: A bus of the case that they go to, in place of a new section. If no branch is named, the whole bus goes
            there: the two have merged.
    """

    bus: int
    branches: tuple[str, ...]
    load: bool = False
    plant: bool = False
    onto: int | None = None

    @classmethod
    def of(cls, bus: int, parts: Iterable[str], onto: int | None = None) -> "Split":
        """`parts` are branches' names, and perhaps the words `load` and `plant`."""
        parts = set(parts)
        return cls(bus, tuple(sorted(parts - {LOAD, PLANT}, key=numbers_in)), LOAD in parts, PLANT in parts, onto)

    @classmethod
    def merging(cls, bus: int, onto: int) -> "Split":
        return cls(bus, (), load=True, plant=True, onto=onto)

    @classmethod
    def named(cls, spelled: str) -> "Split":
        """Return the one that is `spelled` so."""
        first, *parts = spelled.split("_")
        if first.startswith("merge"):
            return cls.merging(*numbers_in(first))
        onto = numbers_in(parts.pop())[0] if parts[-1].startswith("to-") else None
        return cls.of(numbers_in(first)[0], parts, onto)

    @property
    def is_merge(self) -> bool:
        return not self.branches

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self.branches, *[LOAD] * self.load, *[PLANT] * self.plant)

    @property
    def spelled(self) -> str:
        """As in `split-65_38-65_64-65`, `split-65_38-65_load_to-650` or `merge-650-65`."""
        if self.is_merge:
            return f"merge-{self.bus}-{self.onto}"
        return "_".join([f"split-{self.bus}", *self.parts, *[f"to-{self.onto}"] * (self.onto is not None)])

    @property
    def description(self) -> str:
        if self.is_merge:
            return f"bus {self.bus} merged into bus {self.onto}"
        where = "a second section" if self.onto is None else f"bus {self.onto}"
        return f"bus {self.bus} split ({listing(self.parts)} on {where})"

    def sort_key(self) -> tuple[bool, int, list[list[int]]]:
        """Merges come first, since a merged busbar may be split in another way."""
        return not self.is_merge, self.bus, [numbers_in(name) for name in self.branches]
