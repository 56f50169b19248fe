"""The axis of a body of revolution, and the strains of such a body."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, ratio

# The hoop direction comes after the two of the mesh, as a component and as an axis.
HOOP = 2


@dataclass(frozen=True)
class Axis:
    """The mesh is a meridian section, and the radius r is one of its coordinates.

    Every integral over the body has the weight r. A factor 2π counts as part of the data.

    Attributes:
        radial: which coordinate is r, 0 or 1.
        is_scalar: whether the unknown is, and so has no hoop strain.
        shift: r less that coordinate of the cells.
        tolerance: a node this near the axis is on it.
    """

    radial: int
    is_scalar: bool
    shift: float
    tolerance: float

    def radius(self, places: Floats) -> Floats:
        """r at points `(..., 2)` in the cells' coordinates. It is exactly zero on the axis."""
        r = places[..., self.radial] + self.shift
        return np.where(np.abs(r) <= self.tolerance, 0.0, r)

    def hoop_strain(self, places: Floats, u: Floats, gradient: Floats) -> Floats:
        """u_r / r at points, from u `(..., 2)` and its gradient. On the axis it is ∂u_r/∂r."""
        r, k = self.radius(places), self.radial
        return np.where(r > 0, ratio(u[..., k], r), gradient[..., k, k])

    def nodal_radius(self, x: Floats, bend: Floats | None) -> Floats:
        """r as a polynomial on triangles, `(cells, nodes)`, from the arrays of `Cells`."""
        if bend is None or not bend.shape[1]:
            return self.radius(x)
        return self.radius(polynomials.nodes(2, polynomials.degree_of(2, bend.shape[1])) @ x + bend)


def touches(radius: Floats) -> Bools:
    """`(cells,)` whether a vertex is on the axis, given `Axis.nodal_radius`."""
    return ~radius[:, :3].all(axis=1)


def sides_on_axis(radius: Floats) -> Bools:
    """Likewise `(cells, 3)`, whether a whole side is."""
    nodes = polynomials.facet_nodes(2, polynomials.degree_of(2, radius.shape[1]))
    return ~radius[:, nodes].any(axis=2)


@dataclass(frozen=True)
class RingPhysics(Physics):
    """The strains of axisymmetric elasticity: those of the plane, and then u_r / r.

    A gradient is 3×3 here. This describes materials only: the cells' problems are plane ones.
    """

    @property
    def num_strains(self) -> int:
        """Four."""
        return 4

    @property
    def gradient_basis(self) -> Floats:
        """`(5, 3, 3)`: the strains, then the rotation."""
        return _ring_basis()


@cache
def _ring_basis() -> Floats:
    basis = np.zeros((5, 3, 3))
    basis[[0, 1, 2, 4], :2, :2] = Physics(2, 2).gradient_basis
    basis[3, HOOP, HOOP] = 1.0
    return basis


def material_physics(physics: Physics, axis: Axis | None) -> Physics:
    """That whose strains the material acts on."""
    return physics if axis is None or physics.is_scalar else RingPhysics(2, 2)
