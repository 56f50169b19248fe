"""Arithmetic on scalars that are polynomial on each of a batch of simplices.

Sums and products are carried out at the degree that they need, so a result is polynomial by
construction and not by sampling. Any other operation is exact only where its operands are
constant. Elsewhere it is approximated, and the result carries a doubt that names the term.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, reduce

import numpy as np

from dolfinx_ddgoal.core import limits, polynomials
from dolfinx_ddgoal.core.arrays import EPS, Bools, Floats
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.model import degrees

# The degree of the polynomials that stand in for other data, by the dimension of the mesh.
APPROXIMATION_DEGREE = {2: 4, 3: 3}

# For each term that was approximated, the simplices on which that matters.
type Doubts = Mapping[str, Bools]


@dataclass(frozen=True)
class Domain:
    """Simplices of dimension `dim`, the cells or the facets of a mesh of dimension `mesh_dim`."""

    dim: int
    mesh_dim: int

    @property
    def max_degree(self) -> int:
        """The highest degree accepted."""
        return limits.MAX_LOAD_DEGREE[self.mesh_dim]

    @property
    def samples(self) -> tuple[Floats, Floats]:
        """Interior points, and the matrix from values there to the nearest polynomial."""
        return _samples(self.dim, APPROXIMATION_DEGREE[self.mesh_dim])

    def check(self, degree: float) -> None:
        """Refuse a degree beyond the limit."""
        if degree > self.max_degree:
            raise UnsupportedError(
                f"A term is a polynomial of degree {degree:g}, and the limit in {self.mesh_dim}D "
                f"is {self.max_degree}. Interpolate it into a Function of lower degree."
            )


@cache
def _samples(dim: int, degree: int) -> tuple[Floats, Floats]:
    points, weights = polynomials.quadrature(dim, 2 * degree + 2)
    moments = polynomials.lagrange(degree, points).T * weights
    return points, np.linalg.solve(polynomials.mass(dim, degree, degree), moments)


def merged(*doubts: Doubts) -> Doubts:
    """The union of doubts."""
    union: dict[str, Bools] = {}
    for doubt in doubts:
        for name, where in doubt.items():
            union[name] = union[name] | where if name in union else where
    return union


def only(doubts: Doubts, where: Bools) -> Doubts:
    """The doubts that remain on some of the simplices."""
    return {name: kept for name, mask in doubts.items() if (kept := mask & where).any()}


def anywhere(doubts: Doubts) -> Bools:
    """The simplices on which anything is in doubt."""
    return reduce(np.logical_or, doubts.values(), np.zeros(1, dtype=bool))


@dataclass(slots=True)
class Piecewise:
    """A polynomial on each simplex.

    Attributes:
        values: `(simplices, nodes)`, or `(1, nodes)` if they are the same on all.
        size: a bound on the terms that were added to get it, which sets its round-off.
    """

    domain: Domain
    values: Floats
    size: float
    doubts: Doubts = field(default_factory=dict)

    @classmethod
    def of(cls, domain: Domain, values: Floats, doubts: Doubts | None = None) -> "Piecewise":
        """From nodal values."""
        return cls(domain, values, float(np.abs(values).max()), doubts or {})

    @property
    def degree(self) -> int:
        """The degree at which it is stored."""
        return polynomials.degree_of(self.domain.dim, self.values.shape[1])

    @property
    def vanishes(self) -> Bools:
        """The simplices on which it is exactly zero."""
        return ~self.values.any(axis=1) & ~anywhere(self.doubts)

    def at(self, degree: int) -> Floats:
        """Its values at the nodes of a degree. A constant keeps one column, to broadcast."""
        if self.values.shape[1] == 1:
            return self.values
        return degrees.at_degree(self.values, self.domain.dim, degree)

    def sampled(self) -> Floats:
        """Its values at the domain's interior points."""
        if self.values.shape[1] == 1:
            return self.values
        return self.values @ polynomials.lagrange(self.degree, self.domain.samples[0]).T

    def trimmed(self) -> "Piecewise":
        """The same at the lowest degree that holds it."""
        values = self.at(degrees.lowest_degree(self.values, self.domain.dim))
        return Piecewise(self.domain, values, self.size, self.doubts)

    def __neg__(self) -> "Piecewise":
        return Piecewise(self.domain, -self.values, self.size, self.doubts)

    def __add__(self, other: "Piecewise") -> "Piecewise":
        if self.values.shape[1] == other.values.shape[1]:
            values = self.values + other.values
        else:
            degree = max(self.degree, other.degree)
            values = self.at(degree) + other.at(degree)
        doubts = merged(self.doubts, other.doubts)
        return Piecewise(self.domain, values, self.size + other.size, doubts)

    def __mul__(self, other: "Piecewise") -> "Piecewise":
        domain, size = self.domain, self.size * other.size
        doubts = merged(self.doubts, other.doubts)
        if doubts:
            doubts = only(doubts, ~(self.vanishes | other.vanishes))
        if self.values.shape[1] == 1 or other.values.shape[1] == 1:
            return Piecewise(domain, self.values * other.values, size, doubts)
        left, right = self, other
        if left.degree + right.degree > domain.max_degree:
            left, right = left.trimmed(), right.trimmed()
        degree = left.degree + right.degree
        if doubts and degree > domain.max_degree:
            everywhere = dict.fromkeys(doubts, np.ones(1, dtype=bool))
            return projected(domain, left.sampled() * right.sampled(), everywhere)
        domain.check(degree)
        return Piecewise(domain, left.at(degree) * right.at(degree), size, doubts)


def projected(domain: Domain, samples: Floats, doubts: Doubts) -> Piecewise:
    """The polynomial nearest to values at the domain's interior points."""
    values = samples if samples.shape[1] == 1 else samples @ domain.samples[1].T
    return Piecewise.of(domain, values, doubts)


def select(first: Bools, left: Piecewise, right: Piecewise) -> Piecewise:
    """`left` on the simplices marked `first`, and `right` on the others."""
    if first.all() or not first.any():
        return left if first.all() else right
    degree = max(left.degree, right.degree)
    values = np.where(first[:, None], left.at(degree), right.at(degree))
    doubts = merged(only(left.doubts, first), only(right.doubts, ~first))
    return Piecewise(left.domain, values, max(left.size, right.size), doubts)


def applied(
    function: Callable[..., Floats], name: Callable[[], str], *operands: Piecewise
) -> Piecewise:
    """Any function of the operands. `name` describes the term, should it be approximated."""
    domain = operands[0].domain
    doubts = merged(*(operand.doubts for operand in operands))
    exact = Piecewise.of(domain, function(*(o.values[:, :1] for o in operands)), doubts)
    varies = np.zeros(1, dtype=bool)
    for values in (operand.values for operand in operands if operand.values.shape[1] > 1):
        spread = degrees.largest(values - values[:, :1])
        varies = varies | (spread > 8 * EPS * np.abs(values[:, 0]))
    if not varies.any():
        return exact
    samples = function(*(operand.sampled() for operand in operands))
    doubts = merged(doubts, only({name(): varies}, ~anywhere(doubts)))
    return select(varies, projected(domain, samples, doubts), exact)


def quotient(numerator: Piecewise, divisor: Piecewise, name: Callable[[], str]) -> Piecewise:
    """A quotient, which is polynomial where the divisor is constant."""
    if divisor.degree > 0 or divisor.doubts:
        return numerator * applied(np.reciprocal, name, divisor)
    size = numerator.size / np.abs(divisor.values).min()
    return Piecewise(numerator.domain, numerator.values / divisor.values, size, numerator.doubts)


def power(base: Piecewise, exponent: Piecewise, name: Callable[[], str]) -> Piecewise:
    """A power, which is polynomial if the exponent is one natural number."""
    count = float(exponent.values[0, 0])
    natural = count >= 0 and count.is_integer() and bool(np.all(exponent.values == count))
    base = base.trimmed()
    if not natural or base.degree == 0 or exponent.doubts:
        return applied(np.power, name, base, exponent)
    if base.doubts and base.degree * count > base.domain.max_degree:
        return applied(np.power, name, base, exponent)
    base.domain.check(base.degree * count)
    return reduce(
        Piecewise.__mul__, [base] * int(count), Piecewise.of(base.domain, np.ones((1, 1)))
    )
