"""Discs in the complex plane that hold a function of the points of a simplex.

Let c be the centre of the simplex and x any point of it. If f(c + z (x − c)) is analytic and within
r of f(c) for all complex |z| ≤ ρ, Cauchy's estimate bounds each Taylor term of order k by r / ρᵏ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.special

from dolfinx_ddgoal.fem.bernstein import taylor_sizes
from dolfinx_ddgoal.kernels.arrays import EPS, Floats

# The values of ρ. The first gives the range on the simplex itself.
RADII = np.array([1, 1.6, 2.2, 3, 4.5, 7, 12, 25, 70, 300, 4000, 1e6])


@dataclass(frozen=True)
class Ball:
    """One function on each of some simplices.

    Attributes:
        centre: `(simplices,)` its value at the centre.
        radii: `(simplices, len(RADII))` r for each ρ; infinite where it may not be analytic.
        truncation: `(simplices,)` how far the user's function may be from it on the simplex.
    """

    centre: Floats
    radii: Floats
    truncation: Floats

    @classmethod
    def of_polynomial(cls, values: Floats, dim: int, truncation: Floats) -> "Ball":
        """From nodal values."""
        centre, terms = taylor_sizes(values, dim)
        return cls(centre, terms @ RADII ** np.arange(1, terms.shape[1] + 1)[:, None], truncation)

    @property
    def size(self) -> Floats:
        """A bound on its magnitude on the simplex."""
        return np.abs(self.centre) + self.radii[:, 0]

    def __add__(self, other: "Ball") -> "Ball":
        return Ball(
            self.centre + other.centre, self.radii + other.radii, self.truncation + other.truncation
        )

    def __mul__(self, other: "Ball") -> "Ball":
        first, second = np.abs(self.centre)[:, None], np.abs(other.centre)[:, None]
        radii = first * other.radii + self.radii * (second + other.radii)
        truncation = (
            self.truncation * (other.size + other.truncation) + self.size * other.truncation
        )
        return Ball(self.centre * other.centre, _or_infinite(radii), truncation)

    def zeroed(self, where: np.ndarray) -> "Ball":
        """With exact zeros on some simplices."""
        radii = np.where(where[:, None], 0.0, self.radii)
        return Ball(np.where(where, 0.0, self.centre), radii, np.where(where, 0.0, self.truncation))

    def mapped(self, function: "Elementary") -> "Ball":
        """A function of it."""
        centre, reach = function.value(self.centre), self.radii[:, 0]
        # The majorant is convex, and its slope bounds the function's.
        step = np.maximum(self.truncation, 1e-3 * reach)
        radii = _or_infinite(
            function.majorant(self.centre[:, None], np.column_stack([self.radii, reach + step]))
        )
        radii[~np.isfinite(centre)] = np.inf
        slope = (radii[:, -1] - radii[:, 0]) / np.where(step > 0, step, 1.0)
        truncation = slope * self.truncation + 2 * EPS * (np.abs(centre) + radii[:, 0])
        return Ball(centre, radii[:, :-1], truncation)

    def tails(self, degrees: np.ndarray) -> Floats:
        """How far it is from its Taylor polynomial of each degree, `(simplices, degrees)`."""
        rho = RADII[1:, None]
        # In logarithms, since a vanishing factor times an infinite radius is no bound.
        logarithm = np.log(self.radii[:, 1:, None]) - (degrees + 1) * np.log(rho)
        return np.exp(np.min(logarithm - np.log1p(-1 / rho), axis=1))


@dataclass(frozen=True)
class Elementary:
    """A function, and a series in r with no negative term that bounds its change within r of c."""

    value: Callable[[Floats], Floats]
    majorant: Callable[[Floats, Floats], Floats]
    exponent: float | None = None

    @property
    def is_switch(self) -> bool:
        """Whether it has one analytic branch for a positive operand, and another for the rest."""
        return self.majorant is _unbounded

    @property
    def is_never_negative(self) -> bool:
        """Wherever it is defined."""
        if self.exponent is not None:
            return self.exponent % 2 != 1
        return self.value in (np.exp, np.cosh, np.arccos)


def _or_infinite(radii: Floats) -> Floats:
    return np.where(radii >= 0, radii, np.inf)


def _within(r: Floats, distance: Floats) -> Floats:
    """r over the distance to a singularity, or NaN if it reaches that."""
    return np.where(r < distance, r / distance, np.where(r == 0, 0.0, np.nan))


@lru_cache(maxsize=256)
def power(exponent: float) -> Elementary:
    """xᵃ, for a base that is positive unless a is whole."""

    def majorant(c: Floats, r: Floats) -> Floats:
        size = np.abs(c)
        if exponent >= 0 and exponent.is_integer():
            return exponent * r * (size + r) ** max(exponent - 1, 0)
        return size**exponent * np.expm1(-abs(exponent) * np.log1p(-_within(r, size)))

    return Elementary(lambda x: np.power(x, exponent), majorant, exponent)


def _wave(value: np.ufunc, slope: np.ufunc) -> Elementary:
    """By the addition formula, which is alike for sin, cos, sinh and cosh."""
    return Elementary(
        value,
        lambda c, r: 2 * np.abs(value(c)) * np.sinh(r / 2) ** 2 + np.abs(slope(c)) * np.sinh(r),
    )


def _tan(c: Floats, r: Floats) -> Floats:
    step = np.tan(_within(r, np.full(1, np.pi / 2)) * np.pi / 2)
    return step / np.cos(c) ** 2 / (1 - _within(np.abs(np.tan(c)) * step, np.ones(1)))


def _tanh(c: Floats, r: Floats) -> Floats:
    step = np.tan(_within(r, np.full(1, np.pi / 2)) * np.pi / 2)
    near = step / np.cosh(c) ** 2 / (1 - _within(np.abs(np.tanh(c)) * step, np.ones(1)))
    # Far from zero, tanh is 1 − 2q + 2q² − …, with q = exp(−2 |z|).
    q = _within(np.exp(2 * (r - np.abs(c))), np.ones(1))
    far = r * 4 * q / (1 - q) ** 2
    return np.where(np.abs(c) > 4, far, near)


def _arcsin(c: Floats, r: Floats) -> Floats:
    shares = (1 - _within(r, 1 - c)) * (1 - _within(r, 1 + c))
    return r / np.sqrt((1 - c) * (1 + c) * shares)


def _erf(c: Floats, r: Floats) -> Floats:
    return r * 2 / np.sqrt(np.pi) * np.exp(r * (r + 2 * np.abs(c)) - c**2)


def _unbounded(c: Floats, r: Floats) -> Floats:
    return np.full(np.broadcast(c, r).shape, np.inf)


# The switches. Where one is zero, the other atoms of its term need not be defined.
STEP = Elementary(lambda x: 1.0 * (x > 0), _unbounded)
STEP_DOWN = Elementary(lambda x: 1.0 * ~(x > 0), _unbounded)
RAMP = Elementary(lambda x: np.maximum(x, 0.0), _unbounded)

IDENTITY = Elementary(lambda x: x, lambda _, r: r, 1.0)
ELEMENTARY: dict[Callable[..., Floats], Elementary] = {
    np.reciprocal: power(-1.0),
    np.sqrt: power(0.5),
    np.exp: Elementary(np.exp, lambda c, r: -np.exp(c + r) * np.expm1(-r)),
    np.log: Elementary(np.log, lambda c, r: -np.log1p(-_within(r, c))),
    np.sin: _wave(np.sin, np.cos),
    np.cos: _wave(np.cos, np.sin),
    np.sinh: _wave(np.sinh, np.cosh),
    np.cosh: _wave(np.cosh, np.sinh),
    np.tan: Elementary(np.tan, _tan),
    np.tanh: Elementary(np.tanh, _tanh),
    np.arcsin: Elementary(np.arcsin, _arcsin),
    np.arccos: Elementary(np.arccos, _arcsin),
    np.arctan: Elementary(
        np.arctan, lambda c, r: r / (1 + c**2) / (1 - _within(r, np.hypot(1, c))) ** 2
    ),
    scipy.special.erf: Elementary(scipy.special.erf, _erf),
}
