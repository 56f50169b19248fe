"""Adds the polynomial terms of a load into one array for all cells or sides."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure import degrees
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import EPS, Floats
from dolfinx_ddgoal.reader.loads.truncation import CONSTANT, Truncations
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part


def _local_sum(parts: list[Part], dim: int, count: int, shape: tuple[int, ...]) -> Floats:
    """The factors of values, or of gradients if `shape` has two axes: `(count, nodes, *shape)`."""
    terms = [
        (part, (symbols[0].component, *symbols[0].axes), factor)
        for part in parts
        for symbols, factor in part.factors.items()
        if symbols and len(symbols[0].axes) + 1 == len(shape)
    ]
    degree = max((factor.degree for _, _, factor in terms), default=0)
    values = np.zeros((count, polynomials.count(dim, degree), *shape))
    for part, index, factor in terms:
        component = np.moveaxis(values, (0, 1), (-2, -1))[index]
        component[part.rows] += part.weights[:, None] * factor.at(degree)
    return values


def summed(
    comm: MPI.Comm, parts: list[Part], dim: int, count: int, shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """`_local_sum` at the lowest degree that holds it on every rank, and what each row loses."""
    loaded = np.zeros(count, dtype=bool)
    for part in parts:
        loaded[part.rows] = True
    values = _local_sum(parts, dim, count, shape)
    degree = comm.allreduce(degrees.lowest_degree(values[loaded], dim), MPI.MAX)
    lost = np.zeros(count)
    if polynomials.count(dim, degree) < values.shape[1]:
        change = degrees.lowered(values[loaded], dim, degree)[1]
        # Nothing amplifies the last digits any more, so they are ordinary round-off.
        change[change <= 16 * EPS * degrees.largest(values[loaded])] = 0.0
        lost[loaded] = change * np.prod(shape)
    return np.ascontiguousarray(degrees.at_degree(values, dim, degree)), lost


def constant_term(simplices: Simplices, parts: list[Part], truncations: Truncations) -> float:
    """This rank's part of the term without the unknown. Its terms may cancel, in round-off."""
    constant = 0.0
    for part in parts:
        if (factor := part.factors.get(())) is not None:
            measure = simplices.sizes(part.rows, part.kind != "cell")
            mean = factor.values @ polynomials.mass(factor.domain.dim, 0, factor.degree)[0]
            constant += float(np.sum(mean * part.weights * measure))
            rounding = EPS * (factor.values.shape[1] + np.log2(2 * len(part.rows))) * factor.bound
            truncations.add(CONSTANT, part.kind != "cell", part.rows, part.weights * rounding)
    return constant
