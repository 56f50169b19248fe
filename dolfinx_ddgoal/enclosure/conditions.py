"""Conditions on piecewise polynomials, which are exact where they are constant on a simplex."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddgoal.enclosure import cubature, degrees
from dolfinx_ddgoal.enclosure.balls import RAMP, STEP, STEP_DOWN
from dolfinx_ddgoal.enclosure.domains import Domain, Doubts, anywhere, merged, only
from dolfinx_ddgoal.enclosure.piecewise import (
    Formula,
    Piecewise,
    projected,
    select,
    total_truncation,
)
from dolfinx_ddgoal.enclosure.slivers import Outcomes
from dolfinx_ddgoal.fem.bernstein import bernstein_basis
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints

# A threshold that cuts off more than this share of a simplex crosses it. Less is a sliver, whose
# contents are bounded and then held against all that is kept.
SLIVER = 1e-3
# The same for the kink of a maximum, whose depth counts as truncated on the whole simplex.
KINK = 1e-5


@dataclass(frozen=True)
class Condition:
    """True or false on each simplex, except those in doubt.

    Attributes:
        holds: `(simplices, 1)`, or `(simplices, points)` at the domain's interior points.
        exact: on the simplices in doubt, the indicators of its holding and of its failing.
    """

    holds: Bools
    doubts: Doubts
    exact: tuple[Formula, Formula] | None = None

    def __invert__(self) -> "Condition":
        return Condition(~self.holds, self.doubts, self.exact and self.exact[::-1])

    def __and__(self, other: "Condition") -> "Condition":
        never = [~c.holds[:, 0] & ~anywhere(c.doubts) for c in (self, other)]
        doubts = only(merged(self.doubts, other.doubts), ~(never[0] | never[1]))
        exact = None
        if doubts and (some := self.exact or other.exact):
            domain = next(iter(some[0].terms.values())).domain
            first, second = self._indicators(domain), other._indicators(domain)
            if first and second:
                exact = first[0] * second[0], first[1] + first[0] * second[1]
        return Condition(self.holds & other.holds, doubts, exact)

    def __or__(self, other: "Condition") -> "Condition":
        return ~(~self & ~other)

    def choose(self, left: Piecewise, right: Piecewise) -> Piecewise:
        """`left` where the condition holds and `right` elsewhere."""
        formula = None
        if self.exact and left.is_known and right.is_known:
            formula = self.exact[0] * left.formula + self.exact[1] * right.formula
        return self.choose_as(formula, left, right)

    def choose_as(self, formula: Formula | None, left: Piecewise, right: Piecewise) -> Piecewise:
        """Likewise, given the result's formula for the simplices in doubt."""
        exact = select(self.holds[:, 0], left, right)
        if not self.doubts:
            return exact
        samples = np.where(self.holds, left.truly_sampled(), right.truly_sampled())
        doubts = merged(self.doubts, left.doubts, right.doubts)
        return select(
            anywhere(self.doubts), projected(left.domain, samples, doubts, formula), exact
        )

    def _indicators(self, domain: Domain) -> tuple[Formula, Formula] | None:
        """`exact`, but right on all the simplices."""
        doubted, holds = anywhere(self.doubts), 1.0 * self.holds[:, :1]
        true, false = (Piecewise.of(domain, own).formula for own in (holds, 1 - holds))
        if not self.doubts:
            return true, false
        return self.exact and (
            self.exact[0].only(doubted) + true.only(~doubted),
            self.exact[1].only(doubted) + false.only(~doubted),
        )


def compare(
    relation: np.ufunc,
    left: Piecewise,
    right: Piecewise,
    name: Callable[[], str],
    outcomes: Outcomes,
) -> Condition:
    """Whether `relation(left, right)` holds on each simplex, but for a sliver.

    `outcomes` is told of the slivers, and may ask for what holds in them.
    """
    difference = _difference(left, right)
    if difference.degree == 0 and not difference.is_cut:
        return _of_constants(relation, left, right, difference)
    powers, coefficients, margin = _enclosure(difference)
    tie = difference.vanishes
    sign = np.where(coefficients.sum(axis=0) < 0, -1.0, 1.0)
    share = np.where(tie, 0.0, _share_below_zero(sign * coefficients - margin, powers))
    if relation in (np.equal, np.not_equal):
        # A polynomial that is not zero is equal to zero almost nowhere.
        nonzero = (np.abs(coefficients).max(axis=0) > margin) & (
            difference.margin == 0 if difference.is_cut else True
        )
        share = np.where(nonzero, 0.0, share)
    unsure = (share > SLIVER * outcomes.has_slivers) & (not outcomes.explores)
    # Two conditions on one and the same polynomial change together.
    oriented = np.broadcast_to(sign[:, None] * difference.values, (len(share), len(powers)))
    key = np.column_stack([oriented, np.broadcast_to(difference.margin, len(share))])
    other = outcomes.reverses(key, np.where(unsure, 0.0, share))
    opposite = 0.0 if relation in (np.equal, np.not_equal) else -sign
    sign = np.where(tie, 0.0, np.where(other, opposite, sign))[:, None]
    return _decided(relation, sign, difference, unsure, name)


def share_below_zero(polynomial: Piecewise) -> Floats:
    """A bound on the share of each simplex in which it is not positive. 1 where it is in doubt."""
    powers, to_bernstein = bernstein_basis(polynomial.domain.dim, polynomial.degree)
    coefficients = to_bernstein @ polynomial.values.T - polynomial.margin
    is_known = (coefficients.max(axis=0) > 0) & ~anywhere(polynomial.doubts)
    return np.where(is_known, _share_below_zero(coefficients, powers), 1.0)


def extremum(
    relation: np.ufunc, left: Piecewise, right: Piecewise, name: Callable[[], str]
) -> Piecewise:
    """The greater or the less of two, as `relation` says."""
    difference = _difference(left, right)
    if difference.degree == 0 and difference.truncation is None:
        return _of_constants(relation, left, right, difference).choose(left, right)
    _, coefficients, margin = _enclosure(difference)
    sign = np.where(coefficients.sum(axis=0) < 0, -1.0, 1.0)
    low, high = (sign * coefficients).min(axis=0), (sign * coefficients).max(axis=0)
    unsure = low < -(margin + KINK * high)
    condition, formula = _decided(relation, sign[:, None], difference, unsure, name), None
    if condition.exact and left.is_known and right.is_known:
        # The plainer one is the base, since the other need not be bounded where it loses.
        base, other = sorted((left, right), key=lambda own: (bool(own.doubts), own.degree))
        excess = other.formula + -base.formula
        ramp = excess.mapped(RAMP) if relation is np.greater else -(-excess).mapped(RAMP)
        formula = base.formula + ramp
    chosen = condition.choose_as(formula, left, right)
    # The other one wins by no more than this.
    depth = np.where(anywhere(condition.doubts), 0.0, np.fmax(margin - low, 0.0))
    is_cut = bool(depth.any() if difference.is_cut else depth[low < 0].any())
    zero = Piecewise(
        left.domain, np.zeros((len(depth), 1)), 0.0, {}, total_truncation(depth), is_cut
    )
    exact = None if chosen.exact is None else chosen.exact + zero.formula
    truncation = total_truncation(chosen.truncation, depth)
    return replace(chosen, truncation=truncation, is_cut=chosen.is_cut or is_cut, exact=exact)


def _of_constants(
    relation: np.ufunc, left: Piecewise, right: Piecewise, difference: Piecewise
) -> Condition:
    """Where the difference is constant. Sides that vary may only approximate theirs."""
    if left.degree or right.degree:
        return Condition(relation(difference.values, 0.0), difference.doubts)
    return Condition(relation(left.values, right.values), difference.doubts)


def _difference(left: Piecewise, right: Piecewise) -> Piecewise:
    """Of the sign of left − right. A constant wherever a formula is proved to have one sign."""
    difference = left + -right
    if difference.degree <= 1:
        # Rounding this last sum changes the sign at no vertex.
        difference.truncation = total_truncation(left.truncation, right.truncation)
    if difference.exact is None:
        return difference
    doubted = np.broadcast_to(anywhere(difference.doubts), len(difference.values))
    value = cubature.signed_values(difference.exact, difference.domain.dim, doubted)
    return select(value != 0, Piecewise.of(difference.domain, value[:, None]), difference)


def _decided(
    relation: np.ufunc, sign: Floats, difference: Piecewise, unsure: Bools, name: Callable[[], str]
) -> Condition:
    doubts = merged(difference.doubts, {name(): unsure} if unsure.any() else {})
    if not doubts:
        return Condition(relation(sign, 0.0), doubts)
    sign = np.where(anywhere(doubts)[:, None], difference.truly_sampled(), sign)
    exact = _indicators(relation, difference.formula) if difference.is_known else None
    return Condition(relation(sign, 0.0), doubts, exact)


def _indicators(relation: np.ufunc, difference: Formula) -> tuple[Formula, Formula]:
    """Of where a relation to zero holds, and of where it fails."""
    if relation in (np.less, np.greater_equal):
        difference = -difference
    strict, rest = difference.mapped(STEP), difference.mapped(STEP_DOWN)
    if relation in (np.equal, np.not_equal):
        strict, rest = strict + (-difference).mapped(STEP), rest * (-difference).mapped(STEP_DOWN)
    return (rest, strict) if relation(0.0, 0.0) else (strict, rest)


def _enclosure(difference: Piecewise) -> tuple[Ints, Floats, Floats]:
    """The Bernstein powers and coefficients `(nodes, simplices)`, and how far off these may be."""
    powers, to_bernstein = bernstein_basis(difference.domain.dim, difference.degree)
    margin = difference.margin
    if difference.degree > 1:
        # A small value at one vertex is lost beside a large one at another.
        growth = np.abs(to_bernstein).sum(axis=1).max()
        margin = margin + 2 * EPS * growth * degrees.largest(difference.values)
    return powers, to_bernstein @ difference.values.T, margin


def _share_below_zero(coefficients: Floats, powers: Ints) -> Floats:
    """A bound on the share of each simplex on which a polynomial is not positive.

    Let no coefficient be below −depth, and none off the facet λ = 0 below rise. The basis functions
    of that facet sum to at most 1 − λ, so it is positive for λ > depth / (depth + rise).
    """
    low = coefficients.min(axis=0)
    if len(powers) == 1:
        return np.where(low > 0, 0.0, 1.0)
    depth, dim = np.maximum(-low, 0.0), powers.shape[1] - 1
    rise = np.max([coefficients[away].min(axis=0) for away in powers.T > 0], axis=0)
    share = np.where(rise > 0, np.minimum(dim * depth / (depth + rise), 1.0), 1.0)
    return np.where((low >= 0) & (coefficients.max(axis=0) > 0), 0.0, share)
