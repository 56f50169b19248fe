"""The three structures of Rey, Gosselet and Rey (2015): plane stress, E = 1, ν = 0.3.

The paper gives the Gamma structure and the cracked plate only as drawings, so their dimensions are
ours.
"""

from mpi4py import MPI

import numpy as np
import ufl
from numpy.polynomial import Polynomial

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.gallery.case import Case, Reference
from dolfinx_ddgoal.gallery.cracked_mesh import CLAMPED_HOLE, GAUGE, PRESSED_HOLE, cracked_mesh
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements, strain
from dolfinx_ddgoal.gallery.grids import grid_mesh, lines
from dolfinx_ddgoal.gallery.regions import boundary_measure, box, box_mean, constant, plane, support


def square(
    n: int = 12,
    centre: tuple[float, float] = (0.0, 0.0),
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    degree: int = 2,
) -> Case:
    """The square [-3, 3]², clamped all round, with a known polynomial solution. Collective.

    The body force is that of u = (x² - 9)(y² - 9) ((y - 3)², y + 3). The goal `eyy` is the mean of
    ε_yy on the square of side 1/10 at `centre`, and its reference is the exact integral.

    The grid has about `n` cells a side. Its lines include the sides of the goal's region and the
    lines x, y = ±1 that cut the square into 3×3 subdomains.

    Example:
        case = ddg.gallery.square(n=6)
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    if max(map(abs, centre)) > 2.95:
        raise InputError(f"The region at {centre} leaves the square: keep within ±2.95.")
    (left, right), (bottom, top) = region = [(c - 0.05, c + 0.05) for c in centre]
    msh = grid_mesh(comm, [lines([-3, -1, 1, 3, *sides], 6 / n) for sides in region])
    V, u, v = displacements(msh, degree)
    material = Isotropic.of(msh)

    x, y = ufl.SpatialCoordinate(msh)
    exact = (x**2 - 9) * (y**2 - 9) * ufl.as_vector([(y - 3) ** 2, y + 3])
    # u_y = p(x) q(y), so the integral of ε_yy is that of p times the rise of q.
    p = Polynomial([-9, 0, 1])
    q = p * Polynomial([3, 1])
    mean = (p.integ()(right) - p.integ()(left)) * (q(top) - q(bottom)) / 0.1**2
    return Case(
        msh,
        V,
        a=material.work(u, v) * ufl.dx,
        L=-ufl.dot(ufl.div(material.stress(exact)), v) * ufl.dx,
        bcs=[support(V, lambda x: np.full(x.shape[1], True))],
        goals={"eyy": box_mean(msh, strain(v)[1, 1], *region)},
        references={"eyy": Reference(float(mean), 1e-11)},
    )


def gamma(n: int = 4, *, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """[0, 1]×[0, 4] ∪ [1, 4]×[3, 4], clamped on y = 0, with traction (1, 1) on x = 4. Collective.

    The cells have size 1/n, where `n` is a multiple of 4. The goals, with references by NGSolve:

    - `eyy`: the mean of ε_yy on [3.25, 3.5]²;
    - `uy`: the mean of u_y on x = 4;
    - `syy`: the mean of σ_yy on [0.75, 1]×[2.75, 3], at the re-entrant corner;
    - `compliance`: L(u).

    Example:
        case = ddg.gallery.gamma()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    if n < 4 or n % 4:
        raise InputError(f"n must be a multiple of 4, so that cells fill the goals' regions: {n}.")
    msh = grid_mesh(comm, [np.arange(4 * n + 1) / n] * 2, without=box((1, 4), (0, 3)))
    V, u, v = displacements(msh, degree)
    material = Isotropic.of(msh)
    tip = boundary_measure(msh, plane(0, 4))
    L = ufl.dot(constant(msh, (1, 1)), v) * tip
    return Case(
        msh,
        V,
        a=material.work(u, v) * ufl.dx,
        L=L,
        bcs=[support(V, plane(1, 0))],
        goals={
            "eyy": box_mean(msh, strain(v)[1, 1], (3.25, 3.5), (3.25, 3.5)),
            "uy": v[1] * tip,
            "syy": box_mean(msh, material.stress(v)[1, 1], (0.75, 1), (2.75, 3)),
            "compliance": L,
        },
        references={
            "eyy": Reference(-0.56322193, 1e-8),
            "uy": Reference(391.874844, 5e-6),
            "syy": Reference(14.9842992, 3e-7),
            "compliance": Reference(315.068839, 5e-6),
        },
    )


def crack(h: float = 0.75, *, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """The plate [0, 8]² with two holes and a crack, meshed by Gmsh with size `h`. Collective.

    The holes are regular 16-gons. The one of radius 1 at (5.5, 2.5) is clamped, as is y = 0. A unit
    pressure acts in the one of radius 0.5 at (3, 5), and on y = 8 for x ≤ 2. A free slit runs from
    that hole, at (3.5, 5), to (5, 5). The goals, with references by NGSolve:

    - `sxx`: the mean of σ_xx on [5.25, 5.5]×[4.875, 5.125]. It is near zero: certify it by `atol`;
    - `compliance`: L(u).

    Example:
        case = ddg.gallery.crack(degree=1)
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    msh = cracked_mesh(comm, h)
    V, u, v = displacements(msh, degree)
    material = Isotropic.of(msh)

    def on_hole(x: np.ndarray, hole: tuple[float, float, float]) -> np.ndarray:
        return np.hypot(x[0] - hole[0], x[1] - hole[1]) < hole[2] + 1e-9

    pressed = boundary_measure(
        msh, lambda x: on_hole(x, PRESSED_HOLE) | (plane(1, 8)(x) & (x[0] < 2 + 1e-9))
    )
    L = -constant(msh, 1) * ufl.dot(ufl.FacetNormal(msh), v) * pressed
    return Case(
        msh,
        V,
        a=material.work(u, v) * ufl.dx,
        L=L,
        bcs=[support(V, lambda x: plane(1, 0)(x) | on_hole(x, CLAMPED_HOLE))],
        goals={"sxx": box_mean(msh, material.stress(v)[0, 0], *GAUGE), "compliance": L},
        references={"sxx": Reference(-0.02441928, 1e-8), "compliance": Reference(12.8409178, 3e-7)},
    )
