"""Cuts thin triangles into slices along their length, all at once.

Halving a thin triangle halves its thickness too, which undoes half of the gain. Slices keep the
thickness. A triangle tapers to its ends, so they crowd there, as Chebyshev's points do.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.mesh.edge_splits import edge_ends, edge_lengths
from dolfinx_ddgoal.mesh.lineage import Lineage, inherit
from dolfinx_ddgoal.parallel.exchanges import Sharing


def slice_triangles(comm: MPI.Comm, cells: Cells, parts: Ints) -> tuple[Cells, Lineage]:
    """Cut each edge into the most `parts`, `(cells, edges)`, that its cells ask for. Collective."""
    sharing = Sharing(comm, np.sort(cells.vertices[:, edge_ends(2)], axis=2).reshape(-1, 2))
    parts = sharing.reduce(parts.ravel(), np.maximum).reshape(parts.shape)
    unused = comm.allreduce(int(cells.vertices.max(initial=0)), MPI.MAX) + 1
    most = comm.allreduce(int(parts.max(initial=1)), MPI.MAX)
    first = unused + most * sharing.number.reshape(parts.shape).astype(np.int64)
    is_cut, lengths = np.any(parts > 1, axis=1), edge_lengths(cells.x)
    whole = np.flatnonzero(~is_cut)
    found = [(whole, cells.vertices[whole], Lineage.identity(len(whole), 2).corners)]
    for row in np.flatnonzero(is_cut):
        numbers, corners = _ladder(cells.vertices[row], lengths[row], parts[row], first[row])
        found.append((np.full(len(numbers), row), numbers, corners))
    parent, vertices, corners = map(np.concatenate, zip(*found, strict=True))
    lineage = Lineage(parent, corners)
    # Unlike a matrix product, this gives a point the same bits in both cells of its edge.
    x = np.sum(corners[..., None] * cells.x[parent, None], axis=2)
    return replace(inherit(cells, lineage), vertices=vertices, x=x), lineage


def _ladder(vertices: Ints, lengths: Floats, parts: Ints, first: Ints) -> tuple[Ints, Floats]:
    """One triangle's children, between its longest cut edge and the path along the other two.

    Returns:
        Their vertices' numbers, ascending, and barycentric coordinates.
    """

    def walk(start: int, end: int) -> tuple[Ints, Floats, Floats]:
        """The numbers, coordinates and distances of an edge's points, up to its end."""
        edge = start + end - 1
        steps = np.arange(1, parts[edge] + 1)
        # Dyadic, and odd about the middle, so that it is the same from either end.
        cosines = np.sin(np.pi / 2 * (parts[edge] - 2 * steps) / parts[edge])
        shares = 0.5 - np.round(2**29 * cosines) / 2**30
        numbers = first[edge] + (steps if vertices[start] < vertices[end] else parts[edge] - steps)
        numbers[-1] = vertices[end]
        points = np.outer(1 - shares, np.eye(3)[start]) + np.outer(shares, np.eye(3)[end])
        return numbers, points, shares * lengths[edge]

    start, end = edge_ends(2)[np.argmax(lengths * (parts > 1))]
    base, rise, fall = walk(start, end), walk(start, 3 - start - end), walk(3 - start - end, end)
    path = np.concatenate([rise[2], rise[2][-1] + fall[2]])
    numbers = np.concatenate([vertices[[start]], base[0], rise[0], fall[0]])
    points = np.concatenate([np.eye(3)[[start]], base[1], rise[1], fall[1]])
    # Each rung moves one of its ends to the next point, whichever comes first.
    along = np.concatenate([base[2][1:-1] / base[2][-1], path[1:-1] / path[-1]])
    on_base = np.argsort(along, kind="stable") < len(base[0]) - 2
    low = 1 + np.cumsum([0, *on_base])
    high = 1 + len(base[0]) + np.cumsum([0, *~on_base])
    behind = np.where(on_base, low[:-1], high[:-1])
    children = np.column_stack([[0, *behind], low, high])
    children = np.vstack([children, [low[-1], high[-1], len(base[0])]])
    children = np.take_along_axis(children, np.argsort(numbers[children], axis=1), axis=1)
    return numbers[children], points[children]
