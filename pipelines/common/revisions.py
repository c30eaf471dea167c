"""The config's case beside those of the registry's versions: what has changed, and what follows from that."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from dense_ml.cases.matching import revision_between
from dense_ml.errors import DenseError, InputError, listing
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.files.digests import digest_of
from dense_ml.grid.network import Grid
from dense_ml.grid.revision import Revision, network_digest
from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.placement import pmu_buses
from pipelines.common.project import Project
from registry.versions import NETWORK_TAG, PRODUCTION, Version

log = logging.getLogger(__name__)

# Each costs the loading of a model.
_MOST_EARLIER_CASES = 12


def network_tag(model: PmuEstimator) -> str:
    assert model.ensemble
    return f"{network_digest(model.ensemble.grid)}-{digest_of(list(model.placement.kv_of_pmu), 6)}"


def versions_by_case(project: Project) -> dict[str, Version]:
    """Return the newest base version of each case, the newest first. Those that have no tag count as one."""
    newest: dict[str, Version] = {}
    with suppress(DenseError):
        for version in reversed(project.registry.versions(BASE)):
            newest.setdefault(version.tags.get(NETWORK_TAG, "").partition("-")[0], version)
    return newest


def earlier_cases(project: Project) -> Iterator[Grid]:
    """Yield the cases of the registry's base versions that are not the project's, the newest first."""
    own = network_digest(project.grid)
    others = [version for digest, version in versions_by_case(project).items() if digest != own]
    for version in others[:_MOST_EARLIER_CASES]:
        with suppress(DenseError):
            if (ensemble := project.registry.load(version).ensemble) and network_digest(ensemble.grid) != own:
                yield ensemble.grid


def tell_of_revision(project: Project) -> None:
    """Say how the config's case and PMUs differ from those of the released version, or else of the newest."""
    registry = project.registry
    number = registry.model(BASE).aliases.get(PRODUCTION)
    version = registry.version(BASE, number) if number else next(iter(versions_by_case(project).values()), None)
    with suppress(InputError):
        if not (version and (model := registry.load(version)).ensemble):
            return
        if not (revision := revision_between(model.ensemble.grid, project.grid)):
            log.warning("The config's case is of another grid than %s. Give the config a `name` of its own.", version)
            return
        before = {revision.buses.get(bus): bus for bus in model.placement.kv_of_pmu}
        pmus = pmu_buses(project.grid, project.config.pmus)
        retired = (bus for bus in model.placement.kv_of_pmu if revision.buses.get(bus) not in pmus)
        of_pmus = {"PMUs added": listing(bus for bus in pmus if bus not in before), "PMUs retired": listing(retired)}
        if changes := [*revision.changes, *(f"{kind}: {buses}" for kind, buses in of_pmus.items() if buses)]:
            log.info("The grid has been revised since %s:\n  %s", version, "\n  ".join(changes))
        if reused := revision.reused_numbers:
            log.warning(
                "Bus %s now means another bus. A table is read with the old numbers only if it has one that is gone. "
                "Otherwise, rename its columns.",
                listing(reused),
            )
        if names := revision.reused_names:
            log.warning(
                "Branch %s now means another branch, and its currents' names do too. Correct the switching log and the "
                "channel map, and rename those columns in PMU files from before.",
                listing(names),
            )


@dataclass(frozen=True)
class Serving:
    """The project in which a version is served. If its case is not the config's, the project has the version's.

    Attributes:
        problem: What is to be said of that.
        revision: From the config's case to the version's.
    """

    project: Project
    problem: str | None = None
    revision: Revision | None = None

    @classmethod
    def of(cls, project: Project, version: Version, model: PmuEstimator) -> "Serving":
        try:
            case = project.grid
        except InputError:  # a model serves without its case file, and whatever needs that says what is wrong
            return cls(project)
        if model.ensemble is None or model.ensemble.grid.digest == case.digest:
            return cls(project)
        own = model.ensemble.grid
        is_same_network = network_digest(own) == network_digest(case)
        revision = revision_between(own, case)
        if is_same_network and not (revision and revision.changes):
            return cls(project)
        changes = "; ".join(revision.changes or ["the order of its buses or branches"]) if revision else "another grid"
        back = revision_between(case, own)
        stale = ", and are marked stale" * (back is None or back.changes_the_network)
        problem = (
            f"the config's case is no longer that of {version} ({changes}). Estimates are of that case{stale}. "
            f"Run `{project.registry.command('train')}` and promote the result, or set `grid` to the earlier case"
        )
        return cls(project if is_same_network else project.with_case(own), problem, back)

    @property
    def is_stale(self) -> bool:
        """Whether the config has other buses or branches than the version, which therefore cannot be right."""
        return self.problem is not None and (self.revision is None or self.revision.changes_the_network)

    def topology(self, of_the_config: Topology) -> Topology:
        return self.revision.topology(of_the_config) if self.revision else of_the_config

    def warn(self) -> None:
        if self.problem:
            log.warning("%s%s.", self.problem[0].upper(), self.problem[1:])
