"""Which edges to halve so that cells keep their shapes, with no dolfinx mesh."""

from itertools import combinations

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.mesh.edge_splits import edge_ends, split_edges
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.parallel.exchanges import Sharing


def halved(comm: MPI.Comm, cells: Cells, marked: Bools) -> tuple[Cells, Lineage]:
    """Halve the marked edges, `(cells, edges)`, and those that keep the shapes. Collective."""
    urgency = longest_first(comm, cells, marked)
    return split_edges(comm, cells, urgency, np.full(urgency.shape, 0.5))


def longest_first(comm: MPI.Comm, cells: Cells, marked: Bools) -> Floats:
    """The urgency that halves the marked edges, `(cells, edges)`, and keeps shapes. Collective.

    As in Plaza and Carey's refinement, a triangle that has any edge cut has its longest cut first.
    """
    ends = edge_ends(cells.dim)
    edges = Sharing(comm, np.sort(cells.vertices[:, ends], axis=2).reshape(-1, 2))
    length = np.linalg.norm(cells.x[:, ends[:, 0]] - cells.x[:, ends[:, 1]], axis=2)
    length = edges.reduce(length.ravel(), np.maximum).reshape(length.shape)
    triangles = combinations(range(cells.dim + 1), 3)
    sides = np.array([np.flatnonzero(np.isin(ends, own).all(axis=1)) for own in triangles])
    number = edges.number.reshape(length.shape)
    order = np.lexsort((number[:, sides], -length[:, sides]), axis=2)
    longest = sides[np.arange(len(sides)), order[..., 0]]
    is_cut = np.broadcast_to(marked, length.shape)
    while True:
        is_cut = edges.reduce(is_cut.ravel(), np.maximum).reshape(length.shape)
        lacks = is_cut[:, sides].any(axis=2) & ~np.take_along_axis(is_cut, longest, axis=1)
        if not comm.allreduce(bool(lacks.any()), MPI.LOR):
            return length * is_cut
        is_cut[np.nonzero(lacks)[0], longest[lacks]] = True
