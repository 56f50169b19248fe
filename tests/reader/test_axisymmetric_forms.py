"""How axisymmetric forms are read, and which are refused."""

import numpy as np
import pytest
import ufl
from axisymmetry_tools import BORE, BOTTOM, LAME, MU, RIM, TOP, Revolved, section
from dolfinx import fem

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.reader import read_model


def body(inner=0.0, scalar=False):
    b = Revolved(*section(2, inner), scalar=scalar)
    b.L, b.bcs = (b.v if scalar else b.v[1]) * b.r * b.dx, [b.fixed(BOTTOM)]
    return b


def test_spellings_give_the_same_material():
    b = body()
    (u, v), r, x = (b.u, b.v), b.r, ufl.SpatialCoordinate(b.msh)
    plane = LAME * ufl.div(u) * ufl.div(v) + 2 * MU * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
    mixed, hoop = LAME * (ufl.div(u) * v[0] + u[0] * ufl.div(v)), (LAME + 2 * MU) * u[0] * v[0]
    state = fem.Function(b.V)
    spellings = [
        b.a,
        r * plane * b.dx + mixed * b.dx + hoop / r * b.dx,
        (plane + mixed * r**-1 + hoop / r**2) * ufl.dot(x, ufl.as_vector([1, 0])) * b.dx,
        (plane + mixed / r + hoop / (r * r)) * ufl.variable(2 * r) / 2 * b.dx,
        ufl.lhs(b.a - b.L),
        ufl.derivative(b.work(state, v) * b.dx, state),
    ]
    expected = 2 * MU * np.eye(4) + LAME * np.outer([1, 1, 0, 1], [1, 1, 0, 1])
    for a in spellings:
        model = read_model(a, b.L, [], bcs=b.bcs)
        assert model.axis.radial == 0
        assert model.weight == r
        assert np.allclose(model.cells.hooke, expected, rtol=0, atol=1e-14)


def moved(b):
    V, _ = b.V.sub(0).collapse()
    value = fem.Function(V)
    value.x.array[:] = 1.0
    dofs = fem.locate_dofs_topological((b.V.sub(0), V), 1, b.tags.find(TOP))
    return {"bcs": [*b.bcs, fem.dirichletbc(value, dofs, b.V.sub(0))]}


FAULTS = {
    "pressure": (
        lambda b: {"L": b.L - ufl.dot(b.n, b.v) * b.ds(RIM)},
        r"load `L` lacks the weight r = x\[0\] in the term .* over ds\(2\)",
    ),
    "spin": (lambda b: {"L": b.L + 3 * b.v[0] * b.dx}, r"lacks the weight.*3\*v\[0\]"),
    "spring": (
        lambda b: {"a": b.a + ufl.dot(b.u, b.v) * b.ds(TOP)},
        r"form `a` lacks the weight.* over ds\(4\)",
    ),
    "no weight": (
        lambda b: {"a": ufl.inner(b.stress(b.u), b.strain(b.v)) * b.dx},
        "form `a` lacks the weight",
    ),
    "no hoop strain": (
        lambda b: {"a": ufl.inner(ufl.sym(ufl.grad(b.u)), ufl.grad(b.v)) * b.r * b.dx},
        "Axisymmetry.*hoop strain",
    ),
    "line support": (lambda b: {"bcs": [b.fixed(BORE)]}, "axial displacement on the axis"),
    "torn axis": (moved, "radial displacement on the axis"),
    "goal on the axis": (lambda b: {"goal": b.v[1] * b.ds(BORE)}, "acts on the axis itself"),
    "shear at the axis": (lambda b: {"goal": b.v[1].dx(0) * b.dx}, "acts on the axis itself"),
    "mean on the axis": (lambda b: {"goal": ddg.goals.mean(b.v[1], b.ds(BORE))}, "no area"),
    "unbalanced": (lambda b: {"bcs": []}, "free to move"),
    "crack": (
        lambda b: {"goal": ddg.goals.stress_intensity(b.a, (0.5, 0))},
        "stress intensity is certified only in the plane",
    ),
    "sliding": (lambda b: {"bcs": [ddg.supports.sliding(b.ds(BOTTOM))]}, "do not work with axisym"),
    "flux-free": (lambda b: {"recovery": "flux_free"}, "does not work with axisymmetry"),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_named(name):
    b, (change, message) = body(), FAULTS[name]
    given = {"a": b.a, "L": b.L, "goal": b.L, "bcs": b.bcs} | change(b)
    with pytest.raises(ddg.DDGoalError, match=message):
        ddg.solve(given.pop("a"), given.pop("L"), given.pop("goal"), **given)


@pytest.mark.mpi
@pytest.mark.parametrize("scalar", [False, True])
def test_a_mesh_that_crosses_the_axis_is_refused(scalar):
    b = body(-0.25, scalar)
    with pytest.raises(ddg.InputError, match="crosses the axis"):
        ddg.solve(b.a, b.L, b.L, bcs=b.bcs)


def test_unweighted_diffusion_off_the_axis_stays_a_graded_material():
    b = body(1.0, scalar=True)
    result = ddg.solve(b.a, b.v * b.ds(RIM), ddg.goals.mean(b.v, b.dx), bcs=[b.fixed(BORE)])
    assert result.lower <= 2 * np.log(2) - 1 <= result.upper
    assert any("read as a plane one" in note for note in result.notes)
    b = body(0.0, scalar=True)
    with pytest.raises(ddg.InputError, match="lacks the weight"):
        ddg.solve(b.a, b.v * b.ds(RIM), b.L, bcs=b.bcs)


def test_weighted_diffusion_off_the_axis_says_which_mean_it_takes():
    """The solution is log₂ r, for r from 1 to 2."""
    b = body(1.0, scalar=True)
    bcs, factor = [b.fixed(BORE), b.fixed(RIM)], fem.Function(b.V)
    bcs[1].g.value[...] = 1.0
    factor.interpolate(lambda x: x[0])
    graded = factor * ufl.dot(ufl.grad(b.u), ufl.grad(b.v)) * b.dx
    goals = {"mean": ddg.goals.mean(b.v, b.dx), "form": b.v * b.r / 1.5 * b.ds(TOP)}
    by_area, by_volume = 2 - 1 / np.log(2), 4 / 3 - 0.5 / np.log(2)
    for a, recovery, note in [
        (b.a, "star", "area of the section"),
        (b.a, "flux_free", "area of the section"),
        (graded, "star", ""),
    ]:
        results = ddg.solve_goals(a, 0, goals, bcs=bcs, recovery=recovery)
        for result, exact in zip(results.values(), (by_area, by_volume), strict=True):
            assert result.lower <= exact <= result.upper
            assert result.guaranteed == (recovery == "star")
            assert result.half_width < 1e-2 and note in " ".join(result.notes)
