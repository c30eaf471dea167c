"""Phases that go by colours or by other letters than A, B and C."""

import re
from collections import defaultdict
from collections.abc import Iterable

# Each has its phases in order. A lone B could be the second phase or the blue one, so only its siblings can tell.
_SYSTEMS = (("red", "yellow", "blue"), ("red", "white", "blue"), ("r", "y", "b"), ("r", "w", "b"), ("r", "s", "t"))
_PHASE = re.compile(
    r"(?<![a-z])(?P<kind>[viu]?)(?P<phase>red|yellow|white|blue|[rywbst])(?=(?:[ne]|[a-z]?ph?[ma]|ph|mag|ang)?(?![a-z]))",
    re.IGNORECASE,
)


def in_abc(names: Iterable[str]) -> dict[str, str]:
    """Return those of the names whose phase goes otherwise, each as it would be with A, B or C."""
    siblings = defaultdict[tuple[str, str], dict[str, tuple[str, str]]](dict)
    for name in names:
        for found in _PHASE.finditer(name):
            around = name[: found.start("phase")], name[found.end("phase") :]
            siblings[around][found["phase"].lower()] = name, found["kind"]
    renamed = {}
    for (before, after), by_phase in siblings.items():
        system = next((each for each in _SYSTEMS if len(by_phase) > 1 and by_phase.keys() <= set(each)), ())
        for letter, phase in zip("ABC", system, strict=False):
            if phase in by_phase:
                name, kind = by_phase[phase]
                renamed[name] = f"{before}{letter if kind else f' phase {letter} '}{after}"
    return renamed
