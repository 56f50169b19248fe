"""Where cells lie in coarser ones, and carrying data down to them."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, Load
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, chunks, unique_rows


@dataclass(frozen=True)
class Lineage:
    """Where cells lie in coarser ones on the same rank.

    Attributes:
        parent: `(cells,)` the coarse cell.
        corners: `(cells, dim + 1, dim + 1)` each vertex in the parent's barycentric coordinates.
            They are dyadic fractions, hence exact.
    """

    parent: Ints
    corners: Floats

    @classmethod
    def identity(cls, count: int, dim: int) -> "Lineage":
        """Each cell is its own parent."""
        return cls(np.arange(count), np.broadcast_to(np.eye(dim + 1), (count, dim + 1, dim + 1)))

    def then(self, finer: "Lineage") -> "Lineage":
        """The lineage of a further refinement, back to the same coarse cells."""
        return Lineage(self.parent[finer.parent], finer.corners @ self.corners[finer.parent])

    def sides(self, among: Bools) -> tuple[Ints, Ints, Floats]:
        """The sides that lie in the coarse sides marked by `among`, `(coarse cells, dim + 1)`.

        Returns:
            Those sides, their coarse sides, and their vertices in the barycentric coordinates
            of the coarse facets, `(sides, dim, dim)`.
        """
        width = among.shape[1]
        local = polynomials.facet_vertices(width - 1)
        near = np.flatnonzero(among.any(axis=1)[self.parent])
        facets = self.corners[near][:, local]
        row, facet, coarse = np.nonzero(~facets.any(axis=2) & among[self.parent[near], None])
        within = np.take_along_axis(facets[row, facet], local[coarse][:, None], axis=2)
        return near[row] * width + facet, self.parent[near[row]] * width + coarse, within


def restrict(values: Floats, corners: Floats) -> Floats:
    """Polynomials `(rows, nodes, ...)` on the sub-simplices with these barycentric corners."""
    dim = corners.shape[-1] - 1
    degree = polynomials.degree_of(dim, values.shape[1])
    if degree == 0 or len(values) == 0:
        return values
    distinct = np.unique(corners, return_inverse=True)[1]
    first, pattern = unique_rows(distinct.reshape(len(corners), -1))
    tables = polynomials.lagrange(degree, polynomials.nodes(dim, degree) @ corners[first])
    flat = values.reshape(*values.shape[:2], -1)
    restricted = np.empty(flat.shape)
    for part in chunks(len(flat), tables[0].size):
        restricted[part] = tables[pattern[part]] @ flat[part]
    return restricted.reshape(values.shape)


def renumbered(cells: Cells, vertices: Ints) -> tuple[Cells, Lineage]:
    """The cells with these vertex numbers, which each lists in ascending order."""
    order = np.argsort(vertices, axis=1)
    lineage = Lineage(np.arange(len(cells)), np.eye(cells.dim + 1)[order])
    if np.all(np.diff(vertices) > 0):
        return replace(cells, vertices=vertices), lineage
    x = np.take_along_axis(cells.x, order[..., None], axis=1)
    return replace(inherit(cells, lineage), vertices=np.sort(vertices, axis=1), x=x), lineage


def inherit(cells: Cells, lineage: Lineage) -> Cells:
    """The data of `cells` on their children, exactly. Vertices and coordinates are the parents'."""
    children = cells[lineage.parent]
    carries = cells.is_supported | cells.is_periodic
    for load in cells.loads:
        carries = carries | load.traction.any(axis=(2, 3))
    sides, coarse, within = lineage.sides(carries)

    def on_facets(values: np.ndarray, is_polynomial: bool = True) -> np.ndarray:
        result = np.zeros((len(children), *values.shape[1:]), dtype=values.dtype)
        taken = values[np.divmod(coarse, cells.dim + 1)]
        result[np.divmod(sides, cells.dim + 1)] = (
            restrict(taken, within) if is_polynomial else taken
        )
        return result

    loads = tuple(
        Load(
            restrict(child.force, lineage.corners),
            restrict(child.prestress, lineage.corners),
            on_facets(load.traction),
            child.truncation,
            child.has_slivers,
        )
        for load, child in zip(cells.loads, children.loads, strict=True)
    )
    return replace(
        children,
        fixed=on_facets(cells.fixed, is_polynomial=False),
        prescribed=on_facets(cells.prescribed),
        sliding=None if cells.sliding is None else on_facets(cells.sliding, is_polynomial=False),
        to_image=None if cells.to_image is None else on_facets(cells.to_image, is_polynomial=False),
        loads=loads,
        guess=None if children.guess is None else restrict(children.guess, lineage.corners),
        bend=None if children.bend is None else restrict(children.bend, lineage.corners),
        within=None if children.within is None else lineage.corners @ children.within,
        gauge_within=None
        if children.gauge_within is None
        else lineage.corners @ children.gauge_within,
    )
