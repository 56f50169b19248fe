"""The forces k w of the springs, as loads on the admissible stress. No communication."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.fem.moduli import Springs
from dolfinx_ddgoal.kernels.arrays import Floats, chunks
from dolfinx_ddgoal.solvers.support_forces import SupportForces, curved_degree, projected_tractions


@dataclass(frozen=True)
class SpringForces(SupportForces):
    """−k w, for w = u_N + `slack`.

    Attributes:
        change: u_N − u_D, a cell-wise field.
        slack: on the sides that have springs, as `Springs.trace` gives a field; or none.
    """

    change: Floats
    slack: Floats | None

    @classmethod
    def of(
        cls, integrals: CellIntegrals, u_D: Floats, change: Floats, slack: Floats | None = None
    ) -> "SpringForces":
        """From cell-wise fields."""
        (count, columns, width, _), dim, w = u_D.shape, integrals.cells.dim, u_D + change
        force = [np.zeros((columns, count, 1, width))] * 2
        traction = [np.zeros((columns, count, dim + 1, 1, width))] * 2
        for springs in integrals.moduli.springs:
            for k, found in enumerate(_projected(integrals, springs, w, slack)):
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
        return cls(loads, remainders, change, slack)


def _projected(
    integrals: CellIntegrals, springs: Springs, w: Floats, slack: Floats | None
) -> tuple[Floats, Floats]:
    """−k w on polynomials, and the remainder: `(entities, nodes or 1, components, columns)`."""
    cells, degree, dim = integrals.cells, integrals.degree, springs.dim
    varies_on_sides = springs.facet is not None and springs.degree > 0
    highest = curved_degree(cells, degree) if varies_on_sides else degree
    rule = 2 * max(springs.degree + degree, highest)
    points, weights = polynomials.quadrature(dim, rule)
    table = polynomials.lagrange(degree, points)
    shape = (len(springs.cell), polynomials.count(dim, highest), w.shape[2], w.shape[1])
    forces, remainders = np.empty(shape), np.zeros((shape[0], 1, *shape[2:]))
    for part in chunks(shape[0], len(points) * shape[2] * max(shape[2:])):
        own = springs.trace(w, part, slack)
        if springs.degree == 0:
            forces[part] = -springs.k[part] @ own
        else:
            values = -springs.at(points, part) @ polynomials.apply(table, own)
            if varies_on_sides:
                found = projected_tractions(cells, springs.cell[part], values, degree, rule)
                forces[part], remainders[part] = found
            else:
                forces[part] = polynomials.apply(polynomials.projection(dim, degree, rule), values)
                missed = values - polynomials.apply(table, forces[part])
                remainders[part, 0] = np.sqrt(np.tensordot(missed**2, weights, (1, 0)))
        remainders[part, 0] += springs.remainder[part] @ np.abs(bernstein(own, dim)).max(axis=1)
    return forces, remainders
