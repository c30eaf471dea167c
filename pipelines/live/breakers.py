"""What the breakers in the channel map say of their branches."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from dense_ml.errors import InputError, listing
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import check_closable
from dense_ml.grid.topology import find_branch
from dense_ml.pmu.channel_map import Breaker
from dense_ml.stream.breakers import BreakerBits, Contact
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.decoding import Received


class Breakers:
    """An end is open when all of its breakers are, as in a ring bus. A branch is open when either end is."""

    def __init__(self, mapped: Sequence[Breaker], grid: Grid | None, hold_s: float, known: Mapping[str, bool]) -> None:
        """`known` is an earlier server's `positions`, which stand until their breakers are heard from."""
        self._mapped, self._hold_s = mapped, hold_s
        self._ends: defaultdict[str, defaultdict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
        for breaker in mapped:
            assert grid
            self._ends[_branch_of(breaker, grid)][breaker.bus].append(_name(breaker))
        self.positions = {name: known[name] for name in map(_name, mapped) if name in known}  # whether each is open
        self._bits: dict[int, tuple[Configuration, BreakerBits]] = {}
        self._contacts: dict[tuple[int, Breaker], Contact] = {}
        self._stations: dict[Breaker, set[int]] = {}
        self._ambiguous: set[Breaker] = set()

    def observe(self, source: int, configuration: Configuration, data: Received) -> bool:
        """Whether any has moved."""
        if source not in self._bits or self._bits[source][0] is not configuration:
            self._connect(source, configuration)
        moved = {}
        for breaker, reads_open in self._bits[source][1].positions(data):
            if breaker not in self._ambiguous and self._contacts[source, breaker].read(data.time_ns, reads_open):
                moved[_name(breaker)] = reads_open
        if moved:
            self.positions = self.positions | moved
        return bool(moved)

    def states(self) -> dict[str, bool]:
        """Whether each branch is open. One closed end says nothing of the other, so it takes two to close one."""
        states, positions = {}, self.positions
        for branch, ends in self._ends.items():
            read = [[positions.get(name) for name in names] for names in ends.values()]
            if (is_open := any(map(all, read))) or sum(False in end for end in read) == 2:
                states[branch] = is_open
        return states

    def problems(self) -> list[str]:
        chattering = {breaker for (_, breaker), contact in self._contacts.items() if contact.chatters}
        lacking = {breaker for breaker, stations in self._stations.items() if not stations}
        invalid = {breaker for _, bits in self._bits.values() for breaker in bits.invalid}
        found = {
            "is not among its station's valid inputs, and not used. Set the device's mask of them": invalid,
            "chatters, and is believed only once it rests. Check its contact": chattering,
            "is in no source's digital words. Correct the channel map": lacking,
            "is ambiguous, and not used. In the channel map, begin it with its station's IDCODE": self._ambiguous,
        }
        return [f"the breaker {listing(sorted(map(_name, each)), 4)} {text}" for text, each in found.items() if each]

    def _connect(self, source: int, configuration: Configuration) -> None:
        self._bits[source] = configuration, BreakerBits(configuration, self._mapped)
        self._contacts = {(source, breaker): Contact(self._hold_s) for breaker in self._mapped} | self._contacts
        claims = {breaker: [bits.claims[breaker] for _, bits in self._bits.values()] for breaker in self._mapped}
        self._stations = {breaker: {idcode for one in each for idcode in one} for breaker, each in claims.items()}
        self._ambiguous = {b for b, each in claims.items() if max(len(self._stations[b]), *map(len, each)) > 1}


def _name(breaker: Breaker) -> str:
    return f"'{breaker.source}' of {breaker.branch}"


def _branch_of(breaker: Breaker, grid: Grid) -> str:
    try:
        branch = find_branch(grid, breaker.branch)
        if not grid.branches.in_service[index := grid.branches.index_of[branch]]:
            check_closable(grid, index)
    except InputError as error:
        raise InputError(f"{breaker.place}: {error}") from None
    return branch
