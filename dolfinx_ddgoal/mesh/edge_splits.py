"""Refinement that cuts the edges asked for and no others, so it does not spread."""

from dataclasses import replace
from functools import cache
from itertools import combinations

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.lineage import Lineage, inherit
from dolfinx_ddgoal.mesh.numbering import one_per_fan
from dolfinx_ddgoal.parallel.exchanges import Sharing


@cache
def edge_ends(dim: int) -> Ints:
    """The two vertices of each edge of a simplex."""
    return np.array(list(combinations(range(dim + 1), 2)))


def edge_lengths(x: Floats) -> Floats:
    """The chords of those edges, `(cells, edges)`."""
    ends = edge_ends(x.shape[-1])
    return np.linalg.norm(x[:, ends[:, 0]] - x[:, ends[:, 1]], axis=2)


def split_edges(
    comm: MPI.Comm, cells: Cells, urgency: Floats, place: Floats
) -> tuple[Cells, Lineage]:
    """Cut the edges that any of their cells gives a positive urgency, `(cells, edges)`.

    Every cell takes its edges in the same order, the most urgent first, so the mesh stays
    conforming. Collective.

    Args:
        place: `(cells, edges)` where to cut, from the first end; the same in all cells of an edge.
    """
    dim, ends = cells.dim, edge_ends(cells.dim)
    sharing = Sharing(comm, np.sort(cells.vertices[:, ends], axis=2).reshape(-1, 2))
    urgency = sharing.reduce(urgency.ravel(), np.maximum).reshape(urgency.shape)
    unused = comm.allreduce(int(cells.vertices.max(initial=0)), MPI.MAX) + 1
    middle = unused + sharing.number.reshape(urgency.shape)
    is_cut = (urgency > 0).any(axis=1)
    rows, whole = np.flatnonzero(is_cut), np.flatnonzero(~is_cut)
    children, within = _cut(comm, cells[rows], urgency[rows], place[rows], middle[rows], unused)
    corners = np.concatenate([Lineage.identity(len(whole), dim).corners, within.corners])
    lineage = Lineage(np.concatenate([whole, rows[within.parent]]), corners)
    fine = cells[lineage.parent]
    for array, own in zip(fine.arrays(), children.arrays(), strict=True):
        array[len(whole) :] = own
    return fine, lineage


def _cut(
    comm: MPI.Comm, cells: Cells, urgency: Floats, place: Floats, middle: Ints, unused: int
) -> tuple[Cells, Lineage]:
    """The children of the cells that have a cut. The new vertices are numbered from `unused`."""
    dim, ends = cells.dim, edge_ends(cells.dim)
    turns = np.lexsort((middle, -urgency), axis=1)
    parent, vertices, x = np.arange(len(cells)), cells.vertices.copy(), cells.x.copy()
    corners = Lineage.identity(len(cells), dim).corners.copy()
    for turn in turns.T:
        edge = turn[parent]
        first, second = ends[edge].T
        rows = np.arange(len(parent))
        # A vertex that is still there has kept its place in the row.
        is_whole: Bools = (corners[rows, first, first] == 1) & (corners[rows, second, second] == 1)
        rows = np.flatnonzero(is_whole & (urgency[parent, edge] > 0))
        first, second = first[rows], second[rows]
        added = len(parent) + np.arange(len(rows))
        number, share = middle[parent[rows], edge[rows]], place[parent[rows], edge[rows], None]
        copies = np.concatenate([np.arange(len(parent)), rows])
        parent, vertices, x, corners = parent[copies], vertices[copies], x[copies], corners[copies]
        for array in (x, corners):
            cut = (1 - share) * array[rows, first] + share * array[rows, second]
            array[rows, first] = array[added, second] = cut
        vertices[rows, first] = vertices[added, second] = number
    if dim == 3:
        # Only the new vertices have all their cells here.
        vertices = np.where(vertices < unused, vertices, one_per_fan(comm, vertices))
    order = np.argsort(vertices, axis=1)
    lineage = Lineage(parent, np.take_along_axis(corners, order[..., None], axis=1))
    vertices, x = np.take_along_axis(vertices, order, 1), np.take_along_axis(x, order[..., None], 1)
    return replace(inherit(cells, lineage), vertices=vertices, x=x), lineage
