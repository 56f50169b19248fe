"""Energy products on curved cells, each with a bound on what quadrature leaves out.

A stress there is a polynomial over the density w, so a product is the mean of a polynomial over w.
A Gauss rule that is exact for that polynomial times the Taylor polynomial of 1 / w is off by at
most 2η times the two norms, where η bounds the relative error of the Taylor polynomial.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Floats, Ints, chunks
from dolfinx_ddgoal.core.enclosures import reciprocal_tails, taylor_sizes
from dolfinx_ddgoal.core.integrals import CellIntegrals
from dolfinx_ddgoal.core.maps import Maps
from dolfinx_ddgoal.recovery import split

# The η aimed at in products of errors, where it is a share of the half-width, and in products of
# whole stresses, where it is a share of the goal. Then the most extra degrees of a rule.
_FOR_ERRORS, _FOR_STRESSES = 3e-3, 1e-13
_MOST_EXTRA = {2: 48, 3: 20}


@dataclass(frozen=True)
class Products:
    """Each `(cells, columns)`.

    Attributes:
        own, with_first: the computed products of each column with itself and with column 0.
        norm: an upper bound on each column's norm.
        error: a bound on the error of `with_first`.
    """

    own: Floats
    with_first: Floats
    norm: Floats
    error: Floats


def of_displacements(integrals: CellIntegrals, rows: Ints, u: Floats) -> Products:
    """The products a(u, v) of `(rows, columns, components, nodes)`."""
    maps = integrals.maps[rows]
    degree = polynomials.degree_of(maps.dim, u.shape[-1]) - 1 + maps.cofactor_degree
    nodes = polynomials.nodes(maps.dim, degree)
    strain = integrals.weighted_strain(maps.cofactors(maps.jacobian(nodes)), u, nodes)
    values = strain @ np.linalg.cholesky(integrals.cells.hooke[rows])[:, None]
    return _integrate(maps, np.eye(maps.dim + 1)[None], values, _FOR_STRESSES)


def of_differences(
    integrals: CellIntegrals, rows: Ints, tau: Floats, u: Floats, *, is_rough: bool = False
) -> Products:
    """The products of J τ Jᵀ / w − Hε(u), for τ on the split.

    Args:
        is_rough: spare the work of a close bound, for a figure that only steers.
    """
    maps, physics, dim = integrals.maps[rows], integrals.physics, integrals.physics.dim
    given = polynomials.degree_of(dim, tau.shape[-1] // (dim + 1))
    degree = max(
        given + (1 if physics.is_scalar else 2) * (maps.order - 1),
        polynomials.degree_of(dim, u.shape[-1]) - 1 + maps.cofactor_degree,
    )
    nodes = polynomials.nodes(dim, degree)
    points = np.vstack(nodes @ split.parts(dim))
    jacobian = maps.jacobian(points)
    values = np.moveaxis(np.tensordot(tau, split.values_at(given, nodes), 1), 3, 1)
    values = values @ physics.push(jacobian).swapaxes(2, 3)
    values -= integrals.weighted_stress(rows, maps.cofactors(jacobian), u, points)
    root = np.linalg.cholesky(integrals.compliance[rows])
    values = (values.reshape(len(rows), -1, root.shape[1]) @ root).reshape(values.shape)
    return _integrate(maps, split.parts(dim), values, np.inf if is_rough else _FOR_ERRORS)


def _integrate(maps: Maps, parts: Floats, values: Floats, aim: float) -> Products:
    """For polynomials `(cells, parts * nodes, columns, entries)` on equal parts of each cell."""
    dim, (count, _, columns, entries) = maps.dim, values.shape
    values = values.reshape(count, len(parts), -1, columns, entries).transpose(0, 3, 4, 1, 2)
    degree = polynomials.degree_of(dim, values.shape[-1])
    centre, terms = taylor_sizes(maps.nodal_density, dim)
    # A Gauss rule of even degree is exact for the next one too.
    tails = reciprocal_tails(terms / centre[:, None], _MOST_EXTRA[dim] + 1)[:, 1::2]
    level = np.where(tails[:, -1] <= aim, np.argmax(tails <= aim, axis=1), tails.shape[1] - 1)
    own, with_first = np.empty((2, count, columns))
    for step in np.unique(level).tolist():
        points, weights = polynomials.quadrature(dim, 2 * (degree + step) + 1)
        table, alike = polynomials.lagrange(degree, points).T, np.flatnonzero(level == step)
        density = polynomials.lagrange(maps.density_degree, np.vstack(points @ parts)).T
        weights = np.tile(weights, len(parts)) / len(parts)
        for part in chunks(len(alike), len(weights) * columns * entries, 2**17):
            rows = alike[part]
            at = np.tensordot(values[rows], table, 1).reshape(len(rows), columns, entries, -1)
            at *= np.sqrt(weights / (maps.nodal_density[rows] @ density))[:, None, None]
            at = at.reshape(len(rows), columns, -1)
            own[rows] = np.einsum("ckq,ckq->ck", at, at)
            with_first[rows] = np.einsum("cq,ckq->ck", at[:, 0], at)
    eta = tails[np.arange(count), level, None]
    norm = np.sqrt(own * (1 + eta) / np.where(eta < 1, 1 - eta, np.nan))
    return Products(own, with_first, norm, 2 * eta * norm[:, :1] * norm)
