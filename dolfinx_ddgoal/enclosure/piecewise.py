"""Arithmetic on scalars that are polynomial on each of a batch of simplices.

Sums and products are carried out at the degree that they need, so a result is polynomial by
construction and not by sampling. Any other operation is exact only where its operands are
constant. Elsewhere it is approximated, and the result carries a doubt that names the term and, if
there is one, its exact `Formula`: an expression in polynomials, which can be enclosed anywhere.
Every result carries a running bound on its round-off, and on what was left out of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce
from hashlib import blake2b
from operator import add, mul, neg
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from dolfinx_ddgoal.enclosure import degrees, rounding
from dolfinx_ddgoal.enclosure.balls import IDENTITY, RAMP, Elementary
from dolfinx_ddgoal.enclosure.domains import HIGH_DEGREE, Domain, Doubts, anywhere, merged, only
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints

# A product that would have more terms than this is left in factors.
_MOST_TERMS = 24
# The atoms in use, by what they are made of.
_ATOMS: WeakValueDictionary[Any, "Atom"] = WeakValueDictionary()


def total_truncation(*truncations: Floats | None) -> Floats | None:
    """The sum of some bounds, or `None` if all are absent or zero."""
    present = [
        truncation for truncation in truncations if truncation is not None and truncation.any()
    ]
    return reduce(np.add, present) if present else None


@dataclass(frozen=True, eq=False)
class Atom:
    """An elementary function of a formula."""

    function: Elementary
    operand: "Formula"

    @classmethod
    def of(cls, function: Elementary, operand: "Formula") -> "Atom":
        """The same object for the same function, so that σᵢⱼ and σⱼᵢ are seen to be equal."""
        atom, terms = cls(function, operand), operand.terms
        # Equal values from which something was left out may stand for different functions.
        if any(factor.is_cut for factor in terms.values()):
            return atom
        contents = frozenset(
            (atoms, f.domain.dim, f.values.shape, _digest(f.values), _digest(f.margin))
            for atoms, f in terms.items()
        )
        return _ATOMS.setdefault((function, contents), atom)


@dataclass(frozen=True, eq=False)
class Formula:
    """A sum of products of atoms, each times a polynomial. Like terms are collected, and cancel.

    Where a polynomial is zero, its atoms need not be defined.
    """

    terms: dict[tuple[Atom, ...], "Piecewise"]

    @property
    def degree(self) -> int | None:
        """Its degree if it is a polynomial."""
        return None if any(self.terms) else self.terms[()].degree

    @cached_property
    def switches(self) -> tuple[Atom, ...]:
        """The atoms that kink or jump, at any depth, inner ones first."""
        found: dict[Atom, None] = {}
        for atom in (atom for atoms in self.terms for atom in atoms):
            found |= dict.fromkeys(atom.operand.switches + (atom,) * atom.function.is_switch)
        return tuple(found)

    @property
    def jumps(self) -> bool:
        """Whether it has a switch that is not continuous."""
        return any(atom.function is not RAMP for atom in self.switches)

    def evaluated(
        self, polynomial: Callable[["Piecewise"], Floats], function: Callable[[Atom], Floats]
    ) -> Floats:
        """Its values, `(simplices, points)`, given those of its polynomials and atoms."""
        result = np.zeros((1, 1))
        with np.errstate(all="ignore"):
            for atoms, factor in self.terms.items():
                term = polynomial(factor)
                is_off = ~term.any(axis=1, keepdims=True)
                for atom in atoms:
                    term = term * (own := function(atom))
                    if atom.function.is_switch:
                        is_off = is_off | (own == 0)
                result = result + np.where(is_off, 0.0, term)
        return result

    def __neg__(self) -> "Formula":
        return Formula({atoms: -factor for atoms, factor in self.terms.items()})

    def __add__(self, other: "Formula") -> "Formula":
        terms = dict(self.terms)
        for atoms, factor in other.terms.items():
            terms[atoms] = terms[atoms] + factor if atoms in terms else factor
        return Formula(terms)

    def __mul__(self, other: "Formula") -> "Formula":
        left, right = self, other
        if min(len(left.terms), len(right.terms)) > 1 and (
            len(left.terms) * len(right.terms) > _MOST_TERMS
        ):
            left, right = left.mapped(IDENTITY), right.mapped(IDENTITY)
        products = []
        for atoms, first in left.terms.items():
            for others, second in right.terms.items():
                wrapped: tuple[Atom, ...] = ()
                degree = first.degree + second.degree
                if first.degree and second.degree and degree > first.domain.max_degree:
                    if second.truncation is not None:
                        truncation = replace(second, values=np.zeros((len(second.values), 1)))
                        products.append(Formula({_sorted(atoms + others): first * truncation}))
                    stored = Formula({(): second.as_stored()})
                    wrapped, second = (Atom.of(IDENTITY, stored),), _mask(second)
                products.append(Formula({_sorted(atoms + others + wrapped): first * second}))
        return reduce(add, products)

    def mapped(self, function: Elementary) -> "Formula":
        """A function of it."""
        some = next(iter(self.terms.values()))
        one = replace(some.as_stored(), values=np.ones((1, 1)), size=1.0)
        return Formula({(Atom.of(function, self),): one})

    def on(self, rows: Ints, known: dict[Atom, Atom] | None = None) -> "Formula":
        """The same on some of the simplices. `known` keeps the atoms that formulas share."""
        known = {} if known is None else known
        terms = []
        for atoms, factor in self.terms.items():
            for atom in atoms:
                if atom not in known:
                    known[atom] = Atom.of(atom.function, atom.operand.on(rows, known))
            terms.append(Formula({_sorted(tuple(known[a] for a in atoms)): factor.on(rows)}))
        return reduce(add, terms)

    def only(self, where: Bools) -> "Formula":
        """Zero on the other simplices."""
        return Formula(
            {
                atoms: replace(
                    factor,
                    values=np.where(where[:, None], factor.values, 0.0),
                    truncation=None
                    if factor.truncation is None
                    else np.where(where, factor.truncation, 0.0),
                )
                for atoms, factor in self.terms.items()
            }
        )


def _digest(values: Floats) -> bytes:
    return blake2b(values.tobytes()).digest()


def _sorted(atoms: tuple[Atom, ...]) -> tuple[Atom, ...]:
    return tuple(sorted(atoms, key=id))


def _mask(factor: "Piecewise") -> "Piecewise":
    return replace(factor.as_stored(), values=1.0 * ~factor.vanishes[:, None], size=1.0)


@dataclass(slots=True)
class Piecewise:
    """A polynomial on each simplex.

    Attributes:
        values: `(simplices, nodes)`, or `(1, nodes)` if they are the same on all.
        size: a bound on the terms that were added to get it, which scales the cross-check.
        truncation: `(simplices,)` or `(1,)`, a bound on |true − stored| on each. `None` for zero.
        is_cut: whether that covers something that was left out, and not round-off alone.
        exact: with doubts, what the values approximate, if that is known.
        samples: if it is not, the true values at the domain's interior points.
    """

    domain: Domain
    values: Floats
    size: float
    doubts: Doubts = field(default_factory=dict)
    truncation: Floats | None = None
    is_cut: bool = False
    exact: Formula | None = None
    samples: Floats | None = None

    @classmethod
    def of(
        cls,
        domain: Domain,
        values: Floats,
        doubts: Doubts | None = None,
        truncation: Floats | None = None,
        round_off: Floats | None = None,
    ) -> "Piecewise":
        """From nodal values, with bounds on what was left out of them and on their round-off."""
        is_cut = truncation is not None and bool(truncation.any())
        size, bound = float(np.abs(values).max()), total_truncation(truncation, round_off)
        return cls(domain, values, size, doubts or {}, bound, is_cut)

    @property
    def degree(self) -> int:
        """The degree at which it is stored."""
        return polynomials.degree_of(self.domain.dim, self.values.shape[1])

    @property
    def is_known(self) -> bool:
        """Whether it has a `formula`."""
        return not self.doubts or self.exact is not None

    @property
    def is_smooth(self) -> bool:
        """Whether it has a `formula` without a switch."""
        return self.is_known and not self.formula.switches

    @property
    def formula(self) -> Formula:
        """Its exact values."""
        assert self.is_known
        return self.exact or Formula({(): self})

    @property
    def vanishes(self) -> Bools:
        """The simplices on which it is zero as computed. It may still have round-off there."""
        is_whole = self.margin == 0 if self.is_cut else True
        return ~self.values.any(axis=1) & ~anywhere(self.doubts) & is_whole

    @property
    def margin(self) -> Floats:
        """`truncation`, with a zero in place of `None`."""
        return np.zeros(1) if self.truncation is None else self.truncation

    @property
    def bound(self) -> Floats:
        """A bound on its true magnitude on each simplex."""
        return degrees.bound(self.values, self.domain.dim) + self.margin

    @property
    def spread(self) -> Floats:
        """A bound on how far its true values are from the first that is stored."""
        return degrees.bound(self.values - self.values[:, :1], self.domain.dim) + self.margin

    @property
    def _is_one(self) -> bool:
        """Whether it is exactly one, as most factors are."""
        is_number = self.values.size == 1 and self.truncation is None and not self.doubts
        return is_number and self.values.item() == 1

    def as_stored(self) -> "Piecewise":
        """The same values, taken as exact."""
        return replace(self, truncation=None, is_cut=False)

    def on(self, rows: Ints, known: dict[Atom, Atom] | None = None) -> "Piecewise":
        """The same on some of the simplices. `known` is as for `Formula.on`."""

        def some(array: np.ndarray) -> np.ndarray:
            return array if len(array) == 1 else array[rows]

        doubts = {name: some(where) for name, where in self.doubts.items() if some(where).any()}
        truncation = total_truncation(some(self.margin))
        exact = self.exact.on(rows, known) if doubts and self.exact is not None else None
        is_cut = self.is_cut and truncation is not None
        return Piecewise(
            self.domain, some(self.values), self.size, doubts, truncation, is_cut, exact
        )

    def at(self, degree: int) -> Floats:
        """Its values at the nodes of a degree. A constant keeps one column, to broadcast."""
        if self.values.shape[1] == 1:
            return self.values
        return degrees.at_degree(self.values, self.domain.dim, degree)

    def raised(self, degree: int) -> "Piecewise":
        """The polynomial `at` a degree that is no lower."""
        if self.values.shape[1] == 1 or self.degree == degree:
            return self
        lost = rounding.elevated(self.values, self.domain.dim, degree)
        truncation = total_truncation(self.truncation, lost)
        return replace(self, values=self.at(degree), truncation=truncation)

    def sampled(self) -> Floats:
        """Its values at the domain's interior points."""
        if self.values.shape[1] == 1:
            return self.values
        return self.values @ polynomials.lagrange(self.degree, self.domain.samples[0]).T

    def truly_sampled(self) -> Floats:
        """Likewise the values that it stands for. A function of a stand-in may be far off."""
        if self.exact is None:
            return self.sampled() if self.samples is None else self.samples

        @cache
        def function(atom: Atom) -> Floats:
            return atom.function.value(atom.operand.evaluated(Piecewise.sampled, function))

        return self.exact.evaluated(Piecewise.sampled, function)

    def trimmed(self) -> "Piecewise":
        """The same at the lowest degree that holds it but for round-off."""
        dim = self.domain.dim
        degree = degrees.lowest_degree(self.values, dim)
        values, lost = degrees.lowered(self.values, dim, degree)
        truncation = total_truncation(
            self.truncation, lost, rounding.elevated(self.values, dim, degree)
        )
        is_cut = self.is_cut or bool(lost.any())
        return replace(self, values=values, truncation=truncation, is_cut=is_cut)

    def __neg__(self) -> "Piecewise":
        return with_formula(replace(self, values=-self.values), neg, self)

    def __add__(self, other: "Piecewise") -> "Piecewise":
        degree = max(self.degree, other.degree)
        left, right = self.raised(degree), other.raised(degree)
        values, lost = rounding.exact_sum(left.values, right.values, self.domain.dim)
        truncation = total_truncation(left.truncation, right.truncation, lost)
        doubts, is_cut = merged(self.doubts, other.doubts), self.is_cut or other.is_cut
        result = Piecewise(self.domain, values, self.size + other.size, doubts, truncation, is_cut)
        return with_formula(result, add, self, other)

    def __mul__(self, other: "Piecewise") -> "Piecewise":
        if self._is_one or other._is_one:
            return other if self._is_one else self
        return with_formula(self._times(other), mul, self, other)

    def _times(self, other: "Piecewise") -> "Piecewise":
        domain, left, right = self.domain, self, other
        doubts = merged(self.doubts, other.doubts)
        if doubts:
            is_zero = [own.vanishes & (own.margin == 0) for own in (self, other)]
            doubts = only(doubts, ~(is_zero[0] | is_zero[1]))
        if left.degree and right.degree:
            if left.degree + right.degree > domain.max_degree:
                left, right = left.trimmed(), right.trimmed()
            degree = left.degree + right.degree
            if (doubts or domain.is_curved) and degree > domain.max_degree:
                everywhere = dict.fromkeys(doubts or [HIGH_DEGREE], np.ones(1, dtype=bool))
                return projected(domain, left.sampled() * right.sampled(), everywhere)
            domain.check(degree)
            return _product(left, right, degree, doubts)
        return _product(left, right, left.degree + right.degree, doubts)


def _product(left: Piecewise, right: Piecewise, degree: int, doubts: Doubts) -> Piecewise:
    first, second, dim = left.raised(degree), right.raised(degree), left.domain.dim
    values = first.values * second.values
    is_exact = rounding.is_exact_factor(left.values) or rounding.is_exact_factor(right.values)
    truncation = total_truncation(
        None if is_exact else rounding.last_digit(values, dim),
        None if first.truncation is None else first.truncation * right.bound,
        None if second.truncation is None else second.truncation * left.bound,
    )
    is_cut = (left.is_cut or right.is_cut) and truncation is not None
    return Piecewise(left.domain, values, left.size * right.size, doubts, truncation, is_cut)


def with_formula(
    result: Piecewise,
    operation: Callable[..., Any],
    *operands: Piecewise,
    on_samples: Callable[..., Floats] | None = None,
) -> Piecewise:
    """An operation's result, with the formula that it approximates, or else its true samples."""
    if result.doubts and all(operand.is_known for operand in operands):
        result.exact, result.samples = operation(*(own.formula for own in operands)), None
    elif result.doubts:
        result.samples = (on_samples or operation)(*(own.truly_sampled() for own in operands))
    return result


def projected(
    domain: Domain, samples: Floats, doubts: Doubts, exact: Formula | None = None
) -> Piecewise:
    """The polynomial nearest to values at the domain's interior points, of `exact` if known."""
    values = samples if samples.shape[1] == 1 else samples @ domain.samples[1].T
    kept = samples if doubts and exact is None else None
    return replace(Piecewise.of(domain, values, doubts), exact=exact, samples=kept)


def select(first: Bools, left: Piecewise, right: Piecewise) -> Piecewise:
    """`left` on the simplices marked `first`, and `right` on the others."""
    if first.all() or not first.any():
        return left if first.all() else right
    degree = max(left.degree, right.degree)
    one, other = left.raised(degree), right.raised(degree)
    values = np.where(first[:, None], one.values, other.values)
    doubts = merged(only(left.doubts, first), only(right.doubts, ~first))
    truncation = total_truncation(np.where(first, one.margin, other.margin))
    is_cut = (left.is_cut or right.is_cut) and truncation is not None
    result = Piecewise(left.domain, values, max(left.size, right.size), doubts, truncation, is_cut)
    # A branch's doubts may all lie where it is not taken.
    taken = [
        own if only(own.doubts, where) else replace(own, doubts={}, exact=None, samples=None)
        for own, where in ((left, first), (right, ~first))
    ]

    def pick(a: Floats, b: Floats) -> Floats:
        return np.where(first[:, None], a, b)

    return with_formula(
        result, lambda a, b: a.only(first) + b.only(~first), *taken, on_samples=pick
    )
