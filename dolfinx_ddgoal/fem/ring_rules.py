"""Means of a polynomial over r w on triangles, with a bound on what quadrature leaves out.

r is the radius and w the density. A square is collapsed onto the triangle, so that a zero of r at
a vertex or on a side cancels. docs/theory/axisymmetry.md derives the bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from math import isqrt

import numpy as np

from dolfinx_ddgoal.errors import TooCurvedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import reciprocal_tails
from dolfinx_ddgoal.kernels.arrays import Floats, Ints

# The degrees of the Taylor polynomials that a rule may integrate exactly. Where the last is too
# low, the rectangle is halved, up to so many times.
_TAYLOR_DEGREES, _DEEPEST = np.array([2, 4, 8, 14, 24]), 100


@dataclass(frozen=True)
class _Patch:
    """A rectangle of the square (s, t), whose side s = 0 is collapsed onto the vertex `apex`.

    Attributes:
        on_axis: how many vertices are: none, the apex, or the other two.
    """

    apex: int
    on_axis: int
    centre: tuple[float, float] = (0.5, 0.5)
    half: tuple[float, float] = (0.5, 0.5)

    def points(self, count: int) -> tuple[Floats, Floats, Floats]:
        """Gauss points in the triangle, their weights, and the factor of r that vanishes."""
        x, w = _gauss(count)
        s, t = (self.centre[k] + self.half[k] * own for k, own in enumerate(_grid(x)))
        points = np.roll(np.column_stack([1 - s, s * (1 - t), s * t]), self.apex, axis=1)
        weights = 2 * s * np.outer(w, w).ravel() * self.half[0] * self.half[1]
        return points, weights, (np.ones(len(s)), s, 1 - s)[self.on_axis]

    def halves(self, along: int) -> list["_Patch"]:
        """Those in s or in t."""
        step = np.eye(2)[along] * self.half / 2
        half = tuple(self.half - step)
        return [
            _Patch(self.apex, self.on_axis, tuple(self.centre + own), half) for own in (step, -step)
        ]


def ring_rules(
    radius: Floats, density: Floats, degree: int, aim: float
) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
    """Rules that together cover some triangles, for products of two polynomials of that degree.

    Where a side is on the axis, one of the two must vanish there.

    Args:
        radius, density: `(triangles, nodes)`. The radius is exactly zero at vertices on the axis.
        aim: the η to reach.

    Yields:
        Some triangles; the nodal basis at points, `(nodes, points)`; `(some, points)` the weights
        over r w; and `(some,)` η.
    """
    orders = [polynomials.degree_of(2, own.shape[1]) for own in (radius, density)]
    corners = radius[:, :3]
    count, (low, middle, high) = np.sum(corners == 0, axis=1), np.sort(corners, axis=1).T
    # Off the axis too, r is then least along a side of the square, and few halvings resolve it.
    apex = np.where(middle**2 > low * high, corners.argmin(axis=1), corners.argmax(axis=1))
    apex[low > high / 2] = 0
    kinds = np.unique(np.column_stack([apex, count]), axis=0).tolist()
    pending = [(_Patch(a, n), np.flatnonzero((apex == a) & (count == n)), 0) for a, n in kinds]

    def divisor(rows: Ints, patch: _Patch, count: int) -> Floats:
        r, w = (
            own[rows] @ _table(patch, count, order)
            for own, order in zip((radius, density), orders, strict=True)
        )
        return r * w

    while pending:
        patch, rows, depth = pending.pop()
        # Apart, the two factors have low degrees, whose Taylor terms keep their digits.
        of_radius = radius[rows] @ _table(patch, orders[0] + 1, orders[0])
        of_radius /= patch.points(orders[0] + 1)[2]
        if depth > _DEEPEST or not np.all(of_radius > 0):
            raise TooCurvedError(
                "A curved cell crosses the axis or grazes it. Mesh more finely near the axis."
            )
        of_density = density[rows] @ _table(patch, orders[1] + 1, orders[1])
        terms = _product(_taylor_sizes(of_radius), _taylor_sizes(of_density))
        order = np.add(*_grid(np.arange(terms.shape[1])))
        shares = terms.reshape(len(rows), -1) @ (order[:, None] == np.arange(1, order.max() + 1))
        tails = reciprocal_tails(shares, _TAYLOR_DEGREES[-1])[:, _TAYLOR_DEGREES]
        is_done, level = tails[:, -1] <= aim, np.argmax(tails <= aim, axis=1)
        for own in np.unique(level[is_done]).tolist():
            alike, count = is_done & (level == own), degree + _TAYLOR_DEGREES[own] // 2 + 1
            weights = patch.points(count)[1] / divisor(rows[alike], patch, count)
            yield rows[alike], _table(patch, count, degree), weights, tails[alike, own]
        along = terms[:, :, 1:].sum(axis=(1, 2)) > terms[:, 1:].sum(axis=(1, 2))
        for k in np.unique(along[~is_done]).tolist():
            left = rows[~is_done & (along == k)]
            pending += [(half, left, depth + 1) for half in patch.halves(int(k))]


def _taylor_sizes(values: Floats) -> Floats:
    """From values at Gauss points, the sizes of the terms sⁱ tʲ over that of the first."""
    count = isqrt(values.shape[1])
    terms = np.abs(_taylor(count) @ values.reshape(-1, count, count) @ _taylor(count).T)
    return terms / terms[:, :1, :1]


def _product(left: Floats, right: Floats) -> Floats:
    """That of two polynomials in s and t, `(rows, powers, powers)`."""
    size = right.shape[1]
    found = np.zeros((len(left), *[left.shape[1] + size - 1] * 2))
    for i, j in np.ndindex(left.shape[1:]):
        found[:, i : i + size, j : j + size] += left[:, i, j, None, None] * right
    return found


def _grid(x: np.ndarray) -> list[np.ndarray]:
    return [own.ravel() for own in np.meshgrid(x, x, indexing="ij")]


@cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(count)


@cache
def _taylor(count: int) -> Floats:
    """From values at Gauss points to the coefficients of the powers."""
    return np.linalg.inv(np.vander(_gauss(count)[0], increasing=True))


@lru_cache(maxsize=512)
def _table(patch: _Patch, count: int, degree: int) -> Floats:
    return polynomials.lagrange(degree, patch.points(count)[0]).T
