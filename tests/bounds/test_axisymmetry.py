"""Axisymmetric models against manufactured solutions and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from axisymmetry_tools import BORE, BOTTOM, LAME, MU, RIM, TOP, Revolved, domed, section
from dolfinx import fem
from shape_tools import assert_near, meshed

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.regions import boundary_facets, boundary_measure, plane

NU = LAME / (2 * (LAME + MU))


def assert_contains(result, exact):
    assert result.guaranteed, result.caveats
    assert result.lower <= exact <= result.upper


def manufactured(n, inner, degree, scalar=False, order=1, radial=0):
    b = Revolved(
        *section(n, inner, radial, order, domed if order > 1 else None), degree, radial, scalar
    )
    r, z = b.r, b.z
    axial = z * (1 + r * r * z - z**3)
    b.exact = axial if scalar else b.vector(r * z * (z * z - r * r + 0.25), axial)
    b.L, b.bcs = b.load_of(b.exact), [b.fixed(BOTTOM)]
    return b


@pytest.mark.mpi
@pytest.mark.parametrize("inner", [0.0, 0.5])
@pytest.mark.parametrize("scalar", [True, False])
def test_manufactured_solutions_are_contained_after_no_iteration(inner, scalar):
    for degree, method in (1, "bdd"), (2, "feti"):
        b = manufactured(2, inner, degree, scalar)
        goals = {"load": b.L, "mean": ddg.goals.mean_displacement(b.v, b.dx, None if scalar else 0)}
        results = ddg.solve_goals(
            b.a, b.L, goals, bcs=b.bcs, method=method, subdomains=4, max_iterations=0
        )
        # Clear of the axis, diffusion may be a plane model, whose means have no weight.
        r = b.r / b.r if scalar and inner else b.r
        volume, wanted = b.integral(r * b.dx), b.exact if scalar else b.exact[0]
        assert results["load"].iterations == 0
        assert_contains(results["load"], b.integral(b.work(b.exact, b.exact) * b.dx))
        assert_contains(results["mean"], b.integral(wanted * r * b.dx) / volume)


@pytest.mark.parametrize(
    ("inner", "degree", "order", "radial"), [(0, 1, 1, 0), (1e-3, 2, 1, 1), (0, 2, 2, 1)]
)
def test_the_error_bound_is_sharp(inner, degree, order, radial):
    b = manufactured(2, inner, degree, order=order, radial=radial)
    uh = fem.Function(b.V)
    result = ddg.solve(b.a, b.L, b.L, bcs=b.bcs, u=uh)
    error = np.sqrt(b.integral(b.work(b.exact - uh, b.exact - uh) * b.dx))
    assert result.guaranteed
    assert error <= result.forward_error.total <= 1.4 * error
    assert error <= ddg.energy_error(b.a, b.L, uh, bcs=b.bcs).bound <= 1.4 * error


@pytest.mark.parametrize(
    "bend",
    [
        pytest.param(lambda r, z: (r + z / 2, z), id="a tip on the axis"),
        pytest.param(lambda r, z: (r + 1e-15 * np.sin(9 * z), z), id="a mesher's round-off"),
    ],
)
def test_awkward_ways_to_reach_the_axis(bend):
    b = Revolved(*section(2, 0.0, bend=bend))
    exact = b.vector(b.r * b.z * (1 - b.r * b.z), b.z * (b.r**2 + b.z**2))
    L = b.load_of(exact)
    result = ddg.solve(b.a, L, L, bcs=[b.fixed(BOTTOM)], rtol=1e-5)
    assert_contains(result, b.integral(b.work(exact, exact) * b.dx))
    assert result.converged


def tube(n=2):
    """Lamé's, of radii 1 and 2 in plane strain, under a unit pressure: σ_θθ = (1 + 4/r²) / 3."""
    b = Revolved(*section(n, 1.0), factor=2 * np.pi)
    b.L = -ufl.dot(b.n, b.v) * b.w * b.ds(BORE)
    b.bcs = [b.fixed(BOTTOM, 1), b.fixed(TOP, 1)]
    return b


@pytest.mark.mpi
def test_lames_tube():
    b, goals = tube(), ddg.goals
    uh, stress = fem.Function(b.V), b.stress(b.v)
    wanted = {
        "bore": goals.mean_displacement(b.v, b.ds(BORE), 0),
        "hoop": goals.mean_stress(stress, b.dx, (2, 2)),
        "pull": goals.reaction(b.a, b.L, uh, b.ds(TOP), 1, bcs=b.bcs),
    }
    results = ddg.solve_goals(b.a, b.L, wanted, bcs=b.bcs, u=uh, rtol=1e-6)
    assert_contains(results["bore"], 1 / (6 * (LAME + MU)) + 2 / (3 * MU))
    assert_contains(results["hoop"], (1.5 + 4 * np.log(2)) / 4.5)
    assert_contains(results["pull"], 2 * NU * np.pi)
    assert all(result.converged for result in results.values())


def test_the_stress_goals_of_lames_tube():
    b, goals = tube(), ddg.goals
    stress, share = b.stress(b.v), 0.05

    def von_mises(r):
        return np.sqrt(3 * (4 / r**2) ** 2 + (1 - 2 * NU) ** 2) / 3

    wanted = {
        "surface": goals.mean_stress(stress, goals.on_surface((1, 0.4), 0.2), (2, 2)),
        "mirrored": goals.von_mises(stress, goals.on_surface((2, 0), 0.2)),
        "hot spot": goals.hot_spot(stress),
        "ball": goals.mean(ufl.tr(stress), goals.near((1.5, 0.5), 0.3)),
        "peak": goals.peak_stress(stress, share=share),
    }
    results = ddg.solve_goals(b.a, b.L, wanted, bcs=b.bcs, rtol=1e-3)
    x, weights = np.polynomial.legendre.leggauss(20)
    r = np.sqrt(1 + 3 * share * (x + 1) / 2)
    exact = [5 / 3, von_mises(2), von_mises(1), 2 * (1 + NU) / 3, von_mises(r) @ weights / 2]
    for result, value in zip(results.values(), exact, strict=True):
        assert_contains(result, value)
        assert result.converged


@pytest.mark.mpi
def test_a_spinning_cylinder_in_voigts_notation_about_the_x_axis():
    b = Revolved(*section(2, 0.0, radial=1), radial=1)
    law = np.diag([2 * MU] * 3 + [MU])
    law[:3, :3] += LAME

    def strain(u):
        return ufl.as_vector([u[1].dx(1), u[1] / b.r, u[0].dx(0), u[0].dx(1) + u[1].dx(0)])

    a = ufl.dot(ufl.as_matrix(law.tolist()) * strain(b.u), strain(b.v)) * 2 * np.pi * b.r * b.dx
    L = 2 * np.pi * b.r**2 * b.v[1] * b.dx
    rim = ddg.goals.mean_displacement(b.v, b.ds(RIM), 1)
    result = ddg.solve(a, L, rim, bcs=[b.fixed(BOTTOM, 1), b.fixed(TOP, 1)])
    assert_contains(result, 1 / (8 * (LAME + MU)))
    assert result.half_width < 1e-3 * result.upper


@pytest.mark.mpi
def test_a_heated_free_body_is_unstressed_in_each_case(tmp_path):
    """A temperature that is linear along the axis leaves no stress, on curved cells too."""
    b = Revolved(*section(2, 0.0, order=2, bend=domed))
    uh, thermal = fem.Function(b.V), (3 * LAME + 2 * MU) * b.z
    loads = {
        "heat": thermal * ufl.tr(b.strain(b.v)) * b.w * b.dx,
        "press": -ufl.dot(b.n, b.v) * b.w * b.ds,
    }
    goals = {
        "swelling": ddg.goals.mean(ufl.tr(b.strain(b.v)), b.dx),
        "pole": ddg.goals.mean_stress(b.stress(b.v), ddg.goals.on_surface((0, 1), 0.3), (2, 2)),
    }
    results = ddg.solve_cases(b.a, loads, goals, combinations={"both": {"heat": 2, "press": 3}})
    swelling = 3 * b.integral(b.z * b.r * b.dx) / b.integral(b.r * b.dx)
    assert_contains(results["both"]["swelling"], 2 * swelling - 9 / (3 * LAME + 2 * MU))
    assert_contains(results["press"]["pole"], -1.0)
    assert results["press"]["pole"].half_width < 1e-2

    peak = ddg.goals.peak_stress(b.stress(uh) - thermal * ufl.Identity(3), share=0.1)
    result = ddg.solve(b.a, loads["heat"], peak, u=uh, degree=4)
    assert_contains(result, 0.0)
    assert result.upper < 0.02


def test_the_admissible_stress_has_the_hoop_stress_of_the_tube():
    b = tube(4)
    stress = ddg.solve(b.a, b.L, b.L, bcs=b.bcs).admissible_stress()
    r = stress.function_space.tabulate_dof_coordinates()[:, 0]
    # The factor 2π is a part of the material.
    hoop = stress.x.array.reshape(-1, 3, 3)[:, 2, 2] / (2 * np.pi)
    assert np.allclose(hoop, (1 + 4 / r**2) / 3, atol=0.02)


def pressed(build, folder, is_loaded, size):
    """A part from Gmsh, on rollers at z = 0."""
    msh, path, _ = meshed(build, folder, order=2, size=size, per_arc=3)
    b = Revolved(msh, None, factor=2 * np.pi)
    b.L = -ufl.dot(b.n, b.v) * b.w * boundary_measure(msh, is_loaded)
    dofs = fem.locate_dofs_topological(b.V.sub(1), 1, boundary_facets(msh, plane(1, 0)))
    b.bcs = [fem.dirichletbc(0.0, dofs, b.V.sub(1))]
    return b, path


@pytest.mark.mpi
def test_lames_sphere_on_its_true_shape(tmp_path):
    def quarter(occ):
        ring, _ = occ.cut(*([(2, occ.addDisk(0, 0, 0, size, size))] for size in (2, 1)))
        occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 3, 3))])

    b, path = pressed(quarter, tmp_path, lambda x: np.hypot(x[0], x[1]) < 1.01, 0.5)
    result = ddg.solve(b.a, b.L, b.L, bcs=b.bcs, shape=path, rtol=1e-4)
    assert_near(result, 2 * np.pi * (1 / (3 * LAME + 2 * MU) + 2 / MU) / 7)
    assert result.converged


def test_a_filleted_shaft_takes_few_unknowns(tmp_path):
    def shaft(occ):
        corners = (10, 32), (10, 70), (0, 70), (0, 0), (20, 0), (20, 30), (12, 30), (12, 32)
        *points, centre = (occ.addPoint(*x, 0) for x in corners)
        curves = [occ.addLine(*ends) for ends in pairwise(points)]
        curves.append(occ.addCircleArc(points[-1], centre, points[0]))
        occ.addPlaneSurface([occ.addCurveLoop(curves)])
        occ.remove([(0, centre)])

    b, _ = pressed(shaft, tmp_path, plane(1, 70), 5.0)
    result = ddg.solve(b.a, b.L, b.L, bcs=b.bcs, rtol=1e-6)
    assert result.guaranteed and result.converged
    assert result.num_dofs < 30_000
    # Any conforming solution has less compliance, and a fine one hardly less.
    uh = result.u
    fine = Revolved(uh.function_space.mesh, None, factor=2 * np.pi)
    assert 0 < result.upper - fine.integral(fine.work(uh, uh) * fine.dx) < 1e-5 * result.upper
