"""Problems with a Robin condition or an elastic foundation, with references by NGSolve."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_ddgoal.gallery.case import Case, Reference
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.grids import grid_mesh, lines
from dolfinx_ddgoal.gallery.regions import boundary_facets, constant, plane, roller, support


def nafems_t4(n: int = 10, *, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """NAFEMS T4: a plate [0, 0.6]×[0, 1] of conductivity 52, in cells of size 1/n. Collective.

    Its temperature is 100 on y = 0, and it loses the heat 750 T on x = 0.6 and y = 1. The goal
    `temperature` is the mean on x = 0.6. At (0.6, 0.2) the temperature is 18.253757.

    Example:
        case = ddg.gallery.nafems_t4()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    msh = grid_mesh(comm, [lines([0, 0.6], 1 / n), lines([0, 1], 1 / n)])
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = _two_sides(msh, boundary_facets(msh, plane(0, 0.6)), boundary_facets(msh, plane(1, 1)))
    conduction = constant(msh, 52) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return Case(
        msh,
        V,
        a=conduction + constant(msh, 750) * u * v * ds((1, 2)),
        L=constant(msh, 0) * v * ufl.dx,
        bcs=[support(V, plane(1, 0), 100.0)],
        goals={"temperature": v * ds(1)},
        references={"temperature": Reference(12.29063787, 1e-8)},
    )


def _two_sides(msh: mesh.Mesh, first: np.ndarray, second: np.ndarray) -> ufl.Measure:
    """`ds` with the tags 1 and 2. dolfinx takes only one set of tags in a form."""
    facets = np.concatenate([first, second])
    values = np.repeat(np.array([1, 2], dtype=np.int32), [len(first), len(second)])
    order = np.argsort(facets)
    tags = mesh.meshtags(msh, 1, facets[order], values[order])
    return ufl.Measure("ds", domain=msh, subdomain_data=tags)


def foundation(n: int = 4, *, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """A layer [0, 8]×[0, 1] in plane strain, in cells of size 1/n; E = 1, ν = 0.3. Collective.

    It has rollers on x = 0, rests on normal springs of stiffness 0.1 on y = 0, and carries a unit
    pressure on y = 1 for x ≤ 1. The goal is the `compliance`.

    Example:
        case = ddg.gallery.foundation()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    msh = grid_mesh(comm, [lines([0, 1, 8], 1 / n), lines([0, 1], 1 / n)])
    V, u, v = displacements(msh, degree)
    loaded = boundary_facets(msh, lambda x: plane(1, 1)(x) & (x[0] < 1 + 1e-9))
    ds, normal = _two_sides(msh, boundary_facets(msh, plane(1, 0)), loaded), ufl.FacetNormal(msh)
    springs = constant(msh, 0.1) * ufl.dot(u, normal) * ufl.dot(v, normal) * ds(1)
    L = -ufl.dot(normal, v) * ds(2)
    return Case(
        msh,
        V,
        a=Isotropic.of(msh, plane_strain=True).work(u, v) * ufl.dx + springs,
        L=L,
        bcs=[roller(V, 0, plane(0, 0))],
        goals={"compliance": L},
        references={"compliance": Reference(6.7029967377, 1e-9)},
    )
