"""How far curved cells are from a model simplex, and the constants that hold on that simplex.

docs/theory/curved.md derives the bound that these figures enter.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein, taylor_sizes
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Floats, chunks
from dolfinx_ddgoal.kernels.small import products, spectral_norm

# Simplices that split into half-size copies of themselves, with a longest edge of 1.
MODEL_SIMPLEX = {
    2: np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]]),
    3: np.array([[0, 0, 0], [0.5, 0.5, -0.5], [1, 0, 0], [0.5, 0.5, 0.5]]),
}
# ‖w − Πw‖ over the model simplex and over its boundary is at most this times ‖ε(w)‖, where Π
# projects on the rigid modes. By dimension, and whether w is a scalar; rounded up.
CONSTANTS = {
    (2, False): (0.4108, 5.076),
    (3, False): (0.4388, 8.072),
    (2, True): (0.3184, 1.406),
    (3, True): (0.3184, 1.933),
}
# A determinant below this share of its largest value in the cell is taken for zero.
_FLATTEST = 1e-6
# A cell is too curved if C γ, or the variation of its determinant, is above these. Cells are cheap
# in the plane, and a solid of order 3 has no stress degree to spare. Order 2 may be more curved.
_MOST_COUPLING, _MOST_FOR_QUADRATIC_SOLIDS, _MOST_VARIATION = 0.6, 0.9, 0.8
# A cell that is stretched more than this magnifies its remainder, and that power of the stretch
# lowers its limits. The remainder grows about as (C γ)³ times the square of the stretch.
_SLIVER, _SLIVER_POWER = 4.0, 0.75

CURES = (
    "Call ddg.mend(mesh) first, which moves the high-order nodes of bad cells, or pass the part's "
    "STEP file as shape=, or mesh more finely there."
)


@cache
def model_geometry(dim: int) -> Geometry:
    """The map from the reference simplex to the model simplex."""
    return Geometry.of(MODEL_SIMPLEX[dim][None])


@dataclass(frozen=True)
class Distortion:
    """Bounds over each cell, `(cells,)`. They are infinite where det J is not proved positive.

    Attributes:
        coupling: C γ, where γ bounds J⁻¹ D²F on the model simplex.
        skew: bounds J⁻¹ J₀ there, where J₀ is the mean Jacobian.
        variation: bounds the sum of the Taylor terms of det J, over its value at the centre.
    """

    coupling: Floats
    skew: Floats
    variation: Floats

    @classmethod
    def of(cls, maps: Maps, physics: Physics) -> "Distortion":
        """From Bernstein coefficients."""
        figures = np.empty((3, len(maps)))
        size = polynomials.count(maps.dim, maps.density_degree) * maps.dim**3
        for part in chunks(len(maps), size):
            figures[:, part] = _distortion(maps[part], physics)
        return cls(*figures)


def _distortion(maps: Maps, physics: Physics) -> Floats:
    dim, model = maps.dim, model_geometry(maps.dim)
    edges, inverse = model.jacobian[0], model.inverse[0]
    density = bernstein(maps.nodal_density, dim)
    centre, terms = taylor_sizes(maps.nodal_density, dim)
    with np.errstate(divide="ignore", invalid="ignore"):
        figures = np.array([np.zeros(len(maps)), np.ones(len(maps)), terms.sum(axis=1) / centre])
        if not physics.is_scalar:
            # A quotient of polynomials is a convex mix of the quotients of their coefficients.
            nodes = polynomials.nodes(dim, maps.cofactor_degree + max(maps.order - 2, 0))
            cofactors = maps.cofactors(maps.jacobian(nodes))
            strains = inverse @ physics.strain_basis @ inverse.T
            curvature = np.tensordot(maps.hessian(nodes), strains, ((3, 4), (1, 2)))
            mean = np.broadcast_to((maps.mean.jacobian @ inverse)[:, None], cofactors.shape)
            for row, factor in enumerate((curvature, mean)):
                numerator = np.tensordot(products(cofactors, factor), edges, (2, 1))
                numerator = bernstein(polynomials.elevate(numerator, dim, maps.density_degree), dim)
                figures[row] = np.max(spectral_norm(numerator) / density, axis=1)
            figures[0] *= CONSTANTS[dim, False][0]
    return np.where(density.min(axis=1) > 0, figures, np.inf)


def excess(maps: Maps, physics: Physics) -> Floats:
    """`(cells,)`, above 1 where a cell is too curved for the bound."""
    figures = Distortion.of(maps, physics)
    most = _MOST_FOR_QUADRATIC_SOLIDS if (maps.dim, maps.order) == (3, 2) else _MOST_COUPLING
    return np.maximum(figures.coupling / most, figures.variation / _MOST_VARIATION)


def sliver_excess(maps: Maps, physics: Physics) -> Floats:
    """At least `excess`, and above 1 too where a cell is so thin that its remainder is large."""
    stretch = np.linalg.cond(maps.mean.jacobian @ model_geometry(maps.dim).inverse[0])
    return excess(maps, physics) * np.maximum(stretch / _SLIVER, 1.0) ** _SLIVER_POWER


def refuse_inverted(maps: Maps, places: Floats) -> None:
    """Raise if a determinant vanishes or changes its sign at a node. Splitting finds the others."""
    density = maps.nodal_density
    bad = ~(density.min(axis=1) > _FLATTEST * np.abs(density).max(axis=1))
    if bad.any():
        where = ", ".join(f"{coordinate + 0.0:.6g}" for coordinate in places[bad.argmax()])
        raise InputError(
            f"The curved cell near ({where}) is inverted or pinched: its Jacobian is zero or "
            f"negative somewhere. {CURES} Quarter-point cells are pinched too; use rtol to resolve "
            "a crack tip."
        )


def flexibility(maps: Maps, compliance: Floats, physics: Physics) -> Floats:
    """μ: the most that a stress of unit norm on the model simplex can have in the energy norm."""
    dim, model = maps.dim, model_geometry(maps.dim)
    degree = (1 if physics.is_scalar else 2) * (maps.order - 1)
    push = physics.push(
        np.tensordot(maps.jacobian(polynomials.nodes(dim, degree)), model.inverse[0], 1)
    )
    transposed = bernstein(push, dim).swapaxes(2, 3).reshape(len(maps), -1, physics.num_strains)
    largest = spectral_norm((transposed @ np.linalg.cholesky(compliance)).reshape(push.shape)).max(
        axis=1
    )
    return largest * np.sqrt(model.volume[0] / bernstein(maps.nodal_density, dim).min(axis=1))
