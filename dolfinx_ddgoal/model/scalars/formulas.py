"""Scalars that are not polynomial, kept as expressions so that they can be enclosed anywhere."""

from dataclasses import dataclass, replace
from functools import reduce
from hashlib import blake2b
from operator import add, mul
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import EPS, Bools, Floats, Ints
from dolfinx_ddgoal.core.enclosures import taylor_sizes
from dolfinx_ddgoal.model.scalars import degrees
from dolfinx_ddgoal.model.scalars.balls import IDENTITY, Ball, Elementary

if TYPE_CHECKING:
    from dolfinx_ddgoal.model.scalars.piecewise import Piecewise

# A product that would have more terms than this is left in factors.
_MOST_TERMS = 24
# The atoms in use, by what they are made of.
_ATOMS: WeakValueDictionary[Any, "Atom"] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Atom:
    """An elementary function of a formula."""

    function: Elementary
    operand: "Formula"

    @classmethod
    def of(cls, function: Elementary, operand: "Formula") -> "Atom":
        """The same object for the same function, so that σᵢⱼ and σⱼᵢ are seen to be equal."""
        atom, terms = cls(function, operand), operand.terms
        # Equal values with noise may stand for different functions.
        if any(factor.noise is not None for factor in terms.values()):
            return atom
        contents = frozenset(
            (atoms, f.domain.dim, f.values.shape, blake2b(f.values.tobytes()).digest())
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
                    if second.noise is not None:
                        noise = replace(second, values=np.zeros((len(second.values), 1)))
                        products.append(Formula({_sorted(atoms + others): first * noise}))
                    stored = Formula({(): replace(second, noise=None)})
                    wrapped, second = (Atom.of(IDENTITY, stored),), _mask(second)
                products.append(Formula({_sorted(atoms + others + wrapped): first * second}))
        return reduce(add, products)

    def mapped(self, function: Elementary) -> "Formula":
        """A function of it."""
        some = next(iter(self.terms.values()))
        one = replace(some, values=np.ones((1, 1)), size=1.0, noise=None)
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
                    noise=None if factor.noise is None else np.where(where, factor.noise, 0.0),
                )
                for atoms, factor in self.terms.items()
            }
        )


def _sorted(atoms: tuple[Atom, ...]) -> tuple[Atom, ...]:
    return tuple(sorted(atoms, key=id))


def _mask(factor: "Piecewise") -> "Piecewise":
    return replace(factor, values=1.0 * ~factor.vanishes[:, None], size=1.0, noise=None)


class Patches:
    """Simplices inside those of a batch, on which formulas are enclosed and evaluated.

    Args:
        rows: the simplex of the batch that holds each.
        corners: `(patches, vertices, vertices)` their barycentric vertices; `None` if whole.
    """

    def __init__(self, dim: int, rows: Ints, corners: Floats | None = None) -> None:
        self._dim, self._rows, self._corners = dim, rows, corners
        self._tables: dict[int, Floats] = {}
        self._balls: dict[Atom, Ball] = {}

    def ball(self, formula: Formula) -> Ball:
        """Its enclosure on each patch."""
        terms = []
        with np.errstate(all="ignore"):
            for atoms, factor in formula.terms.items():
                # The nodal values are rounded, relative to the largest on the whole simplex.
                noise = self._own(factor.margin) + 4 * EPS * degrees.largest(
                    self._own(factor.values)
                )
                own = Ball.of_polynomial(self._restricted(factor), self._dim, noise)
                for atom in atoms:
                    if atom not in self._balls:
                        self._balls[atom] = self.ball(atom.operand).mapped(atom.function)
                term = reduce(mul, [self._balls[atom] for atom in atoms], own)
                terms.append(term.zeroed(noise == 0))
            return reduce(add, terms)

    def tail(self, formula: Formula, degree: int) -> Floats:
        """How far it is from its Taylor polynomial of that degree, on each patch.

        The polynomial term needs no Cauchy estimate, which its rounded high orders would spoil.
        """
        tail = np.zeros(len(self._rows))
        if () in formula.terms:
            sizes = taylor_sizes(self._restricted(formula.terms[()]), self._dim)[1]
            tail += sizes[:, degree:].sum(axis=1)
        if rest := {atoms: factor for atoms, factor in formula.terms.items() if atoms}:
            tail += self.ball(Formula(rest)).tails(np.array([degree]))[:, 0]
        return tail

    def values(self, formula: Formula, points: Floats, known: dict[Any, Floats]) -> Floats:
        """`(patches, points)`. `known` keeps what formulas at the same points have in common."""
        result = np.zeros((len(self._rows), len(points)))
        with np.errstate(all="ignore"):
            for atoms, factor in formula.terms.items():
                term = own = self._restricted(factor)
                if factor.degree:
                    if factor.degree not in known:
                        known[factor.degree] = polynomials.lagrange(factor.degree, points).T
                    term = own[:, :1] + (own - own[:, :1]) @ known[factor.degree]
                for atom in atoms:
                    if atom not in known:
                        known[atom] = atom.function.value(self.values(atom.operand, points, known))
                    term = term * known[atom]
                result += np.where(own.any(axis=1, keepdims=True), term, 0.0)
        return result

    def _own(self, array: Floats) -> Floats:
        return array[self._rows if len(array) > 1 else np.zeros_like(self._rows)]

    def _restricted(self, factor: "Piecewise") -> Floats:
        values, degree = self._own(factor.values), factor.degree
        if self._corners is None or degree == 0:
            return values
        if degree not in self._tables:
            nodes = polynomials.nodes(self._dim, degree)
            self._tables[degree] = polynomials.lagrange(degree, nodes @ self._corners)
        return values[:, :1] + np.einsum("pmn,pn->pm", self._tables[degree], values - values[:, :1])
