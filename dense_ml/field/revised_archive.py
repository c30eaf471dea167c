"""The sample that a version was calibrated on, for a model whose case or whose PMUs have changed since.

Its channels and buses get their new names, and those that are new stay missing. If the network itself has changed,
each frame is carried to the new one, just as a frame of another topology is.
"""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.field.archive import Archive
from dense_ml.field.switched_archive import Reader, carried_from, solved_as_seen
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.revision import Revision
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import Placement
from dense_ml.pmu.renaming import renamed_placement
from dense_ml.records.history import History
from dense_ml.scenarios.sampling import rebalanced


def revised_archive(
    archive: Archive, before: Placement, revision: Revision, model: Reader, ensemble: Ensemble, history: History
) -> Archive:
    """`before` is the placement of the version that stored the archive, and the rest are of the new model."""
    placement = model.placement
    renamed = renamed_placement(before, revision)
    states = placement.states_among(renamed.buses)
    phasors = np.array([renamed.phasors.index(name) if name in renamed.phasors else -1 for name in placement.phasors])

    def with_new_channels(frames: Frames) -> Frames:
        polar = replace(frames, channels=renamed.channels, polar=frames.select(before.channels)).select(
            placement.channels
        )
        return replace(frames, channels=placement.channels, polar=polar)

    archive = replace(
        archive,
        buses=placement.buses,
        frames=with_new_channels(archive.frames),
        paired=with_new_channels(archive.paired),
        snapshots=replace(archive.snapshots, states=_columns(archive.snapshots.states, states)),
        jitter=_columns(archive.jitter.T, phasors).T,
        recorded={},
    )
    if not revision.changes_the_network:
        return archive

    def in_the_old_network(_: Array, injections: Injections) -> tuple[Array, Array]:
        simulation = replace(ensemble.simulation, grid=revision.old)
        voltages, read = solved_as_seen(simulation, before, (before.switching, _in_old_case(injections, revision)))
        return _columns(voltages, states[: len(placement.buses)]), _columns(read, phasors)

    every_ns = np.r_[archive.frames.times_ns, archive.paired.times_ns]
    return carried_from(in_the_old_network, archive, every_ns, model, ensemble, history)


def _columns(table: Array, positions: Array) -> Array:
    """Return these columns of a table, with NaN for a position of -1."""
    return np.where(positions >= 0, table[:, positions], np.nan)


def _in_old_case(injections: Injections, revision: Revision) -> Injections:
    """Return injections by the old case's nodes. A bus that is gone had the case's, at each row's level of load."""
    old = revision.old
    sources = np.full(old.node_count, -1)
    for was, now in revision.buses.items():
        sources[old.node_of[was]] = revision.new.node_of[now]
    levels = injections.level(revision.new)[:, None]
    pairs = zip(vars(injections).values(), vars(Injections.of_case(old)).values(), strict=True)
    then = Injections(*(np.where(sources >= 0, given[:, sources], levels * usual) for given, usual in pairs))
    surplus_now, surplus_then = ((each.gen_p_mw - each.load_p_mw).sum(axis=1) for each in (injections, then))
    return rebalanced(then, surplus_now - surplus_then)
