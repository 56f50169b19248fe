"""The coefficients of a vector that is a polynomial in the position, by exact algebra."""

from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.signal import convolve
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem.directions import HIGHEST_DEGREE, powers
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.reader import messages


def coefficients_of(vector: Any, centre: Floats) -> Floats:
    """`(monomials, dim)` for the `powers` of x − centre."""
    dim = len(centre)
    if vector.ufl_shape != (dim,):
        raise InputError(f"The direction {messages.term(vector)} does not have {dim} components.")
    parts = [
        _expanded(expand_indices(apply_algebra_lowering(vector[i])), centre) for i in range(dim)
    ]
    return np.column_stack([part[*powers(dim).T] for part in parts])


def _expanded(term: Any, centre: Floats) -> Floats:
    """An array with one axis for the powers of each coordinate."""
    dim = len(centre)
    constant, first = np.zeros((HIGHEST_DEGREE + 1,) * dim), (0,) * dim
    constant[first] = 1.0
    base, index = term, tuple[int, ...]()
    if isinstance(term, classes.Indexed):
        base, index = term.ufl_operands[0], tuple(map(int, term.ufl_operands[1]))
    if isinstance(base, ufl.SpatialCoordinate) and index[0] < dim:
        found = centre[index] * constant
        found[*np.eye(dim, dtype=int)[index]] = 1.0
        return found
    if isinstance(base, fem.Constant):
        return float(base.value[index]) * constant
    if isinstance(term, classes.RealValue | classes.Zero):
        return float(term) * constant

    def product(left: Floats, right: Floats) -> Floats:
        whole = convolve(left, right, method="direct")
        if np.any(np.sum(np.nonzero(whole), axis=0) > HIGHEST_DEGREE):
            raise _refusal(term)
        return whole[(slice(HIGHEST_DEGREE + 1),) * dim]

    if isinstance(term, classes.Sum | classes.Product | classes.Division | classes.Power):
        left, right = (_expanded(operand, centre) for operand in term.ufl_operands)
        if isinstance(term, classes.Sum):
            return left + right
        if isinstance(term, classes.Product):
            return product(left, right)
        if right[first] and np.count_nonzero(right) == 1:
            if isinstance(term, classes.Division):
                return left / right[first]
            if np.count_nonzero(left) == 1 and left[first] > 0:
                return left[first] ** right[first] * constant
            if right[first] in (1, 2):
                return reduce(product, [left] * int(right[first]))
    raise _refusal(term)


def _refusal(term: Any) -> UnsupportedError:
    return UnsupportedError(
        f"The direction of a sliding support contains {messages.term(term)}. It must be a vector "
        f"or a polynomial in x of degree {HIGHEST_DEGREE} or less. Its length does not matter, so "
        "do not normalise it. The facets' own normal would lock the face at their kinks: for the "
        "normal of a plane, a circle, a cylinder or a sphere, leave `direction` out."
    )
