"""Derivatives and traces of formulas, as they are stored: without their truncation."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add, mul

import numpy as np
import scipy.special

from dolfinx_ddgoal.enclosure import balls
from dolfinx_ddgoal.enclosure.balls import ELEMENTARY
from dolfinx_ddgoal.enclosure.piecewise import Atom, Formula, Piecewise
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats


def derivative(formula: Formula, direction: Floats) -> Formula:
    """Along a vector `(simplices, dim)` on the reference simplex."""
    terms = []
    for atoms, factor in formula.terms.items():
        dim, degree = factor.domain.dim, max(factor.degree, 1)
        table = polynomials.lagrange_gradient(degree, polynomials.nodes(dim, degree - 1))
        change = polynomials.elevate(factor.values - factor.values[:, :1], dim, degree)
        slope = np.einsum("cmr,cr->cm", polynomials.apply(table, change), direction)
        terms.append(Formula({atoms: Piecewise.of(factor.domain, slope)}))
        for k, atom in enumerate(atoms):
            others = Formula({atoms[:k] + atoms[k + 1 :]: factor.as_stored()})
            terms.append(others * _outer(atom) * derivative(atom.operand, direction))
    return reduce(add, terms)


def trace(formula: Formula, count: int) -> Formula:
    """On all the sides of that many simplices, in their order."""
    terms = []
    for atoms, factor in formula.terms.items():
        dim, degree = factor.domain.dim, factor.degree
        nodes = polynomials.facet_nodes(dim, degree) if degree else np.zeros((dim + 1, 1), int)
        values = np.broadcast_to(factor.values, (count, factor.values.shape[1]))[:, nodes]
        own = Piecewise.of(replace(factor.domain, dim=dim - 1), values.reshape(-1, nodes.shape[1]))
        functions = [trace(atom.operand, count).mapped(atom.function) for atom in atoms]
        terms.append(reduce(mul, functions, Formula({(): own})))
    return reduce(add, terms)


def _outer(atom: Atom) -> Formula:
    """The derivative of an atom's function, at its operand."""
    x, function = atom.operand, atom.function
    domain = next(iter(x.terms.values())).domain

    def number(value: float) -> Formula:
        return Formula({(): Piecewise.of(domain, np.full((1, 1), value))})

    def of(outer: Callable[..., Floats], operand: Formula = x) -> Formula:
        return operand.mapped(ELEMENTARY[outer])

    def power(base: Formula, exponent: float) -> Formula:
        return base.mapped(balls.power(exponent))

    if function is balls.RAMP:
        return x.mapped(balls.STEP)
    if (exponent := function.exponent) is not None:
        return number(exponent) * (number(1.0) if exponent in (0, 1) else power(x, exponent - 1))
    rules: dict[Callable[..., Floats], Callable[[], Formula]] = {
        np.exp: lambda: of(np.exp),
        np.log: lambda: of(np.reciprocal),
        np.sin: lambda: of(np.cos),
        np.cos: lambda: -of(np.sin),
        np.sinh: lambda: of(np.cosh),
        np.cosh: lambda: of(np.sinh),
        np.tan: lambda: number(1.0) + of(np.tan) * of(np.tan),
        np.tanh: lambda: number(1.0) + -(of(np.tanh) * of(np.tanh)),
        np.arcsin: lambda: power(number(1.0) + -(x * x), -0.5),
        np.arccos: lambda: -power(number(1.0) + -(x * x), -0.5),
        np.arctan: lambda: power(number(1.0) + x * x, -1.0),
        scipy.special.erf: lambda: number(2 / np.sqrt(np.pi)) * of(np.exp, -(x * x)),
    }
    return rules[function.value]()
