"""The problems that are timed: the gallery's, a curved solid, and boxes with smooth solutions."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.grids import grid_mesh
from dolfinx_ddgoal.gallery.regions import box_mean, plane, roller

# The meshes on which compiled code is warmed.
SMALLEST = {"gamma": 4, "bracket3d": 2, "smooth_square": 8, "smooth_cube": 3, "holed_solid": 2}


def build(name: str, *size: int, **shape: Any) -> gallery.Case:
    """The case of that name, from this file or the gallery. Its first goal is the one to time."""
    own = {
        "smooth_square": partial(smooth_box, 2),
        "smooth_cube": partial(smooth_box, 3),
        "holed_solid": partial(gallery.holed_plate, cell="tetrahedron"),
        "bracket3d": _bracket,
    }
    return (own.get(name) or getattr(gallery, name))(*size, **shape)


def smooth_box(dim: int, n: int) -> gallery.Case:
    """The unit square or cube on rollers, under the body force f_i = x_i x_(i+1).

    Its error is spread over all cells. The goal is ∫ x u_y.
    """
    msh = grid_mesh(MPI.COMM_WORLD, [np.linspace(0, 1, n + 1)] * dim)
    V, u, v = displacements(msh, 2)
    x, law = ufl.SpatialCoordinate(msh), Isotropic.of(msh)
    lame = float(law.lmbda.value), float(law.mu.value)
    # The tail of the series falls like the cube of its length.
    short, long = (_compliance(dim, *lame, terms) for terms in (400, 800))
    return gallery.Case(
        msh,
        V,
        a=law.work(u, v) * ufl.dx,
        L=sum(x[i] * x[(i + 1) % dim] * v[i] for i in range(dim)) * ufl.dx,
        bcs=[roller(V, axis, plane(axis, side)) for axis in range(dim) for side in (0, 1)],
        goals={"moment": x[0] * v[1] * ufl.dx},
        references={"compliance": gallery.Reference(long + (long - short) / 7, long - short)},
    )


@cache
def _compliance(dim: int, lmbda: float, mu: float, terms: int) -> float:
    """Of `smooth_box`, from the modes u_i = sin(k_i x_i) Π cos(k_j x_j), which rollers allow."""
    k = np.pi * np.arange(1, terms + 1)
    sign = (-1.0) ** np.arange(1, terms + 1)
    # The coefficients of x in the orthonormal sines and cosines.
    sine, cosine = -np.sqrt(2) * sign / k, np.sqrt(2) * (sign - 1) / k**2
    force, squares = np.outer(sine, cosine), np.add.outer(k**2, k**2)
    # In the plane both components load the same modes. In space each has its own.
    along = k[:, None] * force + (k * force.T if dim == 2 else 0)
    share = (lmbda + mu) / (lmbda + 2 * mu)
    mixed = (dim * force**2 - share * (1 if dim == 2 else 3) * along**2 / squares) / (mu * squares)
    return float(mixed.sum() + dim * np.sum((sine / 2 / k) ** 2) / (lmbda + 2 * mu))


def _bracket(*size: int, **shape: Any) -> gallery.Case:
    """With the mean of σ_yy over a small box in the leg as a further goal."""
    case = gallery.bracket3d(*size, **shape)
    stress = Isotropic.of(case.msh).stress(ufl.TestFunction(case.V))[1, 1]
    local = box_mean(case.msh, stress, (0, 0.25), (0.5, 0.75), (0.25, 0.75))
    return replace(case, goals=case.goals | {"syy": local})
