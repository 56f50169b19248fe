"""Checks that a term on inner facets is the same from either side."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure import degrees
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader.loads import pullback
from dolfinx_ddgoal.reader.loads.truncation import CONSTANT, FORCE, Truncations
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part


def check_sides(
    simplices: Simplices, parts: list[Part], opening: str, truncations: Truncations
) -> None:
    """Refuse a dS integrand that changes when "+" and "-" swap, as dolfinx picks them at will."""
    comm, dim = simplices.comm, simplices.dim
    factors = [factor for part in parts for factor in part.factors.values()]
    degree = comm.allreduce(max((factor.degree for factor in factors), default=0), MPI.MAX)
    # One column for each component, and the last for the constant part.
    shape = (*simplices.vertices.shape, polynomials.count(dim - 1, degree), dim + 1)
    values, size = np.zeros(shape).reshape(-1, *shape[2:]), np.zeros(simplices.vertices.size)
    unseen = np.zeros(len(size))
    for part in parts:
        for symbols, factor in part.factors.items():
            column = symbols[0].component if symbols else dim
            own = factor.at(degree)
            if factor.doubts:  # Its samples may miss a narrow peak.
                found = pullback.projection(simplices, part, factor.formula, degree)
                own = found.values[..., 0]
                unseen[part.rows] += found.is_rough * own.shape[1] ** 2 * found.error[:, 0]
            values[part.rows, :, column] += part.weights[:, None] * own
            size[part.rows] += degrees.largest(own)
    beyond = simplices.facets.across(values.reshape(shape)).reshape(values.shape)
    # Round-off differs between the sides, and is that of the largest value nearby, not of a zero.
    slack = 1e-11 * size + 1e-13 * comm.allreduce(size.max(initial=0.0), MPI.MAX)
    slack += unseen + simplices.facets.across(unseen.reshape(shape[:2])).ravel()
    differs = degrees.largest(values - beyond) > slack
    with together(comm):
        if differs.any():
            raise UnsupportedError(
                f"{opening} has a dS term that depends on which side is '+', near "
                f"{simplices.near(int(differs.argmax()) // (dim + 1))}, and dolfinx picks that "
                "side by its numbering. Weight both sides with a DG0 indicator, as in "
                "chi('+') * n('+') + chi('-') * n('-'), or list the integration entities."
            )
    # The mean of the two readings was kept, and either is this far from it.
    gap = np.where(simplices.facets.inner.reshape(-1, 1, 1), values - beyond, 0)
    sides = np.arange(len(values))
    truncations.add(FORCE, True, sides, dim * degrees.bound(gap[:, :, :dim], dim - 1) / 2)
    truncations.add(CONSTANT, True, sides, degrees.bound(gap[:, :, dim], dim - 1) / 2)
