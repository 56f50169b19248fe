"""With `given=`, the interval covers the error of the temperature too."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.given.problems import GivenProblem

from curved_tools import LONG
from heat_tools import (
    BETA,
    BORE_HOOP_STRESS,
    LAME,
    MU,
    comm,
    contains,
    fixed,
    integral,
    manufactured,
    onto_tube,
    tube,
)

dx = ufl.dx


def forms_of(p, u, T):
    x = ufl.SpatialCoordinate(p.msh)
    return {
        "displacement": u[0] * dx,
        "stress": x[0] * p.stress(u, T)[1, 1] * dx,
        "temperature": T * ufl.ds,
        "compliance": ufl.replace(p.L, {p.v: u, p.T: T}),
    }


def exact_and_goals(p, exact_u, exact_T):
    exact = {name: integral(form) for name, form in forms_of(p, exact_u, exact_T).items()}
    return exact, forms_of(p, p.uh, p.T) | {"compliance": ddg.goals.compliance(p.L)}


def boundary(p, marker):
    dim = p.msh.topology.dim - 1
    tags = mesh.meshtags(p.msh, dim, mesh.locate_entities_boundary(p.msh, dim, marker), 1)
    return ufl.Measure("ds", p.msh, subdomain_data=tags)(1)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["bdd", "feti"])
@pytest.mark.parametrize("max_iterations", [0, 500])
def test_a_2x2_mesh_of_degree_1_contains_the_exact_values(method, max_iterations):
    p, *fields = manufactured()
    exact, goals = exact_and_goals(p, *fields)
    options = {"method": method, "max_iterations": max_iterations, "subdomains": 4}
    results = ddg.solve_goals(p.a, p.L, goals, **p.keywords, **options)
    for name, r in results.items():
        assert contains(r, exact[name]) and 0.5 < r.given_share <= 1
        for lower, upper in r.property_1, r.property_2, (r.history[-1].lower, r.history[-1].upper):
            assert lower <= exact[name] <= upper


def test_the_frozen_temperature_of_that_mesh_misses():
    p, *fields = manufactured()
    exact, goals = exact_and_goals(p, *fields)
    a, L, bcs = p.heat
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    LinearProblem(a, L, bcs=bcs, u=p.T, petsc_options_prefix="heat_", petsc_options=options).solve()
    by_dolfinx = p.T.x.array.copy()
    frozen = ddg.solve(p.a, p.L, goals["displacement"], bcs=p.bcs, u=p.uh)
    assert frozen.guaranteed and not contains(frozen, exact["displacement"])
    assert frozen.given_share is None and "given share" not in str(frozen)

    p.T.x.array[:] = np.nan
    assert contains(ddg.solve(p.a, p.L, goals["displacement"], **p.keywords), exact["displacement"])
    assert p.T.x.array == pytest.approx(by_dolfinx, abs=1e-3)


@pytest.mark.parametrize(("dim", "cell"), [(3, "tetrahedron"), *[(2, "quadrilateral")] * LONG])
def test_refinement_serves_both_problems(dim, cell):
    p, exact_u, exact_T = manufactured(dim=dim, cell=cell, degree=2)
    exact, goals = exact_and_goals(p, exact_u, exact_T)
    atol = 1e-5 if dim == 2 else 0.02
    for name, r in ddg.solve_goals(p.a, p.L, goals, **p.keywords, atol=atol).items():
        assert contains(r, exact[name]) and r.converged and len(r.steps) > 1
        assert all(step.lower <= exact[name] <= step.upper for step in r.steps)
    assert integral((p.T - exact_T) ** 2 * dx) < 1e-3 * integral(exact_T**2 * dx)


def test_the_hoop_stress_at_the_bore_of_a_heated_tube():
    p = tube()
    goal = ddg.goals.mean_stress(p.stress(), ddg.goals.on_surface((1, 0), 0.02), (1, 1))
    r = ddg.solve(p.a, p.L, goal, **p.keywords, rtol=1e-3, shape=onto_tube)
    assert contains(r, BORE_HOOP_STRESS) and r.converged and r.num_dofs < 10_000
    assert r.half_width + r.shape_error <= 1e-3 * abs(r.value)


def test_the_hot_spot_of_that_tube_is_at_its_bore():
    p = tube()
    ratio = LAME / (2 * (LAME + MU))
    axial = ratio * ufl.tr(p.stress()) - (1 - 2 * ratio) * BETA * p.T
    goal = ddg.goals.hot_spot(p.stress(), out_of_plane=axial)
    r = ddg.solve(p.a, p.L, goal, **p.keywords, rtol=1e-2, shape=onto_tube)
    hoop, along = BORE_HOOP_STRESS, ratio * BORE_HOOP_STRESS - (1 - 2 * ratio) * BETA
    assert contains(r, np.sqrt(hoop**2 - hoop * along + along**2)) and r.converged
    assert np.hypot(*r.location) == pytest.approx(1, abs=1e-3)


def spoil(monkeypatch, by):
    """Solve the solid with a temperature that is too high by a constant."""
    values = GivenProblem.values
    monkeypatch.setattr(GivenProblem, "values", lambda *arguments: values(*arguments) + by)


@pytest.mark.mpi
def test_every_kind_of_goal_takes_a_known_error_of_the_temperature_out(monkeypatch):
    # The mesh represents the expansion under a constant, so the correction is exact.
    p, goals = tube(counts=(1, 3)), ddg.goals
    stress, zz, where = p.stress(), -BETA * p.T, (0.8, 0.6)
    wanted = {
        "form": p.uh.sub(0) * ufl.ds + p.T.dx(1) * dx + p.T * dx,
        "reaction": goals.reaction(
            p.a, p.L, p.uh, boundary(p, lambda x: np.isclose(x[0], 0)), 0, bcs=p.bcs
        ),
        "ball": goals.mean_stress(stress, goals.near((1.2, 0.9), 0.4), (0, 0)),
        "surface": goals.mean_stress(stress, goals.on_surface(where, 0.3), (0, 1)),
        "strain": goals.mean_strain(p.v, goals.on_surface(where, 0.3), (0, 0)),
        "mirrored": goals.mean_strain(p.v, goals.on_surface((2, 0), 0.3), (0, 0)),
        "von Mises": goals.von_mises(stress, goals.on_surface(where, 0.3), out_of_plane=zz),
    }
    parts = wanted.pop("von Mises").columns()
    wanted |= {str(k): goals.protocol.LinearGoal(own) for k, own in enumerate(parts)}
    before = ddg.solve_goals(p.a, p.L, wanted, **p.keywords, solver_rtol=1e-11)
    spoil(monkeypatch, 0.5)
    after = ddg.solve_goals(p.a, p.L, wanted, **p.keywords, solver_rtol=1e-11)
    for name, r in after.items():
        assert r.guaranteed and r.value == pytest.approx(before[name].value, abs=1e-6), name
    assert all(abs(after[k].fe_value - before[k].fe_value) > 0.1 for k in ("form", "strain", "0"))


def clamped_all_round(dim=2):
    """At the temperature 1, the body stays at rest, under the pressure β."""
    p = manufactured(dim=dim)[0]
    p.bcs, p.mechanical = [fixed(p.uh.function_space, lambda x: x[0] > -1)], 0
    p.heat = p.heat[0], 0, [fixed(p.T.function_space, lambda x: np.isclose(x[0], 0), 1.0)]
    return p


@pytest.mark.mpi
def test_nonlinear_goals_cover_a_known_error(monkeypatch):
    p, goals = clamped_all_round(), ddg.goals
    wanted = {
        "peak": goals.peak_stress(p.stress(), share=1.0, out_of_plane=0),
        "von Mises": goals.von_mises(p.stress(), goals.near((0.5, 0.5), 0.3), out_of_plane=0),
        "principal": goals.principal_stress(-p.stress(), dx, out_of_plane=0),
    }
    spoil(monkeypatch, 0.125)
    results = ddg.solve_goals(p.a, p.L, wanted, **p.keywords)
    for r in results.values():
        assert r.fe_value == pytest.approx(1.125 * BETA) and contains(r, BETA)
    assert results["peak"].half_width < 0.4 * BETA and results["principal"].half_width < 1e-9


def test_the_peak_covers_the_displacement_that_an_error_causes(monkeypatch):
    p = manufactured()[0]
    p.bcs = [fixed(p.uh.function_space, lambda x, k=k: np.isclose(x[k], 0), axis=k) for k in (0, 1)]
    p.heat = p.heat[0], 0, p.heat[2]
    spoil(monkeypatch, 1.0)
    # The length of this vector is that of the strain along the thermal stress.
    goal = ddg.goals.peak_stress(ufl.as_vector([ufl.div(p.v)]), share=1.0)
    r = ddg.solve(p.a, p.thermal, goal, **p.keywords)
    assert r.fe_value == pytest.approx(BETA / (LAME + MU)) and contains(r, 0.0)
    assert r.upper == pytest.approx(2 * r.fe_value, rel=1e-3)


def test_the_compliance_covers_the_square_of_an_error(monkeypatch):
    p = manufactured()[0]
    p.bcs = [fixed(p.uh.function_space, lambda x, k=k: np.isclose(x[k], 0), axis=k) for k in (0, 1)]
    p.heat = p.heat[0], 0, p.heat[2]
    spoil(monkeypatch, 1.0)
    r = ddg.solve(p.a, p.thermal, p.thermal, **p.keywords)
    assert contains(r, 0.0) or r.upper == pytest.approx(0, abs=1e-12)
    assert r.upper < 1e-9 and r.lower == pytest.approx(-2 * BETA**2 / (LAME + MU))


@pytest.mark.mpi
def test_load_cases_with_two_temperatures():
    p, exact_u, exact_T = manufactured()
    (a, L, bcs), S = p.heat, fem.Function(p.T.function_space, name="S")
    loads = {"rest": p.mechanical, "T": p.thermal, "S": ufl.replace(p.thermal, {p.T: S})}
    combinations = {
        "one": {"rest": 1, "T": 1},
        "other": {"rest": 1, "S": -0.5},
        "thrice": {"rest": 3, "T": -1, "S": -2},
    }
    left = boundary(p, lambda x: np.isclose(x[0], 0))
    goals = {
        "mean": p.v[0] * dx,
        "work": ddg.goals.compliance(loads),
        "moment": ddg.goals.reaction_moment(p.a, loads, p.uh, left, (0, 0), bcs=p.bcs),
    }
    keywords = p.keywords | {"given": {p.T: p.heat, S: (a, -2 * L, bcs)}, "degree": 3}
    results = ddg.solve_cases(p.a, loads, goals, combinations=combinations, **keywords)
    exact = exact_and_goals(p, exact_u, exact_T)[0]
    for case, factor in ("one", 1), ("other", 1), ("thrice", 3):
        assert contains(results[case]["mean"], factor * exact["displacement"])
        assert contains(results[case]["work"], factor**2 * exact["compliance"])
        assert contains(results[case]["moment"], 0.0)
        assert results[case]["mean"].half_width < factor * exact["displacement"]
    assert results["rest"]["mean"].given_share == 0
    assert S.x.array == pytest.approx(-2 * p.T.x.array, abs=1e-3)


@pytest.mark.parametrize("kind", ["on a mesh line", "inside cells", "warm", "tags", "periodic"])
def test_other_ways_to_state_the_solid(kind):
    p, exact_u, exact_T = manufactured()
    (a, L, _), x, options = p.heat, ufl.SpatialCoordinate(p.msh), {"degree": 3}
    goal, exact = p.v[0] * dx, integral(exact_u[0] * dx)
    if kind == "warm":
        p.heat = a, L, [fixed(p.T.function_space, lambda x: np.isclose(x[0], 0), 1e4)]
        p.thermal = BETA * (p.T - 1e4) * ufl.div(p.v) * dx
    elif kind == "tags":
        cells = np.arange(len(p.T.function_space.dofmap.list), dtype=np.int32)
        halves = (mesh.compute_midpoints(p.msh, 2, cells)[:, 0] > 0.5).astype(np.int32)
        options |= {"subdomains": mesh.meshtags(p.msh, 2, cells, halves), "enrich": {1: 4}}
    elif kind == "periodic":
        ends = [boundary(p, lambda x, y=y: np.isclose(x[1], y)) for y in (0, 1)]
        p.bcs, exact = [*p.bcs, ddg.supports.periodic(*ends)], 0.0
        p.mechanical = -BETA * exact_T * ufl.div(p.v) * dx
    else:
        more = ufl.conditional(x[1] < (0.5 if kind == "on a mesh line" else 0.3), 1.0, 0.0)
        p.thermal += more * (p.T - exact_T) * ufl.div(p.v) * dx
    r = ddg.solve(p.a, p.L, goal, **p.keywords, **options)
    assert contains(r, exact) and r.half_width < integral(exact_u[0] * dx)


def test_the_share_is_shown_and_saved(tmp_path):
    p, tmp_path = manufactured()[0], comm.bcast(tmp_path)
    r = ddg.solve(p.a, p.L, p.v[0] * dx, **p.keywords)
    assert f"{r.given_share:.0%} of the width" in str(r) and "exact solution" in str(r)
    assert "T" not in dict(r.description)["exact data"]
    r.save(tmp_path)
    assert ddg.load(tmp_path).given_share == r.given_share
    content = json.loads((tmp_path / "result.json").read_text())
    del content["given_share"]
    (tmp_path / "result.json").write_text(json.dumps(content))
    assert ddg.load(tmp_path).given_share is None


def test_a_caveat_of_the_heat_problem_withdraws_the_guarantee():
    p = manufactured()[0]
    (a, L, bcs), x = p.heat, ufl.SpatialCoordinate(p.msh)
    p.heat = a, L.arguments()[0] / ufl.sqrt(x[0] + x[1]) * dx, bcs
    r = ddg.solve(p.a, p.L, p.v[0] * dx, **p.keywords)
    assert not r.guaranteed and r.caveats[0].startswith("In the problem given for 'T'")


def refusals(p):
    T, v, (a, L, bcs), goals = p.T, p.v, p.heat, ddg.goals
    (q, t), div, twin = a.arguments(), ufl.div(v), fem.Function(T.function_space, T.x)
    in_moduli = (1 + T) * ufl.sym(ufl.grad(p.uh))
    other = manufactured()[0]
    return {
        "enters the material": {"a": p.a + T * ufl.div(p.a.arguments()[1]) * div * dx},
        "nonlinear in 'T'": {"L": T**2 * div * dx},
        "nonlinear in 'T'.": {"L": ufl.conditional(T > 1, 1.0, 2.0) * div * dx},
        "goal is nonlinear": {"goal": ufl.exp(T) * v[0] * dx},
        "peak is nonlinear": {
            "goal": goals.peak_stress(p.stress(T=T * T), share=1, out_of_plane=0)
        },
        "no thermal stress": {"L": ufl.dot(ufl.grad(T), v) * dx},
        "no thermal stress.": {"L": T * v[0] * ufl.ds},
        "no thermal stress..": {"L": T * v[0].dx(1) * dx},
        "by the solution": {"goal": T * v[0] * dx},
        "in its moduli": {
            "goal": goals.mean_stress(in_moduli, goals.near((0.5, 0.5), 0.2), (0, 0))
        },
        "moduli": {"goal": goals.peak_stress(in_moduli, share=1, out_of_plane=0)},
        "stress intensity": {"goal": goals.stress_intensity(p.a, (0, 0))},
        "shares its values": {"L": twin * div * dx},
        "does not depend on the solution": {"goal": (p.uh[0] + T) * dx, "u": None},
        "nonlinear or coupled": {"given": {T: (a + T * t * q * dx, L, bcs)}},
        "up to a constant": {"given": {T: (a, 0, [])}},
        "for 'T': .* another mesh": {"given": {T: other.heat}},
        "not a scalar": {"given": {p.uh: (p.a, 0, p.bcs)}, "u": None},
        "must be a dict": {"given": {T: (a, L)}},
        "must be a dict.": {"given": [T, a, L, bcs]},
        "conforming": {"refinement": "nested"},
    }


@pytest.mark.mpi
def test_refusals():
    p = manufactured()[0]
    for message, changes in refusals(p).items():
        arguments = {"a": p.a, "L": p.L, "goal": p.v[0] * dx} | p.keywords | changes
        with pytest.raises((ddg.UnsupportedError, ddg.InputError), match=message):
            ddg.solve(**arguments)
