"""Tables and logs that were written before the case was revised, and still have its former numbers and names."""

import logging
import re
from collections.abc import Collection, Mapping
from contextlib import suppress

import pandas as pd

from dense_ml.errors import InputError, listing
from dense_ml.grid.busbars import LOAD, PLANT, numbers_in
from dense_ml.grid.network import Grid
from dense_ml.grid.revision import Revisions
from dense_ml.grid.topology import find_branch

log = logging.getLogger(__name__)

_BUS_IN_A_KEY = re.compile(r"(?<=_)\d+(?=_#|$)")


def with_present_numbers(
    values: pd.DataFrame, keys: Mapping[str, str], buses: Collection[int], revisions: Revisions, source: object
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return a table whose columns are of the present case's buses, as far as they were of an earlier case's.

    A number that the present case has means that bus, unless the whole table is plainly of an earlier case. A table
    that spans a revision has a column under each number, and the two are joined.

    Args:
        keys: By column, what it holds, such as `load_p_mw_305`. They are returned too, with the present numbers.
    """
    bus_of = {name: int(found[0]) for name, key in keys.items() if (found := _BUS_IN_A_KEY.search(key))}
    named = set(bus_of.values())
    present: dict[int, int | None] = {}
    if strangers := named - set(buses):
        for revision in revisions():
            is_wholly_its = named <= revision.old.node_of.keys()
            for bus in (named if is_wholly_its else strangers) & revision.old.node_of.keys():
                present.setdefault(bus, revision.buses.get(bus))
    if not (changed := {bus: now for bus, now in sorted(present.items()) if now != bus}):
        return values, dict(keys)

    fates = (f"{bus} is gone" if now is None else f"{bus} is now {now}" for bus, now in changed.items())
    log.info("%s has buses of an earlier case: %s.", source, listing(fates))
    columns = {name: values[name] for name in values if bus_of.get(name) not in changed}
    new_keys = {name: keys[name] for name in columns}
    for name in (name for name, bus in bus_of.items() if changed.get(bus) is not None):
        key = _BUS_IN_A_KEY.sub(str(changed[bus_of[name]]), keys[name])
        later = next((other for other in new_keys if new_keys[other] == key), key)
        earlier = values[name].to_numpy()
        columns[later] = columns[later].where(columns[later].notna(), earlier) if later in columns else values[name]
        new_keys[later] = key
    return pd.DataFrame({name: each.to_numpy() for name, each in columns.items()}, values.index), new_keys


def present_branches(text: str, case: Grid, revisions: Revisions) -> list[str]:
    """Return the branch that a log means, or what stands for an earlier case's. Raises InputError if none had it."""
    try:
        return [find_branch(case, text)]
    except InputError:
        for revision in revisions():
            with suppress(InputError):
                names = revision.successors(find_branch(revision.old, text))
                log.info(
                    "Branch %s is of an earlier case, and is %s.", text, f"now {listing(names)}" if names else "gone"
                )
                return names
        raise


def present_busbar(bus: str, parts: str, case: Grid, revisions: Revisions) -> tuple[str, str] | None:
    """Return a busbar's entry of a log with the present case's names, or None if that busbar is gone."""
    words = parts.replace(",", " ").replace("+", " ").split()
    if (number := _present_bus(bus, case, revisions) if bus else "") is None:
        return None
    names = []
    for word in words:
        if word.lower() in (LOAD, PLANT):
            names.append(word)
        elif re.fullmatch(r"\d+(\.0*)?", word):
            names += filter(None, [_present_bus(word, case, revisions)])
        else:
            # Of a line that has been cut in two, only one piece ends at this bus.
            pieces = present_branches(word, case, revisions)
            here = (each for each in pieces if len(pieces) == 1 or number in map(str, numbers_in(each)[:2]))
            # With its circuit's number, nothing warns again that a name could mean another circuit.
            names += [each + "-1" * (each.count("-") == 1) for each in here]
    return None if words and not names else (number, " ".join(names))


def _present_bus(text: str, case: Grid, revisions: Revisions) -> str | None:
    if not (numbers := numbers_in(text)) or numbers[0] in case.node_of:
        return text
    for revision in revisions():
        if numbers[0] in revision.old.node_of:
            return str(revision.buses[numbers[0]]) if numbers[0] in revision.buses else None
    return text
