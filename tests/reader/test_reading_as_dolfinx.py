"""Ordinary dolfinx habits that the reader follows, and messages that must not mislead."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from reading_tools import Block, assembled, at, box, eps, sigma, tags

import dolfinx_ddgoal as ddg


def stale(space, value):
    """A constant Function whose ghosts were never updated."""
    function = fem.Function(space)
    function.x.array[:] = np.nan
    function.x.array[: function.x.index_map.size_local * function.x.block_size] = value
    return function


@pytest.mark.mpi
def test_stale_ghost_values_are_neither_read_nor_changed():
    b = Block(degree=2, scalar=True)
    k = stale(fem.functionspace(b.msh, ("Lagrange", 1)), 2.0)
    f = stale(fem.functionspace(b.msh, ("Lagrange", 2, (2,))), 3.0)
    before = f.x.array.copy()
    a, L = k * ufl.inner(ufl.grad(b.u), ufl.grad(b.v)) * b.dx, f.sub(1) * b.v * b.dx
    # u = 3/2 (x − x²/2)
    exact = {
        "mean": (f[0] * b.v * b.dx, 1.5),
        "line": (ddg.goals.mean(k * b.v, b.dS(4)), 9 / 8),
        "reaction": (ddg.goals.reaction(a, L, b.uh, b.ds(1), bcs=b.bcs), -3),
    }
    goals = {name: form for name, (form, _) in exact.items()}
    results = ddg.solve_goals(a, L, goals, bcs=b.bcs, u=b.uh, solver_rtol=1e-12)
    for name, (_, value) in exact.items():
        assert results[name].guaranteed
        assert results[name].lower <= value <= results[name].upper < value + 1e-8
    assert np.array_equal(f.x.array, before, equal_nan=True)


@pytest.mark.mpi
def test_stale_ghost_values_of_a_condition_on_a_collapsed_space():
    b = Block(degree=2)
    part, collapsed = b.V.sub(0), b.V.sub(0).collapse()[0]
    dofs = fem.locate_dofs_geometrical((part, collapsed), at(0, 1))
    pull = stale(collapsed, 0.5)
    pull.x.array[np.isnan(pull.x.array)] = 7.0
    bcs = [*b.bcs, fem.dirichletbc(pull, dofs, part)]
    a = ufl.inner(sigma(b.u, 1, 0), eps(b.v)) * b.dx
    result = ddg.solve(a, 0, b.v[0] * b.dx, bcs=bcs, solver_rtol=1e-12)
    assert result.guaranteed
    assert result.lower <= 0.25 <= result.upper < 0.25 + 1e-8


@pytest.mark.mpi
def test_a_bare_measure_takes_the_tags_of_its_form():
    b = Block(scalar=True)
    energy = ufl.inner(ufl.grad(b.u), ufl.grad(b.v))
    a = energy * b.dx(1) + 2 * energy * ufl.dx(2)
    other = ufl.Measure("dx", b.msh, subdomain_data=tags(b.msh, 2, {2: lambda x: x[0] < 0.26}))
    L = b.v * b.ds(2) + b.v * ufl.ds(2) + b.v.dx(0) * other(2) + b.v.dx(0) * ufl.dx(2)
    goals = {"end": b.v * b.ds(2), "flux": ddg.goals.reaction(a, L, b.uh, b.ds(1), bcs=b.bcs)}
    results = ddg.solve_goals(a, L, goals, bcs=b.bcs, u=b.uh, solver_rtol=1e-12)
    assert [results[name].value for name in goals] == pytest.approx([2, -2], rel=1e-9)
    with pytest.raises(ddg.InputError, match="subdomain_data"):
        ddg.solve(a, b.v * b.dx(1) + b.v * other(2) + b.v * ufl.dx(2), b.goal, bcs=b.bcs)


@pytest.mark.parametrize(
    "cell", [pytest.param("quadrilateral", marks=pytest.mark.mpi), "hexahedron"]
)
def test_a_reaction_on_distorted_cells(cell):
    msh = box(cell, 2, move=lambda x: (x[0] + 0.4 * x[0] * (1 - x[0]) * x[1], *x[1:]))
    b = Block(msh, degree=2, scalar=True)
    bcs = [*b.bcs, b.hold(at(0, 1), value=1.0)]
    goal = ddg.goals.reaction(b.a, b.L, b.uh, b.ds(2), bcs=bcs)
    result = ddg.solve(b.a, b.L, goal, bcs=bcs, u=b.uh, solver_rtol=1e-12)
    # u = x + x (1 − x) / 2
    assert result.guaranteed
    assert result.lower <= 0.5 <= result.upper < 0.5 + 1e-8


def test_a_small_asymmetry_is_put_down_to_rounding():
    b = Block()
    a = b.a + 1e-4 * b.u[0].dx(0) * b.v[1].dx(1) * b.dx
    with pytest.raises(ddg.UnsupportedError, match=r"by 7.4e-05 .*Rounded.*Poisson") as error:
        ddg.solve(a, b.L, b.goal, bcs=b.bcs)
    assert "factor 2" not in str(error.value)


@pytest.mark.mpi
def test_axisymmetry_is_named_only_for_a_stiffness_weighted_by_the_radius():
    b = Block(scalar=True)
    x, energy = b.x, ufl.inner(ufl.grad(b.u), ufl.grad(b.v))
    for integrand, named in (
        (2 * np.pi * x[1] * energy, True),
        ((x[0] - 0.01) * energy, False),
        (ufl.conditional(x[0] < 0.4, 1, 2) * energy, False),
        (energy - x[0] * b.u * b.v, False),
    ):
        with pytest.raises(ddg.DDGoalError) as error:
            ddg.solve(integrand * b.dx, b.L, b.goal, bcs=b.bcs)
        assert ("xisymmetr" in str(error.value)) == named


@pytest.mark.mpi
@pytest.mark.parametrize(("cell", "dim"), [("triangle", 2), ("tetrahedron", 3)])
def test_data_in_an_enriched_vector_element(cell, dim):
    b = Block(box(cell, 4 - dim), degree=2)
    parts = ("Lagrange", cell, 1), ("Bubble", cell, dim + 1)
    element = basix.ufl.enriched_element([basix.ufl.element(*p, shape=(dim,)) for p in parts])
    f = fem.Function(fem.functionspace(b.msh, element))
    f.interpolate(lambda x: np.exp(x[:dim]) + x[1] * np.arange(dim)[:, None])
    # With no contraction, the adjoint solution of ∫ ∂u/∂x is (x, 0).
    a, goal = ufl.inner(eps(b.u), eps(b.v)) * b.dx, b.v[0].dx(0) * b.dx
    L = (f[dim - 1] + f[0]) * b.v[0] * b.dx + f[1].dx(0) * b.v[0] * b.ds(2)
    exact = assembled(ufl.replace(L, {b.v: b.x}))
    result = ddg.solve(a, L, goal, bcs=b.bcs, solver_rtol=1e-12)
    assert result.guaranteed
    assert result.value == pytest.approx(exact, rel=1e-11)
    assert result.half_width < 1e-9
