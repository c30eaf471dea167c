"""Saying what was found in an archive's channels, what was done about it, and what to check."""

import numpy as np

from dense_ml.errors import listing
from dense_ml.field.calibration import Fault
from dense_ml.field.checks import Checks
from dense_ml.field.readings import Readings
from dense_ml.field.wiring import Miss, Wiring


def describe_faults(wiring: Wiring, checks: Checks, readings: Readings) -> tuple[Fault, ...]:
    names = checks.placement.phasors
    stuck = "most of its frames repeat the one before", "Those frames are left out", "the PMU's link and its historian"
    dead = "reads zero in most frames", "Those are left out", "its transformer and its link, and the switching log"
    erratic = "does not keep in step with the other PMUs", "Nothing is learned from it", "its clock, and its link"
    return (
        *(_corrected(miss, checks) for miss in wiring.corrected),
        *(_doubtful(miss, checks) for miss in wiring.doubtful),
        *(_unexplained(miss, checks) for miss in wiring.unexplained),
        *(Fault(_names(miss, checks), *erratic, corrected=False) for miss in wiring.erratic),
        *(Fault((names[k],), *dead, corrected=False) for k in readings.dead),
        *(Fault((names[k],), *stuck, corrected=False) for k in readings.frozen),
    )


def _names(miss: Miss, checks: Checks) -> tuple[str, ...]:
    return tuple(checks.placement.phasors[k] for k in miss.phasors)


def _corrected(miss: Miss, checks: Checks) -> Fault:
    ratio, degrees = abs(miss.factor), round(np.rad2deg(np.angle(miss.factor)))
    is_voltage = checks.is_voltage[list(miss.phasors)]
    instrument = "voltage transformer" if is_voltage[0] else "current transformer"
    parts = []
    if abs(degrees) == 180:
        parts.append(("reversed", "reversed back", f"the {instrument}'s polarity, and the sign in the channel map"))
    elif degrees:
        cause = "the phase labels" if degrees % 120 == 0 else "the phase labels, and any transformer's vector group"
        if is_voltage.any() and len(checks.placement.pmus) == 2:
            cause += ", at both PMUs: the other one turned the opposite way would look the same"
        parts.append((f"turned by {degrees:+}°", f"turned by {-degrees:+}°", cause))
    if not np.isclose(ratio, 1):
        cause = f"the {instrument}'s ratio, and the unit in the channel map"
        parts.append(
            (
                f"reads {ratio:.3g} times too high" if ratio > 1 else f"reads only {ratio:.3g} of the truth",
                f"divided by {ratio:.3g}",
                cause,
            )
        )
    finding, action, check = (" and ".join(words) for words in zip(*parts, strict=True))
    return Fault(_names(miss, checks), finding, f"Now {action}", check, corrected=True)


def _doubtful(miss: Miss, checks: Checks) -> Fault:
    k, degrees = miss.phasors[0], np.rad2deg(np.angle(miss.factor))
    finding = f"reads {abs(miss.factor):.3g} times what is expected" + f", and {degrees:+.0f}° away" * int(
        abs(degrees) > 3
    )
    if miss.rivals:
        rivals = listing(checks.placement.phasors[other] for other in miss.rivals)
        other, check = f"a fault in {rivals}", "their ratios, and the case's load at their bus"
    elif checks.is_voltage[k]:
        other, check = "a wrong tap or set-point in the case", "the voltage transformer's ratio, and the case"
    elif checks.on_transformer[k]:
        other, check = "a wrong tap or flow in the case", "the current transformer's ratio, and the transformer's tap"
    else:
        other, check = "a wrong case or history", "the current transformer's ratio, and the loads beyond it"
    action = f"The archive cannot tell the instrument from {other}, so it is not corrected, and bands allow for both"
    return Fault(_names(miss, checks), finding, action, check, corrected=False)


def _unexplained(miss: Miss, checks: Checks) -> Fault:
    finding = f"is {miss.scatter:.0%} from what the others predict, and no sign, ratio or turn explains that"
    action = "The archive cannot tell the instrument from the case, so it is not corrected, but is given little weight"
    check = "its column in the channel map, and the branches, shunts and loads that the case has at its bus"
    return Fault(_names(miss, checks), finding, action, check, corrected=False)
