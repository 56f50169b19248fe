"""The forces of springs and sliding supports, which the admissible stress takes as loads."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, Load
from dolfinx_ddgoal.kernels.arrays import Floats, Ints


@dataclass(frozen=True)
class SupportForces:
    """One load and one remainder for each column, as in `Projected`.

    A traction has `straight_degree` on a straight cell, and `curved_degree` on others.
    """

    loads: tuple[Load, ...]
    remainders: tuple[Load, ...]


def straight_degree(cells: Cells, degree: int) -> int:
    """That of the tractions on straight cells. With the weight r, they must vanish at the axis."""
    return degree + (cells.axis is not None)


def curved_degree(cells: Cells, degree: int) -> int:
    """That of the tractions on curved cells, whose stress can balance more than others."""
    return straight_degree(cells, degree) if cells.bend is None else degree + cells.order + 1


def projected_tractions(
    cells: Cells, cell: Ints, values: Floats, degree: int, rule: int
) -> tuple[Floats, Floats]:
    """The nearest tractions on sides of these cells, and the root mean square of the rest.

    Args:
        values: `(sides, points, components, columns)` at the points of that quadrature.
    """
    dim, highest = cells.dim - 1, curved_degree(cells, degree)
    points, weights = polynomials.quadrature(dim, rule)
    basis = polynomials.orthonormal(highest, points)
    moments = polynomials.apply(basis.T * weights, values)
    if cells.bend is not None:
        kept = polynomials.count(dim, straight_degree(cells, degree))
        moments[~cells.bend[cell].any(axis=(1, 2)), kept:] = 0.0
    missed = np.tensordot((values - polynomials.apply(basis, moments)) ** 2, weights, (1, 0))
    at_nodes = polynomials.orthonormal(highest, polynomials.nodes(dim, highest))
    return polynomials.apply(at_nodes, moments), np.sqrt(missed)[:, None]


def side_loads(cells: Cells, cell: Ints, facet: Ints, tractions: Floats) -> tuple[Load, ...]:
    """From `(sides, nodes, components, columns)` on some sides."""
    count, (_, nodes, width, columns) = len(cells), tractions.shape
    dense = np.zeros((columns, count, cells.dim + 1, nodes, width))
    dense[:, cell, facet] = np.moveaxis(tractions, 3, 0)
    force, prestress = np.zeros((count, 1, width)), np.zeros((count, 1, width, cells.dim))
    return tuple(Load(force, prestress, own, np.zeros((count, 0))) for own in dense)
