"""Where to draw a grid's nodes: at the case's coordinates, or else so that distances follow those along its lines."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from dense_ml.arrays import Array
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import end_nodes

_FEWEST_PLACED = 0.5
_PIVOTS, _NEIGHBOURS, _ROUNDS = 60, 40, 120
# Lines count as long as the root of their ohms, within these multiples of the median, so that towns stay legible.
_SHORTEST, _LONGEST = 0.6, 3.0
_NODES_AT_ONCE = 500


def layout(grid: Grid) -> tuple[Array, bool]:
    """Points (nodes, 2) within the unit square, with y upwards, and whether they are the case's own."""
    links, given = _lengths(grid), np.full((grid.node_count, 2), np.nan)
    if grid.coordinates is not None:
        given[grid.bus_nodes] = grid.coordinates
    placed = np.isfinite(given).all(axis=1)
    is_own = bool(len(np.unique(given[placed], axis=0)) > 1 and placed.mean() >= _FEWEST_PLACED)
    points = _filled(_flattened(given, placed), placed, links) if is_own else _by_stress(links)
    points = points - points.min(axis=0)
    return points / max(points.max(), 1e-12), is_own


def _lengths(grid: Grid) -> sparse.csr_array:
    """Symmetric, with the branches that are out of service too, so that a drawing holds for every topology."""
    lines, (start, end) = grid.branches, end_nodes(grid)
    drawn = (start >= 0) & (end >= 0) & (start != end)
    start, end, kv = start[drawn], end[drawn], np.where(grid.base_kv > 0, grid.base_kv, 1)
    is_line = kv[start] == kv[end]
    ohms = np.abs(lines.impedance_pu[drawn]) * kv[start] ** 2 + 1e-12
    usual = np.median(ohms[is_line]) if is_line.any() else 1
    lengths = np.where(is_line, np.clip(np.sqrt(ohms / usual), _SHORTEST, _LONGEST), _SHORTEST)
    # Infeeds are joined outside, and may have no other path between them.
    infeeds = np.flatnonzero(grid.is_infeed)[1:]
    pairs = np.sort([np.r_[start, infeeds], np.r_[end, np.full(len(infeeds), grid.slack)]], axis=0)
    pairs, first = np.unique(pairs, axis=1, return_index=True)
    lengths = np.r_[lengths, np.full(len(infeeds), 5 * _LONGEST)][first]
    upper = sparse.csr_array((lengths, (pairs[0], pairs[1])), (grid.node_count,) * 2)
    return upper + upper.T


def _flattened(points: Array, placed: Array) -> Array:
    """A degree of longitude is the shorter. Schematic coordinates are told apart by lying around zero or beyond 90."""
    latitudes = np.abs(points[placed, 1])
    is_geographic = np.abs(points[placed, 0]).max() <= 180 and 10 < latitudes.min() <= latitudes.max() < 85
    return points * [np.cos(np.deg2rad(latitudes.mean())) if is_geographic else 1, 1]


def _filled(points: Array, placed: Array, links: sparse.csr_array) -> Array:
    """A node with no place of its own goes to the mean of its neighbours."""
    if not placed.all():
        laplacian = sparse.csgraph.laplacian((links > 0).astype(float)).tocsr()[~placed]
        points[~placed] = splu(laplacian[:, ~placed].tocsc()).solve(-laplacian[:, placed] @ points[placed])
    return points


def _by_stress(links: sparse.csr_array) -> Array:
    """Stress majorisation, against each node's nearest and a few far pivots, from a start by classical scaling."""
    count = links.shape[0]
    pivots, far = [0], [dijkstra(links, indices=0)]
    while len(pivots) < min(_PIVOTS, count):
        pivots.append(int(np.min(far, axis=0).argmax()))
        far.append(dijkstra(links, indices=pivots[-1]))
    distances = np.array(far).T
    squares = distances**2 - np.mean(distances**2, axis=0)
    vectors, sizes, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    points = np.resize(vectors[:, :2] * np.sqrt(sizes[:2]), (count, 2))
    points = (points / max(np.ptp(points), 1e-12) * distances.max()) @ [1, 1j]
    # Twins would otherwise never part.
    points = points + 0.1 * np.random.default_rng(0).standard_normal((count, 2)) @ [1, 1j]
    near, lengths = _nearest(links)
    others, wanted = np.c_[near, np.tile(pivots, (count, 1))], np.c_[lengths, distances]
    weights = np.divide(1, wanted**2, out=np.zeros(wanted.shape), where=wanted > 0)
    # A pivot stands for the nodes around it, unless it is among the nearest itself.
    weights[:, near.shape[1] :] *= np.where(distances > lengths.max(axis=1, keepdims=True), count / len(pivots), 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
    for _ in range(_ROUNDS):
        apart = points[:, None] - points[others]
        points = points - np.sum(weights * apart * (1 - wanted / np.maximum(np.abs(apart), 1e-9)), axis=1)
    # The longest axis lies along the page.
    points = points - points.mean()
    points = points * np.exp(-0.5j * np.angle(np.sum(points**2)))
    return np.c_[points.real, points.imag]


def _nearest(links: sparse.csr_array) -> tuple[Array, Array]:
    """Each node's nearest nodes, itself included, and the distances to them."""
    count, nodes, lengths = links.shape[0], [], []
    for part in np.array_split(np.arange(count), 1 + count // _NODES_AT_ONCE):
        distances = dijkstra(links, indices=part)
        nodes.append(np.argpartition(distances, min(_NEIGHBOURS, count - 1), axis=1)[:, : _NEIGHBOURS + 1])
        lengths.append(np.take_along_axis(distances, nodes[-1], axis=1))
    return np.vstack(nodes), np.vstack(lengths)
