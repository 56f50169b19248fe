"""Real intervals that hold a function on a patch, even where it is not analytic."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.enclosure.balls import Elementary
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats


def domain_of(function: Elementary) -> tuple[float, float] | None:
    """Where it is defined, if that is not everywhere but at poles."""
    if function.value is np.log or (function.exponent or 0) % 1:
        return 0.0, np.inf
    return (-1.0, 1.0) if function.value in (np.arcsin, np.arccos) else None


@dataclass(frozen=True)
class Interval:
    """The ends on each of some patches. They may be infinite, and are NaN if nothing is defined."""

    low: Floats
    high: Floats

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def __mul__(self, other: "Interval") -> "Interval":
        ends = [
            np.where((a == 0) & np.isinf(b) | np.isinf(a) & (b == 0), 0.0, a * b)
            for a in (self.low, self.high)
            for b in (other.low, other.high)
        ]
        return Interval(np.min(ends, axis=0), np.max(ends, axis=0))

    @property
    def size(self) -> Floats:
        """A bound on the magnitude."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    def zeroed(self, where: Bools) -> "Interval":
        """With exact zeros on some patches."""
        return Interval(np.where(where, 0.0, self.low), np.where(where, 0.0, self.high))

    def mapped(self, function: Elementary) -> "Interval":
        """The values that an analytic function takes on the part of it where it is defined."""
        low, high, value, exponent = self.low, self.high, function.value, function.exponent
        if value in (np.sin, np.cos):
            middle, reach = value((low + high) / 2), (high - low) / 2 + 2 * EPS
            undefined = 0 * np.sign(low) * np.sign(high)
            low, high = np.fmax(middle - reach, -1.0), np.fmin(middle + reach, 1.0)
            return Interval(low + undefined, high + undefined)
        has_pole = np.zeros(len(low), dtype=bool)
        if value is np.tan:
            has_pole = ~((high - low < 3) & (np.cos(low) * np.cos(high) > 0))
        elif value is np.cosh or (exponent is not None and exponent % 2 == 0):
            low, high = np.maximum(np.maximum(low, -high), 0.0), self.size
        elif exponent is not None and exponent % 2 == 1:
            has_pole = (exponent < 0) & (low <= 0) & (high >= 0)
        elif domain := domain_of(function):
            # A power with a varying exponent goes through log, but a negative base may have one.
            has_pole = (value is np.log) & (low < 0)
            low, high = np.maximum(low, domain[0]), np.minimum(high, domain[1])
        ends = np.array([value(low), value(high)])
        low, high = ends.min(axis=0), ends.max(axis=0)
        return Interval(
            np.where(has_pole, -np.inf, low * (1 - 2 * EPS * np.sign(low))),
            np.where(has_pole, np.inf, high * (1 + 2 * EPS * np.sign(high))),
        )
