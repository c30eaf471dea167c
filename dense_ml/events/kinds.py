"""The kinds of event, as files, routes and metrics name them."""

BRANCH = "branch"  # it opens
CLOSING = "closing"
PLANT = "plant"  # it loses output
START = "start"  # a plant's output steps up
LOAD = "load"
SHUNT = "shunt"
TAP = "tap"
SET_POINT = "set-point"
SPLIT = "split"
DC_LINK = "dc-link"
FAULT = "fault"
ISLAND = "island"
UNKNOWN = "unknown"

KINDS = (PLANT, BRANCH, CLOSING, START, LOAD, SHUNT, TAP, SET_POINT, SPLIT, DC_LINK, FAULT, ISLAND, UNKNOWN)
TRIPS = (BRANCH, PLANT)
# A grid does these all day, so they are listed and raise no alarm.
ROUTINE = (CLOSING, START, LOAD, SHUNT, TAP, SET_POINT, DC_LINK)
# The element of these is a branch. That of the others is a bus.
OF_A_BRANCH = (BRANCH, CLOSING, TAP)

_OPPOSITES = {BRANCH: CLOSING, CLOSING: BRANCH, PLANT: START, START: PLANT}


def opposite(kind: str) -> str:
    """Return the kind of the event that undoes one of this kind."""
    return _OPPOSITES.get(kind, kind)
