"""What bounds a remainder on the cells of a body of revolution, where the weight r may vanish.

docs/theory/axisymmetry.md derives it.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.axis import sides_on_axis
from dolfinx_ddgoal.fem.bernstein import bernstein_basis
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.fem.rings import RingIntegrals
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.mesh.distortion import CONSTANTS, Distortion, flexibility, model_geometry

# ‖w − Πw‖ over the model triangle, and over a side on which λ is not zero, is at most this times
# ‖√λ ε(w)‖, for any barycentric coordinate λ. By whether w is a scalar; rounded up.
WEIGHTED_CONSTANTS = {False: (1.493, 84.0), True: (0.701, 11.4)}
# A cell at the axis is split while its weighted constant times γ is above this.
_MOST_COUPLING = 0.7


def radius_coefficients(radius: Floats) -> Floats:
    """The Bernstein coefficients of `(cells, nodes)` radii. Those on the axis are exactly zero."""
    powers, table = bernstein_basis(2, polynomials.degree_of(2, radius.shape[1]))
    on_axis = sides_on_axis(radius) @ (powers == 0).T
    on_axis |= (radius[:, :3] == 0) @ (powers == powers[0].sum()).T
    return np.where(on_axis, 0.0, radius @ table.T)


def radius_bounds(radius: Floats) -> tuple[Floats, Floats]:
    """`(cells,)` a bound below r, and `(cells, 3)` κ with r ≥ κ λ for each vertex. Zero if none."""
    powers = bernstein_basis(2, polynomials.degree_of(2, radius.shape[1]))[0]
    coefficients, shares = radius_coefficients(radius), powers / powers[0].sum()
    slopes = [(coefficients[:, own > 0] / own[own > 0]).min(axis=1) for own in shares.T]
    least = coefficients.min(axis=1)
    return least.clip(0), np.column_stack(slopes) * (least >= 0)[:, None]


def axis_excess(maps: Maps, radius: Floats, physics: Physics) -> Floats:
    """`(cells,)`, above 1 where a cell is too curved for its nearness to the axis."""
    least, slopes = radius_bounds(radius)
    found, near = np.zeros(len(maps)), np.flatnonzero(least == 0)
    if len(near):
        gamma = Distortion.of(maps[near], physics).coupling / CONSTANTS[2, physics.is_scalar][0]
        is_bounded = (_beside(slopes[near]) > 0) | sides_on_axis(radius[near])
        own = WEIGHTED_CONSTANTS[physics.is_scalar][0] * gamma / _MOST_COUPLING
        found[near] = np.where(is_bounded.all(axis=1), own, np.inf)
    return found


@dataclass(frozen=True)
class Lifting:
    """What δ_K gains for each unit of the norms of a `Leftover`. It is infinite where unknown.

    Attributes:
        force, flux: `(cells,)`.
        traction: `(cells, 3)`. A side on the axis has no traction, and a zero here.
    """

    force: Floats
    traction: Floats
    flux: Floats

    @classmethod
    def of(cls, rings: RingIntegrals, rows: Ints) -> "Lifting":
        """For some cells."""
        maps, radius, physics = rings.maps[rows], rings.radius[rows], rings.physics
        compliance = rings.true_compliance[rows, : physics.num_strains, : physics.num_strains]
        model, distortion = model_geometry(2), Distortion.of(maps, physics)
        plain, weighted = CONSTANTS[2, physics.is_scalar], WEIGHTED_CONSTANTS[physics.is_scalar]
        factor = distortion.skew * flexibility(maps, compliance, physics)
        least, slopes = radius_bounds(radius)
        with np.errstate(divide="ignore"):
            far, near = (
                factor / (1 - distortion.coupling * own[0] / plain[0]).clip(0)
                for own in (plain, weighted)
            )
            far, flux = far / np.sqrt(least), factor / np.sqrt(least)
            force = np.minimum(plain[0] * far, weighted[0] * near / np.sqrt(slopes.max(axis=1)))
            beside = weighted[1] * near[:, None] / np.sqrt(_beside(slopes))
        traction = np.where(sides_on_axis(radius), 0.0, np.minimum(plain[1] * far[:, None], beside))
        volume, areas = np.sqrt(model.volume[0]), np.sqrt(model.areas[0])
        return cls(force / volume, traction / areas, flux / volume)


def _beside(slopes: Floats) -> Floats:
    """For each side, the larger κ of its two vertices."""
    return slopes[:, polynomials.facet_vertices(2)].max(axis=2)
