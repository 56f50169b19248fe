"""Conditions on piecewise polynomials, which are exact where they are constant on a simplex."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import factorial, prod

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import EPS, Bools, Floats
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
    sign. If the two sides differ by mere round-off, the outcome is in doubt if `ties_matter`.
    """
    difference = left + -right
    if difference.degree == 0:
        return Condition(relation(left.values, right.values), difference.doubts)
    coefficients = _to_bernstein(left.domain.dim, difference.degree) @ difference.values.T
    low, high = coefficients.min(axis=0), coefficients.max(axis=0)
    noise = 2 * EPS * (degrees.largest(left.values) + degrees.largest(right.values))
    slack = noise + SLIVER * (high - low)
    above, below = low >= -slack, high <= slack
    tie = above & below
    crosses = ~above & ~below & (relation not in (np.equal, np.not_equal))
    unsure = crosses | (tie & ties_matter & ((low != 0) | (high != 0)))
    sign = np.where(tie, 0.0, np.where(above, 1.0, -1.0))[:, None]
    doubts = merged(difference.doubts, {name(): unsure} if unsure.any() else {})
    if doubts:
        sign = np.where(anywhere(doubts)[:, None], difference.sampled(), sign)
    return Condition(relation(sign, 0.0), doubts)


@cache
def _to_bernstein(dim: int, degree: int) -> Floats:
    """Takes nodal values to Bernstein coefficients."""
    powers = [p for p in product(range(degree + 1), repeat=dim + 1) if sum(p) == degree]
    weights = [factorial(degree) / prod(map(factorial, p)) for p in powers]
    monomials = (polynomials.nodes(dim, degree)[:, None, :] ** np.array(powers)).prod(axis=-1)
    return np.linalg.inv(monomials * weights)
