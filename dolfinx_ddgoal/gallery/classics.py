"""Standard test problems, with references by NGSolve."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.gallery.case import Case, Reference
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.grids import grid_mesh, lines
from dolfinx_ddgoal.gallery.regions import boundary_measure, box, constant, plane, support


def cook(
    n: int = 8,
    nu: float = 1 / 3,
    plane_strain: bool = False,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    degree: int = 2,
) -> Case:
    """Cook's membrane on an n×n grid, with E = 1. Collective.

    Its corners are (0, 0), (48, 44), (48, 60) and (0, 44). It is clamped on x = 0 and carries the
    traction (0, 1/16) on x = 48. The goal `uy` is the mean of u_y there, which is the compliance.
    Only the default material has a reference.

    Example:
        case = ddg.gallery.cook(n=4)
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """

    def taper(x: np.ndarray) -> np.ndarray:
        return np.array([48 * x[0], 44 * x[0] + (44 - 28 * x[0]) * x[1]])

    msh = grid_mesh(comm, [lines([0, 1], 1 / n)] * 2, mapping=taper)
    V, u, v = displacements(msh, degree)
    tip = boundary_measure(msh, plane(0, 48))
    known = nu == 1 / 3 and not plane_strain
    return Case(
        msh,
        V,
        a=Isotropic.of(msh, 1, nu, plane_strain).work(u, v) * ufl.dx,
        L=ufl.dot(constant(msh, (0, 1 / 16)), v) * tip,
        bcs=[support(V, plane(0, 0))],
        goals={"uy": v[1] / constant(msh, 16) * tip},
        references={"uy": Reference(24.0416062, 4e-7)} if known else {},
    )


def bracket3d(n: int = 4, *, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """([0, 1]×[0, 2] ∪ [1, 2]×[1, 2]) × [0, 1] in cells of size 1/n; E = 1, ν = 0.3. Collective.

    It is clamped on y = 0 and carries the traction (0, -1, 0) on x = 2. The goals are `uy`, the
    mean of u_y there, and its opposite, the `compliance`.

    Example:
        case = ddg.gallery.bracket3d(n=1)
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    side, depth = lines([0, 1, 2], 1 / n), lines([0, 1], 1 / n)
    msh = grid_mesh(comm, [side, side, depth], without=box((1, 2), (0, 1)))
    V, u, v = displacements(msh, degree)
    tip = boundary_measure(msh, plane(0, 2))
    L = ufl.dot(constant(msh, (0, -1, 0)), v) * tip
    return Case(
        msh,
        V,
        a=Isotropic.of(msh).work(u, v) * ufl.dx,
        L=L,
        bcs=[support(V, plane(1, 0))],
        goals={"uy": v[1] * tip, "compliance": L},
        references={"uy": Reference(-47.7105, 0.005), "compliance": Reference(47.7105, 0.005)},
    )


def poisson_l(n: int = 4, *, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """-Δu = 1 on (-1, 1)² without [0, 1]×[-1, 0], and u = 0 on the boundary. Collective.

    The cells have size 1/n. The goal `integral` is ∫u, which is the compliance.

    Example:
        case = ddg.gallery.poisson_l()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    msh = grid_mesh(comm, [lines([-1, 0, 1], 1 / n)] * 2, without=box((0, 1), (-1, 0)))
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return Case(
        msh,
        V,
        a=ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        L=constant(msh, 1) * v * ufl.dx,
        bcs=[support(V, lambda x: np.full(x.shape[1], True))],
        goals={"integral": v * ufl.dx},
        references={"integral": Reference(0.2140758027, 3e-9)},
    )
