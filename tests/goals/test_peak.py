"""The peak of a stress or a flux, against closed forms and with no slack."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from benchmarks.probes.peaks import lame
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements, strain
from dolfinx_ddgoal.gallery.grids import grid_mesh
from dolfinx_ddgoal.gallery.regions import boundary_measure, cell_tags, plane, support
from dolfinx_ddgoal.goals import peak_stress
from dolfinx_ddgoal.goals.peak.top_mean import Patches, top_mean

comm = MPI.COMM_WORLD
SOLVERS = [{}, *({"method": m, "subdomains": 4, "max_iterations": 0} for m in ("bdd", "feti"))]


def holds(result, exact, width=np.inf):
    assert result.guaranteed, result.caveats
    for step in result.steps:
        assert step.lower <= exact <= step.upper
    assert result.half_width <= width * exact


def block(dim, n=2, order=1):
    """[0, 2]×[-1, 1](×[0, 1]). With an order above 1, its inner facets are bent."""
    ends = [(0, 2), (-1, 1), (0, 1)][:dim]
    msh = grid_mesh(
        comm, [np.linspace(*end, k + 1) for end, k in zip(ends, (n, n, 1), strict=False)]
    )

    def wrap(x):
        return x + 0.1 * np.outer([1, -0.7, 0][:dim], x[0] * (2 - x[0]) * (1 - x[1] ** 2))

    return msh if order == 1 else bent(msh, order, wrap)


def bending(msh, degree=1, plane_strain=False):
    """A free block with σ_xx = y."""
    _, u, v = displacements(msh, degree)
    law = Isotropic.of(msh, 7.0, plane_strain=plane_strain)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    return law.work(u, v) * ufl.dx, x[1] * n[0] * v[0] * ufl.ds, law.stress(v)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_search_closes_in_on_a_known_mean(dim):
    # Where x > s, a simplex has the share (1 − s)^dim, and x has the mean s + (1 − s) / (dim + 1).
    x = polynomials.nodes(dim, 2)[None, :, 1:2] * [0.6, 0.8]
    patches = Patches.from_nodal(x, np.ones(x.shape[:2]), dim)
    for s in (0.0, 0.3, 0.9):
        for gap in (1.0, 1e-2, 1e-6):
            lower, upper = top_mean(MPI.COMM_SELF, [patches], dim, (1 - s) ** dim, gap, 0.0)
            assert lower - 1e-14 <= s + (1 - s) / (dim + 1) <= upper + 1e-14 <= lower + gap + 1e-14


@pytest.mark.mpi
@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("dim, order", [(2, 1), (3, 1), (2, 2)])
def test_pure_bending(dim, order, options):
    a, L, sigma = bending(block(dim, order=order))
    extra = {"out_of_plane": 0} if dim == 2 else {}
    goals = {str(share): peak_stress(sigma, share=share, **extra) for share in (1.0, 0.3, 0.01)}
    for share, result in ddg.solve_goals(a, L, goals, **options).items():
        holds(result, 1 - float(share) / 2)


def test_an_exact_solution_in_plane_strain():
    a, L, sigma = bending(block(2), degree=2, plane_strain=True)
    result = ddg.solve(a, L, peak_stress(sigma, share=0.2, out_of_plane=0.3 * ufl.tr(sigma)))
    exact = 0.9 * np.sqrt(1 - 0.3 + 0.3**2)
    holds(result, exact, width=1e-5)
    assert result.fe_value == pytest.approx(exact, rel=1e-5)
    assert abs(result.location[1]) == pytest.approx(1)
    assert "at most 20% of the part is stressed above 0.799" in str(result)
    assert not any("infinite" in note for note in result.notes)


@pytest.mark.mpi
def test_a_region_and_a_law_that_is_not_the_one_solved_with():
    msh = block(2, n=4)
    a, L, sigma = bending(msh)
    dx = ufl.Measure("dx", subdomain_data=cell_tags(msh, lambda x: 1 + (abs(x[1]) < 0.5)))
    y = ufl.SpatialCoordinate(msh)[1]
    weight = ufl.conditional(abs(y) < 0.5 + 1e-10, 1000.0, 1.0)
    goals = {
        "core": peak_stress(sigma, share=0.5, region=dx(2), out_of_plane=0),
        "weighted": peak_stress(weight * sigma, share=0.25, out_of_plane=0),
        "strain": peak_stress(strain(L.arguments()[0])[0, :], share=0.5),
    }
    results = ddg.solve_goals(a, L, goals, degree=1, rtol=0.2, quiet=True)
    for name, exact in (("core", 0.375), ("weighted", 375), ("strain", 0.75 / 7)):
        holds(results[name], exact, width=0.25)
    assert abs(results["core"].location[1]) <= 0.5


@pytest.mark.mpi
@pytest.mark.parametrize("order", [1, 2])
def test_a_thermal_stress(order):
    # Between two smooth walls, a temperature T(y) leaves σ_xx = −E α T.
    msh = block(2, order=order)
    V, u, v = displacements(msh, 1)
    law, solution = Isotropic.of(msh, 7.0), fem.Function(V)
    heat = 0.5 * ufl.SpatialCoordinate(msh)[1] ** 2 * ufl.Identity(2)
    a, L = law.work(u, v) * ufl.dx, ufl.inner(law.hooke(heat), strain(v)) * ufl.dx
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[0] - 1), 1))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, walls), V.sub(0))]
    goal = peak_stress(law.hooke(strain(solution) - heat), share=0.1, out_of_plane=0)
    result = ddg.solve(a, L, goal, bcs=bcs, u=solution, rtol=1e-2, quiet=True)
    holds(result, 3.5 * (1 - 0.9**3) / 0.3, width=1.01e-2)


@pytest.mark.mpi
@pytest.mark.parametrize("options", [*SOLVERS, {"rtol": 1e-3, "refinement": "nested", "degree": 3}])
def test_a_heat_flux_with_a_smooth_source(options):
    msh = block(2)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a = 3 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = -ufl.exp(x[0]) * v * ufl.dx + np.exp(2) * v * boundary_measure(msh, plane(0, 2))
    goal = peak_stress(-3 * ufl.grad(v), share=0.05)
    result = ddg.solve(a, L, goal, bcs=[support(V, plane(0, 0))], quiet=True, **options)
    holds(result, (np.exp(2) - np.exp(1.9)) / 0.1, width=1.01 * options.get("rtol", np.inf))
    assert "at most 5% of the part has a length above" in str(result)


@pytest.mark.mpi
@pytest.mark.parametrize("options", SOLVERS)
def test_lames_tube(options):
    a, L, goal, exact = lame(2)
    holds(ddg.solve(a, L, goal, **options), exact)


def test_lames_tube_to_a_tolerance():
    a, L, goal, exact = lame(2)
    holds(ddg.solve(a, L, goal, rtol=1e-3, quiet=True), exact, width=1.01e-3)


@pytest.mark.mpi
def test_gammas_peak_is_at_the_inner_corner_beside_a_plain_goal():
    case = gallery.gamma(degree=3)
    sigma = Isotropic.of(case.msh).stress(ufl.TestFunction(case.V))
    goals = {"peak": peak_stress(sigma, share=1e-2, out_of_plane=0), "uy": case.goals["uy"]}
    results = ddg.solve_goals(case.a, case.L, goals, bcs=case.bcs, rtol=0.1, quiet=True)
    holds(results["uy"], case.references["uy"].value)
    assert results["peak"].converged and results["peak"].location == pytest.approx((1, 3))
    assert any("re-entrant corner" in note for note in results["peak"].notes)


@pytest.mark.mpi
def test_what_cannot_be_read_is_refused_by_name():
    msh = block(2)
    a, L, sigma = bending(msh)
    v, x = L.arguments()[0], ufl.SpatialCoordinate(msh)
    solution, other = (fem.Function(v.ufl_function_space()) for _ in range(2))
    of_u, eye = strain(solution), ufl.Identity(2)
    for stress, words in [
        (ufl.grad(v), "rotation"),
        (sigma + v[0] * eye, "the unknown itself"),
        (v[0].dx(0).dx(0) * eye, "second derivatives"),
        ((1 + x[0]) * sigma, "vary inside"),
        (sigma + eye, "`u=`"),
        (sigma + of_u, "mix"),
        (strain(other), "does not depend"),
        (of_u * of_u, "nonlinear"),
        (of_u + ufl.ln(x[0]) * eye, "not polynomial"),
        (sigma * ufl.as_matrix([[1, 0], [0, 2]]), "not symmetric"),
    ]:
        with pytest.raises(ddg.DDGoalError, match=words):
            ddg.solve(a, L, peak_stress(stress, share=0.1, out_of_plane=0), u=solution)
    with pytest.raises(ddg.InputError, match="Voigt"):
        ddg.solve(a, L, peak_stress(ufl.as_vector([*ufl.diag_vector(sigma), sigma[0, 1]]), share=1))
    for stress, keywords, words in [
        (sigma, {"share": 0.1}, "out_of_plane=0"),
        (sigma, {"share": 0, "out_of_plane": 0}, "share=0"),
        (sigma, {"share": 0.1, "out_of_plane": sigma}, "scalar"),
        (sigma, {"share": 0.1, "out_of_plane": 0, "region": ufl.ds}, "cells"),
        (sigma[0, 0], {"share": 0.1}, "whole tensor"),
        (sigma[0, :], {"share": 0.1, "out_of_plane": 0}, "only for"),
    ]:
        with pytest.raises(ddg.InputError, match=words):
            peak_stress(stress, **keywords)
