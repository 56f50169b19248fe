"""Bounds polynomials given by their nodal values, and finds the lowest degree that holds them."""

from math import prod

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein_basis
from dolfinx_ddgoal.kernels.arrays import Floats

# What a change of degree may alter, as a share of the datum's size on that same simplex.
ROUND_OFF = 2e-13


def at_degree(values: Floats, dim: int, target: int) -> Floats:
    """`(rows, nodes, ...)` at the nodes of another degree. A constant keeps its very bits."""
    count = polynomials.count(dim, target)
    if values.shape[1] == count:
        return values
    first = values[:, :1]
    if count == 1 or values.shape[1] == 1:
        return np.repeat(first, count, axis=1)
    return first + polynomials.elevate(values - first, dim, target)


def largest(values: Floats) -> Floats:
    """The largest magnitude in each row."""
    flat = values.reshape(len(values), prod(values.shape[1:]))
    if flat.shape[1] == 1:
        return np.abs(flat[:, 0])
    # NumPy reduces slowly along a short last axis.
    return np.abs(flat.T, order="C").max(axis=0)


def bound(values: Floats, dim: int) -> Floats:
    """A bound on each row of `(rows, nodes, ...)` all over its simplex, not just at the nodes.

    A polynomial lies between its least and its greatest Bernstein coefficient.
    """
    degree = polynomials.degree_of(dim, values.shape[1])
    return largest(
        polynomials.apply(bernstein_basis(dim, degree)[1], values) if degree > 1 else values
    )


def lowered(values: Floats, dim: int, target: int) -> tuple[Floats, Floats]:
    """`(rows, nodes, ...)` at a degree that is no higher, and a bound on what each row loses."""
    kept, degree = at_degree(values, dim, target), polynomials.degree_of(dim, values.shape[1])
    if target >= degree:
        return kept, np.zeros(len(values))
    return kept, bound(values - at_degree(kept, dim, degree), dim)


def lowest_degree(values: Floats, dim: int, size: Floats | None = None) -> int:
    """The lowest degree that holds each row of `(rows, nodes, ...)`, to round-off of its `size`.

    This only proposes a degree. `lowered` bounds what is lost by it.
    """
    degree = polynomials.degree_of(dim, values.shape[1])
    if degree == 0:
        return 0
    slack = ROUND_OFF * (largest(values) if size is None else size)

    def holds(target: int, rows: slice) -> bool:
        lost = values[rows] - at_degree(at_degree(values[rows], dim, target), dim, degree)
        return bool(np.all(largest(lost) <= slack[rows]))

    # A few rows are enough to reject most degrees.
    few = slice(None, None, len(values) // 64 + 1)
    return next((d for d in range(degree) if holds(d, few) and holds(d, slice(None))), degree)


def trimmed(comm: MPI.Comm, values: Floats, dim: int, least: int = 0) -> Floats:
    """`(rows, nodes, ...)` at the lowest degree that holds them on every rank. Collective."""
    return at_degree(values, dim, comm.allreduce(max(least, lowest_degree(values, dim)), MPI.MAX))
