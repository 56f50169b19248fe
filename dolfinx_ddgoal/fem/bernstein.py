"""Bounds on a polynomial over its whole simplex, from its nodal values."""

from functools import cache
from itertools import product
from math import factorial, prod

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats, Ints


@cache
def bernstein_basis(dim: int, degree: int) -> tuple[Ints, Floats]:
    """The powers of the Bernstein basis, and the matrix from nodal values to its coefficients."""
    powers = np.array([p for p in product(range(degree + 1), repeat=dim + 1) if sum(p) == degree])
    weights = [factorial(degree) / prod(map(factorial, p)) for p in powers]
    monomials = (polynomials.nodes(dim, degree)[:, None, :] ** powers).prod(axis=-1)
    matrix = np.linalg.inv(monomials * weights)
    return powers, matrix if degree > 1 else matrix.round()


@cache
def from_bernstein(dim: int, degree: int) -> Floats:
    """The matrix from coefficients to nodal values."""
    powers = bernstein_basis(dim, degree)[0]
    weights = [factorial(degree) / prod(map(factorial, p)) for p in powers]
    return (polynomials.nodes(dim, degree)[:, None, :] ** powers).prod(axis=-1) * weights


def bernstein(values: Floats, dim: int) -> Floats:
    """The Bernstein coefficients of `(rows, nodes, ...)`. Every value is a convex mix of them."""
    table = bernstein_basis(dim, polynomials.degree_of(dim, values.shape[1]))[1]
    return values[:, :1] + polynomials.apply(table, values - values[:, :1])


@cache
def _homogeneous_parts(dim: int, degree: int) -> Floats:
    """From nodal values to the Bernstein coefficients of each Taylor term about the centre."""
    powers = np.array([p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree])
    arms = polynomials.nodes(dim, degree)[:, 1:] - 1 / (dim + 1)
    monomials = (arms[:, None, :] ** powers).prod(axis=-1)
    inverse, order = np.linalg.inv(monomials), powers.sum(axis=1)
    parts = [monomials[:, order == k] @ inverse[order == k] for k in range(degree + 1)]
    return bernstein_basis(dim, degree)[1] @ np.array(parts)


def taylor_sizes(values: Floats, dim: int) -> tuple[Floats, Floats]:
    """For `(rows, nodes)`: the value at the centre, and a bound on each Taylor term about it.

    Returns:
        `(rows,)`, and `(rows, degree)` for the terms of order 1 and up.
    """
    degree = polynomials.degree_of(dim, values.shape[1])
    if degree == 0:
        return values[:, 0], np.zeros((len(values), 0))
    terms = polynomials.apply(_homogeneous_parts(dim, degree), values - values[:, :1])
    return values[:, 0] + terms[:, 0, 0], np.abs(terms[:, 1:]).max(axis=2)


def reciprocal_tails(shares: Floats, most: int) -> Floats:
    """How far w / w₀ times the Taylor polynomial of w₀ / w can be from 1, `(rows, most + 1)`.

    Args:
        shares: `(rows, degree)` the `taylor_sizes` of w over its value w₀ at the centre.
        most: the highest degree of that polynomial.
    """
    count, degree = shares.shape
    # The series of 1 / (1 − Σ shares zᵏ) bounds that of w₀ / w, term by term.
    series = np.zeros((count, most + degree + 1))
    series[:, 0] = 1.0
    tails = np.empty((count, most + 1))
    for order in range(most + 1):
        series[:, order + 1 : order + 1 + degree] += series[:, order, None] * shares
        tails[:, order] = series[:, order + 1 : order + 1 + degree].sum(axis=1)
    return tails
