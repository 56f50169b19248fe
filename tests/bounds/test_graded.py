"""Materials that vary inside a cell, against manufactured solutions and closed forms."""

import numpy as np
import pytest
import scipy.integrate
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.elasticity import Isotropic
from dolfinx_ddgoal.gallery.regions import boundary_measure, plane

from curved_tools import Body, Manufactured, assert_contains, cheap, integral
from solver_tools import comm


def graded(msh, modulus, degree=2, scalar=False):
    """`Manufactured`, with its moduli times a function of the coordinates."""
    body = Manufactured(msh, degree, scalar)
    plain, factor = body.stress, modulus(body.x)
    body.stress = lambda u: factor * plain(u)
    body.a = ufl.inner(body.stress(body.u), ufl.grad(body.v)) * body.dx
    body.L = body.load_of(body.exact)
    return body


def solved(body, **options):
    results = ddg.solve_goals(body.a, body.L, body.goals, bcs=body.bcs, **options)
    for name, result in results.items():
        assert_contains(result, body.values[name])
    return results["moment"]


def exponential(x, exp=ufl.exp):
    return exp(x[0] + x[1] / 2)


@pytest.fixture(scope="module")
def square():
    return graded(mesh.create_unit_square(comm, 4, 4), exponential)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"subdomains": 4, "max_iterations": 0}, marks=pytest.mark.mpi),
        pytest.param({"subdomains": 4, "method": "feti", "refine": {0: 1}}, marks=pytest.mark.mpi),
        {"subdomains": 3, "enrich": {1: 3}},
        {"degree": 1},
        {"rtol": 1e-5, "quiet": True},
    ],
    ids=str,
)
def test_a_manufactured_solution_is_contained(square, options):
    result = solved(square, **options)
    assert result.converged or "max_iterations" in options


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_curved_cells(cell):
    solved(graded(cheap(cell), lambda x: 2 + ufl.sin(x[0] + x[1]), scalar=cell != "triangle"))


def test_the_bound_is_sharp_once_the_mesh_resolves_the_material():
    body = graded(mesh.create_unit_square(comm, 12, 12), exponential)
    energy = integral(body.msh, lambda x: exponential(x, np.exp) * body.energy(body.gradient(x)))
    result = ddg.solve(body.a, body.L, body.L, bcs=body.bcs, u=body.uh, solver_rtol=1e-10)
    error = np.sqrt(energy - result.fe_value)
    assert_contains(result, energy)
    assert error <= result.forward_error.total <= 1.4 * error
    assert error <= ddg.energy_error(body.a, body.L, body.uh, bcs=body.bcs).bound <= 1.4 * error


def bar(n, modulus):
    """A unit flux along x, whose far end has the mean of 1 / modulus."""
    body = Body(mesh.create_unit_square(comm, n, n), scalar=True)
    body.k = modulus(body)
    body.a = body.k * ufl.inner(ufl.grad(body.u), ufl.grad(body.v)) * body.dx
    body.L = body.v * boundary_measure(body.msh, plane(0, 1))
    return body


def test_a_soft_layer_inside_a_cell_is_found():
    def layer(x, exp=ufl.exp):
        return 1 - 0.99 * exp(-(((x - 0.37) / 0.02) ** 2))

    body = bar(2, lambda b: layer(b.x[0]))
    exact = scipy.integrate.quad(lambda x: 1 / layer(x, np.exp), 0, 1, points=[0.37])[0]
    assert exact > 1.5
    assert_contains(ddg.solve(body.a, body.L, body.L, bcs=body.clamp()), exact)


def test_a_function_as_the_modulus():
    def modulus(body):
        k = fem.Function(fem.functionspace(body.msh, ("Lagrange", 2)))
        k.interpolate(lambda x: 1 + x[0] ** 2)
        return k

    body = bar(3, modulus)
    result = ddg.solve(body.a, body.L, body.L, bcs=body.clamp())
    assert_contains(result, np.pi / 4)
    assert result.half_width < 1e-4


def test_gauges_and_peaks_see_the_stress_of_the_law():
    """A modulus that varies across a stretched bar, with ν = 0, gives σ_xx = E."""
    body = Body(mesh.create_unit_square(comm, 6, 6))
    modulus, law = ufl.exp(body.x[1]), Isotropic.of(body.msh, nu=0.0)
    stress = modulus * law.stress(body.v)
    a = modulus * law.work(body.u, body.v) * body.dx
    L = modulus * body.v[0] * boundary_measure(body.msh, plane(0, 1))
    goals = {
        "peak": ddg.goals.peak_stress(stress, share=0.1, out_of_plane=0),
        "gauge": ddg.goals.mean_stress(stress, ddg.goals.near((0.4, 0.5), 0.02), (0, 0)),
    }
    results = ddg.solve_goals(a, L, goals, bcs=body.clamp())
    assert_contains(results["peak"], (np.e - np.exp(0.9)) / 0.1)
    assert results["peak"].half_width < 1e-2
    assert np.exp(0.48) < results["gauge"].lower < results["gauge"].upper < np.exp(0.52)
    assert not any("change of material" in note for note in results["gauge"].notes)
    other = ddg.goals.peak_stress(law.stress(body.v), share=0.1, out_of_plane=0)
    with pytest.raises(ddg.UnsupportedError, match="not a fixed combination"):
        ddg.solve(a, L, other, bcs=body.clamp())


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("modulus", "message"),
    [
        (lambda x: (x[0] - 0.3) ** 2 - 1e-6, r"not positive definite all over the cell near \(0"),
        (lambda x: 1 - 1.01 * ufl.exp(-((x[0] - 0.37) ** 2) / 1e-4), "not positive definite"),
        (lambda x: x[0], "axisymmetric, but the load `L` lacks the weight"),
        (lambda x: 1 + ufl.sqrt(x[0]), "singular or too steep near"),
    ],
)
def test_a_modulus_that_is_not_proved_positive_is_refused(modulus, message):
    body = bar(2, lambda b: modulus(b.x))
    with pytest.raises(ddg.DDGoalError, match=message):
        ddg.solve(body.a, body.L, body.L, bcs=body.clamp())


def test_a_tensor_that_is_symmetric_only_at_the_centres_is_refused():
    body = Body(mesh.create_unit_square(comm, 1, 1), scalar=True)
    twist = (body.x[0] - 1 / 3) * (body.x[0] - 2 / 3)
    flux = ufl.as_matrix([[1, twist], [0, 1]]) * ufl.grad(body.u)
    with pytest.raises(ddg.UnsupportedError, match="non-symmetric"):
        ddg.solve(ufl.dot(flux, ufl.grad(body.v)) * body.dx, 0, body.v * body.dx, bcs=body.clamp())


@pytest.mark.parametrize("pad", [0, 1e-5])
def test_a_graded_layer_may_end_beside_a_mesh_line(pad):
    b, end = Body(mesh.create_unit_square(comm, 10, 1), 3, scalar=True), 0.3 + pad
    a, force = (
        ufl.conditional(b.x[0] < end, ufl.exp(b.x[0]), 2)
        * ufl.dot(ufl.grad(b.u), ufl.grad(b.v))
        * b.dx,
        b.v.dx(0) * b.dx,
    )
    result = ddg.solve(a, force, force, bcs=b.clamp())
    assert_contains(result, 1 - np.exp(-end) + (1 - end) / 2)
    assert result.half_width < 1e-8 + 20 * pad


@pytest.mark.parametrize("kind", ["root", "sign"])
def test_a_steep_operand_is_judged_by_its_formula(kind):
    """The polynomial that stands in for the operand is negative somewhere, or has no clear sign."""
    b = Body(mesh.create_unit_square(comm, 2, 2), 1, scalar=True)
    x = b.x[0]
    load, exact = {
        "root": (
            ufl.sqrt(1e-3 + ufl.exp(-40 * x)),
            scipy.integrate.fixed_quad(lambda t: t * np.sqrt(1e-3 + np.exp(-40 * t)), 0, 1, n=120)[
                0
            ],
        ),
        "sign": (abs(2 + ufl.sin(9 * x)), 1 + np.sin(9) / 81 - np.cos(9) / 9),
    }[kind]
    assert_contains(ddg.solve(b.a, load * b.v * b.dx, b.v.dx(0) * b.dx, bcs=b.clamp()), exact)
