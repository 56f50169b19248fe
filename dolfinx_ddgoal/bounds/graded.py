"""What a material that varies in a cell adds to its remainder. See docs/theory/coefficients.md."""

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.kernels.arrays import Floats, chunks


def graded_remainders(
    integrals: CellIntegrals, u: Floats, norms: Floats, degree: int
) -> tuple[Floats, Floats]:
    """What δ_K gains, `(cells, columns)`; and what a(u, v) leaves out, `(loads, columns)`.

    Args:
        u: a cell-wise displacement.
        norms: e_K + δ_K in the norm of the mean material.
        degree: on which the stress of u was projected in straight cells.
    """
    graded, dim = integrals.moduli.graded, integrals.cells.dim
    loads = integrals.cells.columns.loads
    gain, quadrature = np.zeros(norms.shape), np.zeros((len(loads), norms.shape[1]))
    if graded is None:
        return gain, quadrature
    is_curved, given = integrals.cells.is_curved, polynomials.degree_of(dim, u.shape[-1])
    rule = 2 * max(graded.degree + given - 1, degree)
    size = len(polynomials.quadrature(dim, rule)[1]) * graded.hooke[:1, 0].size * u.shape[1]
    for part in chunks(len(graded.rows), size):
        rows = graded.rows[part]
        peak = _peak_strain(integrals, rows, u[rows])
        missed = graded.remainder[part, None] * peak
        own = np.flatnonzero(~is_curved[rows])
        quadrature += (is_curved[rows, None] * missed[:, loads]).T @ peak
        if len(own) and graded.degree + given - 1 > degree:
            missed[own] += _unprojected(integrals, rows[own], u[rows[own]], degree, rule)
        spread = np.maximum(1 / graded.low[part], 2 - 1 / graded.high[part])
        factor = np.sqrt(np.maximum(spread, 1.0))[:, None]
        gain[rows] = (factor - 1) * norms[rows] + factor * missed
    return gain, quadrature


def _peak_strain(integrals: CellIntegrals, rows: np.ndarray, u: Floats) -> Floats:
    """A bound on the energy norm that a cell would have if its strain were everywhere largest."""
    maps, dim = integrals.maps[rows], integrals.cells.dim
    degree = polynomials.degree_of(dim, u.shape[-1]) - 1 + maps.cofactor_degree
    nodes = polynomials.nodes(dim, degree)
    strain = integrals.weighted_strain(maps.cofactors(maps.jacobian(nodes)), u, nodes)
    root = np.linalg.cholesky(integrals.cells.hooke[rows]).swapaxes(1, 2)
    coefficients = bernstein(np.moveaxis(root[:, None] @ strain, 3, 1), dim)
    least = bernstein(maps.nodal_density, dim).min(axis=1)
    return np.linalg.norm(coefficients, axis=3).max(axis=1) / np.sqrt(least)[:, None]


def _unprojected(
    integrals: CellIntegrals, rows: np.ndarray, u: Floats, degree: int, rule: int
) -> Floats:
    """The norm of what the projection leaves of the polynomial stress in straight cells."""
    dim = integrals.cells.dim
    points, weights = polynomials.quadrature(dim, rule)
    stress = integrals.straight_stress(rows, u, points)
    nodal = np.tensordot(stress, polynomials.projection(dim, degree, rule), (3, 1))
    gap = stress - np.tensordot(nodal, polynomials.lagrange(degree, points), (3, 1))
    squares = np.sum(gap * (integrals.compliance[rows, None] @ gap), axis=2) @ weights
    return np.sqrt(np.abs(squares) * integrals.geometry.volume[rows, None])
