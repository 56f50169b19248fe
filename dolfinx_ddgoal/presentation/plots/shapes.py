"""Cells and sides, cut into strokes and flat triangles that follow their curves."""

from dataclasses import dataclass
from functools import cache
from math import factorial
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.topology import Facets

# About how many flat triangles draw a part, and the most strokes along one edge.
_TRIANGLES, _MOST_STROKES = 30_000, 8


@cache
def lattice(dim: int, strokes: int) -> tuple[Floats, Ints]:
    """Evenly spaced barycentric points on an edge or a triangle, and the simplices between them."""
    if dim == 1:
        steps = np.arange(strokes + 1)
        points = np.column_stack([strokes - steps, steps]) / strokes
        return points, np.column_stack([steps[:-1], steps[1:]])
    pairs = [(i, j) for j in range(strokes + 1) for i in range(strokes + 1 - j)]
    index = {pair: k for k, pair in enumerate(pairs)}
    upright = [((i, j), (i + 1, j), (i, j + 1)) for i, j in pairs]
    hanging = [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in pairs]
    triangles = [[index[p] for p in own] for own in upright + hanging if index.keys() >= set(own)]
    return np.array([(strokes - i - j, i, j) for i, j in pairs]) / strokes, np.array(triangles)


def gathered(comm: MPI.Comm, array: np.ndarray) -> Any:
    """The rows of all ranks on rank 0, and none on the others. Collective."""
    parts = comm.gather(array)
    return array[:0] if parts is None else np.concatenate(parts)


@dataclass(frozen=True)
class Shapes:
    """Some cells or sides on this rank.

    Attributes:
        rows: `(shapes,)` the cell of each.
        corners: `(shapes, corners)` which of that cell's vertices it has.
        facet: `(shapes,)` for sides, which facet each is.
    """

    cells: Cells
    rows: Ints
    corners: Ints
    facet: Ints | None = None

    @classmethod
    def of(cls, cells: Cells, chosen: Bools) -> "Shapes":
        """From a mask `(cells,)`, or from one of sides, `(cells, dim + 1)`."""
        if chosen.ndim == 1:
            rows = np.flatnonzero(chosen)
            return cls(cells, rows, np.tile(np.arange(cells.dim + 1), (len(rows), 1)))
        rows, facet = np.nonzero(chosen)
        return cls(cells, rows, polynomials.facet_vertices(cells.dim)[facet], facet)

    @classmethod
    def skin(cls, cells: Cells, facets: Facets, region: Bools | None = None) -> "Shapes":
        """The triangles that show a region: its cells in 2D, its surface in 3D. Collective."""
        region = np.ones(len(cells), dtype=bool) if region is None else region
        if cells.dim == 2:
            return cls.of(cells, region)
        return cls.of(cells, region[:, None] & ~facets.neighbours(region))

    @property
    def dim(self) -> int:
        """1 for edges, 2 for triangles, 3 for tetrahedra."""
        return self.corners.shape[1] - 1

    @property
    def sizes(self) -> Floats:
        """The measures of the straight simplices, to which loads refer."""
        geometry = Geometry.of(self.cells.x[self.rows])
        if self.facet is None:
            return geometry.volume
        return geometry.areas[np.arange(len(self.rows)), self.facet]

    @property
    def normals(self) -> Floats:
        """The outward unit normals of straight sides."""
        normals = Geometry.of(self.cells.x[self.rows]).normals
        return normals[np.arange(len(self.rows)), self.facet] / self.sizes[:, None]

    def strokes(self, comm: MPI.Comm) -> int:
        """How many strokes along an edge keep a picture smooth and its size modest. Collective."""
        count = max(1, comm.allreduce(len(self.rows)))
        return int(np.clip(np.sqrt(_TRIANGLES / count), 1 + (self.cells.order > 1), _MOST_STROKES))

    def in_cells(self, points: Floats) -> Floats:
        """Barycentric points of a shape as points of its cell, `(shapes, points, dim + 1)`."""
        return points @ np.eye(self.cells.dim + 1)[self.corners]

    def places(self, points: Floats) -> Floats:
        """Where they lie, `(shapes, points, dim)`."""
        return self.cells.places(self.rows, self.in_cells(points))

    def stretch(self, points: Floats) -> Floats:
        """The curved measure over the straight one, `(shapes, points)`."""
        order = self.cells.order
        x = self.places(polynomials.nodes(self.dim, order))
        curved = polynomials.apply(polynomials.lagrange_gradient(order, points), x - x[:, :1])
        squares = np.linalg.det(curved @ curved.swapaxes(2, 3))
        return np.sqrt(squares) / (factorial(self.dim) * self.sizes[:, None])

    def weight(self, points: Floats) -> Floats:
        """What data were multiplied by when read: the stretch, and a ring's radius."""
        if (axis := self.cells.axis) is None:
            return self.stretch(points)
        radius = axis.radius(self.places(points))
        return self.stretch(points) * np.where(radius > 0, radius, np.inf)

    def at(self, values: Floats, points: Floats) -> Floats:
        """Polynomials given for all cells or all sides, at the points: `(shapes, points, ...)`."""
        own = values[self.rows] if self.facet is None else values[self.rows, self.facet]
        degree = polynomials.degree_of(self.dim, own.shape[1])
        return polynomials.apply(polynomials.lagrange(degree, points), own)


@dataclass(frozen=True)
class Surface:
    """The triangles that show a part, on rank 0.

    Attributes:
        strokes: that of the `lattice`.
        x: `(triangles, points, dim)` at the lattice.
        vertices: `(triangles, 3)` ascending.
        normals: `(triangles, 3)`; outwards in 3D, and towards the eye in 2D.
    """

    strokes: int
    x: Floats
    vertices: Ints
    normals: Floats

    @classmethod
    def of(cls, comm: MPI.Comm, skin: Shapes, vertices: Ints, shift: Floats) -> "Surface":
        """Gather a skin, given the numbers of its cells' vertices. Collective."""
        strokes, dim = skin.strokes(comm), skin.cells.dim
        x = skin.places(lattice(2, strokes)[0]) + shift[:dim]
        normals = skin.normals if dim == 3 else np.tile([0.0, 0.0, 1.0], (len(x), 1))
        numbers = np.take_along_axis(vertices[skin.rows], skin.corners, axis=1)
        return cls(strokes, *(gathered(comm, array) for array in (x, numbers, normals)))
