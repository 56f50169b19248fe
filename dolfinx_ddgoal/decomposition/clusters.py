"""Round subdomains with smooth edges, from one rank's cells. No communication.

The iterations of BDD and FETI are set by the worst subdomain. A graph partitioner, which sees no
lengths and insists on equal sizes, leaves a few that are slender or ragged, and the more so the
more it makes.
"""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, sum_by
from dolfinx_ddgoal.mesh.topology import match_sides

_LLOYD_STEPS, _SMOOTHING_STEPS = 6, 18
# The largest subdomain over the mean.
_HEAVIEST = 2.0


def clusters(vertices: Ints, x: Floats, count: int) -> Ints:
    """Tag cells 0 to `count - 1`, leaving no tag out unless there are fewer cells."""
    if count <= 1 or len(x) <= count:
        return np.arange(len(x)) % max(count, 1)
    # A fixed jitter settles the ties of regular grids, which would otherwise fall to round-off.
    weights = 1 + 1e-2 * np.random.default_rng(0).random(vertices.shape)
    centres = np.einsum("cv,cvi->ci", weights / weights.sum(axis=1, keepdims=True), x)
    tag = _bisected(centres, count)
    for step in range(_LLOYD_STEPS):
        means = sum_by(tag, centres, count) / np.bincount(tag)[:, None]
        distance, nearest = KDTree(means).query(centres)
        # A part whose mean lies outside the body may lose all its cells. It starts again from
        # the cell that is furthest from any mean.
        lost = np.flatnonzero(np.bincount(nearest, minlength=count) == 0)
        nearest[np.argsort(-distance)[: len(lost)]] = lost
        sizes = np.bincount(nearest, minlength=count)
        # On a graded mesh, more steps would gather the fine cells into a few subdomains.
        if sizes.min() == 0 or (step and sizes.max() > _HEAVIEST * sizes.mean()):
            break
        tag = nearest
    return _smoothed(match_sides(vertices), Geometry.of(x).areas, tag, weights[:, 0])


def _bisected(points: Floats, count: int) -> Ints:
    """Parts of equal size, by cutting across the longest extent again and again."""
    tag = np.empty(len(points), dtype=np.int64)
    pending = [(np.arange(len(points)), 0, count)]
    while pending:
        rows, first, parts = pending.pop()
        if parts == 1:
            tag[rows] = first
            continue
        own, left = points[rows], parts // 2
        cut = len(rows) * left // parts
        rows = rows[np.argpartition(own[:, np.ptp(own, axis=0).argmax()], cut)]
        pending += [(rows[:cut], first, left), (rows[cut:], first + left, parts - left)]
    return tag


def _smoothed(opposite: Ints, areas: Floats, tag: Ints, priority: Floats) -> Ints:
    """Hand each cell to the subdomain that has most of its surface, until the teeth are gone."""
    width = opposite.shape[1]
    neighbour = np.where(opposite >= 0, opposite // width, np.arange(len(tag))[:, None])
    # The small factors settle ties.
    areas = areas * (opposite >= 0) * (1 + 1e-4 * np.arange(width))
    for _ in range(_SMOOTHING_STEPS):
        border = np.flatnonzero((tag[neighbour] != tag[:, None]).any(axis=1))
        around = tag[neighbour[border]]
        shares = np.einsum("cfg,cg->cf", around[:, :, None] == around[:, None], areas[border])
        own = np.sum(areas[border] * (around == tag[border, None]), axis=1)
        claim = np.zeros(len(tag))
        claim[border] = priority[border] * (shares.max(axis=1) > 1.01 * own)
        # Two neighbours never move at once, as they might swap.
        moves = (claim[border] > 0) & (claim[border] >= claim[neighbour[border]].max(axis=1))
        moved = tag.copy()
        moved[border[moves]] = around[moves, shares[moves].argmax(axis=1)]
        emptied = np.bincount(moved, minlength=tag.max() + 1) == 0
        moved = np.where(emptied[tag], tag, moved)
        if np.array_equal(moved, tag) or not np.bincount(moved, minlength=len(emptied)).all():
            break
        tag = moved
    return tag
