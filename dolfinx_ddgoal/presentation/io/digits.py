"""Records whose numbers a tool has rounded, as spreadsheets and many JSON writers do."""

import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from typing import Any

from dolfinx_ddgoal.presentation.record import Record

# The fewest digits that a record may be rounded to, and those that every double needs at most.
LEAST, ALL = 15, 17


def longest(content: Any) -> int:
    """The most significant digits that any float of the JSON needs."""
    shortest = (Decimal(repr(number)).normalize() for number in _floats(content))
    return max((len(number.as_tuple().digits) for number in shortest), default=ALL)


def unit(number: float, digits: int) -> float:
    """One in the last of so many significant digits. Rounding makes no zero and no infinity."""
    if digits == ALL or number == 0 or not math.isfinite(number):
        return 0.0
    return max(10.0 ** (Decimal(repr(number)).adjusted() + 1 - digits), math.ulp(number))


def widened(record: Record, digits: int) -> Record:
    """With intervals that contain those which were rounded to the record's."""

    def pair(lower: float, upper: float) -> tuple[float, float]:
        return lower - unit(lower, digits), upper + unit(upper, digits)

    def outward(own: Any) -> Any:
        if own.lower is None or own.upper is None:
            return own
        lower, upper = pair(own.lower, own.upper)
        return replace(own, lower=lower, upper=upper)

    return replace(
        outward(record),
        property_1=pair(*record.property_1),
        property_2=pair(*record.property_2),
        steps=tuple(map(outward, record.steps)),
        history=tuple(map(outward, record.history)),
    )


def _floats(content: Any) -> Iterator[float]:
    waiting = [content]
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict | list):
            waiting += value.values() if isinstance(value, dict) else value
        elif isinstance(value, float) and math.isfinite(value):
            yield value
