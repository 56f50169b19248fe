"""VTK's Lagrange triangles and tetrahedra: their type numbers, and the order of their nodes."""

from functools import cache

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Floats, Ints

_EDGES = {3: [(0, 1), (1, 2), (2, 0)], 4: [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]}
_FACES = {3: [], 4: [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]}
# Degrees 1 and 2 have older types with the same nodes, which more filters and programs take.
_TYPES = {2: (5, 22, 69), 3: (10, 24, 71)}


def cell_type(dim: int, degree: int) -> int:
    """VTK's number for the simplex of that degree."""
    return _TYPES[dim][min(degree, 3) - 1]


@cache
def nodes(dim: int, degree: int) -> Floats:
    """The equally spaced nodes in VTK's order, barycentric, `(nodes, dim + 1)`."""
    return np.array(_lattice(np.eye(dim + 1, dtype=np.int64), degree)) / degree


@cache
def mirrored(dim: int, degree: int) -> Ints:
    """The order of the nodes that swaps vertices 0 and 1, which turns a cell inside out."""
    points = nodes(dim, degree)
    swapped = points[:, [1, 0, *range(2, dim + 1)]]
    return (swapped[:, None] == points).all(axis=2).argmax(axis=1)


def _lattice(corners: Ints, degree: int) -> list[Ints]:
    """Vertices, edges, faces, interior. The last two are smaller simplices, ordered likewise."""
    if degree <= 0:
        return [0 * corners[0]] if degree == 0 else []
    points = list(degree * corners)
    for start, end in _EDGES[len(corners)]:
        points += [(degree - k) * corners[start] + k * corners[end] for k in range(1, degree)]
    for part in [*(corners[list(face)] for face in _FACES[len(corners)]), corners]:
        points += [part.sum(axis=0) + point for point in _lattice(part, degree - len(part))]
    return points
