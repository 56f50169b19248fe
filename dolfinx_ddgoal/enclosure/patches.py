"""Encloses and evaluates formulas on parts of their simplices."""

from collections.abc import Iterable, Mapping
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

from dolfinx_ddgoal.enclosure import degrees
from dolfinx_ddgoal.enclosure.balls import RAMP, STEP, STEP_DOWN, Ball
from dolfinx_ddgoal.enclosure.intervals import Interval, domain_of
from dolfinx_ddgoal.enclosure.piecewise import Atom, Formula, Piecewise
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein, bernstein_basis, taylor_sizes
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints

# The degree at which a formula is interpolated, to find a plane near it.
_INTERPOLATED = 3


class Patches:
    """Simplices inside those of a batch, on which formulas are enclosed and evaluated.

    Args:
        rows: the simplex of the batch that holds each.
        corners: `(patches, vertices, vertices)` their barycentric vertices; `None` if whole.
        sides: what has been proved already of `side`, by switch.
    """

    def __init__(
        self,
        dim: int,
        rows: Ints,
        corners: Floats | None = None,
        sides: Mapping[Atom, Ints] | None = None,
    ) -> None:
        self._dim, self._rows, self._corners = dim, rows, corners
        self._given = sides or {}
        self._sides: dict[Atom, Ints] = {}
        self._planes: dict[Formula, tuple[Floats, Floats]] = {}
        self._ranges: dict[Formula, Interval] = {}
        self._defined: dict[Formula, Bools] = {}
        self._tables: dict[int, Floats] = {}
        self._balls: dict[Atom, Ball] = {}
        self._terms: dict[tuple[Formula, tuple[Atom, ...]], Ball] = {}

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def dim(self) -> int:
        """That of the simplices."""
        return self._dim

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

        def polynomial(factor: Piecewise) -> Floats:
            own = self._restricted(factor)
            if not factor.degree:
                return own
            if factor.degree not in known:
                known[factor.degree] = polynomials.lagrange(factor.degree, points).T
            return own[:, :1] + (own - own[:, :1]) @ known[factor.degree]

        def function(atom: Atom) -> Floats:
            if atom not in known:
                operand = atom.operand.evaluated(polynomial, function)
                if atom in self._sides and atom.function is not RAMP:
                    # Rounding must not take a point on the rim to the other side of a jump.
                    side = self._sides[atom][:, None]
                    operand = np.where(side == 0, operand, side)
                known[atom] = atom.function.value(operand)
            return known[atom]

        return formula.evaluated(polynomial, function) + np.zeros((len(self._rows), len(points)))

    def side(self, switch: Atom) -> Ints:
        """1 where the operand is proved positive, −1 where it is proved not to be, and else 0."""
        if switch not in self._sides:
            side = self._given.get(switch, np.zeros(len(self._rows), dtype=np.int8))
            if not side.all():
                own, (plane, slack) = self.range(switch.operand), self.plane(switch.operand)
                is_defined = self.is_defined(switch.operand)
                is_above = is_defined & (own.low > 0) | (plane.min(axis=1) > slack)
                is_below = is_defined & (own.high <= 0) | (plane.max(axis=1) <= -slack)
                side = np.where(side == 0, 1 * is_above - is_below, side)
            self._sides[switch] = side
        return self._sides[switch]

    def plane(self, formula: Formula) -> tuple[Floats, Floats]:
        """An affine function at the vertices, and how far the formula may be from it."""
        if formula not in self._planes:
            degree = _INTERPOLATED if formula.degree is None else max(formula.degree, 1)
            powers, table = bernstein_basis(self._dim, degree)
            with np.errstate(all="ignore"):
                slack = self.ball(formula).truncation
                values = self.values(formula, polynomials.nodes(self._dim, degree), {})
                unseen = self.tail(formula, degree) + 2 * EPS * degrees.largest(values)
                slack = slack + (1 + np.abs(table).sum(axis=1).max()) * unseen
                coefficients = bernstein(values, self._dim)
                plane = coefficients[:, powers.argmax(axis=0)]
                rest = coefficients - plane @ powers.T / degree
                plane = plane + (rest.max(axis=1) + rest.min(axis=1))[:, None] / 2
                slack = slack + np.ptp(rest, axis=1) / 2
            is_known = np.isfinite(slack)
            plane[~is_known] = 0.0
            self._planes[formula] = plane, np.where(is_known, slack, np.inf)
        return self._planes[formula]

    def range(self, formula: Formula) -> Interval:
        """Bounds on the user's function, which need not be analytic."""
        if formula not in self._ranges:
            with np.errstate(all="ignore"):
                found = reduce(add, (self._term_range(*term) for term in formula.terms.items()))
                # Terms that cancel may have a smaller ball.
                ball = self.ball(formula)
                reach = ball.radii[:, 0] + ball.truncation
                low, high = ball.centre - reach, ball.centre + reach
                self._ranges[formula] = Interval(
                    np.where(low > found.low, low, found.low),
                    np.where(high < found.high, high, found.high),
                )
        return self._ranges[formula]

    def is_defined(self, formula: Formula) -> Bools:
        """Where no operand leaves its function's domain by more than its truncation.

        A comparison with NaN is false, so the range of the other values cannot decide it.
        """
        if formula in self._defined:
            return self._defined[formula]
        found = self._defined[formula] = np.ones(len(self._rows), dtype=bool)
        for atoms, factor in formula.terms.items():
            for atom in (own for own in atoms if own.function not in (STEP, STEP_DOWN)):
                is_inside = self.is_defined(atom.operand)
                if ends := domain_of(atom.function):
                    own = self.range(atom.operand)
                    slack = 2 * np.nan_to_num(self.ball(atom.operand).truncation, posinf=0.0)
                    is_inside = is_inside & (own.low >= ends[0] - slack)
                    is_inside &= own.high <= ends[1] + slack
                found &= is_inside | self._is_off(atoms, self._margin(factor))
        return found

    def _term_range(self, atoms: tuple[Atom, ...], factor: Piecewise) -> Interval:
        coefficients = bernstein(self._restricted(factor), self._dim).T.copy()
        margin = self._margin(factor)
        own = Interval(coefficients.min(axis=0) - margin, coefficients.max(axis=0) + margin)
        return reduce(mul, map(self._atom_range, atoms), own).zeroed(self._is_off(atoms, margin))

    def _atom_range(self, atom: Atom) -> Interval:
        if not atom.function.is_switch:
            return self.range(atom.operand).mapped(atom.function)
        side = self.side(atom)
        if atom.function is RAMP:
            own = self.range(atom.operand)
            return Interval(np.maximum(own.low, 0.0), np.maximum(own.high, 0.0)).zeroed(side < 0)
        is_on = atom.function.value(1.0 * side) > 0
        return Interval(1.0 * (is_on & (side != 0)), 1.0 * (is_on | (side == 0)))

    def _sum(self, formula: Formula, among: Iterable[tuple[Atom, ...]]) -> Ball:
        with np.errstate(all="ignore"):
            return reduce(add, (self._term(formula, atoms) for atoms in among))

    def _term(self, formula: Formula, atoms: tuple[Atom, ...]) -> Ball:
        if (formula, atoms) not in self._terms:
            factor = formula.terms[atoms]
            margin = self._margin(factor)
            own = Ball.of_polynomial(self._restricted(factor), self._dim, margin)
            for atom in atoms:
                if atom not in self._balls:
                    self._balls[atom] = self._atom_ball(atom)
            term = reduce(mul, [self._balls[atom] for atom in atoms], own)
            self._terms[formula, atoms] = term.zeroed(self._is_off(atoms, margin))
        return self._terms[formula, atoms]

    def _atom_ball(self, atom: Atom) -> Ball:
        own = self.ball(atom.operand)
        if not atom.function.is_switch:
            return own.mapped(atom.function)
        side = self.side(atom)
        if atom.function is RAMP:
            own = own.zeroed(side < 0)
            centre = np.maximum(own.centre, 0.0)
        else:
            centre = atom.function.value(np.where(side == 0, own.centre, side))
            own = own.zeroed(np.ones(len(side), dtype=bool))
        return Ball(centre, np.where(side[:, None] == 0, np.inf, own.radii), own.truncation)

    def _margin(self, factor: Piecewise) -> Floats:
        # The nodal values are rounded, relative to the largest on the whole simplex.
        return self._own(factor.margin) + 4 * EPS * degrees.largest(self._own(factor.values))

    def _is_off(self, atoms: tuple[Atom, ...], margin: Floats) -> Bools:
        """Where a term is zero, whether or not all its atoms are defined."""
        is_off = margin == 0
        for atom in atoms:
            if atom.function.is_switch:
                side = self.side(atom)
                is_off = is_off | (side != 0) & (atom.function.value(1.0 * side) == 0)
        return is_off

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
