"""Subcommands for a first look."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pipelines.cli.options import ConfigName, Overrides, open_project
from pipelines.common.output import error_rows, print_errors, print_field_scores, print_table, short

if TYPE_CHECKING:
    from pipelines.common.project import Project

_PRESET = "ieee118-operated"
_QUICKER = "scenarios={train: 5000, validation: 1000, test: 1000, events: 1000}", "gate.topologies=1"


def demo(
    config: Annotated[
        str | None, Option("-c", "--config", metavar="CONFIG", help="Take the longer tour on this preset or file.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Train and release a model, follow a grid from a snapshot, and name the plant that trips.

    With a config, such as -c ieee118, it takes a longer tour: tune, promote, estimate, fine-tune, calibrate.
    """
    if config:
        _tour(open_project(config, overrides))
        return
    from pipelines.demo.plant_trip import TRIP_S, show_trip

    shown = show_trip(open_project(_PRESET, [*_QUICKER, *(overrides or [])]))
    switched = shown.topology.description or "no line open"
    print(f"\nThe IEEE 118-bus grid, seen by {shown.pmu_count} PMUs, with {switched}.")
    print(
        f"{TRIP_S} s after the snapshot, the plant at bus {shown.plant} loses {shown.lost_mw:.0f} MW. No log says so."
    )
    named = [
        f"{each.kind} {each.element}, with a probability of {each.probability:.2f}" for each in shown.counted.events
    ]
    print(f"DeNSE names: {'; '.join(named) or 'nothing'}.")
    rows = ([name, *errors] for name, errors in shown.errors.items())
    print_table(("Mean errors in magnitude and angle (modelled)", "before the trip", "after it"), rows)
    print(f"Open next:\n  {short(shown.folder / 'estimates.csv')}, and events.csv beside it")
    print("  make ui             the run and the gate's report, in MLflow")
    print("  make tune           a search for a better model of this grid")
    print("  make live           a stream, on a map")
    print("  docs/tutorial.md    the same from save cases")


def _tour(project: "Project") -> None:
    from pipelines.demo.tour import demo

    result = demo(project)
    print("Where the grid is as the config says:", end="")
    print_errors(error_rows(result.base) | (error_rows(result.outage, baselines=False) if result.outage else {}))
    print("Where it is a modelled world, with other set-points, taps, impedances and instruments, `calibrate` found:")
    print(*(f"  {fault}" for fault in result.world.calibrated.faults or ["no fault"]), sep="\n")
    scores = {name: score for name, score in result.world.scores.scores.items() if name != "held snapshot"}
    names = {"production": "before calibration", "staging": "calibrated"}
    print_field_scores("Errors on other weeks, against that world's snapshots:", scores, names)
    print(f"From the simulated phasors in {short(result.frames_path)}, {result.counted}")
    print(f"Estimates: {short(result.estimates_path)}")
    print("Next: `make ui` (or `dense ui`) to browse the runs, and `dense init my-grid` to bring your own grid.")


def example(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write them.")] = Path(),
    config: ConfigName = "ieee118-field",
    overrides: Overrides = None,
) -> None:
    """Write a modelled utility's files, to try the manual's commands on."""
    from pipelines.demo.example import FILES, write_example

    write_example(open_project(config, overrides), folder)
    print("Wrote these. All but the case are modelled, not measured.")
    print(*(f"  {name:<20}{about}" for name, about in FILES.items()), sep="\n")
