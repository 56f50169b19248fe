"""The star problems in UFL: their own guarantee, and the tuned stars against them."""

import os

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.recovery.recoverer import Recoverer
from dolfinx_ddgoal.recovery.stars.passes import vertex_imbalance
from dolfinx_ddgoal.recovery.stars.sweeps import Stars
from dolfinx_ddgoal.recovery.stress_space.cell_problems import CellProblems
from dolfinx_ddgoal.recovery.ufl_stars import UflStars

from solver_tools import assert_encloses, block, case_of, comm, solve_all, solve_one

mpi = pytest.mark.mpi
LONG = bool(os.environ.get("DDGOAL_LONG"))


def differences(problems, sources):
    """For some stars, how far apart the two solvers' tractions are, relative."""
    glued, tuned = problems.mesh, Stars(problems, lambda: None)
    halo, plain = tuned.halo, UflStars(problems, lambda: None, "ddg_")
    shares = halo.extend(vertex_imbalance(glued, sources))
    vertex = halo.extend(glued.vertices).ravel()[halo.corners[halo.starts[:-1]]]
    # One star at a time, so that their order does not matter.
    for number in np.unique(np.concatenate(comm.allgather(vertex)))[::2][:8]:
        gradient = halo.extend(problems.energy(sources)[1])
        expected, found = np.zeros_like(gradient), sources.copy()
        tuned.sweep(tuned.region(vertex == number), expected, gradient, shares)
        plain.sweep(vertex == number, found, shares)
        found = glued.moments.on_facets(found - sources).swapaxes(1, 2)
        expected = expected[: len(sources)].reshape(found.shape)
        squares = comm.allreduce(np.array([np.sum((found - expected) ** 2), np.sum(sources**2)]))
        yield np.sqrt(squares[0] / squares[1])


@mpi
@pytest.mark.parametrize(
    "build",
    [
        lambda: block(3, degree=1, rollers=True, modulus=lambda x: 1 + 9 * (x[0] > x[1])),
        lambda: case_of("cook"),
        lambda: case_of("poisson_l"),
        lambda: block(2, dim=3, degree=1, rollers=True),
    ],
    ids=["rollers", "cook", "diffusion", "solid"],
)
def test_a_tuned_star_finds_the_same_tractions(build, monkeypatch):
    seen, recover = [], Recoverer.__call__

    def spy(self, fields, is_premature):
        if not seen:
            seen.extend(differences(CellProblems(self.mesh), self.mesh.unbalanced(fields)))
        return recover(self, fields, is_premature)

    monkeypatch.setattr(Recoverer, "__call__", spy)
    solve_all(build(), subdomains=3)
    # The tuned stars balance their cells by a penalty of 1e5.
    assert max(seen) < 1e-4


@pytest.mark.parametrize(
    "name",
    [pytest.param("cook", marks=mpi), "poisson_l", "nafems_t4", "foundation"]
    + ["gamma", "crack", "edge_crack", "bracket3d"] * LONG,
)
def test_the_references_are_contained_within_a_tenth_of_the_default_bound(name):
    case = case_of(name)
    default = solve_all(case)
    for goal, result in solve_all(case, recovery="ufl").items():
        assert_encloses(result, case.references[goal].value, case.references[goal].uncertainty)
        assert result.half_width == pytest.approx(default[goal].half_width, rel=0.1)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"method": "feti", "refine": {1: 1}}, marks=mpi),
        {"max_iterations": 0},
        {"enrich": {0: 2}, "degree": 1},
    ],
    ids=str,
)
def test_the_guarantee_stands_on_any_decomposition(options):
    case = case_of("cook", options.get("degree", 2))
    result = solve_one(case, "uy", recovery="ufl", subdomains=4, **options)
    assert_encloses(result, case.references["uy"].value)


def test_a_graded_material_under_a_load_of_high_degree():
    msh = mesh.create_unit_square(comm, 3, 3)
    V, (x, y) = fem.functionspace(msh, ("Lagrange", 2)), ufl.SpatialCoordinate(msh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), x**2 * (1 - x) * y * (1 - y)
    a = (1 + x) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = -ufl.div((1 + x) * ufl.grad(exact)) * v * ufl.dx
    msh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    problem = {"bcs": [fem.dirichletbc(0.0, dofs, V)], "quiet": True}
    result = ddg.solve(a, L, v * ufl.dx, recovery="ufl", **problem)
    assert_encloses(result, 1 / 72)
    assert result.half_width < 1.1 * ddg.solve(a, L, v * ufl.dx, **problem).half_width


def test_ill_conditioned_stars_keep_equilibrium():
    msh = mesh.create_rectangle(comm, [[0, 0], [1, 1]], [2, 2])
    msh.geometry.x[:, 1] /= 200
    case = block(None, msh=msh, degree=2, nu=0.49999)
    result = solve_one(case, "compliance", recovery="ufl")
    assert result.guaranteed, result.caveats


def test_curved_cells_are_refused():
    case = ddg.gallery.holed_plate()
    with pytest.raises(ddg.UnsupportedError, match='"ufl" does not work on curved cells'):
        solve_all(case, recovery="ufl")


@mpi
def test_a_rank_may_have_no_cells():
    case = case_of("poisson_l")
    result = solve_one(case, "integral", recovery="ufl", subdomains=1)
    assert_encloses(result, case.references["integral"].value)
