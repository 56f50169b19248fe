"""Encloses and evaluates formulas on parts of their simplices."""

from collections.abc import Iterable
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

from dolfinx_ddgoal.enclosure import degrees
from dolfinx_ddgoal.enclosure.balls import Ball
from dolfinx_ddgoal.enclosure.piecewise import Atom, Formula, Piecewise
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import taylor_sizes
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, Ints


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
        self._terms: dict[tuple[Formula, tuple[Atom, ...]], Ball] = {}

    def ball(self, formula: Formula) -> Ball:
        """Its enclosure on each patch."""
        return self._sum(formula, formula.terms)

    def tail(self, formula: Formula, degree: int) -> Floats:
        """How far it is from its Taylor polynomial of that degree, on each patch.

        The polynomial term needs no Cauchy estimate, which its rounded high orders would spoil.
        """
        tail = np.zeros(len(self._rows))
        if () in formula.terms:
            sizes = taylor_sizes(self._restricted(formula.terms[()]), self._dim)[1]
            tail += sizes[:, degree:].sum(axis=1)
        if rest := [atoms for atoms in formula.terms if atoms]:
            tail += self._sum(formula, rest).tails(np.array([degree]))[:, 0]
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

    def _sum(self, formula: Formula, among: Iterable[tuple[Atom, ...]]) -> Ball:
        with np.errstate(all="ignore"):
            return reduce(add, (self._term(formula, atoms) for atoms in among))

    def _term(self, formula: Formula, atoms: tuple[Atom, ...]) -> Ball:
        if (formula, atoms) not in self._terms:
            factor = formula.terms[atoms]
            # The nodal values are rounded, relative to the largest on the whole simplex.
            margin = self._own(factor.margin) + 4 * EPS * degrees.largest(self._own(factor.values))
            own = Ball.of_polynomial(self._restricted(factor), self._dim, margin)
            for atom in atoms:
                if atom not in self._balls:
                    self._balls[atom] = self.ball(atom.operand).mapped(atom.function)
            term = reduce(mul, [self._balls[atom] for atom in atoms], own)
            self._terms[formula, atoms] = term.zeroed(margin == 0)
        return self._terms[formula, atoms]

    def _own(self, array: Floats) -> Floats:
        return array[self._rows if len(array) > 1 else np.zeros_like(self._rows)]

    def _restricted(self, factor: Piecewise) -> Floats:
        values, degree = self._own(factor.values), factor.degree
        if self._corners is None or degree == 0:
            return values
        if degree not in self._tables:
            nodes = polynomials.nodes(self._dim, degree)
            self._tables[degree] = polynomials.lagrange(degree, nodes @ self._corners)
        return values[:, :1] + np.einsum("pmn,pn->pm", self._tables[degree], values - values[:, :1])
