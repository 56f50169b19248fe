"""Adds the polynomial terms of a load into one array for all cells or sides."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import EPS, Floats
from dolfinx_ddgoal.model.integrands.dropped import (
    CONSTANT,
    Dropped,
)
from dolfinx_ddgoal.model.integrands.forms import Part
from dolfinx_ddgoal.model.mesh.simplices import Simplices
from dolfinx_ddgoal.model.scalars import degrees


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
        np.moveaxis(values, (0, 1), (-2, -1))[index][part.rows] += part.weights[
            :, None
        ] * factor.at(degree)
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


def constant_term(simplices: Simplices, parts: list[Part], dropped: Dropped) -> float:
    """This rank's part of the term without the unknown. Its terms may cancel, and leave noise."""
    constant = 0.0
    for part in parts:
        if (factor := part.factors.get(())) is not None:
            geometry = simplices.geometry
            measure = geometry.volume if part.kind == "cell" else geometry.areas.ravel()
            mean = factor.values @ polynomials.mass(factor.domain.dim, 0, factor.degree)[0]
            constant += float(np.sum(mean * part.weights * measure[part.rows]))
            rounding = EPS * (factor.values.shape[1] + np.log2(2 * len(part.rows))) * factor.bound
            dropped.add(CONSTANT, part.kind != "cell", part.rows, part.weights * rounding)
    return constant
