"""Conditions on piecewise polynomials, which are exact where they are constant on a simplex."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import factorial, prod

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import EPS, Bools, Floats, Ints
from dolfinx_ddgoal.model import degrees
from dolfinx_ddgoal.model.piecewise import (
    Doubts,
    Piecewise,
    anywhere,
    merged,
    only,
    projected,
    select,
)

# A threshold lies on a mesh line if it cuts off no more than this share of a simplex's width.
SLIVER = 1e-11


@dataclass(frozen=True)
class Condition:
    """True or false on each simplex, except those in doubt.

    Attributes:
        holds: `(simplices, 1)`, or `(simplices, points)` at the domain's interior points.
    """

    holds: Bools
    doubts: Doubts

    def __invert__(self) -> "Condition":
        return Condition(~self.holds, self.doubts)

    def __and__(self, other: "Condition") -> "Condition":
        never = [~c.holds[:, 0] & ~anywhere(c.doubts) for c in (self, other)]
        doubts = only(merged(self.doubts, other.doubts), ~(never[0] | never[1]))
        return Condition(self.holds & other.holds, doubts)

    def __or__(self, other: "Condition") -> "Condition":
        return ~(~self & ~other)

    def choose(self, left: Piecewise, right: Piecewise) -> Piecewise:
        """`left` where the condition holds and `right` elsewhere."""
        exact = select(self.holds[:, 0], left, right)
        if not self.doubts:
            return exact
        samples = np.where(self.holds, left.sampled(), right.sampled())
        doubts = merged(self.doubts, left.doubts, right.doubts)
        return select(anywhere(self.doubts), projected(left.domain, samples, doubts), exact)


def compare(
    relation: np.ufunc,
    left: Piecewise,
    right: Piecewise,
    name: Callable[[], str],
    ties_matter: bool = True,
) -> Condition:
    """Whether `relation(left, right)` holds, almost everywhere on each simplex.

    A polynomial lies between its least and its greatest Bernstein coefficient, which proves its
    sign. `ties_matter` is false where the two outcomes agree if the sides do, as for a maximum.
    """
    difference = left + -right
    if difference.degree == 0:
        return Condition(relation(left.values, right.values), difference.doubts)
    powers, to_bernstein = _bernstein(left.domain.dim, difference.degree)
    first = difference.values[:, 0]
    coefficients = first + to_bernstein @ (difference.values.T - first)
    noise = 2 * EPS * (degrees.largest(left.values) + degrees.largest(right.values))
    above = _is_positive(coefficients, powers, noise, ties_matter)
    below = _is_positive(-coefficients, powers, noise, ties_matter)
    size = np.abs(coefficients).max(axis=0)
    tie = size <= noise
    # A polynomial that is not zero is equal to zero almost nowhere.
    crosses = ~above & ~below & (relation not in (np.equal, np.not_equal))
    unsure = np.where(tie, ties_matter & (size > 0), crosses)
    sign = np.where(tie, 0.0, np.where(above, 1.0, -1.0))[:, None]
    doubts = merged(difference.doubts, {name(): unsure} if unsure.any() else {})
    if doubts:
        sign = np.where(anywhere(doubts)[:, None], difference.sampled(), sign)
    return Condition(relation(sign, 0.0), doubts)


def _is_positive(coefficients: Floats, powers: Ints, noise: Floats, ties_matter: bool) -> Bools:
    """Whether each column of coefficients is of a polynomial that is positive but for a sliver."""
    low, high = coefficients.min(axis=0), coefficients.max(axis=0)
    if not ties_matter:
        return low >= -(noise + SLIVER * high)
    # A slightly negative value is confined to a sliver along a facet only if the polynomial rises
    # steeply from there. One like x**12 - 1e-13 does not.
    rise = np.max([coefficients[away].min(axis=0) for away in powers.T > 0], axis=0)
    return (low > noise) | ((low >= -(noise + SLIVER * rise)) & (rise > 1e-3 * high))


@cache
def _bernstein(dim: int, degree: int) -> tuple[Ints, Floats]:
    """The powers of the Bernstein basis, and the matrix from nodal values to its coefficients."""
    powers = np.array([p for p in product(range(degree + 1), repeat=dim + 1) if sum(p) == degree])
    weights = [factorial(degree) / prod(map(factorial, p)) for p in powers]
    monomials = (polynomials.nodes(dim, degree)[:, None, :] ** powers).prod(axis=-1)
    return powers, np.linalg.inv(monomials * weights)
