"""What the tests of the solvers, the recoveries and the bounds share. Plain dolfinx and UFL."""

from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.gallery.regions import boundary_facets, box_mean, cell_tags, plane
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.reader import read_model
from dolfinx_ddgoal.solvers.interface.setup import interface_solver

comm = MPI.COMM_WORLD
COARSEST = {"square": {"n": 6}, "cook": {"n": 4}, "bracket3d": {"n": 2}}


@cache
def case_of(name, degree=2, **size):
    return getattr(gallery, name)(degree=degree, **(size or COARSEST.get(name, {})))


def solve_all(case, **options):
    return ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs, quiet=True, **options)


def solve_one(case, goal, **options):
    goal = case.goals[goal] if isinstance(goal, str) else goal
    return ddg.solve(case.a, case.L, goal, bcs=case.bcs, **{"quiet": True} | options)


def assert_encloses(result, value, uncertainty=0.0):
    assert result.guaranteed, result.caveats
    for interval in (result, *result.steps):
        assert interval.lower - uncertainty <= value <= interval.upper + uncertainty


def integral(form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def plain_solution(case):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options_prefix="plain_", petsc_options=options
    )
    return problem.solve()


def relative_difference(u, v):
    largest = [np.abs(array).max(initial=0.0) for array in (u.x.array - v.x.array, v.x.array)]
    return comm.allreduce(largest[0], MPI.MAX) / comm.allreduce(largest[1], MPI.MAX)


def blocks(msh, count):
    """Tags for a count^dim grid of subdomains on the unit square or cube."""
    dim = msh.topology.dim
    return cell_tags(msh, lambda x: count ** np.arange(dim) @ np.floor(count * x[:dim]))


def block(n, *, dim=2, degree=1, modulus=None, nu=0.3, rollers=False, msh=None):
    """A unit square or cube under its own weight, clamped on x = 0 or on a roller per axis.

    `modulus` is a function of the cell midpoints.
    """
    if msh is None:
        msh = (
            mesh.create_unit_square(comm, n, n)
            if dim == 2
            else mesh.create_unit_cube(comm, n, n, n)
        )
    V = fem.functionspace(msh, ("Lagrange", degree, (dim,)))
    E = fem.Function(fem.functionspace(msh, ("DG", 0)))
    E.interpolate(modulus or (lambda x: np.ones(x.shape[1])))
    ratio = fem.Constant(msh, nu)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u))
    stress = E / (1 + ratio) * (strain + ratio / (1 - 2 * ratio) * ufl.div(u) * ufl.Identity(dim))
    a = ufl.inner(stress, ufl.grad(v)) * ufl.dx
    L = ufl.dot(fem.Constant(msh, np.array([0.3, -1.0, 0.2][:dim])), v) * ufl.dx
    bcs = []
    for axis in range(dim) if rollers else [0]:
        space = V.sub(axis) if rollers else V
        dofs = fem.locate_dofs_topological(space, dim - 1, boundary_facets(msh, plane(axis, 0)))
        bcs.append(fem.dirichletbc(np.zeros(() if rollers else dim), dofs, space))
    goals = {"ux": box_mean(msh, v[0], *[(0.5, 1)] * dim), "compliance": L}
    return gallery.Case(msh, V, a, L, bcs, goals, {})


@contextmanager
def inner_solver(case, **keywords):
    """The subdomains and the interface solver behind `ddg.solve`."""
    options = Options(**keywords)
    tags = options.subdomains if isinstance(options.subdomains, mesh.MeshTags) else None
    model = read_model(case.a, case.L, list(case.goals.values()), bcs=case.bcs, subdomains=tags)
    subdomains = Subdomains(Layout.first(comm, model.cells, model.degree, options), ())
    with interface_solver(subdomains, options) as solver:
        yield subdomains, solver
