"""Intervals on sliding supports, against known values and against rollers."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.bounds import sliding as closing
from dolfinx_ddgoal.bounds import superposition
from dolfinx_ddgoal.gallery.regions import boundary_measure, plane, support

from curved_tools import LONG, Body, integral
from sliding_tools import Tube, sliding, turned_plate
from solver_tools import comm

pytestmark = pytest.mark.mpi
long = pytest.mark.skipif(not LONG, reason="set DDGOAL_LONG=1")


def assert_holds(result, exact, slack=0.0):
    assert result.guaranteed, result.caveats
    assert result.lower - slack <= exact <= result.upper + slack


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=long)])
@pytest.mark.parametrize("method", ["bdd", "feti"])
def test_a_turned_plate_holds_its_compliance(dim, method):
    case = turned_plate(dim, n=4 if dim == 2 else 3, seed=len(method))[0]
    rtol = 1e-4 if dim == 2 else 1e-3
    for options in {"max_iterations": 0}, {"rtol": rtol}:
        result = ddg.solve(
            case.a, case.L, case.L, bcs=case.bcs, method=method, subdomains=4, **options
        )
        assert_holds(result, *case.references["compliance"])
    assert result.half_width <= rtol * result.value


@pytest.mark.parametrize("dim", [2, 3])
def test_sliding_planes_are_as_sharp_as_rollers(dim):
    plain = ddg.gallery.holed_plate(1, cell="triangle" if dim == 2 else "tetrahedron", comm=comm)
    rollers, slides = (
        ddg.solve(case.a, case.L, case.L, bcs=case.bcs, subdomains=3, solver_rtol=1e-6)
        for case in (plain, turned_plate(dim, n=1)[0])
    )
    assert slides.guaranteed
    assert slides.fe_value == pytest.approx(rollers.fe_value, rel=1e-4)
    assert slides.half_width == pytest.approx(rollers.half_width, rel=0.1)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=long)])
def test_a_tube_in_a_rigid_sleeve(dim):
    tube = Tube(dim, order=3, n=8)
    result = ddg.solve(tube.a, tube.L, tube.L, bcs=tube.bcs, rtol=1e-5)
    # The slack is for the gap between the cubic cells and the circles.
    assert_holds(result, tube.compliance, slack=1e-7)
    assert result.half_width <= 1e-5 * result.value


def twisted(dim, order):
    """A coarse sector that slides far along its sleeve, and the energy of its exact solution."""
    tube = Tube(dim, order, n=2 * (dim - 1))
    x, v = tube.x, tube.v
    turn = ufl.as_vector([-x[1], x[0], 0][:dim])
    exact = turn * (x[1] * np.cos(0.25) - x[0] * np.sin(0.25))
    radius = ufl.as_vector([x[0], x[1], 0][:dim])
    L = ufl.inner(tube.stress(exact), ufl.grad(v)) * tube.dx - 5 * ufl.dot(radius, v) * tube.sleeve
    clamp = support(tube.V, lambda x: np.abs(np.arctan2(x[1], x[0]) - 0.25) < 1e-9)
    lame, mu = float(tube.material.lmbda), float(tube.material.mu)

    def density(x):
        # The strain is sym(turn ⊗ g), for a unit vector g.
        along = -x[1] * -np.sin(0.25) + x[0] * np.cos(0.25)
        return (lame + mu) * along**2 + mu * (x[0] ** 2 + x[1] ** 2)

    return tube.a, L, [clamp, sliding(tube.sleeve, radius)], integral(tube.msh, density)


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (3, 2)])
def test_a_curved_face_slides_without_locking(dim, order):
    a, L, bcs, energy = twisted(dim, order)
    result = ddg.solve(a, L, L, bcs=bcs)
    assert_holds(result, energy)
    assert result.half_width < 0.05 * energy


@pytest.mark.parametrize("dim", [2, 3])
def test_a_displacement_that_passes_through_the_support_is_charged_for_it(dim, monkeypatch):
    """Soft ties let u_D sink in. The bound does not rest on how stiff they are."""
    monkeypatch.setattr("dolfinx_ddgoal.decomposition.ties.PENALTY", 3.0)
    a, L, bcs, energy = twisted(dim, 2)
    result = ddg.solve(a, L, L, bcs=bcs)
    assert_holds(result, energy)
    assert result.fe_value > 1.5 * energy

    def nothing(*arguments):
        found = closing.closure(*arguments)
        return closing.Closure(0 * found.norms, found.gaps, found.doubts)

    monkeypatch.setattr(superposition, "closure", nothing)
    monkeypatch.setattr(superposition, "reaction_work", lambda *_: np.zeros((2, 2)))
    assert ddg.solve(a, L, L, bcs=bcs).lower > energy


def test_cases_add_up():
    tube = Tube(order=3, n=6)
    loads = {"in": tube.L, "out": -3 * tube.L + ufl.dot(tube.x, tube.v) * tube.sleeve}
    both = {"both": {"in": 2.0, "out": 0.5}}
    results = ddg.solve_cases(tube.a, loads, {"work": tube.L}, combinations=both, bcs=tube.bcs)
    for case, factor in ("in", 1), ("out", -3), ("both", 0.5):
        assert_holds(results[case]["work"], factor * tube.compliance, slack=1e-6)
        assert results[case]["work"].half_width < 1e-3


def test_a_faceted_tube_follows_its_shape():
    def onto_circles(x):
        radius = np.hypot(x[0], x[1])
        return np.vstack([x[:2] * np.where(radius < 1.5, 1, 2) / radius, x[2:]])

    tube = Tube(order=1, n=6)
    result = ddg.solve(tube.a, tube.L, tube.L, bcs=tube.bcs, shape=onto_circles, rtol=1e-4)
    assert_holds(result, tube.compliance, slack=result.shape_error)
    assert result.value == pytest.approx(tube.compliance, rel=1e-4)


def test_a_periodic_layer_on_a_sliding_floor():
    body = Body(mesh.create_unit_square(comm, 3, 3))
    left, right, top = (boundary_measure(body.msh, plane(*at)) for at in [(0, 0), (0, 1), (1, 1)])
    L = -body.v[1] * top
    result = ddg.solve(
        body.a, L, L, bcs=[ddg.supports.periodic(left, right), sliding(body.side(1))]
    )
    assert_holds(result, 1 - 0.3**2)
    assert result.half_width < 1e-8


def test_the_energy_error_counts_what_passes_through_a_support():
    body = Body(mesh.create_unit_square(comm, 2, 2))
    L = body.v[0] * boundary_measure(body.msh, plane(0, 1))
    bcs = [sliding(body.side(0)), sliding(body.side(1))]
    body.uh.interpolate(lambda x: [x[0], -0.3 * x[1]])
    assert ddg.energy_error(body.a, L, body.uh, bcs=bcs).bound < 1e-3
    # The error (0.1 (1 − x), 0) has the energy 0.01 / (1 − ν²).
    body.uh.interpolate(lambda x: [0.9 * x[0] + 0.1, -0.3 * x[1]])
    error = ddg.energy_error(body.a, L, body.uh, bcs=bcs)
    assert error.guaranteed
    assert 0.1 / np.sqrt(0.91) <= error.bound < 0.5


def test_a_prescribed_value_that_does_not_slide_loses_the_guarantee():
    body = Body(mesh.create_unit_square(comm, 2, 2))
    pushed = fem.dirichletbc(np.array([0.0, 1.0]), body.dofs(body.V, plane(0, 0)), body.V)
    L = body.v[0] * body.dx
    result = ddg.solve(body.a, L, L, bcs=[pushed, sliding(body.side(1))])
    assert any("must slide along that face" in caveat for caveat in result.caveats)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=long)])
def test_a_stiff_spring_on_a_curved_face_keeps_a_useful_width(dim):
    tube, k = Tube(dim, n=4), 1e3
    a = tube.a + k * ufl.dot(tube.u, tube.n) * ufl.dot(tube.v, tube.n) * tube.sleeve
    clamp = support(tube.V, lambda x: np.abs(np.arctan2(x[1], x[0]) - 0.25) < 1e-9)
    L = tube.L + tube.v[1] * tube.dx
    result = ddg.solve(a, L, L, bcs=[clamp])
    assert result.guaranteed
    assert result.half_width < {2: 0.03, 3: 0.15}[dim] * result.value
    finer = ddg.solve(a, L, L, bcs=[clamp], rtol=result.half_width / result.value / 3)
    assert_holds(result, finer.value)


@pytest.mark.parametrize("k", [1e12, 1e30])
def test_a_penalty_is_named(k):
    body = Body(mesh.create_unit_square(comm, 4, 4), scalar=True)
    a, L = body.a + k * body.u * body.v * body.side(0), body.v * body.dx
    try:
        said = " ".join(ddg.solve(a, L + k * body.v * body.side(0), L).notes)
    except ddg.InputError as error:
        said = str(error)
    assert "penalty" in said
    assert "fem.dirichletbc" in said


@long
@pytest.mark.parametrize("is_mended", [False, True])
def test_the_bracket_on_sliding_bolt_holes(is_mended, tmp_path):
    case = ddg.gallery.lifting_bracket(comm.bcast(tmp_path) / "bracket.step", comm=comm)
    bcs = [sliding(case.bolts), sliding(case.bolts, (0, 0, 1))]
    if is_mended:
        ddg.mend(case.msh)
    result = ddg.solve(case.a, case.L, case.L, bcs=bcs, shape=None if is_mended else case.shape)
    assert result.guaranteed
    assert result.half_width < 0.03 * result.value
    assert result.upper > case.references["compliance"].value


def test_a_given_temperature_on_sliding_supports():
    """Between sliding walls, the stress of the heat pushes the free top up by (1 + ν) mean(T)."""
    body = Body(mesh.create_unit_square(comm, 2, 2))
    heat = Body(body.msh, scalar=True)
    given = {heat.uh: (heat.a, 12 * heat.v * heat.dx, [support(heat.V, plane(1, 0))])}
    L = ufl.inner(body.material.hooke(heat.uh * ufl.Identity(2)), ufl.grad(body.v)) * body.dx
    walls = boundary_measure(body.msh, lambda x: np.abs(x[0] - 0.5) > 0.49)
    rise = body.v[1] * boundary_measure(body.msh, plane(1, 1))
    result = ddg.solve(body.a, L, rise, bcs=[sliding(walls), sliding(body.side(1))], given=given)
    assert_holds(result, 1.3 * 4)
    assert result.half_width < 0.01
