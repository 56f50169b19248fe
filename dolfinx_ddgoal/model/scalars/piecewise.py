"""Arithmetic on scalars that are polynomial on each of a batch of simplices.

Sums and products are carried out at the degree that they need, so a result is polynomial by
construction and not by sampling. Any other operation is exact only where its operands are
constant. Elsewhere it is approximated, and the result carries a doubt that names the term and, if
there is one, its exact formula.
Variations as small as round-off are dropped, and the result carries a bound on them, its noise.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from operator import add, mul, neg

import numpy as np

from dolfinx_ddgoal.core import limits, polynomials
from dolfinx_ddgoal.core.arrays import EPS, Bools, Floats, Ints
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.model.scalars import degrees
from dolfinx_ddgoal.model.scalars.formulas import Atom, Formula

# The degree of the polynomials that stand in for other data, by the dimension of the mesh.
APPROXIMATION_DEGREE = {2: 4, 3: 3}

HIGH_DEGREE = "a polynomial of high degree on curved cells"

# For each term that was approximated, the simplices on which that matters.
type Doubts = Mapping[str, Bools]


@dataclass(frozen=True)
class Domain:
    """Simplices of dimension `dim`, the cells or the facets of a mesh of dimension `mesh_dim`."""

    dim: int
    mesh_dim: int
    is_curved: bool = False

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


def total_noise(*noises: Floats | None) -> Floats | None:
    """The sum of some bounds, or `None` if all are absent or zero."""
    present = [noise for noise in noises if noise is not None and noise.any()]
    return reduce(np.add, present) if present else None


@dataclass(slots=True)
class Piecewise:
    """A polynomial on each simplex.

    Attributes:
        values: `(simplices, nodes)`, or `(1, nodes)` if they are the same on all.
        size: a bound on the terms that were added to get it, which sets its round-off.
        noise: `(simplices,)` or `(1,)`, a bound on |true − stored| on each. `None` for zero.
        given: whether the values are the user's own bits, which no operation has rounded.
        exact: with doubts, what the values approximate, if that is known.
    """

    domain: Domain
    values: Floats
    size: float
    doubts: Doubts = field(default_factory=dict)
    noise: Floats | None = None
    given: bool = False
    exact: Formula | None = None

    @classmethod
    def of(
        cls,
        domain: Domain,
        values: Floats,
        doubts: Doubts | None = None,
        noise: Floats | None = None,
    ) -> "Piecewise":
        """From nodal values."""
        return cls(domain, values, float(np.abs(values).max()), doubts or {}, total_noise(noise))

    @property
    def degree(self) -> int:
        """The degree at which it is stored."""
        return polynomials.degree_of(self.domain.dim, self.values.shape[1])

    @property
    def is_known(self) -> bool:
        """Whether it has a `formula`."""
        return not self.doubts or self.exact is not None

    @property
    def formula(self) -> Formula:
        """Its exact values."""
        assert self.is_known
        return self.exact or Formula({(): self})

    @property
    def vanishes(self) -> Bools:
        """The simplices on which it is exactly zero."""
        return ~self.values.any(axis=1) & ~anywhere(self.doubts) & (self.margin == 0)

    @property
    def margin(self) -> Floats:
        """`noise`, with a zero in place of `None`."""
        return np.zeros(1) if self.noise is None else self.noise

    @property
    def bound(self) -> Floats:
        """A bound on its true magnitude on each simplex."""
        return degrees.bound(self.values, self.domain.dim) + self.margin

    @property
    def spread(self) -> Floats:
        """A bound on how far its true values are from the first that is stored."""
        return degrees.bound(self.values - self.values[:, :1], self.domain.dim) + self.margin

    def on(self, rows: Ints, known: dict[Atom, Atom] | None = None) -> "Piecewise":
        """The same on some of the simplices. `known` is as for `Formula.on`."""

        def some(array: np.ndarray) -> np.ndarray:
            return array if len(array) == 1 else array[rows]

        doubts = {name: some(where) for name, where in self.doubts.items() if some(where).any()}
        noise = total_noise(some(self.margin))
        exact = self.exact.on(rows, known) if doubts and self.exact is not None else None
        return Piecewise(self.domain, some(self.values), self.size, doubts, noise, exact=exact)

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
        """The same at the lowest degree that holds it but for noise."""
        dim = self.domain.dim
        values, lost = degrees.lowered(self.values, dim, degrees.lowest_degree(self.values, dim))
        return replace(self, values=values, noise=total_noise(self.noise, lost), given=False)

    def __neg__(self) -> "Piecewise":
        return with_formula(replace(self, values=-self.values), neg, self)

    def __add__(self, other: "Piecewise") -> "Piecewise":
        if self.values.shape[1] == other.values.shape[1]:
            values = self.values + other.values
        else:
            degree = max(self.degree, other.degree)
            values = self.at(degree) + other.at(degree)
        noise = total_noise(self.noise, other.noise, _bared(self, values), _bared(other, values))
        doubts = merged(self.doubts, other.doubts)
        result = Piecewise(self.domain, values, self.size + other.size, doubts, noise)
        return with_formula(result, add, self, other)

    def __mul__(self, other: "Piecewise") -> "Piecewise":
        return with_formula(self._times(other), mul, self, other)

    def _times(self, other: "Piecewise") -> "Piecewise":
        domain, size = self.domain, self.size * other.size
        doubts = merged(self.doubts, other.doubts)
        if doubts:
            doubts = only(doubts, ~(self.vanishes | other.vanishes))
        if self.values.shape[1] == 1 or other.values.shape[1] == 1:
            return Piecewise(domain, self.values * other.values, size, doubts, _noise(self, other))
        left, right = self, other
        if left.degree + right.degree > domain.max_degree:
            left, right = left.trimmed(), right.trimmed()
        degree = left.degree + right.degree
        if (doubts or domain.is_curved) and degree > domain.max_degree:
            everywhere = dict.fromkeys(doubts or [HIGH_DEGREE], np.ones(1, dtype=bool))
            return projected(domain, left.sampled() * right.sampled(), everywhere)
        domain.check(degree)
        values = left.at(degree) * right.at(degree)
        return Piecewise(domain, values, size, doubts, _noise(left, right))


def with_formula(
    result: Piecewise, operation: Callable[..., Formula], *operands: Piecewise
) -> Piecewise:
    """An operation's result, given the formula that it approximates if the operands have theirs."""
    if result.doubts and all(operand.is_known for operand in operands):
        result.exact = operation(*(operand.formula for operand in operands))
    return result


def _bared(term: Piecewise, total: Floats) -> Floats | None:
    """The round-off in a term, where it cancels in a sum and so is no longer in the last digits.

    Arithmetic on constants, and a sum that is exactly zero, are as dolfinx computes them.
    """
    if term.given or term.values.shape[1] == 1:
        return None
    rows = np.flatnonzero(16 * np.abs(total[:, 0]) < np.abs(term.values[:, 0]))
    size, left = degrees.largest(term.values[rows]), degrees.largest(total[rows])
    noise = np.zeros(len(total))
    noise[rows] = np.where((left > 0) & (16 * left < size), (term.degree + 1) * EPS * size, 0.0)
    return noise


def _noise(left: Piecewise, right: Piecewise) -> Floats | None:
    """That of a product."""
    if left.noise is None and right.noise is None:
        return None
    return total_noise(left.margin * right.bound + left.bound * right.margin)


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
    noise = total_noise(np.where(first, left.margin, right.margin))
    result = Piecewise(left.domain, values, max(left.size, right.size), doubts, noise)
    # A branch's doubts may all lie where it is not taken.
    taken = [
        own if only(own.doubts, where) else replace(own, doubts={}, exact=None)
        for own, where in ((left, first), (right, ~first))
    ]
    return with_formula(result, lambda a, b: a.only(first) + b.only(~first), *taken)
