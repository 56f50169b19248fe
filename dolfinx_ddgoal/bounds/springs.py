"""What springs add to the energy products. docs/theory/coefficients.md derives it."""

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.fem.rings import RingIntegrals
from dolfinx_ddgoal.kernels.arrays import Floats, chunks, sum_by


def spring_products(
    integrals: CellIntegrals, u_D: Floats, change: Floats, slack: Floats | None
) -> Floats:
    """The part of `cell_products` in the norm of k, where d is `change` + `slack` and σ_D is u_D.

    They are exact, since k is projected on the degree of the product of two displacements.
    """
    loads = integrals.cells.columns.loads
    products = np.zeros((len(u_D), 5 + 3 * len(loads), u_D.shape[1]))
    for springs in integrals.moduli.springs:
        degree = polynomials.degree_of(integrals.cells.dim, u_D.shape[-1])
        points, weights = polynomials.quadrature(springs.dim, springs.degree + 2 * degree)
        table, measure = polynomials.lagrange(degree, points), springs.measure(integrals.geometry)
        own = np.zeros((len(measure), *products.shape[1:]))
        for part in chunks(len(measure), len(points) * u_D[:1, ..., 0].size * 3):
            k = springs.at(points, part) * (measure[part, None] * weights)[..., None, None]
            u = polynomials.apply(table, springs.trace(u_D, part))
            d = polynomials.apply(table, springs.trace(change, part, slack))
            ku, kd = k @ u, k @ d
            for slot, pair in {0: (d, kd), 2: (u + d, ku + kd), 3: (kd, u), 4: (ku, u)}.items():
                own[part, slot] = np.einsum("eqak,eqak->ek", *pair)
            mixed = [
                np.einsum("eqal,eqak->elk", x[..., loads], y)
                for x, y in ((kd, d), (kd, u), (ku, u))
            ]
            own[part, 5:] = np.concatenate(mixed, axis=1)
        own[:, :3] = np.abs(own[:, :3])
        products += sum_by(springs.cell, own, len(products))
    return products


def squared_norms(integrals: CellIntegrals, field: Floats, slack: Floats | None) -> Floats:
    """A bound on ∫ x·k x for a cell-wise field of any degree plus `slack`, `(cells, columns)`."""
    squares = spring_products(integrals, field, field, slack)[:, 0]
    if polynomials.degree_of(integrals.cells.dim, field.shape[-1]) > integrals.degree:
        for springs in integrals.moduli.springs:
            trace = springs.trace(field, slice(None), slack)
            peak = np.abs(bernstein(trace, springs.dim)).max(axis=1)
            missed = np.sum(peak * (springs.remainder @ peak), axis=1)
            missed *= springs.measure(integrals.geometry)[:, None]
            squares += sum_by(springs.cell, missed, len(squares))
    return squares


def gross_forces(integrals: CellIntegrals, u_D: Floats) -> tuple[Floats, Floats]:
    """Each cell's ∫ |k|, and `(cells, columns)` the size of its springs' forces."""
    stiffness, forces = np.zeros(len(u_D)), np.zeros(u_D.shape[:2])
    if isinstance(integrals, RingIntegrals):
        stiffness[:], forces[:] = integrals.gross_hoop(u_D)
    for springs in integrals.moduli.springs:
        k = np.abs(springs.k).max(axis=1) * springs.measure(integrals.geometry)[:, None, None]
        own = k @ np.abs(springs.trace(u_D, slice(None))).max(axis=1)
        stiffness += sum_by(springs.cell, k.sum(axis=(1, 2)), len(u_D))
        forces += sum_by(springs.cell, own.sum(axis=1), len(u_D))
    return stiffness, forces
