"""The forces k w of the springs, as loads on the admissible stress. No communication."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.fem.moduli import Springs
from dolfinx_ddgoal.kernels.arrays import Floats, chunks


@dataclass(frozen=True)
class SpringForces:
    """For w = u_N.

    Attributes:
        change: w − u_D, a cell-wise field.
        loads, remainders: −k w for each column, as in `Projected`.
    """

    change: Floats
    loads: tuple[Load, ...]
    remainders: tuple[Load, ...]

    @classmethod
    def of(cls, integrals: CellIntegrals, u_D: Floats, change: Floats) -> "SpringForces":
        """From cell-wise fields."""
        (count, columns, width, _), dim, w = u_D.shape, integrals.cells.dim, u_D + change
        force = [np.zeros((columns, count, 1, width))] * 2
        traction = [np.zeros((columns, count, dim + 1, 1, width))] * 2
        for springs in integrals.moduli.springs:
            for k, found in enumerate(_projected(springs, w, integrals.degree)):
                found = np.moveaxis(found, 3, 0)
                if springs.facet is None:
                    force[k] = np.zeros((columns, count, *found.shape[2:]))
                    force[k][:, springs.cell] = found
                else:
                    traction[k] = np.zeros((columns, count, dim + 1, *found.shape[2:]))
                    traction[k][:, springs.cell, springs.facet] = found
        prestress, truncation = np.zeros((count, 1, width, dim)), np.zeros((count, 0))
        loads, remainders = (
            tuple(Load(f, prestress, t, truncation) for f, t in zip(*own, strict=True))
            for own in zip(force, traction, strict=True)
        )
        return cls(change, loads, remainders)


def _projected(springs: Springs, w: Floats, degree: int) -> tuple[Floats, Floats]:
    """−k w on polynomials, and the remainder: `(entities, nodes or 1, components, columns)`."""
    dim, rule = springs.dim, 2 * (springs.degree + degree)
    points, weights = polynomials.quadrature(dim, rule)
    table = polynomials.lagrange(degree, points)
    shape = (len(springs.cell), table.shape[1], w.shape[2], w.shape[1])
    forces, remainders = np.empty(shape), np.zeros((shape[0], 1, *shape[2:]))
    for part in chunks(shape[0], len(points) * shape[2] * max(shape[2:])):
        own = springs.trace(w, part)
        if springs.degree == 0:
            forces[part] = -springs.k[part] @ own
        else:
            values = -springs.at(points, part) @ polynomials.apply(table, own)
            forces[part] = polynomials.apply(polynomials.projection(dim, degree, rule), values)
            missed = values - polynomials.apply(table, forces[part])
            remainders[part, 0] = np.sqrt(np.tensordot(missed**2, weights, (1, 0)))
        remainders[part, 0] += springs.remainder[part] @ np.abs(bernstein(own, dim)).max(axis=1)
    return forces, remainders
