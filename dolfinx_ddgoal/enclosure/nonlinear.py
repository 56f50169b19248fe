"""Quotients, powers and other functions of piecewise polynomials."""

from collections.abc import Callable
from functools import reduce
from itertools import product
from operator import mul, or_

import numpy as np
import scipy.special

from dolfinx_ddgoal.enclosure import angles, balls, degrees, rounding
from dolfinx_ddgoal.enclosure.domains import anywhere, merged, only
from dolfinx_ddgoal.enclosure.piecewise import (
    Formula,
    Piecewise,
    projected,
    select,
    total_truncation,
    with_formula,
)
from dolfinx_ddgoal.kernels.arrays import Bools, Floats

# An operand that varies by less than this share of its value is a constant with round-off.
NEARLY_CONSTANT = 1e-11
# These turn many times over a range that is small only beside a large argument.
_WAVES = (np.sin, np.cos, np.tan, scipy.special.jv, scipy.special.yv)


def applied(
    function: Callable[..., Floats], name: Callable[[], str], *operands: Piecewise
) -> Piecewise:
    """Any function of the operands. `name` describes the term, should it be approximated."""
    domain = operands[0].domain
    doubts = merged(*(operand.doubts for operand in operands))
    values = function(*(operand.values[:, :1] for operand in operands))
    # A library's function is good to an ulp or two.
    round_off = 4 * rounding.last_digit(values, domain.dim)
    if not doubts and all(
        operand.degree == 0 and operand.truncation is None for operand in operands
    ):
        return Piecewise.of(domain, values, round_off=round_off)
    # Elsewhere the operands are constants with round-off.
    is_cut = reduce(or_, (own.spread > (0 if own.is_cut else own.margin) for own in operands))
    change, varies = _change(function, operands, values[:, 0], is_cut)
    exact = Piecewise.of(domain, values, doubts, round_off=change + round_off)
    exact.is_cut = bool(np.any(is_cut & (change > 0)))
    unknown = varies | anywhere(doubts)
    if not unknown.any():
        return exact
    samples = function(*(operand.truly_sampled() for operand in operands))
    formula = None
    if all(operand.is_known for operand in operands):
        is_angle = function is np.arctan2
        formula = angles.angle(unknown, *operands) if is_angle else _formula(function, operands)
    doubts = merged(doubts, only({name(): varies}, ~anywhere(doubts)))
    return select(unknown, projected(domain, samples, doubts, formula), exact)


def _formula(function: Callable[..., Floats], operands: tuple[Piecewise, ...]) -> Formula | None:
    """The function of the operands' formulas, if it is one that can be enclosed."""
    if function is not np.power:
        known, operand = balls.ELEMENTARY.get(function), operands[0].formula
        if function in (np.sin, np.cos, np.tan):
            operand = angles.without_whole_turns(operand)
        return None if known is None else operand.mapped(known)
    base, exponent = operands
    count = float(exponent.values[0, 0])
    if np.all(exponent.values == count) and not (exponent.doubts or exponent.is_cut):
        return base.formula.mapped(balls.power(count))
    logarithm = base.formula.mapped(balls.ELEMENTARY[np.log])
    return (exponent.formula * logarithm).mapped(balls.ELEMENTARY[np.exp])


def _change(
    function: Callable[..., Floats], operands: tuple[Piecewise, ...], value: Floats, is_cut: Bools
) -> tuple[Floats, Bools]:
    """How far a function of nearly constant operands is from `value`, and where they are not so.

    Over so short a range each function is monotone or has one turn, so an end is the farthest.
    """
    ends, steady, moves = [], np.ones(1, dtype=bool), np.zeros(1, dtype=bool)
    for operand in operands:
        centre, spread = operand.values[:, 0], operand.spread
        scale = np.minimum(np.abs(centre), 1e5) if function in _WAVES else np.abs(centre)
        scale = np.where(is_cut, scale, np.maximum(scale, 1.0))
        steady, moves = steady & (spread <= NEARLY_CONSTANT * scale), moves | (spread > 0)
        ends.append((centre - spread, centre + spread))
    if not (steady & moves).any():
        return np.zeros(1), moves
    # A range that leaves the function's domain does so at −1, 0 or 1.
    edge = function(*(np.clip(low.round().clip(-1, 1), low, high) for low, high in ends))
    found = (function(*corner) for corner in product(*ends))
    change = reduce(np.maximum, (abs(np.where(np.isnan(own), edge, own) - value) for own in found))
    # A pole or a branch cut in the range shows as a leap.
    steady = steady & (change <= 1e-6 * np.maximum(np.abs(value), 1))
    return np.where(steady & moves, change, 0.0), moves & ~steady


def quotient(numerator: Piecewise, divisor: Piecewise, name: Callable[[], str]) -> Piecewise:
    """A quotient, which is polynomial where the divisor is constant."""
    if divisor.degree > 0 or divisor.doubts or divisor.is_cut:
        return numerator * applied(np.reciprocal, name, divisor)
    least = np.abs(divisor.values[:, 0]) - divisor.margin
    if np.any((least <= 0) & (divisor.margin > 0)):
        return numerator * applied(np.reciprocal, name, divisor)

    def divided(own: Piecewise) -> Piecewise:
        values, dim = own.values / divisor.values, own.domain.dim
        truncation = total_truncation(
            None if rounding.is_exact_factor(divisor.values) else rounding.last_digit(values, dim),
            None if own.truncation is None else own.truncation / least,
            None
            if divisor.truncation is None
            else degrees.bound(values, dim) * divisor.margin / least,
        )
        size = float(own.size / least.min())  # If infinite, the data are refused later.
        return Piecewise(own.domain, values, size, own.doubts, truncation, own.is_cut)

    one = Piecewise.of(divisor.domain, np.ones((1, 1)))
    return with_formula(divided(numerator), mul, numerator, divided(one))


def power(base: Piecewise, exponent: Piecewise, name: Callable[[], str]) -> Piecewise:
    """A power, which is polynomial if the exponent is one natural number."""
    count = float(exponent.values[0, 0])
    natural = count >= 0 and count.is_integer() and bool(np.all(exponent.values == count))
    if natural and base.degree * count > base.domain.max_degree:
        base = base.trimmed()
    constant = base.degree == 0 and count > base.domain.max_degree
    if not natural or constant or exponent.doubts or exponent.is_cut:
        return applied(np.power, name, base, exponent)
    if (base.doubts or base.domain.is_curved) and base.degree * count > base.domain.max_degree:
        return applied(np.power, name, base, exponent)
    base.domain.check(base.degree * count)
    return reduce(
        Piecewise.__mul__, [base] * int(count), Piecewise.of(base.domain, np.ones((1, 1)))
    )
