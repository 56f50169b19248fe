"""Robin, foundation and mass terms, against references and manufactured solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.regions import boundary_measure, constant, plane

from curved_tools import Body, Manufactured, assert_contains, cheap
from solver_tools import comm

CASES = {"t4": ddg.gallery.nafems_t4, "foundation": ddg.gallery.foundation}


def assert_meets(result, reference):
    assert result.guaranteed, result.caveats
    assert result.lower - reference.uncertainty <= reference.value
    assert reference.value <= result.upper + reference.uncertainty


def solve_case(name, **options):
    case = CASES[name]()
    ((key, goal),) = case.goals.items()
    return ddg.solve(case.a, case.L, goal, bcs=case.bcs, **options), case.references[key]


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["bdd", "feti"])
@pytest.mark.parametrize("name", CASES)
def test_the_references_are_contained_at_any_iteration(name, method):
    first, reference = solve_case(name, subdomains=6, method=method, max_iterations=0)
    last = solve_case(name, subdomains=6, method=method, solver_rtol=1e-9)[0]
    assert_meets(first, reference)
    assert_meets(last, reference)
    assert last.converged and last.iterations < 25
    assert last.half_width < first.half_width


@pytest.mark.parametrize("name", CASES)
def test_the_references_are_reached_to_six_digits(name):
    result, reference = solve_case(name, rtol=1e-6, quiet=True)
    assert result.converged
    assert_meets(result, reference)


def springs(body, kind, k):
    """The spring term of a kind, as a function of the displacement."""
    v, n = body.v, body.n
    if kind == "mass":
        return lambda u: k * ufl.inner(u, v) * body.dx
    if kind == "robin":
        return lambda u: k * ufl.inner(u, v) * ufl.ds
    if kind == "normal":
        return lambda u: k * ufl.dot(u, n) * ufl.dot(v, n) * ufl.ds
    if kind == "tangential":
        return lambda u: k * (ufl.dot(u, v) - ufl.dot(u, n) * ufl.dot(v, n)) * ufl.ds
    if kind == "inner":
        return lambda u: k * ufl.inner(ufl.avg(u), ufl.avg(v)) * ufl.dS
    along = ufl.as_vector([1, body.x[0], 0][: body.dim])
    tensor = ufl.outer(along, along) + ufl.exp(-body.x[1]) * ufl.Identity(body.dim)
    return lambda u: k * ufl.dot(tensor * u, v) * body.dx


def solved(body, kind, k, clamped=False, **options):
    term = springs(body, kind, constant(body.msh, k))
    a, L = body.a + term(body.u), body.L + term(body.exact)
    results = ddg.solve_goals(a, L, body.goals, bcs=body.bcs if clamped else [], **options)
    for name, result in results.items():
        assert_contains(result, body.values[name])
    return results["moment"]


@pytest.fixture(scope="module")
def square():
    return Manufactured(mesh.create_unit_square(comm, 6, 6))


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["bdd", "feti"])
@pytest.mark.parametrize("kind", ["mass", "normal"])
@pytest.mark.parametrize("k", [1e-8, 1.0, 1e8])
def test_a_body_rests_on_springs_of_any_stiffness(square, kind, k, method):
    solved(square, kind, k, subdomains=7, method=method, max_iterations=0)
    result = solved(square, kind, k, subdomains=7, method=method, solver_rtol=1e-6)
    assert result.converged and result.iterations < 25


@pytest.mark.parametrize("method", ["bdd", "feti"])
@pytest.mark.parametrize("k", [1e-8, 1.0, 1e8])
def test_a_large_settlement_is_exact(k, method):
    """A unit source in a unit square on a mass term has the solution 1 / k."""
    body = Body(mesh.create_unit_square(comm, 5, 5), scalar=True)
    a, L = body.a + springs(body, "mass", constant(body.msh, k))(body.u), body.v * body.dx
    for subdomains in (1, 5):
        result = ddg.solve(a, L, L, subdomains=subdomains, method=method, solver_rtol=1e-9)
        assert_contains(result, 1 / k)
        assert result.half_width < 1e-8 / k


@pytest.mark.mpi
@pytest.mark.parametrize("k", [(1.0, 1e-8), (1e-8, 1e-8), (1e-12, 1e-12)], ids=str)
def test_feti_is_as_sharp_as_bdd_on_weak_springs(k):
    """The springs carry the whole load in each direction, which gives the mean displacement."""
    body = Body(mesh.create_unit_square(comm, 6, 6))
    u, v, dx = body.u, body.v, body.dx
    a = body.a + sum(constant(body.msh, k[i]) * u[i] * v[i] for i in range(2)) * dx
    L = (body.x[1] * v[0] + constant(body.msh, k[1]) * v[1]) * dx
    bdd, feti = (
        ddg.solve(a, L, (v[0] + v[1]) * dx, subdomains=6, method=method, solver_rtol=1e-9)
        for method in ("bdd", "feti")
    )
    assert_contains(feti, 0.5 / k[0] + 1)
    assert feti.converged and feti.iterations < 25
    assert feti.half_width < 2 * bdd.half_width < 1e-4 * feti.value


@pytest.mark.parametrize(
    "options",
    [
        {"refine": {0: 1}, "subdomains": 4},
        {"refine": {0: 1}, "enrich": {1: 3}, "subdomains": 4, "method": "feti"},
        {"recovery": "eet", "subdomains": 3},
        {"degree": 1},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["inner", "tensor"])
def test_every_option_works(square, kind, options):
    result = solved(square, kind, 3.0, clamped=kind == "inner", **options)
    assert result.half_width < 0.1


@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        pytest.param("triangle", "normal", marks=pytest.mark.mpi),
        ("triangle", "mass"),
        ("tetrahedron", "normal"),
        ("tetrahedron", "tangential"),
    ],
)
def test_curved_cells(cell, kind):
    solved(Manufactured(cheap(cell)), kind, 2.0, subdomains=2)


def test_the_bound_is_sharp_and_holds_in_the_whole_energy():
    case = ddg.gallery.foundation()
    u = fem.Function(case.V)
    result = ddg.solve(case.a, case.L, case.L, bcs=case.bcs, u=u, solver_rtol=1e-10)
    error = np.sqrt(case.references["compliance"].value - result.fe_value)
    assert error <= result.forward_error.total <= 1.4 * error
    # A settlement strains nothing, so only the springs see it.
    u.x.array[1::2] += 0.5
    moved = np.sqrt(error**2 + 0.1 * 8 * 0.5**2)
    assert moved <= ddg.energy_error(case.a, case.L, u, bcs=case.bcs).bound <= 1.01 * moved


def test_the_bound_is_sharp_on_t4():
    """Its energy is 100 times the heat that leaves, which a far finer run encloses."""
    case = ddg.gallery.nafems_t4()
    (test, trial), u = case.a.arguments(), fem.Function(case.V)
    heat = ufl.replace(case.a, {trial: constant(case.msh, 100)})
    energy = ddg.solve(case.a, case.L, heat, bcs=case.bcs, rtol=1e-6, quiet=True)
    result = ddg.solve(case.a, case.L, heat, bcs=case.bcs, u=u)
    computed = comm.allreduce(
        fem.assemble_scalar(fem.form(ufl.replace(case.a, {test: u, trial: u})))
    )
    assert np.sqrt(computed - energy.lower) <= result.forward_error.total
    assert result.forward_error.total <= 1.4 * np.sqrt(computed - energy.upper)


def test_normal_springs_leave_a_layer_free_to_slide():
    body = Body(mesh.create_unit_square(comm, 3, 3))
    a = body.a + body.u[1] * body.v[1] * body.side(1)
    weight = -body.v[1] * body.dx
    result = ddg.solve(a, weight, body.v[1] * body.side(1), subdomains=3)
    assert_contains(result, -1.0)
    assert "free in 1 rigid motion" in str(result) and "springs on facets (x in" in str(result)
    with pytest.raises(ddg.InputError, match="unbalanced"):
        ddg.solve(a, body.v[0] * body.dx, weight)


def test_a_reaction_leaves_out_what_the_springs_carry():
    """−u″ + u = 1 with u(0) = 0 and u′(1) = 0 has u′(0) = tanh 1."""
    body = Body(mesh.create_unit_square(comm, 3, 3), scalar=True)
    a, L = body.a + body.u * body.v * body.dx, body.v * body.dx
    goal = ddg.goals.reaction(a, L, body.uh, body.side(0), bcs=body.clamp())
    result = ddg.solve(a, L, goal, bcs=body.clamp(), u=body.uh)
    assert_contains(result, -np.tanh(1))
    assert result.half_width < 1e-4


FADING = {
    "Gaussian": lambda x: 1e4 * ufl.exp(-((x[0] - 0.41) ** 2 + (x[1] - 0.57) ** 2) * 1e4),
    "erf": lambda x: 1 - ufl.erf(10 * x[0]),
}


@pytest.mark.parametrize(("name", "measure"), [("Gaussian", ufl.dx), ("erf", ufl.ds)])
def test_springs_may_fade_away(name, measure):
    """Their anchors move by 0.2, and the body follows. Some subdomains barely touch them."""
    body = Body(mesh.create_unit_square(comm, 3, 3))
    k = FADING[name](body.x)
    a, L = body.a + k * ufl.dot(body.u, body.v) * measure, 0.2 * k * body.v[0] * measure
    result = ddg.solve(a, L, body.v[0] * body.dx, subdomains=3)
    assert_contains(result, 0.2)
    assert result.fe_value == pytest.approx(0.2, rel=1e-3)


def test_a_body_slides_on_stiff_inclined_springs():
    """A unit tension along one side, where E = 1."""
    body, k = Body(mesh.create_unit_square(comm, 4, 4)), 1e8
    rollers = body.side(0), body.side(1)
    end = boundary_measure(body.msh, plane(0, 1))
    x, cos, sin = body.msh.geometry.x, np.cos(0.3), np.sin(0.3)
    x[:, :2] = x[:, :2] @ [[cos, sin], [-sin, cos]]
    spring = k * ufl.dot(body.u, body.n) * ufl.dot(body.v, body.n)
    a, L = body.a + spring * rollers[0] + spring * rollers[1], ufl.dot(body.v, body.n) * end
    assert_contains(ddg.solve(a, L, L), 1 + 1 / k)


REFUSED = {
    "is negative": lambda b: (1e12 * b.u[1] * b.v[1] - 2 * b.u[0] * b.v[0]) * b.dx,
    "Helmholtz": lambda b: -4 * ufl.inner(b.u, b.v) * b.dx,
    "negative near": lambda b: (
        (1 - 2 * ufl.exp(-((b.x[0] - 0.37) ** 2) / 1e-5)) * b.u[0] * b.v[0] * ufl.ds
    ),
    "negative": lambda b: ufl.dot(ufl.as_matrix([[1, 1.01], [1.01, 1]]) * b.u, b.v) * ufl.ds,
    "not symmetric": lambda b: (ufl.inner(b.u, b.v) + 0.1 * b.u[0] * b.v[1]) * b.dx,
    "Nitsche": lambda b: -ufl.dot(ufl.grad(b.u) * b.n, b.v) * ufl.ds,
    "singular": lambda b: ufl.inner(b.u, b.v) / b.x[0] * b.dx,
}


@pytest.mark.mpi
@pytest.mark.parametrize("message", REFUSED)
def test_refusals(square, message):
    with pytest.raises(ddg.UnsupportedError, match=message):
        ddg.solve(square.a + REFUSED[message](square), square.L, square.L, bcs=square.bcs)


@pytest.mark.parametrize(
    "stiffness",
    [lambda x: 1.125 + ufl.sin(9 * x[0] + 5 * x[1]), lambda x: ufl.exp(7 * x[0] * x[1])],
    ids=["wavy", "steep"],
)
def test_a_varying_spring_on_a_vector_is_proved_positive(stiffness):
    """The force k c moves a body on the springs k by c."""
    body = Body(mesh.create_unit_square(comm, 1, 1))
    k = stiffness(body.x)
    a, L = body.a + k * ufl.inner(body.u, body.v) * body.dx, 3 * k * body.v[0] * body.dx
    assert_contains(ddg.solve(a, L, body.v[0] * body.dx), 3.0)


def test_two_springs_whose_directions_cross_are_proved_positive():
    """Their sum is singular only where they are parallel."""
    body = Body(mesh.create_unit_square(comm, 1, 1))
    turning = ufl.as_vector([1, ufl.sin(3 * body.x[0] - 1)])

    def term(u):
        return (ufl.dot(u, turning) * ufl.dot(body.v, turning) + u[0] * body.v[0]) * ufl.ds

    L = term(ufl.as_vector([3, 1]))
    assert_contains(ddg.solve(body.a + term(body.u), L, body.v[0] * body.dx), 3.0)


def test_a_body_slides_far_along_an_oblique_spring():
    """Only the weak spring resists the load, so the forces of the other one cancel."""
    body = Body(mesh.create_unit_square(comm, 2, 2))
    across, along = ufl.as_vector([3, 4]), ufl.as_vector([4, -3])
    a = body.a + ufl.dot(body.u, across) * ufl.dot(body.v, across) / 25 * ufl.ds
    a += 1e-8 * ufl.inner(body.u, body.v) * body.dx
    L = ufl.dot(along, body.v) * body.dx
    assert_contains(ddg.solve(a, L, L, subdomains=2), 25e8)


def test_a_spring_in_a_sliver_is_not_lost(square):
    line = ufl.conditional(abs(square.x[0] - 0.5) < 1e-10, 1e10, 0)
    a = square.a + line * ufl.inner(square.u, square.v) * square.dx
    assert "too narrow" in ddg.solve(a, square.L, square.L, bcs=square.bcs).caveats[0]
