"""What one operation on nodal values may lose, anywhere on the simplex.

docs/theory/reader_round_off.md derives these bounds.
"""

from functools import cache
from math import frexp

import basix
import numpy as np

from dolfinx_ddgoal.enclosure.degrees import largest
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import EPS, Floats

# The relative error of one operation.
UNIT = EPS / 2


@cache
def lebesgue(dim: int, nodes: int, order: int = 0) -> float:
    """The largest value of a polynomial that is at most one at that many nodes, on a lattice.

    With order 1, its largest slope along an axis of the reference simplex.
    """
    if (degree := polynomials.degree_of(dim, nodes)) < 2 and not order:
        return 1.0
    count = 60 if dim < 3 else 20
    lattice = basix.create_lattice(
        polynomials.CELL_TYPES[dim], count, basix.LatticeType.equispaced, True
    )
    table = np.asarray(polynomials.element(dim, degree).tabulate(order, lattice))
    return float(np.abs(table[order:, :, :, 0]).sum(axis=2).max())


def last_digit(values: Floats, dim: int) -> Floats:
    """Of rounding each of `(rows, nodes)` once."""
    return UNIT * lebesgue(dim, values.shape[1]) * largest(values)


def exact_sum(left: Floats, right: Floats, dim: int) -> tuple[Floats, Floats]:
    """A sum of `(rows, nodes)`, and its error. Knuth's two-sum finds that exactly at each node."""
    total = left + right
    taken = total - left
    error = (left - (total - taken)) + (right - taken)
    return total, lebesgue(dim, total.shape[1]) * largest(error)


def is_exact_factor(values: Floats) -> bool:
    """Whether it is one number, and a power of two."""
    return values.size == 1 and abs(frexp(values.item())[0]) == 0.5


def tabulated(values: Floats, dim: int, nodes: int) -> Floats:
    """Of taking `(rows, nodes)` to that many other nodes, as its first value plus a change."""
    if values.shape[1] == 1:
        return np.zeros(1)
    change = lebesgue(dim, values.shape[1]) * largest(values - values[:, :1])
    added = np.minimum(UNIT * (largest(values[:, :1]) + change), change)
    return lebesgue(dim, nodes) * ((values.shape[1] + 2) * UNIT * change + added)


def elevated(values: Floats, dim: int, degree: int) -> Floats:
    """Of `degrees.at_degree`."""
    nodes = polynomials.count(dim, degree)
    return np.zeros(1) if nodes == values.shape[1] else tabulated(values, dim, nodes)
