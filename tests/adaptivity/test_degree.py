"""With a tolerance and no `degree`, a run chooses the degree within its budgets."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.gallery.regions import support
from dolfinx_ddgoal.runtime import memory

from solver_tools import assert_encloses, comm

pytestmark = pytest.mark.mpi


def gamma(**options):
    case = gallery.gamma(degree=1)
    result = ddg.solve(case.a, case.L, case.goals["uy"], bcs=case.bcs, quiet=True, **options)
    assert_encloses(result, *case.references["uy"])
    return result


def membrane(n, **options):
    """−Δu = f with u = (x (1 − x) y (1 − y))², whose integral is 1/900."""
    msh = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = -ufl.div(ufl.grad((x * (1 - x) * y * (1 - y)) ** 2)) * v * ufl.dx
    bcs, solution = [support(V, lambda x: np.full(x.shape[1], True))], fem.Function(V)
    result = ddg.solve(a, L, v * ufl.dx, bcs=bcs, u=solution, quiet=True, **options)
    assert_encloses(result, 1 / 900, 0.0)
    x, y = V.tabulate_dof_coordinates().T[:2]
    return result, np.abs(solution.x.array - (x * (1 - x) * y * (1 - y)) ** 2).max(initial=0.0)


@pytest.mark.parametrize(
    ("options", "degree"),
    [
        ({"rtol": 0.5}, 3),
        ({}, 1),
        ({"rtol": 0.5, "degree": 1}, 1),
        ({"rtol": 0.5, "degree": 2}, 2),
        ({"rtol": 0.5, "subdomains": 3, "enrich": {1: 2}}, 1),
        ({"rtol": 0.5, "max_dofs": 2100}, 2),
        ({"rtol": 0.5, "max_dofs": 1000}, 1),
    ],
    ids=str,
)
def test_the_first_degree(options, degree):
    result = gamma(**options)
    assert result.options["degree"] == degree
    assert result.num_dofs <= options.get("max_dofs", 50_000)


def test_a_mesh_that_counts_as_fine_starts_at_the_users_degree(monkeypatch):
    monkeypatch.setattr("dolfinx_ddgoal.decomposition.degree._SMALL_DOFS", {2: 500})
    assert gamma(rtol=0.5).options["degree"] == 1


def test_a_degree_that_would_not_fit_is_not_chosen(monkeypatch):
    monkeypatch.setattr(memory, "rooms", lambda: [memory.Room(2e6 / comm.size, "here", None)])
    assert gamma(rtol=0.5).options["degree"] == 1


def test_a_chosen_degree_that_runs_out_of_memory_gives_way(monkeypatch):
    def subdomains(layout, *others):
        if layout.degree > 1 and comm.rank == comm.size - 1:
            raise MemoryError
        return Subdomains(layout, *others)

    monkeypatch.setattr("dolfinx_ddgoal.adaptivity.loop.Subdomains", subdomains)
    result = gamma(rtol=0.05)
    assert result.converged and result.options["degree"] == 1


@pytest.mark.parametrize("refinement", ["conforming", "nested"])
def test_a_smooth_solution_gets_a_higher_degree(refinement):
    result, error = membrane(4, rtol=1e-6, refinement=refinement, subdomains=3)
    assert result.converged and result.options["degree"] == 4
    assert error < 1e-6


def test_a_higher_degree_keeps_within_max_dofs():
    result = membrane(4, rtol=1e-9, max_dofs=150)[0]
    assert not result.converged and max(step.num_dofs for step in result.steps) <= 150
