"""`solve_cases`, against manufactured solutions and against one `solve` for each summed load."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements

comm = MPI.COMM_WORLD
COMBINATIONS = {"sum": {"a": 1.35, "b": 1.5}, "less": {"a": 1, "b": -1e3}, "none": {"b": 0}}
FACTORS = {"a": (1, 0), "b": (0, 1), "sum": (1.35, 1.5), "less": (1, -1e3), "none": (0, 0)}


def assembled(form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def manufactured(dim=2, shift=0.0, degree=1):
    """Two loads with known solutions, on a box whose left side is moved by `shift`."""
    msh = mesh.create_unit_square(comm, 3, 2) if dim == 2 else mesh.create_unit_cube(comm, 2, 1, 1)
    V, u, v = displacements(msh, degree)
    law, x, n = Isotropic.of(msh), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    left = mesh.locate_entities_boundary(msh, dim - 1, lambda p: np.isclose(p[0], 0))
    right = mesh.locate_entities_boundary(msh, dim - 1, lambda p: np.isclose(p[0], 1))
    facets = np.concatenate([left, right])
    marks = np.repeat(np.int32([1, 2]), [len(left), len(right)])[np.argsort(facets)]
    ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, dim - 1, np.sort(facets), marks))
    exact = {
        "a": x[0] * ufl.as_vector([x[1] ** 2, x[0] * x[1] + 1, x[0] ** 2][:dim]),
        "b": 1e-3 * x[0] * ufl.as_vector([x[0] ** 2, x[1] ** 3, x[1]][:dim]),
    }
    loads = {
        name: -ufl.dot(ufl.div(law.stress(w)), v) * ufl.dx + ufl.dot(law.stress(w) * n, v) * ds
        for name, w in exact.items()
    }
    moved = np.full(dim, shift)
    bcs = [fem.dirichletbc(moved, fem.locate_dofs_topological(V, dim - 1, left), V)]
    a, uh = law.work(u, v) * ufl.dx, fem.Function(V)
    return SimpleNamespace(**locals())


def solution(p, case):
    first, second = (fem.Constant(p.msh, float(factor)) for factor in FACTORS[case])
    return first * p.exact["a"] + second * p.exact["b"], first, second


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "shift", "options"),
    [
        (2, 0.0, {"max_iterations": 0, "subdomains": 4}),
        (2, 0.5, {"method": "feti", "subdomains": 3}),
        (2, 0.5, {"rtol": 1e-4, "atol": 1e-9, "quiet": True}),
        (3, 0.5, {"max_iterations": 1, "subdomains": 2}),
    ],
)
def test_every_case_contains_its_exact_goals(dim, shift, options):
    p = manufactured(dim, shift)
    goals = {
        "tip": p.v[1] * p.ds(2),
        "affine": (p.uh[0] + 7) * ufl.dx,
        "work": ddg.goals.compliance(p.loads),
        "force": ddg.goals.reaction(p.a, p.loads, p.uh, p.ds(1), 1, bcs=p.bcs),
    }
    results = ddg.solve_cases(
        p.a, p.loads, goals, combinations=COMBINATIONS, bcs=p.bcs, u=p.uh, **options
    )
    assert list(results) == list(FACTORS)
    if "rtol" not in options:
        assert assembled(p.uh[1] * p.ds(2)) == pytest.approx(results["a"]["tip"].fe_value)
    for case, own in results.items():
        w, first, second = solution(p, case)
        whole = w + fem.Constant(p.msh, p.moved)
        work = [ufl.replace(L, {p.v: whole}) for L in p.loads.values()]
        exact = {
            "tip": assembled(whole[1] * p.ds(2)),
            "affine": assembled((whole[0] + 7) * ufl.dx),
            "work": float(first) * assembled(work[0]) + float(second) * assembled(work[1]),
            "force": 0.0,  # the loads act on the support too, and balance
        }
        for name, value in exact.items():
            slack = 1e-14 * abs(value)
            assert own[name].guaranteed, own[name].caveats
            assert own[name].lower - slack <= value <= own[name].upper + slack, (case, name)
            assert own[name].converged or "rtol" not in options


@pytest.mark.mpi
def test_a_combination_is_as_sharp_as_its_own_solve():
    p = manufactured(degree=2)
    loads = {"a": p.v[1] * p.ds(2), "b": p.x[1] * p.v[0] * ufl.dx}
    stress, options = p.law.stress(p.v), {"bcs": p.bcs, "subdomains": 2, "solver_rtol": 1e-10}

    def goals(L):
        return {
            "tip": p.v[1] * p.ds(2),
            "ball": ddg.goals.von_mises(stress, ddg.goals.near((0.5, 0.5), 0.3), out_of_plane=0),
            "skin": ddg.goals.von_mises(
                stress, ddg.goals.on_surface((1, 0.5), 0.3), out_of_plane=0
            ),
            "peak": ddg.goals.peak_stress(stress, share=0.2, out_of_plane=0),
            "force": ddg.goals.reaction(p.a, L, p.uh, p.ds(1), 0, bcs=p.bcs),
        }

    combinations = {"c": {"a": 2, "b": -3}}
    together = ddg.solve_cases(
        p.a, loads, goals(loads), combinations=combinations, u=p.uh, **options
    )
    L = 2 * loads["a"] - 3 * loads["b"]
    alone = ddg.solve_goals(p.a, L, goals(L), u=p.uh, **options)
    for name, result in together["c"].items():
        assert result.fe_value == pytest.approx(alone[name].fe_value, rel=1e-6)
        assert result.value == pytest.approx(alone[name].value, rel=1e-2)
        assert result.half_width == pytest.approx(alone[name].half_width, rel=0.1, abs=1e-10)
    assert together["c"]["force"].value == pytest.approx(1.5)
    summed, own = (r["tip"].admissible_stress() for r in (together["c"], alone))
    assert assembled(summed[0, 1] * ufl.dx) == pytest.approx(assembled(own[0, 1] * ufl.dx))


def test_a_stress_intensity_takes_each_loads_factor():
    case = ddg.gallery.edge_crack()
    v = case.a.arguments()[0]
    loads = {"pull": case.L, "swell": ufl.div(v) * ufl.dx}
    goal = ddg.goals.stress_intensity(case.a, (0.5, 0))
    results = ddg.solve_cases(
        case.a, loads, {"K": goal}, combinations={"both": {"pull": 2, "swell": 5}}, bcs=case.bcs
    )
    pull, swell, both = (own["K"] for own in results.values())
    # A free body expands without stress.
    assert swell.guaranteed and swell.lower <= 0 <= swell.upper
    assert both.value == pytest.approx(2 * pull.value, rel=1e-6)
    assert both.half_width == pytest.approx(2 * pull.half_width, rel=1e-3)


def test_a_goal_that_is_zero_in_one_case_does_not_hold_up_the_run():
    p = manufactured()
    loads, steps = {"pull": p.v[0] * p.ds(2), "bend": p.v[1] * p.ds(2)}, []
    results = ddg.solve_cases(
        p.a, loads, {"tip": loads["bend"]}, bcs=p.bcs, rtol=1e-2, quiet=True, callback=steps.append
    )
    pull, bend = results["pull"]["tip"], results["bend"]["tip"]
    assert pull.converged and bend.converged and pull.lower < 0 < pull.upper < 1e-2 * bend.upper
    assert "another load case" in pull.notes[-1] and not bend.notes
    assert steps[-1]["bend"]["tip"] == bend.steps[-1]
    assert [line.split()[0] for line in str(results).splitlines()[:4]] == [
        "case",
        "pull",
        "bend",
        "worst",
    ]
    assert str(results).splitlines()[3].split() == ["worst", "bend"]


def test_a_factor_so_small_that_squares_underflow_loses_the_guarantee():
    p = manufactured()
    combinations = {"small": {"a": 1e-100}, "tiny": {"a": 1e-170}}
    results = ddg.solve_cases(
        p.a, p.loads, {"tip": p.v[1] * p.ds(2)}, combinations=combinations, bcs=p.bcs
    )
    small = results["small"]["tip"]
    assert small.guaranteed and small.lower <= 1.5e-100 <= small.upper
    assert "underflow" in results["tiny"]["tip"].caveats[0]


def test_a_surface_gauge_may_follow_a_stress_intensity():
    case = ddg.gallery.edge_crack()
    v, gauge = case.a.arguments()[0], ddg.goals.on_surface((1, 2.5), 0.3)
    goals = case.goals | {
        "skin": ddg.goals.von_mises(Isotropic.of(case.msh).stress(v), gauge, out_of_plane=0)
    }
    loads, combinations = {"swell": ufl.div(v) * ufl.dx, "pull": case.L}, {"push": {"pull": -2}}
    push = ddg.solve_cases(case.a, loads, goals, combinations=combinations)["push"]
    assert push["K_I"].guaranteed and push["skin"].guaranteed
    assert push["K_I"].lower <= -2 * case.references["K_I"].value <= push["K_I"].upper
    # So far from the crack, the stress is that on the ends.
    assert push["skin"].value == pytest.approx(2, rel=1e-2)


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_loads_caveat_reaches_only_its_cases(order):
    p = manufactured()
    loads = {"a": p.loads["a"], "b": ufl.bessel_J(0, p.x[0]) * p.v[0] * ufl.dx}
    goals = {"tip": p.v[1] * p.ds(2)}
    results = ddg.solve_cases(
        p.a, {name: loads[name] for name in order}, goals, combinations=COMBINATIONS, bcs=p.bcs
    )
    assert [case for case in FACTORS if results[case]["tip"].guaranteed] == ["a", "none"]
    assert "The load 'b'" in results["sum"]["tip"].caveats[0]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda p: {"loads": p.loads["a"]}, "loads must be a dict"),
        (lambda p: {"loads": {"a": p.a}}, "The load 'a' has 2 arguments"),
        (
            lambda p: {
                "loads": {"a": ufl.div(p.v) * ufl.dx, "b": p.v[0] * ufl.dx},
                "goals": {"swell": ufl.div(p.v) * ufl.dx},
                "bcs": [],
            },
            "the load 'b' on it is unbalanced",
        ),
        (lambda p: {"combinations": {"c": {"wind": 1}}}, "'wind', which is no load"),
        (lambda p: {"combinations": {"a": {"b": 1}}}, "has the name of a load"),
        (lambda p: {"combinations": {"c": {"a": np.nan}}}, "finite number"),
        (lambda p: {"goals": {"w": ddg.goals.compliance({"a": p.loads["a"]})}}, "the load 'b'"),
        (
            lambda p: {
                "goals": {"r": ddg.goals.reaction(p.a, p.loads["a"], p.uh, p.ds(1), 0, bcs=p.bcs)}
            },
            "very dict of loads",
        ),
    ],
)
def test_refusals(change, words):
    p = manufactured()
    given = {"loads": p.loads, "goals": {"tip": p.v[1] * p.ds(2)}, "bcs": p.bcs} | change(p)
    with pytest.raises(ddg.InputError, match=words):
        ddg.solve_cases(p.a, u=p.uh, **given)
