"""Polynomials on the reference simplex of any dimension, from Basix.

A polynomial is stored by its values at `nodes(dim, degree)`, so its degree follows from the
length of the array. Points are barycentric: `(..., dim + 1)`. Facet `f` is opposite vertex `f`,
and is a simplex whose vertices are the others, in their order. Quadrature weights sum to one.
The cached tables are shared: do not write to them.
"""

from functools import cache
from math import comb, factorial

import basix
import numpy as np

from dolfinx_ddgoal.kernels.arrays import Floats, Ints

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def count(dim: int, degree: int) -> int:
    """The dimension of the polynomials of that degree."""
    return comb(degree + dim, dim)


@cache
def degree_of(dim: int, num_nodes: int) -> int:
    """The degree of a polynomial stored at that many nodes."""
    degree = 0
    while count(dim, degree) < num_nodes:
        degree += 1
    return degree


@cache
def element(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element that dolfinx uses by default."""
    return basix.create_element(
        basix.ElementFamily.P,
        CELL_TYPES[dim],
        degree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=degree == 0,
    )


def _barycentric(points: Floats) -> Floats:
    return np.column_stack([1 - points.sum(axis=1), points])


def _cartesian(points: Floats) -> Floats:
    return np.ascontiguousarray(points.reshape(-1, points.shape[-1])[:, 1:], dtype=np.float64)


@cache
def nodes(dim: int, degree: int) -> Floats:
    """The interpolation points, `(nodes, dim + 1)`."""
    points = _barycentric(np.asarray(element(dim, degree).points))
    return np.where(np.abs(points) < 1e-13, 0.0, points)


@cache
def quadrature(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Inner points and positive weights that average polynomials of that degree exactly."""
    # Where Xiao and Gimbutas give a rule, it has a half to a third of the points.
    is_listed = dim > 1 and 3 < degree <= {2: 30, 3: 15}[dim]
    kind = basix.QuadratureType.xiao_gimbutas if is_listed else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(CELL_TYPES[dim], degree, kind)
    return _barycentric(np.asarray(points)), np.asarray(weights) * factorial(dim)


def lagrange(degree: int, points: Floats) -> Floats:
    """The nodal basis at the points, `(..., nodes)`."""
    dim = points.shape[-1] - 1
    if points.size == 0:
        return np.zeros((*points.shape[:-1], count(dim, degree)))
    table = np.asarray(element(dim, degree).tabulate(0, _cartesian(points)))
    return table[0, :, :, 0].reshape(*points.shape[:-1], -1)


def lagrange_gradient(degree: int, points: Floats) -> Floats:
    """The reference gradient of the nodal basis, `(points, dim, nodes)`."""
    table = np.asarray(element(points.shape[-1] - 1, degree).tabulate(1, _cartesian(points)))
    return np.ascontiguousarray(table[1:, :, :, 0].transpose(1, 0, 2))


def orthonormal(degree: int, points: Floats) -> Floats:
    """A basis ordered by degree, orthonormal for the mean over the simplex, `(points, count)`."""
    dim = points.shape[-1] - 1
    table = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, CELL_TYPES[dim], degree, _cartesian(points)
    )
    return np.asarray(table).T / np.sqrt(factorial(dim))


@cache
def elevation(dim: int, degree: int, target: int) -> Floats:
    """Takes values at the nodes of `degree` to values at the nodes of `target`."""
    return np.eye(count(dim, degree)) if degree == target else lagrange(degree, nodes(dim, target))


@cache
def mass(dim: int, rows: int, columns: int) -> Floats:
    """The mean products of the nodal bases of two degrees."""
    points, weights = quadrature(dim, rows + columns)
    return (lagrange(rows, points).T * weights) @ lagrange(columns, points)


@cache
def projection(dim: int, degree: int, rule: int) -> Floats:
    """From values at the points of a quadrature to the nearest polynomial, `(nodes, points)`."""
    points, weights = quadrature(dim, rule)
    return orthonormal(degree, nodes(dim, degree)) @ (orthonormal(degree, points).T * weights)


@cache
def gradient_moments(dim: int, degree: int, given: int) -> Floats:
    """The mean of ψ_m ∂_j φ_n for ψ of degree `given` and φ of `degree`, as `(j, m, n)`."""
    points, weights = quadrature(dim, degree - 1 + given)
    gradient = lagrange_gradient(degree, points)
    return np.einsum("q,qm,qjn->jmn", weights, lagrange(given, points), gradient)


@cache
def facet_vertices(dim: int) -> Ints:
    """The vertices of each facet, `(dim + 1, dim)`."""
    return np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])


def on_facets(points: Floats) -> Floats:
    """Points of a facet, placed on each facet of the cell, `(dim + 1, points, dim + 1)`."""
    return np.stack([np.insert(points, f, 0.0, axis=1) for f in range(points.shape[1] + 1)])


@cache
def facet_nodes(dim: int, degree: int) -> Ints:
    """The cell's node at each node of each facet, `(dim + 1, facet nodes)`, for degree >= 1."""
    return lagrange(degree, on_facets(nodes(dim - 1, degree))).argmax(axis=-1)


def apply(table: Floats, values: Floats, axis: int = 1) -> Floats:
    """Contract the last axis of `table` with one axis of `values`, by one matrix product."""
    product = np.tensordot(values, table, axes=(axis, -1))
    added = table.ndim - 1
    return np.moveaxis(product, range(-added, 0), range(axis, axis + added))


def elevate(values: Floats, dim: int, target: int, axis: int = 1) -> Floats:
    """The same polynomials at the nodes of degree `target`. A lower target interpolates."""
    degree = degree_of(dim, values.shape[axis])
    return values if degree == target else apply(elevation(dim, degree, target), values, axis)
