"""Models of one grid from before and after a revision of its case, or of its PMUs."""

from dataclasses import replace

from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.grid.revision import network_digest
from dense_ml.pmu.renaming import renamed_placement


def serves_alike(model: PmuEstimator, other: PmuEstimator) -> bool:
    """Say whether two models have the same network and the same PMUs. One that holds no case is known by its buses."""
    mine = model.placement
    theirs = other.placement
    if (mine.every_bus, list(mine.kv_of_pmu)) != (theirs.every_bus, list(theirs.kv_of_pmu)):
        return False
    cases = [each.ensemble.grid for each in (model, other) if each.ensemble]
    return len({network_digest(case) for case in cases}) <= 1


def renamed_for(model: PmuEstimator, other: PmuEstimator) -> PmuEstimator | None:
    """Return a model's PMU-only estimator with the names of another's case, so that it can read that one's frames.

    It is None if the two are of different grids or topologies. One that holds no case keeps its names.
    """
    # Loaded here, since estimating needs none of the code for cases.
    from dense_ml.cases.matching import revision_between

    placement = model.placement
    if model.ensemble and other.ensemble:
        if not (revision := revision_between(model.ensemble.grid, other.ensemble.grid)):
            return None
        placement = renamed_placement(placement, revision)
    shared = set(placement.buses) & set(other.placement.buses)
    is_comparable = placement.topology == other.placement.topology and 2 * len(shared) > len(other.placement.buses)
    return replace(model, placement=placement, ensemble=None, flow_errors=None) if is_comparable else None
