"""Judges intervals against limits. Nothing here communicates."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.presentation.record import Record
from dolfinx_ddgoal.reader.messages import listing

type Limits = Mapping[str, float | Sequence[float | None]]

# From the worst to the best.
FAILS, UNDECIDED, PASSES = OUTCOMES = "fails", "undecided", "passes"


@dataclass(frozen=True)
class Limit:
    """The allowed values, ends included. One end may be infinite."""

    low: float
    high: float

    def __str__(self) -> str:
        low, high = (repr(end + 0.0).removesuffix(".0") for end in (self.low, self.high))
        if self.low == -self.high:
            return f"size at most {high}"
        if self.low == -math.inf:
            return f"at most {high}"
        return f"at least {low}" if self.high == math.inf else f"from {low} to {high}"


@dataclass(frozen=True)
class Verdict:
    """One result against its limit.

    Attributes:
        margin: from the interval to the nearer end of the limit, less the shape error. It is
            negative if they reach beyond that `end`.
        reason: why it is undecided.
    """

    outcome: str
    margin: float
    end: float
    reason: str = ""

    @classmethod
    def of(cls, result: Record, limit: Limit) -> "Verdict":
        """Only a guaranteed interval passes or fails."""
        shape = result.shape_error or 0.0
        room = min((limit.high - result.upper, limit.high), (result.lower - limit.low, limit.low))
        excess = max(result.lower - limit.high, limit.low - result.upper)
        margin, end = room[0] - shape, room[1]
        if not result.guaranteed:
            return cls(UNDECIDED, margin, end, "not guaranteed")
        if margin >= 0 or excess > shape:
            return cls(PASSES if margin >= 0 else FAILS, margin, end)
        is_shape = room[0] >= 0 or excess > 0
        reason = (
            "within the shape error of the limit" if is_shape else "the interval spans the limit"
        )
        return cls(UNDECIDED, margin, end, reason)

    @property
    def severity(self) -> tuple[int, float]:
        """The worst verdict sorts first."""
        return OUTCOMES.index(self.outcome), self.margin

    @property
    def margin_text(self) -> str:
        """Rounded down, with its share of the limit."""
        share = f" ({_downwards(100 * self.margin / abs(self.end), 2)}%)" if self.end else ""
        return _downwards(self.margin, 3) + share


def read_limits(limits: Any, goals: Collection[str]) -> dict[str, Limit]:
    """Check the argument `limits` of a report."""
    if limits is None:
        return {}
    if not isinstance(limits, Mapping):
        raise InputError(
            f"limits={limits!r} is not valid. Pass a dict by the goals' names, as in "
            f"{{{next(iter(goals))!r}: 235}}."
        )
    for name in limits:
        if name not in goals:
            raise InputError(
                f"`limits` has {name!r}, which is no goal of these results. They have "
                f"{listing(map(repr, goals))}."
            )
    return {name: _limit(name, given) for name, given in limits.items()}


def _limit(name: str, given: Any) -> Limit:
    ends = given.tolist() if isinstance(given, np.ndarray) else given
    if _is_number(ends) and 0 < ends < math.inf:
        return Limit(-float(ends), float(ends))
    if isinstance(ends, list | tuple) and len(ends) == 2:
        low, high = (
            sign * math.inf if end is None else end for sign, end in zip((-1, 1), ends, strict=True)
        )
        is_ordered = _is_number(low) and _is_number(high) and low < high
        if is_ordered and (math.isfinite(low) or math.isfinite(high)):
            return Limit(float(low), float(high))
    raise InputError(
        f"The limit of {name!r} is {given!r}. Pass the allowed size as a positive number, or the "
        "two ends in ascending order, as in (-0.5, 2). One end may be None."
    )


def _is_number(given: Any) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool)


def _downwards(number: float, digits: int) -> str:
    return f"{float(Context(prec=digits, rounding=ROUND_FLOOR).create_decimal(number)) + 0.0:+g}"
