"""The helpers of `ddg.goals` on problems with closed-form solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from reading_tools import Block, assembled, at, box, eps, sigma

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import goals
from dolfinx_ddgoal.errors import InputError, UnsupportedError

pytestmark = pytest.mark.mpi


@pytest.fixture(scope="module")
def bar():
    """Held at both ends under a unit force along x, with E = 2 and ν = 0: u = x (1 - x) / 4."""
    b = Block(box(move=lambda x: (x[0], 3 * x[1], x[2])))
    b.a, b.L = ufl.inner(sigma(b.u, 2, 0), eps(b.v)) * b.dx, b.v[0] * b.dx
    b.bcs.append(b.hold(at(0, 1)))
    return b


def test_the_intervals_hold_the_exact_values(bar):
    b = bar
    exact = {
        "displacement": (goals.mean_displacement(b.v, b.dx(2), 0), 1 / 24),
        "slanted": (goals.mean_displacement(b.u, b.dS(4), (3, 4)), 0.6 / 16),
        "strain": (goals.mean_strain(b.v, b.dx(1), (0, 0)), 1 / 8),
        "stress": (goals.mean_stress(sigma(b.uh, 2, 0), b.dx(2), (0, 0)), -1 / 4),
        "affine": (goals.mean(b.uh[0] + b.x[1], b.ds((1, 2))), 1.5),
        "reaction": (goals.reaction(b.a, b.L, b.uh, b.ds(1), 0, bcs=b.bcs), -1.5),
        "compliance": (goals.compliance(b.L), 1 / 8),
    }
    forms = {name: form for name, (form, _) in exact.items()}
    assert all(isinstance(form, ufl.Form) for form in forms.values())
    results = ddg.solve_goals(b.a, b.L, forms, bcs=b.bcs, u=b.uh, solver_rtol=1e-10)
    for name, (_, value) in exact.items():
        assert results[name].guaranteed
        assert results[name].lower - 1e-11 <= value <= results[name].upper + 1e-11, name
        assert results[name].half_width <= 0.2 * abs(value), name
    assert assembled(forms["reaction"]) == pytest.approx(results["reaction"].fe_value)


def test_a_lone_support_balances_the_load_even_on_trapezoids():
    b = Block(box("quadrilateral", 2, move=lambda x: (x[0], x[1] * (1 + x[0]), x[2])))
    goal = goals.reaction(b.a, b.L, b.uh, b.ds(1), 1, bcs=b.bcs)
    result = ddg.solve(b.a, b.L, goal, bcs=b.bcs, u=b.uh)
    assert result.guaranteed
    assert [result.lower, result.upper] == pytest.approx([1.5, 1.5])


def test_the_flux_through_a_support_of_a_problem_written_as_a_residual():
    b = Block(scalar=True)
    bcs = [*b.bcs, b.hold(at(0, 1), value=2.0)]
    L = -ufl.inner(ufl.grad(b.uh), ufl.grad(b.v)) * b.dx
    goal = goals.reaction(b.a, L, b.uh, b.ds(2), bcs=bcs)
    result = ddg.solve(b.a, L, goal, bcs=bcs, u=b.uh, solver_rtol=1e-12)
    assert [result.lower, result.upper] == pytest.approx([2, 2])


@pytest.mark.parametrize("component", [lambda uh: uh[0], lambda uh: uh.sub(0)])
def test_a_reaction_follows_a_load_that_is_written_with_the_solution_function(component):
    b = Block()
    L = component(b.uh) * b.v[1] * b.dx
    goal = goals.reaction(b.a, L, b.uh, b.ds(1), 1, bcs=b.bcs)
    for weight in (1.0, 2.0):
        b.uh.x.array[:] = weight
        result = ddg.solve(b.a, L, goal, bcs=b.bcs, u=b.uh)
        assert [result.lower, result.upper] == pytest.approx([-weight, -weight])


def test_goals_that_a_zero_solution_function_would_hide_are_refused():
    b = Block()
    mixed = b.uh[1] * b.dx(1) + b.v[1] * b.dx(2)
    for goal, u, words in (
        (ufl.dot(b.uh, b.v) * b.dx, b.uh, "has both"),
        (mixed, b.uh, "has both"),
        (mixed, None, "without the test function"),
        (0.0, b.uh, "is a number"),
    ):
        with pytest.raises(InputError, match=words):
            ddg.solve(b.a, b.L, goal, bcs=b.bcs, u=u)


def test_a_load_that_ufl_has_folded_to_zero():
    b = Block(scalar=True)
    L, bcs = 0 * b.v * b.dx, [*b.bcs, b.hold(at(0, 1), value=2.0)]
    goal = goals.reaction(b.a, L, b.uh, b.ds(2), bcs=bcs)
    result = ddg.solve(b.a, L, goal, bcs=bcs, u=b.uh, solver_rtol=1e-12)
    assert [result.lower, result.upper] == pytest.approx([2, 2])


def test_a_reaction_on_supports_that_touch_is_refused():
    b = Block()
    bcs = [*b.bcs, b.hold(at(1, 1), 1)]
    goals.reaction(b.a, b.L, b.uh, b.ds(1), 0, bcs=bcs)
    goals.reaction(b.a, b.L, b.uh, b.ds((1, 3)), 1, bcs=bcs)
    with pytest.raises(UnsupportedError, match="touches another"):
        goals.reaction(b.a, b.L, b.uh, b.ds(1), 1, bcs=bcs)
    with pytest.raises(InputError, match="No condition fixes"):
        goals.reaction(b.a, b.L, b.uh, b.ds(2), 1, bcs=bcs)


MISTAKES = {
    "no cell has tag 7": lambda b: goals.mean_displacement(b.v, b.dx(7), 0),
    "Pass a measure": lambda b: goals.mean_displacement(b.v, 2, 0),
    "Pass an axis": lambda b: goals.mean_displacement(b.v, b.dx),
    "direction is x": lambda b: goals.mean_displacement(b.v, b.dx, "x"),
    "is a FunctionSpace": lambda b: goals.mean_displacement(b.V, b.dx, 0),
    "is a function": lambda b: goals.mean_strain(eps, b.dx, (0, 0)),
    "not shaped like": lambda b: goals.reaction(b.a, b.L, b.uh.sub(0), b.ds(1), bcs=b.bcs),
    "has 2 arguments": lambda b: goals.reaction(b.a, b.a, b.uh, b.ds(1), 0, bcs=b.bcs),
    "is a NoneType": lambda b: goals.reaction(b.a, None, b.uh, b.ds(1), 0, bcs=b.bcs),
    "non-zero vector": lambda b: goals.mean_displacement(b.v, b.dx, np.zeros(2)),
    "no component": lambda b: goals.mean_strain(b.v, b.dx, (0, 2)),
    "not `sigma`": lambda b: goals.mean_stress(sigma, b.dx, (0, 0)),
    "Pick one component": lambda b: goals.mean(b.v, b.dx),
    "given as `u=`": lambda b: goals.reaction(b.a, b.L, b.v, b.ds(1), 0, bcs=b.bcs),
    "not dx": lambda b: goals.reaction(b.a, b.L, fem.Function(b.V), b.dx, 0, bcs=b.bcs),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_mistakes_are_named(bar, words):
    with pytest.raises(InputError, match=words):
        MISTAKES[words](bar)
