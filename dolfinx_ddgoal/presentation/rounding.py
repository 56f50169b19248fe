"""Decimal text for bounds, rounded so that the text claims no more than the numbers do."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal, localcontext

# Wide enough to add and halve any two doubles without rounding.
_EXACT = Context(prec=2000)
# Later digits of a solve are round-off, however narrow its interval.
_MOST_DIGITS = 12


def interval(lower: float, upper: float) -> str:
    """`[a, b]` with a ≤ lower and upper ≤ b, down to the second digit of the half-width."""
    if not math.isfinite(upper - lower):
        return f"[{_end(lower, ROUND_FLOOR)}, {_end(upper, ROUND_CEILING)}]"
    with localcontext(_EXACT):
        low, high = Decimal(lower), Decimal(upper)
        last, power = _digits(low, high)
        ends = low.quantize(last, ROUND_FLOOR), high.quantize(last, ROUND_CEILING)
        return f"[{_written(ends[0], power)}, {_written(ends[1], power)}]"


def plus_minus(lower: float, upper: float) -> str:
    """`c ± r`, covering the interval, with the digits that `interval` keeps."""
    if not math.isfinite(upper - lower):
        return "unknown"
    with localcontext(_EXACT):
        low, high = Decimal(lower), Decimal(upper)
        last, power = _digits(low, high)
        centre = ((low + high) / 2).quantize(last)
        radius = max(high - centre, centre - low).quantize(last, ROUND_CEILING)
        radius_power = radius.adjusted() if power and radius else 0
        return f"{_written(centre, power)} ± {_written(radius, radius_power)}"


def upwards(bound: float) -> str:
    """An upper bound to two digits, as in `1.3e-04`."""
    if not math.isfinite(bound):
        return str(bound)
    return f"{float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(bound)):.1e}"


def _end(number: float, rounding: str) -> str:
    """One end of an unbounded interval."""
    if not math.isfinite(number):
        return str(number)
    return f"{Context(prec=3, rounding=rounding).create_decimal(number):g}"


def _digits(low: Decimal, high: Decimal) -> tuple[Decimal, int]:
    """The unit of the last digit worth writing, and the power of ten to factor out."""
    size, half_width = max(abs(low), abs(high)), (high - low) / 2
    if not size:
        return Decimal(1), 0
    first = size.adjusted()
    finest = first + 1 - _MOST_DIGITS
    last = max(half_width.adjusted() - 1, finest) if half_width else finest
    return Decimal(1).scaleb(last), 0 if -4 <= first < 6 else first


def _written(number: Decimal, power: int) -> str:
    mantissa = number.scaleb(-power) + 0  # the sum drops the sign of a zero
    return f"{mantissa:f}e{power:+03d}" if power else f"{number + 0:f}"
