"""The forces k w of the springs, as loads on the admissible stress. No communication."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Floats, chunks
from dolfinx_ddgoal.core.cells import Load
from dolfinx_ddgoal.core.enclosures import bernstein
from dolfinx_ddgoal.core.integrals import CellIntegrals
from dolfinx_ddgoal.core.moduli import Springs


@dataclass(frozen=True)
class SpringForces:
    """For w = u_N.

    Attributes:
        change: w − u_D, a cell-wise field.
        loads, rests: −k w for each column, as in `Projected`.
    """

    change: Floats
    loads: tuple[Load, ...]
    rests: tuple[Load, ...]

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
        prestress, noise = np.zeros((count, 1, width, dim)), np.zeros((count, 0))
        loads, rests = (
            tuple(Load(f, prestress, t, noise) for f, t in zip(*own, strict=True))
            for own in zip(force, traction, strict=True)
        )
        return cls(change, loads, rests)


def _projected(springs: Springs, w: Floats, degree: int) -> tuple[Floats, Floats]:
    """−k w on polynomials, and the rest: `(entities, nodes or 1, components, columns)`."""
    dim, rule = springs.dim, 2 * (springs.degree + degree)
    points, weights = polynomials.quadrature(dim, rule)
    table = polynomials.lagrange(degree, points)
    shape = (len(springs.cell), table.shape[1], w.shape[2], w.shape[1])
    forces, rests = np.empty(shape), np.zeros((shape[0], 1, *shape[2:]))
    for part in chunks(shape[0], len(points) * shape[2] * max(shape[2:])):
        own = springs.trace(w, part)
        if springs.degree == 0:
            forces[part] = -springs.k[part] @ own
        else:
            values = -springs.at(points, part) @ polynomials.apply(table, own)
            forces[part] = polynomials.apply(polynomials.projection(dim, degree, rule), values)
            missed = values - polynomials.apply(table, forces[part])
            rests[part, 0] = np.sqrt(np.tensordot(missed**2, weights, (1, 0)))
        rests[part, 0] += springs.rest[part] @ np.abs(bernstein(own, dim)).max(axis=1)
    return forces, rests
