"""Means in gauges, and functions of them, against the exact means under the very same weight."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from gauge_tools import (
    LAMBDA,
    Manufactured,
    assert_holds,
    bend,
    box,
    comm,
    displacement,
    gradient,
    stress,
    von_mises,
)

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import goals
from dolfinx_ddgoal.reader import read_model


def goals_and_values(problem, gauge):
    x, weights = problem.weighted_points(gauge)
    assert np.all(weights >= 0) and comm.allreduce(weights.sum()) == pytest.approx(1, abs=1e-13)
    assert np.all(np.linalg.norm(x.T - gauge.point, axis=1) < gauge.radius)

    def mean(values):
        return comm.allreduce(values @ weights)

    tensor, sigma, v, X = mean(stress(x)), problem.sigma, problem.v, problem.x
    principal = np.linalg.eigvalsh(tensor)
    return {
        "uy": (goals.mean_displacement(v, gauge, 1), mean(displacement(x)[1])),
        "skew": (goals.mean(X[0] * v[0].dx(1), gauge), mean(x[0] * gradient(x)[0, 1])),
        "thermal": (
            goals.mean(ufl.exp(X[0]) * problem.law.stress(problem.uh)[0, 0] - ufl.sin(X[1]), gauge),
            mean(np.exp(x[0]) * stress(x)[0, 0] - np.sin(x[1])),
        ),
        "mises": (goals.von_mises(sigma, gauge, out_of_plane=problem.zz), von_mises(tensor)),
        "least": (goals.principal_stress(sigma, gauge, 2, out_of_plane=problem.zz), principal[0]),
    }


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "point", "radius", "options"),
    [
        ((2, 2), (0.4, 0.3), 0.01, {"subdomains": 3, "max_iterations": 0}),
        ((2, 2), (1, 1), 0.3, {"subdomains": 3, "method": "feti", "max_iterations": 0}),
        ((2, 2, 1, "quadrilateral"), (0.5, 0.5), 5.0, {}),
        ((2, 2, 2), bend((0.7, 1)), 0.02, {"subdomains": 2, "method": "feti"}),
        ((3, 1), (1, 1, 0), 0.8, {"subdomains": 2, "max_iterations": 0}),
    ],
)
def test_intervals_hold_on_coarse_meshes(shape, point, radius, options):
    problem = Manufactured(box(*shape))
    cases = goals_and_values(problem, goals.near(point, radius))
    results = problem.solve({name: goal for name, (goal, _) in cases.items()}, **options)
    for name, (_, exact) in cases.items():
        assert_holds(results[name], exact)
        expected = "the end of a support" if radius > 1 else "max_iterations"
        assert not results[name].notes or expected in results[name].notes[0]


@pytest.mark.mpi
def test_an_exact_solution_gives_the_weighted_mean_to_round_off():
    problem = Manufactured(box(2), degree=3)
    cases = goals_and_values(problem, goals.near((1, 0.37), 1e-3))
    plain = goals.mean_displacement(problem.v, ufl.dx, 0)
    results = problem.solve({"plain": plain} | {name: goal for name, (goal, _) in cases.items()})
    for name, (_, exact) in (cases | {"plain": (plain, 5 / 12)}).items():
        assert_holds(results[name], exact)
        assert results[name].half_width < 1e-6
    assert "zero beyond 0.001 of (1, 0.37)" in dict(results["mises"].description)["goal"]

    x = problem.V.tabulate_dof_coordinates().T[:2]
    np.testing.assert_allclose(problem.uh.x.array, np.ravel(displacement(x), "F"), atol=1e-9)
    model = read_model(problem.a, 0, cases["uy"][0].columns(), bcs=problem.bcs)
    at_vertices = np.transpose(displacement(model.cells.x.T), (2, 1, 0))
    np.testing.assert_allclose(model.sample(problem.uh)[:, :3], at_vertices, atol=1e-9)


@pytest.mark.mpi
def test_refinement_keeps_the_weight_on_curved_cells():
    problem = Manufactured(box(2, 2, 2), degree=3)
    cases = goals_and_values(problem, goals.near(bend((0.7, 1)), 0.05))
    results = problem.solve({name: cases[name][0] for name in ("thermal", "mises")}, rtol=2e-5)
    for name, result in results.items():
        assert_holds(result, cases[name][1])
        assert result.converged and len(result.steps) > 1


def test_a_tiny_gauge_on_a_free_curved_body_keeps_the_guarantee():
    problem = Manufactured(box(2, 2, 2))
    goal = goals.mean_stress(problem.sigma, goals.near(bend((0.7, 1)), 1e-6), (0, 1))
    assert read_model(problem.a, 0, goal.columns()).caveats == ((), ())


def notes_of(a, bcs, point, radius):
    gauge = goals.near(point, radius)
    column = goals.mean(a.arguments()[0][0], gauge).columns()
    return " ".join(read_model(a, 0, column, bcs=bcs).weights[gauge].notes)


@pytest.mark.mpi
def test_a_gauge_says_what_it_reaches_across():
    case = ddg.gallery.crack()
    for point in ((4.2, 5), (4.2, 5.05), (5, 5)):
        assert "across a crack" in notes_of(case.a, case.bcs, point, 0.1)
    for point in ((4.2, 5.11), (8, 8), (3, 5.5)):
        assert notes_of(case.a, case.bcs, point, 0.1) == ""

    problem = Manufactured(mesh.create_rectangle(comm, [(0, 0), (1, 0.1)], (10, 1)))
    modulus = ufl.conditional(problem.x[0] < 0.3, 1, 2)
    a = modulus * problem.a.integrals()[0].integrand() * ufl.dx
    assert "change of material" in notes_of(a, problem.bcs, (0.35, 0), 0.1)
    assert notes_of(a, problem.bcs, (0.7, 0.05), 0.2) == ""
    assert "1.0e-03 outside" in notes_of(a, problem.bcs, (0.7, 0.101), 0.01)


def test_a_stress_with_a_conditional_modulus_is_read_beside_its_jump():
    problem = Manufactured(box(2, 10), degree=3)
    gauge = goals.near((0.3, 0.52), 0.01)
    x, weights = problem.weighted_points(gauge)
    goal = goals.mean(ufl.conditional(problem.x[0] < 0.3, 1, 2) * problem.v[0], gauge)
    result = problem.solve({"goal": goal})["goal"]
    assert_holds(result, (np.where(x[0] < 0.3, 1, 2) * displacement(x)[0]) @ weights)
    assert result.half_width < 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("point", "radius", "message"),
    [
        ((2, 0.5), 0.1, "outside the body"),
        ((1.03, 0.5), 0.1 / 4, "outside the body"),
        ((0.5, 0.5, 1), 0.1, "not in the plane"),
        ((0.5, 0.5), 1e-12, "too small.*radius of 1.1e-07"),
        ((0.5, 0.5), 0, "positive length"),
        ((0.5, 0.5), np.nan, "positive length"),
        (0.5, 0.1, "2 or 3 coordinates"),
    ],
)
def test_a_bad_gauge_is_refused(point, radius, message):
    problem = Manufactured(box(2))
    with pytest.raises(ddg.InputError, match=message):
        problem.solve({"goal": goals.mean(problem.v[0], goals.near(point, radius))})


def test_refusals_show_the_call_to_use():
    problem = Manufactured(box(2))
    sigma = problem.law.stress(problem.uh)
    for goal, call in (
        (sigma[0, 0], r"goals\.near\(point, radius\)"),
        (problem.v[0] * ufl.dP(problem.msh), r"goals\.near\(point, radius\)"),
        (problem.sigma[0, 0] * ufl.ds, r"goals\.near\(point, radius\)"),
        (ufl.sqrt(ufl.inner(sigma, sigma)) * ufl.dx, r"goals\.von_mises\("),
        (np.float64(3.0), r"goals\.peak_stress\("),
        (goals.near((0, 0), 1), r"region.*goals\.mean\("),
    ):
        with pytest.raises(ddg.DDGoalError, match=call):
            problem.solve({"goal": goal})


def test_out_of_plane_may_be_a_constant_that_changes():
    problem = Manufactured(box(2), degree=3)
    zz = fem.Constant(problem.msh, 0.0)
    goal = goals.von_mises(problem.sigma, ufl.dx, out_of_plane=zz)
    zz.value = 5.0
    # The mean gradient is [[4/3, −1], [1, 11/6]].
    strain = np.diag([4 / 3, 11 / 6, 0])
    tensor = LAMBDA * np.trace(strain) * np.eye(3) + strain / 1.3
    tensor[2, 2] = 5.0
    result = problem.solve({"goal": goal})["goal"]
    assert_holds(result, von_mises(tensor))
    assert result.half_width < 1e-9
