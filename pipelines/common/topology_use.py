"""Which topologies the grid is run in that have no version of their own."""

from dataclasses import dataclass

from dense_ml.grid.topology import BASE, Topology
from pipelines.common.project import Project
from registry.usage import frames_answered
from registry.versions import PRODUCTION


@dataclass(frozen=True)
class Use:
    topology: Topology
    frames: int  # that this workspace has estimated in it
    hours: float  # in force, by the config's switching log


def most_used(project: Project) -> list[Use]:
    """Most frames first, then most hours."""
    frames, hours = frames_answered(project.registry), project.hours_in_force
    released = {BASE, *(model.topology for model in project.registry.models() if PRODUCTION in model.aliases)}
    uses = [Use(topology, frames[topology], hours[topology]) for topology in {*frames, *hours} - released]
    return sorted(uses, key=lambda use: (-use.frames, -use.hours, use.topology.sort_key()))
