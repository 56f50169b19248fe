"""Adds the polynomial terms of a load into one array for all cells or sides."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure import degrees, rounding
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import EPS, Floats
from dolfinx_ddgoal.reader.loads.truncation import CONSTANT, Truncations
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part


def summed(
    comm: MPI.Comm, parts: list[Part], dim: int, count: int, shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """The factors of values, or of gradients if `shape` has two axes. Collective.

    Returns:
        `(count, nodes, *shape)` at the lowest degree that holds them on every rank, and a bound on
        what this loses in each row.
    """
    terms = [
        (part, (symbols[0].component, *symbols[0].axes), factor)
        for part in parts
        for symbols, factor in part.factors.items()
        if symbols and len(symbols[0].axes) + 1 == len(shape)
    ]
    highest = max((factor.degree for _, _, factor in terms), default=0)
    values = np.zeros((count, polynomials.count(dim, highest), *shape))
    lost, digits, sums = np.zeros((3, count))
    for part in parts:
        sums[part.rows] += 1
    for part, index, factor in terms:
        component = np.moveaxis(values, (0, 1), (-2, -1))[index]
        component[part.rows] += part.weights[:, None] * factor.at(highest)
        digits[part.rows] += part.weights * rounding.last_digit(factor.at(highest), dim)
        if 0 < factor.degree < highest:
            lost[part.rows] += part.weights * rounding.elevated(factor.values, dim, highest)
    lost, loaded = lost + sums * digits, sums > 0
    degree = comm.allreduce(degrees.lowest_degree(values[loaded], dim), MPI.MAX)
    if degree != highest:
        own = values[loaded]
        change = degrees.lowered(own, dim, degree)[1] + rounding.elevated(own, dim, degree)
        lost[loaded] += change * len({index for _, index, _ in terms})
    return np.ascontiguousarray(degrees.at_degree(values, dim, degree)), lost


def constant_term(simplices: Simplices, parts: list[Part], truncations: Truncations) -> float:
    """This rank's part of the term without the unknown. Its terms may cancel, in round-off."""
    constant = 0.0
    for part in parts:
        if (factor := part.factors.get(())) is not None:
            measure = simplices.sizes(part.rows, part.kind != "cell")
            mean = factor.values @ polynomials.mass(factor.domain.dim, 0, factor.degree)[0]
            constant += float(np.sum(mean * part.weights * measure))
            lost = EPS * (factor.values.shape[1] + np.log2(2 * len(part.rows))) * factor.bound
            truncations.add(CONSTANT, part.kind != "cell", part.rows, part.weights * lost)
    return constant
