"""An event: a change that the PMUs showed and that nobody had reported."""

from collections.abc import Iterable, Set
from dataclasses import dataclass, replace

from dense_ml.events.kinds import BRANCH, CLOSING, ROUTINE, UNKNOWN
from dense_ml.grid.busbars import Split
from dense_ml.grid.topology import Topology

UNCONFIRMED = "unconfirmed"
CONFIRMED = "confirmed by a snapshot"
LOGGED = "logged"
WITHDRAWN = "withdrawn"
UNDONE = "undone"
PAST = "past"  # it is over, or a snapshot has taken it in and cannot say whether it happened

# A branch is believed to have switched from this probability on.
SURE = 0.9


@dataclass(frozen=True)
class FlowChange:
    branch: str
    before_mw: float
    after_mw: float


@dataclass(frozen=True, eq=False)
class Event:
    time_ns: int  # of the first frame that shows it
    kind: str
    element: str
    probability: float  # of it, or of a circuit beside it that the PMUs cannot tell from it
    others: tuple[str, ...] = ()  # further candidates. One of another kind is `kind:element`
    flows: tuple[FlowChange, ...] = ()  # those that it changed most
    # The change in what its branch carries, or in what its bus injects. They are None if there was no anchor.
    size_mw: float | None = None
    size_mvar: float | None = None
    injected_before: tuple[float, float] | None = None  # MW and Mvar, if its element is a bus
    is_large: bool = False  # whether it moved some flow by more than half of the grid's mean flow
    # What it does to the believed topology. One that `undoes` a standing event has done its part by ending that.
    opens: bool = False
    closes: bool = False
    undoes: bool = False
    splits: tuple[Split, ...] = ()  # the ways in which its busbar may have split, the likeliest first
    divides: bool = False  # whether the believed topology has the first of those
    twins: tuple[tuple[str, float], ...] = ()  # parallel circuits that may be the one that is open, with their chances
    unseen: tuple[int, ...] = ()  # the buses that it has cut off, of which nothing is known
    pmus: tuple[int, ...] = ()  # those that are in an island
    verdict: str = UNCONFIRMED

    @property
    def key(self) -> tuple[int, str, str]:
        return self.time_ns, self.kind, self.element

    @property
    def is_alarm(self) -> bool:
        """Whether an operator should be called to it. Routine switching is only listed."""
        return self.is_large if self.kind == UNKNOWN else self.kind not in ROUTINE

    @property
    def switches(self) -> bool:
        return self.opens or self.closes or self.divides

    def is_of_any(self, branches: Set[str]) -> bool:
        """Say whether it is the trip of one of these branches."""
        return self.kind == BRANCH and self.element in branches

    def candidates(self, kind: str) -> list[str]:
        """Return the elements of this kind that it names, the likeliest first."""
        labels = [name if ":" in name else f"{self.kind}:{name}" for name in (self.element, *self.others)]
        return [label.removeprefix(f"{kind}:") for label in labels if label.startswith(f"{kind}:")]

    def named_among(self, opened: Set[str], closed: Set[str] = frozenset()) -> set[str]:
        """Return those of the branches that it names as having opened, or as having closed."""
        return {*opened & set(self.candidates(BRANCH)), *closed & set(self.candidates(CLOSING))}

    def ended(self, verdict: str) -> "Event":
        return replace(self, verdict=verdict)

    def withdrawn(self) -> "Event":
        """Return it as it ends. One that a snapshot has confirmed did happen, and has since been put back."""
        return self.ended(WITHDRAWN) if self.verdict == UNCONFIRMED else self


def topology_after(events: Iterable[Event], reported: Topology) -> Topology:
    """Return the reported topology with the branches and busbars that these events have switched."""
    topology = reported
    for event in events:
        if event.divides:
            topology = topology.with_busbar(event.splits[0].bus, event.splits[:1])
        elif event.switches:
            topology = topology.opening([event.element]) if event.opens else topology.closing([event.element])
    return topology
