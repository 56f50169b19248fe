"""Writes a UFL expression as its author would, with names, values and no summation indices."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl.classes as uc
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

# How tightly a piece of text binds.
_RELATION, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
# A message has room for far less, and a long series would overflow the stack.
_MOST_NODES, _MOST_DEPTH = 2000, 60
_CALLS = {
    "AndCondition": "And",
    "OrCondition": "Or",
    "NotCondition": "Not",
    "MinValue": "min_value",
    "MaxValue": "max_value",
}


class _Text(NamedTuple):
    words: str
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        return self.words if self.binding >= binding else f"({self.words})"


def spelled(expression: Any) -> str:
    """The text of an expression. Of a tensor, that of its first entry."""
    expression = apply_algebra_lowering(expression)
    if isinstance(expression, uc.Condition):
        return _Speller().text(expression, (), {}, 0).words
    return _Speller().text(expression, (0,) * len(expression.ufl_shape), {}, 0).words


class _Speller:
    def __init__(self) -> None:
        self._visited = 0

    def text(self, node: Any, entry: Sequence[int], free: Mapping[int, int], depth: int) -> _Text:
        """Of one entry, given the values of the free indices by their counts."""
        self._visited += 1
        if self._visited > _MOST_NODES or depth > _MOST_DEPTH:
            return _Text("...")
        operands = node.ufl_operands

        def of(part: Any, at: Sequence[int] = entry, bound: Mapping[int, int] = free) -> _Text:
            return self.text(part, at if part.ufl_shape else (), bound, depth + 1)

        match node:
            case uc.Indexed():
                at = [
                    int(i) if isinstance(i, uc.FixedIndex) else free.get(i.count(), 0)
                    for i in operands[1]
                ]
                return of(operands[0], at)
            case uc.ComponentTensor():
                bound = {i.count(): k for i, k in zip(operands[1], entry, strict=True)}
                return of(operands[0], (), {**free, **bound})
            case uc.IndexSum():
                index, values = operands[1][0].count(), range(node.dimension())
                return _sum([of(operands[0], entry, {**free, index: k}) for k in values])
            case uc.ListTensor():
                return of(operands[entry[0]], entry[1:])
            case uc.Variable() | uc.Conj() | uc.Real():
                return of(operands[0])
            case uc.Restricted():
                return _Text(f"{of(operands[0]).within(_ATOM)}('{node.side()}')")
            case uc.Grad():
                return _Text(f"{of(operands[0], entry[:-1]).within(_ATOM)}.dx({entry[-1]})")
            case uc.Terminal():
                return _terminal(node, tuple(entry))
        return _operation(node, [of(operand) for operand in operands])


def _terminal(node: Any, entry: tuple[int, ...]) -> _Text:
    match node:
        case uc.Zero():
            return _number(0)
        case uc.RealValue():
            return _number(node.value())
        case uc.Identity() | uc.PermutationSymbol():
            return _number(float(node[entry]))
        case uc.Constant() if hasattr(node, "value"):
            return _number(np.asarray(node.value)[entry].real)
        case uc.Argument():
            name = "u" if node.number() else "v"
        case uc.SpatialCoordinate():
            name = "x"
        case uc.FacetNormal():
            name = "n"
        case uc.Coefficient():
            name = getattr(node, "name", "f")
        case _:
            name = type(node).__name__
    return _Text(name + (str(list(entry)) if entry else ""))


def _number(value: float) -> _Text:
    return _Text(f"{value + 0.0:.9g}", _PRODUCT if value < 0 else _ATOM)


def _operation(node: Any, parts: list[_Text]) -> _Text:
    match node:
        case uc.Sum():
            return _sum(parts)
        case uc.Product():
            return _product(*parts)
        case uc.Division():
            return _Text(f"{parts[0].within(_PRODUCT)}/{parts[1].within(_POWER)}", _PRODUCT)
        case uc.Power():
            return _Text("**".join(part.within(_ATOM) for part in parts), _POWER)
        case uc.LT() | uc.LE() | uc.GT() | uc.GE() | uc.EQ() | uc.NE():
            return _Text(f" {node._name} ".join(part.words for part in parts), _RELATION)
    kind = type(node).__name__
    name = _CALLS.get(kind, kind.lower().replace("bessel", "bessel_"))
    name = name[:-1] + name[-1].upper() if isinstance(node, uc.BesselFunction) else name
    return _Text(f"{name}({', '.join(part.words for part in parts)})")


def _sum(terms: list[_Text]) -> _Text:
    # UFL has sorted the terms, and has made a difference into a sum.
    terms = sorted((t for t in terms if t.words != "0"), key=lambda t: t.words.startswith("-"))
    if len(terms) < 2:
        return terms[0] if terms else _number(0)
    return _Text(" + ".join(term.words for term in terms).replace("+ -", "- "), _SUM)


def _product(left: _Text, right: _Text) -> _Text:
    for number, other in (left, right), (right, left):
        if number.words in ("0", "1"):
            return other if number.words == "1" else number
        if number.words == "-1" and not other.words.startswith("-"):
            return _Text(f"-{other.within(_PRODUCT)}", _PRODUCT)
    if left == right and "..." not in left.words:
        return _Text(f"{left.within(_ATOM)}**2", _POWER)
    return _Text(f"{left.within(_PRODUCT)}*{right.within(_PRODUCT)}", _PRODUCT)
