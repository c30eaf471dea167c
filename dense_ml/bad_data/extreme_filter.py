"""The paper's Algorithm II, without its enumeration of subsets.

It seeks the largest p >= 2 for which some p of the failed PMUs are all within p hops of each other, and excuses every
PMU in such a group. A group is a clique in the graph that joins PMUs within p hops. Few PMUs have a small search, and
many PMUs have a large p, at which nearly all are joined; between the two, pruning by degree ends most searches at once.
"""

import networkx as nx
import numpy as np

from dense_ml.arrays import Array


def stressed_pmus(hops: Array) -> Array:
    """Which of the failed PMUs belong to a real event, given the hops (failed, failed) between them."""
    stressed = np.zeros(len(hops), dtype=bool)
    for size in range(len(hops), 1, -1):
        near = hops <= size
        candidates = np.ones(len(hops), dtype=bool)
        while (sparse := candidates & (near[:, candidates].sum(axis=1) < size)).any():
            candidates &= ~sparse
        if not candidates.any():
            continue
        # A PMU that is near every other candidate is in every maximal clique, so the search can leave it out.
        central = candidates & near[:, candidates].all(axis=1)
        rest = np.flatnonzero(candidates & ~central)
        graph = nx.from_numpy_array(near[np.ix_(rest, rest)] & ~np.eye(len(rest), dtype=bool))
        for clique in nx.find_cliques(graph) if len(rest) else [[]]:
            if len(clique) + central.sum() >= size:
                stressed[central] = stressed[rest[clique]] = True
        if stressed.any():
            break
    return stressed
