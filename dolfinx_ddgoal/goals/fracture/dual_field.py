"""The field of order r^(−1/2) that leaves a crack's faces free, as formulas on simplices."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from dolfinx_ddgoal.enclosure import balls
from dolfinx_ddgoal.enclosure.domains import Domain
from dolfinx_ddgoal.enclosure.piecewise import Formula, Piecewise
from dolfinx_ddgoal.goals.fracture.discs import Disc
from dolfinx_ddgoal.goals.fracture.tips import Complexes
from dolfinx_ddgoal.kernels.arrays import Floats

# The sum of c zᵃ z̄ᵇ over the rows (c, a, b), for z in the tip's frame.
type Field = list[tuple[complex, float, float]]

_POWERS = {order: balls.power(order / 2) for order in (-0.5, -1.5)}


@dataclass(frozen=True)
class DualField:
    """Its components are along the axes of the mesh.

    Attributes:
        w: the displacement, w_x + i w_y.
        by_z, by_conjugate: ½ (∂_x − i ∂_y) and ½ (∂_x + i ∂_y) of that. The second is half of
            ε_xx − ε_yy + 2i ε_xy.
        mean_stress: ½ (τ_xx + τ_yy).
    """

    w: Field
    by_z: Field
    by_conjugate: Field
    mean_stress: Field

    @classmethod
    def of(cls, disc: Disc, ahead: complex, mode: int) -> "DualField":
        """From Kolosov's potentials φ = B/√z and ψ = (B̄ + B/2)/√z. Here B is 2μ b."""
        b = (-1 + 0j if mode == 1 else 1j) / ((disc.kappa + 1) * np.sqrt(2 * np.pi))
        conjugate = np.conj(b)
        local = [
            (disc.kappa * b, -0.5, 0.0),
            (conjugate / 2, 1.0, -1.5),
            (-b - conjugate / 2, 0.0, -0.5),
        ]
        return cls(
            [(c * ahead, m, n) for c, m, n in local],
            [(c * m, m - 1, n) for c, m, n in local if m],
            [(c * n * ahead**2, m, n - 1) for c, m, n in local if n],
            [(-disc.shear * b, -1.5, 0.0), (-disc.shear * conjugate, 0.0, -1.5)],
        )


class Polar:
    """Polar coordinates on segments or triangles that do not hold the tip.

    Each measures its angles from its own middle ray, so the branch cut is never near. The angle of
    that ray says which face of the crack the simplex is on.

    Args:
        z: `(simplices, vertices)` in the tip's frame.
        inside: `(simplices,)` a point inside the cell that each belongs to.
    """

    def __init__(self, z: Complexes, inside: Complexes) -> None:
        self._domain = Domain(z.shape[1] - 1, 2)
        angles = np.angle(z / inside[:, None])
        self._angle = np.angle(inside) + (angles.min(axis=1) + angles.max(axis=1)) / 2
        self._distance = np.abs(z).mean(axis=1)
        turned = z * (np.exp(-1j * self._angle) / self._distance)[:, None]
        x, y = self._polynomial(turned.real), self._polynomial(turned.imag)
        self._square = x * x + y * y
        slope = y * x.mapped(balls.ELEMENTARY[np.reciprocal])
        self._turn = slope.mapped(balls.ELEMENTARY[np.arctan])
        self._waves: dict[tuple[float, float], list[Formula]] = {}

    def real(self, *products: tuple[Complexes, Field]) -> Formula:
        """The real part of a sum of fields, each times a polynomial `(simplices, nodes)`."""
        factors: dict[tuple[float, float], Complexes] = {}
        for factor, field in products:
            for c, m, n in field:
                scale = self._distance ** (m + n) * np.exp(1j * (m - n) * self._angle)
                own, key = factor * (c * scale)[:, None], (m + n, abs(m - n))
                factors[key] = factors.get(key, 0) + (own if m > n else np.conj(own))
        return reduce(
            add,
            (
                self._polynomial(part) * wave
                for key, own in factors.items()
                for part, wave in zip((own.real, -own.imag), self._wave(*key), strict=True)
            ),
        )

    def _wave(self, order: float, frequency: float) -> list[Formula]:
        """r to that order, times the cosine and the sine of that multiple of the angle."""
        if (order, frequency) not in self._waves:
            size = self._square.mapped(_POWERS[order])
            phase = self._turn * self._polynomial(np.full((1, 1), frequency))
            waves = [size * phase.mapped(balls.ELEMENTARY[f]) for f in (np.cos, np.sin)]
            self._waves[order, frequency] = waves
        return self._waves[order, frequency]

    def _polynomial(self, values: Floats) -> Formula:
        return Formula({(): Piecewise.of(self._domain, np.ascontiguousarray(values))})
