"""Coarse plane-stress models with the features of everyday analyses. None has a reference."""

from mpi4py import MPI

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_ddgoal.gallery.case import Case
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements, strain
from dolfinx_ddgoal.gallery.grids import grid_mesh, lines
from dolfinx_ddgoal.gallery.regions import (
    boundary_measure,
    box,
    box_mean,
    cell_tags,
    constant,
    plane,
    support,
)


def inclusion(*, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """The unit square, E = 1, around the inclusion [3/8, 5/8]², E = 1000; ν = 0.3. Collective.

    It is clamped on x = 0 and carries the traction (1, 0) on x = 1. The goal `sxx` is the mean of
    σ_xx in the inclusion.

    Example:
        case = ddg.gallery.inclusion()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    core = (3 / 8, 5 / 8)
    msh = grid_mesh(comm, [lines([0, 1], 1 / 8)] * 2)
    V, u, v = displacements(msh, degree)
    soft, stiff = Isotropic.of(msh, 1), Isotropic.of(msh, 1000)
    dx = ufl.Measure("dx", msh, subdomain_data=cell_tags(msh, lambda x: 1 + box(core, core)(x)))
    return Case(
        msh,
        V,
        a=soft.work(u, v) * dx(1) + stiff.work(u, v) * dx(2),
        L=ufl.dot(constant(msh, (1, 0)), v) * boundary_measure(msh, plane(0, 1)),
        bcs=[support(V, plane(0, 0))],
        goals={"sxx": box_mean(msh, stiff.stress(v)[0, 0], core, core)},
        references={},
    )


def thermal_strip(*, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """A strip of 20 × 2 mm, aluminium below and steel above, heated by 100 K. Collective.

    It is clamped on x = 0. The goal `uy` is the mean deflection of its free end. Lengths are in mm
    and stresses in MPa.

    Example:
        case = ddg.gallery.thermal_strip()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    msh = grid_mesh(comm, [lines([0, 20], 1), lines([-1, 0, 1], 1)])
    V, u, v = displacements(msh, degree)
    dx = ufl.Measure("dx", msh, subdomain_data=cell_tags(msh, lambda x: 1 + (x[1] > 0)))
    aluminium, steel = Isotropic.of(msh, 70e3, 0.33), Isotropic.of(msh, 210e3, 0.3)

    def thermal_work(material: Isotropic, expansion: float) -> Expr:
        free_strain = constant(msh, expansion * 100) * ufl.Identity(2)
        return ufl.inner(material.hooke(free_strain), strain(v))

    return Case(
        msh,
        V,
        a=aluminium.work(u, v) * dx(1) + steel.work(u, v) * dx(2),
        L=thermal_work(aluminium, 23e-6) * dx(1) + thermal_work(steel, 12e-6) * dx(2),
        bcs=[support(V, plane(0, 0))],
        goals={"uy": v[1] / constant(msh, 2) * boundary_measure(msh, plane(0, 20))},
        references={},
    )


def orthotropic(*, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """An off-axis tension test on a coupon of 80 × 20 mm with fibres at 30°. Collective.

    The grip at x = 0 is fixed and the one at x = 80 moves by (0.1, 0); there is no other load. The
    goal `sxx` is the mean of σ_xx on [35, 45]×[5, 15]. Lengths are in mm and stresses in MPa.

    Example:
        case = ddg.gallery.orthotropic()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    along, across, shear, nu = 140e3, 10e3, 5e3, 0.3
    compliance = [[1 / along, -nu / along, 0], [-nu / along, 1 / across, 0], [0, 0, 1 / shear]]
    c, s = np.cos(np.pi / 6), np.sin(np.pi / 6)
    # Takes (ε_xx, ε_yy, 2 ε_xy) to the axes of the fibres.
    turn = np.array(
        [[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]]
    )

    msh = grid_mesh(comm, [lines([0, 80], 5), lines([0, 20], 5)])
    V, u, v = displacements(msh, degree)
    stiffness = constant(msh, turn.T @ np.linalg.inv(compliance) @ turn)

    def voigt(w: Expr) -> Expr:
        eps = strain(w)
        return ufl.as_vector([eps[0, 0], eps[1, 1], 2 * eps[0, 1]])

    return Case(
        msh,
        V,
        a=ufl.dot(stiffness * voigt(u), voigt(v)) * ufl.dx,
        L=ufl.dot(constant(msh, (0, 0)), v) * ufl.dx,
        bcs=[support(V, plane(0, 0)), support(V, plane(0, 80), (0.1, 0))],
        goals={"sxx": box_mean(msh, (stiffness * voigt(v))[0], (35, 45), (5, 15))},
        references={},
    )


def notched_plate(*, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """A steel plate of 0.2 × 0.1 m with a square notch of 0.02 m in its top, in SI. Collective.

    It is clamped on x = 0 and pulled with 100 MPa on x = 0.2. The goal `sxx` is the mean of σ_xx
    over the 0.02 m below the root of the notch.

    Example:
        case = ddg.gallery.notched_plate()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    notch = (0.09, 0.11)
    axes = [lines([0, *notch, 0.2], 0.02), lines([0, 0.06, 0.08, 0.1], 0.02)]
    msh = grid_mesh(comm, axes, without=box(notch, (0.08, 0.1)))
    V, u, v = displacements(msh, degree)
    steel = Isotropic.of(msh, 210e9, 0.3)
    return Case(
        msh,
        V,
        a=steel.work(u, v) * ufl.dx,
        L=ufl.dot(constant(msh, (100e6, 0)), v) * boundary_measure(msh, plane(0, 0.2)),
        bcs=[support(V, plane(0, 0))],
        goals={"sxx": box_mean(msh, steel.stress(v)[0, 0], notch, (0.06, 0.08))},
        references={},
    )
