"""Evaluates a lowered UFL integrand on a batch, with its arguments left as symbols.

The result is the factor of each product of the arguments' components and derivatives. Nothing is
matched against a pattern and nothing is compiled, so any spelling of a form reads the same.
"""

import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import ufl.classes as uc
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_ddgoal.enclosure import nonlinear
from dolfinx_ddgoal.enclosure.conditions import compare, extremum
from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.enclosure.slivers import Outcomes
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.ufl.terminals import Batch


class Symbol(NamedTuple):
    """A component of an argument, differentiated along some axes, on one side of a facet."""

    argument: int
    component: int
    axes: tuple[int, ...]
    side: str


class Unknown(NamedTuple):
    """The argument that a terminal stands for, and the component at which it starts."""

    argument: int
    component: int = 0


type Factors = dict[tuple[Symbol, ...], Piecewise]

NONLINEAR = (
    "It is nonlinear in the unknown. Only linear problems can be certified, and a form as a goal "
    "must be linear or affine: linearise it, or certify its linear parts one by one. "
    + messages.NONLINEAR_GOALS
)


class Scalar:
    """A sum of products of symbols, each with its factor."""

    __slots__ = ("factors",)

    def __init__(self, factors: Factors) -> None:
        self.factors = factors

    def __add__(self, other: "Scalar") -> "Scalar":
        factors = dict(self.factors)
        for symbols, factor in other.factors.items():
            factors[symbols] = factors[symbols] + factor if symbols in factors else factor
        return Scalar(factors)

    def __mul__(self, other: "Scalar") -> "Scalar":
        factors: Factors = {}
        for left, first in self.factors.items():
            for right, second in other.factors.items():
                if any(a.argument == b.argument for a in left for b in right):
                    raise UnsupportedError(NONLINEAR)
                symbols, factor = tuple(sorted(left + right)), first * second
                factors[symbols] = factors[symbols] + factor if symbols in factors else factor
        return Scalar(factors)


_FUNCTIONS: dict[type, Callable[..., Any]] = {
    uc.Sqrt: np.sqrt,
    uc.Exp: np.exp,
    uc.Ln: np.log,
    uc.Cos: np.cos,
    uc.Sin: np.sin,
    uc.Tan: np.tan,
    uc.Cosh: np.cosh,
    uc.Sinh: np.sinh,
    uc.Tanh: np.tanh,
    uc.Acos: np.arccos,
    uc.Asin: np.arcsin,
    uc.Atan: np.arctan,
    uc.Atan2: np.arctan2,
    uc.Erf: scipy.special.erf,
    uc.BesselJ: scipy.special.jv,
    uc.BesselY: scipy.special.yv,
    uc.BesselI: scipy.special.iv,
    uc.BesselK: scipy.special.kv,
}
_RELATIONS: dict[type, np.ufunc] = {
    uc.LT: np.less,
    uc.LE: np.less_equal,
    uc.GT: np.greater,
    uc.GE: np.greater_equal,
    uc.EQ: np.equal,
    uc.NE: np.not_equal,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    uc.AndCondition: operator.and_,
    uc.OrCondition: operator.or_,
    uc.NotCondition: operator.invert,
}


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


class Interpreter:
    """Each node becomes an array of `Scalar`, with its shape and then its free indices as axes.

    Args:
        sides: the batch on the side "+", and on "-" for inner facets.
        unknowns: the Functions that stand for an argument, by their UFL count.
        outcomes: decides the conditions that change in a sliver.
    """

    def __init__(
        self, sides: Mapping[str, Batch], unknowns: Mapping[int, Unknown], outcomes: Outcomes
    ) -> None:
        self._outcomes = outcomes
        self._sides = sides
        self._unknowns = unknowns
        self._domain = sides["+"].domain
        self._known: dict[tuple[Any, str], np.ndarray] = {}
        self._zero, self._one = self._number(0.0), self._number(1.0)

    def factors(self, integrand: Any) -> Factors:
        """The factors of a scalar integrand."""
        # A branch that is not taken may overflow. What remains is checked for being finite.
        with np.errstate(all="ignore"):
            # Inner sums first, or a long series would overflow the stack.
            for node in unique_post_traversal(integrand):
                if isinstance(node, uc.Sum):
                    self._visit(node, "+")
            return self._visit(integrand, "+").item().factors

    def _number(self, value: float) -> Piecewise:
        return Piecewise(self._domain, np.full((1, 1), float(value)), abs(float(value)))

    def _constant(self, value: Any) -> Scalar:
        return Scalar({(): self._number(value)} if value else {})

    def _visit(self, node: Any, side: str) -> np.ndarray:
        if (node, side) not in self._known:
            self._known[node, side] = np.asarray(self._evaluate(node, side), dtype=object)
        return self._known[node, side]

    def _evaluate(self, node: Any, side: str) -> Any:
        operands = node.ufl_operands
        match node:
            case uc.Indexed():
                return self._indexed(node, side)
            case uc.Product():
                return operator.mul(*self._aligned(node, side))
            case uc.Sum():
                return operator.add(*self._aligned(node, side))
            case uc.ComponentTensor():
                free = operands[0].ufl_free_indices
                order = [index.count() for index in operands[1]] + list(node.ufl_free_indices)
                return self._visit(operands[0], side).transpose([free.index(i) for i in order])
            case uc.IndexSum():
                axis = operands[0].ufl_free_indices.index(operands[1][0].count())
                return self._visit(operands[0], side).sum(axis=len(node.ufl_shape) + axis)
            case uc.ListTensor():
                return np.stack(self._aligned(node, side))
            case uc.Variable() | uc.Conj() | uc.Real():
                return self._visit(operands[0], side)
            case uc.Restricted():
                if "-" not in self._sides:
                    raise InputError("It restricts a term to '+' or '-' outside dS. Remove that.")
                return self._visit(operands[0], node.side())
            case uc.Zero() | uc.Imag():
                return np.full(node.ufl_shape + node.ufl_index_dimensions, Scalar({}))
            case uc.ScalarValue() | uc.Constant() | uc.Identity() | uc.PermutationSymbol():
                return _each(self._constant, _literal(node))
            case uc.Grad() | uc.FormArgument() | uc.GeometricQuantity():
                return self._terminal(node, side)
            case uc.Conditional():
                return _each(self._conditional, *self._aligned(node, side))
            case uc.Division():
                return _each(partial(self._quotient, node), *self._aligned(node, side))
            case _ if type(node) in _LOGIC:
                return _each(_LOGIC[type(node)], *self._aligned(node, side))
            case uc.Power() | uc.Abs() | uc.MinValue() | uc.MaxValue() | uc.Condition():
                return _each(partial(self._nonlinear, node), *self._aligned(node, side))
            case _ if type(node) in _FUNCTIONS:
                return _each(partial(self._nonlinear, node), *self._aligned(node, side))
        raise UnsupportedError(
            f"The operator {type(node).__name__} cannot be read. Write the term without it, or "
            "interpolate the term into a Function."
        )

    def _aligned(self, node: Any, side: str) -> list[np.ndarray]:
        """The operands, with an axis of length one for each free index that they lack."""
        free = () if isinstance(node, uc.Condition) else node.ufl_free_indices
        arrays = []
        for operand in node.ufl_operands:
            array = self._visit(operand, side)
            if free and not isinstance(operand, uc.Condition):
                own = dict(zip(operand.ufl_free_indices, operand.ufl_index_dimensions, strict=True))
                array = array.reshape(*operand.ufl_shape, *(own.get(index, 1) for index in free))
            arrays.append(array)
        return arrays

    def _indexed(self, node: Any, side: str) -> Any:
        tensor, indices = node.ufl_operands
        grids = np.indices(node.ufl_index_dimensions, sparse=True)
        grid = dict(zip(node.ufl_free_indices, grids, strict=True))
        where = [int(i) if isinstance(i, uc.FixedIndex) else grid[i.count()] for i in indices]
        return self._visit(tensor, side)[*where, *(grid[i] for i in tensor.ufl_free_indices)]

    def _terminal(self, node: Any, side: str) -> np.ndarray:
        shape, order = node.ufl_shape, 0
        while isinstance(node, uc.Grad | uc.Restricted):
            order += isinstance(node, uc.Grad)
            side = node.side() if isinstance(node, uc.Restricted) else side
            node = node.ufl_operands[0]
        if isinstance(node, uc.Argument):
            unknown = Unknown(node.number())
        elif isinstance(node, uc.Coefficient) and node.count() in self._unknowns:
            unknown = self._unknowns[node.count()]
        else:
            return _each(lambda data: Scalar({(): data}), self._sides[side].evaluate(node, order))
        scalars = np.full(shape, Scalar({}))
        for index in np.ndindex(shape):
            component, axes = index[: len(shape) - order], index[len(shape) - order :]
            # Nothing varies across a plane mesh, and an argument is the same on both sides.
            if all(axis < self._domain.mesh_dim for axis in axes):
                number = unknown.component + sum(component)
                symbol = Symbol(unknown.argument, number, axes, side if axes else "")
                scalars[index] = Scalar({(symbol,): self._one})
        return scalars

    def _data(self, scalar: Scalar) -> Piecewise:
        if any(scalar.factors):
            raise UnsupportedError(NONLINEAR)
        return scalar.factors.get((), self._zero)

    def _conditional(self, condition: Any, left: Scalar, right: Scalar) -> Scalar:
        return Scalar(
            {
                key: condition.choose(*(s.factors.get(key, self._zero) for s in (left, right)))
                for key in left.factors | right.factors
            }
        )

    def _quotient(self, node: Any, numerator: Scalar, denominator: Scalar) -> Scalar:
        divisor, name = self._data(denominator), partial(_name_division, node)
        factors = numerator.factors.items()
        return Scalar({key: nonlinear.quotient(factor, divisor, name) for key, factor in factors})

    def _nonlinear(self, node: Any, *operands: Scalar) -> Any:
        data, name = [self._data(operand) for operand in operands], partial(messages.term, node)
        if type(node) in _RELATIONS:
            name = partial(_name_cut, node)
            return compare(_RELATIONS[type(node)], data[0], data[1], name, self._outcomes)
        if type(node) in _FUNCTIONS:
            return Scalar({(): nonlinear.applied(_FUNCTIONS[type(node)], name, *data)})
        if isinstance(node, uc.Power):
            return Scalar({(): nonlinear.power(data[0], data[1], name)})
        left, right = (data[0], -data[0]) if isinstance(node, uc.Abs) else data
        relation = np.less if isinstance(node, uc.MinValue) else np.greater
        return Scalar({(): extremum(relation, left, right, name)})


def _name_division(node: Any) -> str:
    return f"a division by {messages.term(node.ufl_operands[1])}"


def _name_cut(node: Any) -> str:
    return f"a conditional on {messages.term(node)} that changes inside cells or facets"


def _literal(node: Any) -> np.ndarray:
    """The entries of a node that is the same everywhere."""
    if isinstance(node, uc.Identity | uc.PermutationSymbol):
        entries = [float(node[index]) for index in np.ndindex(node.ufl_shape)]
        return np.reshape(entries, node.ufl_shape)
    if not hasattr(node, "value"):
        raise InputError("A ufl.Constant has no value. Use dolfinx.fem.Constant.")
    value = np.asarray(node.value() if isinstance(node, uc.ScalarValue) else node.value)
    if np.iscomplexobj(value):
        raise UnsupportedError("It has complex scalars. Only real problems are supported.")
    return value.astype(np.float64).reshape(node.ufl_shape)
