"""Takes the powers of the radius out of an integrand, so that r and 1/r cancel exactly."""

from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import ufl
import ufl.classes as uc
from ufl.corealg.traversal import unique_post_traversal


class Power(NamedTuple):
    """A power of r, and whether r was written as a factor, which a division may have cancelled."""

    exponent: int = 0
    is_weighted: bool = False


# An expression, as the factor of each power.
type Series = dict[Power, Any]

# These are linear in their first operand, and the others are indices.
_LINEAR = (uc.Indexed, uc.ComponentTensor, uc.IndexSum, uc.Restricted, uc.Conj, uc.Real)


def by_powers(integrand: Any, radial: int, unknowns: Any = ()) -> Series:
    """A lowered integrand as a sum of powers of x[radial], each times an integrand.

    Args:
        unknowns: the counts of the Functions that stand for the solution.
    """
    return _expanded(integrand, radial, unknowns, _LINEAR)


def without_weight(integrand: Any, radial: int) -> Series:
    """The terms of an integrand that have no factor r, not even under a derivative."""
    series = _expanded(integrand, radial, (), (*_LINEAR, uc.Grad))
    return {k: own for k, own in series.items() if not k.is_weighted}


def _expanded(integrand: Any, radial: int, unknowns: Any, linear: tuple[type, ...]) -> Series:
    found: dict[Any, Series] = {}
    is_data: dict[Any, bool] = {}
    for node in unique_post_traversal(integrand):
        is_unknown = isinstance(node, uc.Argument) or (
            isinstance(node, uc.Coefficient) and node.count() in unknowns
        )
        is_data[node] = not is_unknown and all(is_data[own] for own in node.ufl_operands)
        series = _of_node(node, [found[own] for own in node.ufl_operands], radial, linear)
        if isinstance(node, uc.Sum) and is_data[node] and not node.ufl_shape:
            series = _factored(node, series, radial)
        found[node] = {k: own for k, own in series.items() if not isinstance(own, uc.Zero)}
    return found[integrand]


def times(r: Any, exponent: int, factor: Any) -> Any:
    """The factor times a power of r."""
    if exponent == 0:
        return factor
    power = r if abs(exponent) == 1 else r ** abs(exponent)
    return factor * power if exponent > 0 else factor / power


def merged(series: Series) -> Series:
    """With one term for each exponent."""
    return _collected([(Power(k.exponent), own) for k, own in series.items()])


def _of_node(node: Any, operands: list[Series], radial: int, linear: tuple[type, ...]) -> Series:
    if isinstance(node, uc.SpatialCoordinate):
        axes = range(len(node))
        return {
            Power(1, True): ufl.as_vector([float(i == radial) for i in axes]),
            Power(): ufl.as_vector([0.0 if i == radial else node[i] for i in axes]),
        }
    given = node.ufl_operands
    if all(own.keys() <= {Power()} for own in operands) and all(
        own.get(Power()) is same or isinstance(same, uc.Zero)
        for own, same in zip(operands, given, strict=True)
    ):
        return {Power(): node}
    rebuilt = node._ufl_expr_reconstruct_
    if isinstance(node, uc.Grad):
        rebuilt = partial(_gradient, node)
    match node:
        case _ if isinstance(node, linear):
            return {k: rebuilt(own, *given[1:]) for k, own in operands[0].items()}
        case uc.Variable():
            return operands[0]
        case uc.Sum():
            return _collected([*operands[0].items(), *operands[1].items()])
        case uc.Product():
            return _collected(
                [
                    (Power(i + j, first or second), rebuilt(left, right))
                    for (i, first), left in operands[0].items()
                    for (j, second), right in operands[1].items()
                ]
            )
        case uc.ListTensor() | uc.Conditional():
            skipped = int(isinstance(node, uc.Conditional))
            pairs = list(zip(operands, given, strict=True))[skipped:]
            return {
                k: rebuilt(*given[:skipped], *(own.get(k, _zero(same)) for own, same in pairs))
                for k in dict.fromkeys(k for own, _ in pairs for k in own)
            }
        case uc.Division():
            (j, _), divisor = _monomial(operands[1]) or (Power(), given[1])
            return _collected(
                [
                    (Power(i - j, is_weighted or j < 0), rebuilt(own, divisor))
                    for (i, is_weighted), own in operands[0].items()
                ]
            )
        case uc.Power() if isinstance(given[1], uc.RealValue) and float(given[1]).is_integer():
            if base := _monomial(operands[0]):
                exponent = base[0].exponent * int(float(given[1]))
                return {Power(exponent, exponent > 0): rebuilt(base[1], given[1])}
    return {Power(): node}


def _factored(node: Any, series: Series, radial: int) -> Series:
    """A sum of data with only its common power taken out. Expanding r − r₀ would lose digits."""
    if len(series) < 2 or node.ufl_free_indices:
        return series
    least = min(k.exponent for k in series)
    power = Power(least, all(k.is_weighted for k in series))
    r = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(node))[radial]
    return {power: reduce(add, (times(r, k.exponent - least, own) for k, own in series.items()))}


def _gradient(like: Any, operand: Any) -> Any:
    """UFL cannot tell the dimension from a constant."""
    return uc.Grad(operand) if ufl.domain.extract_domains(operand) else _zero(like)


def _monomial(series: Series) -> tuple[Power, Any] | None:
    return next(iter(series.items())) if len(series) == 1 else None


def _collected(terms: list[tuple[Power, Any]]) -> Series:
    series: Series = {}
    for power, own in terms:
        series[power] = uc.Sum(series[power], own) if power in series else own
    return series


def _zero(like: Any) -> Any:
    return uc.Zero(like.ufl_shape, like.ufl_free_indices, like.ufl_index_dimensions)
