"""A seeded search for a guaranteed interval that misses. `make search` runs the long form."""

from collections import Counter

import numpy as np
import pytest
from axisymmetric_search import RevolvedProblem
from rod_tools import LinearisedProblem

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.bounds import products

from curved_tools import LONG
from search_tools import HeatedProblem, PeriodicProblem, Problem, SlidingProblem
from solver_tools import comm

# The odds of each (cell, order, is scalar, degree). Each has stiffness forms to compile.
FEW_KINDS = {
    ("triangle", 1, True, 2): 3,
    ("triangle", 1, False, 2): 3,
    ("triangle", 2, False, 2): 2,
}
ALL_KINDS = {
    (cell, order, scalar, degree): odds * (1.5 if scalar else 1)
    for scalar in (True, False)
    for cell, order, degrees, odds in [
        ("triangle", 1, (1, 2, 3), 10),
        ("triangle", 2, (1, 2, 3), 6),
        ("triangle", 3, (3,), 4),
        ("quadrilateral", 1, (1, 2, 3), 3),
        ("quadrilateral", 2, (2,), 1),
        ("tetrahedron", 1, (1, 2), 1),
        ("tetrahedron", 2, (2,), 0.8),
    ]
    for degree in degrees
}
# The exact values come from the first rule, and the second estimates their error.
RULES = {2: (36, 28), 3: (22, 18)}
NARROWER = {"missed if 10% narrower": 0.1, "missed if 50% narrower": 0.5}


def misses(results, exact, cut=0.0):
    """Whether a guaranteed interval misses, after losing that share of its width."""
    return any(
        not r.lower + cut * r.half_width <= exact[name] <= r.upper - cut * r.half_width
        for name, r in results.items()
        if r.guaranteed
    )


def as_combination(p):
    """The results for the load, as the factored sum of two others that partly cancel."""
    other, factor = p.other_load, p.dice.one_of(0.25, -1.0, 64.0)
    loads = {"other": other, "more": 2 * p.L + 2 * factor * other}
    combinations = {"load": {"more": 0.5, "other": -factor}}
    return ddg.solve_cases(p.a, loads, p.goals, combinations=combinations, bcs=p.bcs, **p.options)


def verdicts(p, is_combined=False):
    """`{what happened: a detail}`."""
    try:
        if is_combined:
            results = as_combination(p)["load"]
        else:
            results = ddg.solve_goals(p.a, p.L, p.goals, bcs=p.bcs, **p.options)
    except (ddg.InputError, ddg.UnsupportedError) as error:
        return {"refused": error}
    exact, rougher = map(p.exact_values, RULES[p.dim])
    caveats = [caveat for r in results.values() for caveat in r.caveats]
    is_cut_short = "max_iterations" in p.options
    found = {
        "guaranteed": not caveats,
        "caveated": caveats,
        "missed": misses(results, exact),
        "not converged": not (is_cut_short or all(r.converged for r in results.values())),
        "rough exact value": any(
            abs(exact[name] - rougher[name]) > r.half_width / 10 for name, r in results.items()
        ),
    }
    found |= {name: misses(results, exact, cut) for name, cut in NARROWER.items()}
    return {name: detail for name, detail in found.items() if detail}


def search(seeds, kinds, draw=Problem):
    """Counts of what happened, and a line for each fault."""
    counts, faults = Counter(), []
    for seed in seeds:
        p = draw(seed, kinds)
        try:
            found = verdicts(p, is_combined=seed % 4 == 3)
        except Exception as error:
            error.add_note(f"Seed {seed}: {p}")
            raise
        counts.update(list(found))
        if set(found) - {"guaranteed", *NARROWER}:
            faults.append(f"Seed {seed}: {p}: {found}")
    return counts, "\n".join(faults)


@pytest.mark.mpi
def test_no_interval_misses_but_narrower_ones_do():
    seeds = range(16 if comm.size == 1 else 6)
    counts, faults = search(seeds, FEW_KINDS)
    assert not faults
    assert counts["missed if 50% narrower"] > 0


@pytest.mark.mpi
def test_no_periodic_interval_misses():
    counts, faults = search(range(10, 14), FEW_KINDS, PeriodicProblem)
    assert not faults
    assert counts["missed if 50% narrower"] > 0


def test_no_interval_with_a_given_temperature_misses():
    assert not search(range(2, 4), FEW_KINDS, HeatedProblem)[1]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "seeds", [range(3, 4), *[range(120)] * LONG], ids=["short", "long"][: 1 + LONG]
)
def test_no_linearised_stress_misses(seeds):
    """In 3D only at degree 1, since a rod takes hundreds of cells."""
    kinds = {
        (cell, order, scalar, degree): odds
        for (cell, order, scalar, degree), odds in (ALL_KINDS if LONG else FEW_KINDS).items()
        if not scalar and (cell != "tetrahedron" or degree == 1)
    }
    counts, faults = search(seeds, kinds, LinearisedProblem)
    print(f"\nLinearised: {dict(counts)}\n{faults}", end="", flush=True)
    assert not faults


@pytest.fixture(scope="module")
def totals():
    return Counter()


@pytest.mark.skipif(not LONG, reason="run `make search`")
@pytest.mark.mpi
@pytest.mark.parametrize("first", range(0, 2040 if comm.size == 1 and LONG else 60, 60))
def test_the_long_search(first, totals):
    counts, faults = search(range(first, first + 60), ALL_KINDS)
    totals += counts
    print(f"\nUp to seed {first + 59}: {dict(totals)}\n{faults}", end="", flush=True)
    assert not faults
    assert counts["missed if 50% narrower"] > 0


@pytest.mark.skipif(not LONG, reason="run `make search`")
@pytest.mark.mpi
@pytest.mark.parametrize("first", range(0, 240 if comm.size == 1 and LONG else 60, 60))
def test_the_long_periodic_search(first):
    counts, faults = search(range(first, first + 60), ALL_KINDS, PeriodicProblem)
    print(f"\nPeriodic, from seed {first}: {dict(counts)}\n{faults}", end="", flush=True)
    assert not faults
    assert counts["missed if 50% narrower"] > 0


@pytest.mark.skipif(not LONG, reason="run `make search`")
@pytest.mark.mpi
@pytest.mark.parametrize("first", range(0, 240 if comm.size == 1 and LONG else 60, 60))
def test_the_long_search_with_a_given_temperature(first):
    counts, faults = search(range(first, first + 60), ALL_KINDS, HeatedProblem)
    print(f"\nHeated, from seed {first}: {dict(counts)}\n{faults}", end="", flush=True)
    assert not faults


@pytest.mark.mpi
def test_no_axisymmetric_interval_misses():
    assert not search(range(3), FEW_KINDS, RevolvedProblem)[1]


def plane_kinds():
    return {kind: odds for kind, odds in ALL_KINDS.items() if kind[0] != "tetrahedron"}


def test_an_axial_shift_alone_leaves_a_body_of_revolution_in_balance():
    assert not search([143], plane_kinds(), RevolvedProblem)[1]


@pytest.mark.skipif(not LONG, reason="run `make search`")
@pytest.mark.mpi
@pytest.mark.parametrize("first", range(0, 240 if comm.size == 1 and LONG else 60, 60))
def test_the_long_axisymmetric_search(first):
    counts, faults = search(range(first, first + 60), plane_kinds(), RevolvedProblem)
    print(f"\nAxisymmetric, from seed {first}: {dict(counts)}\n{faults}", end="", flush=True)
    assert not faults
    assert counts["missed if 50% narrower"] > 0


def elastic(kinds):
    return {kind: odds for kind, odds in kinds.items() if not kind[2]}


@pytest.mark.mpi
def test_no_interval_misses_on_sliding_supports():
    counts, faults = search(range(4, 8), elastic(FEW_KINDS), SlidingProblem)
    assert not faults
    assert counts["missed if 50% narrower"] > 0


@pytest.mark.skipif(not LONG, reason="run `make search`")
@pytest.mark.mpi
@pytest.mark.parametrize("first", range(0, 240 if comm.size == 1 and LONG else 60, 60))
def test_the_long_search_on_sliding_supports(first):
    counts, faults = search(range(first, first + 60), elastic(ALL_KINDS), SlidingProblem)
    print(f"\nSliding, from seed {first}: {dict(counts)}\n{faults}", end="", flush=True)
    assert not faults
    assert counts["missed if 50% narrower"] > 0


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(854, id="turning fibres on cells of order 3"),
        pytest.param(1532, id="several steep layers in a cell"),
        pytest.param(1924, id="u_N slides far across a stiff spring"),
    ],
)
def test_hard_problems_of_the_long_search(seed):
    assert set(verdicts(Problem(seed, ALL_KINDS))) - set(NARROWER) == {"guaranteed"}


@pytest.mark.parametrize("factor", [1.0, 1.1])
def test_a_motion_that_a_stiff_spring_resists_by_less_than_its_round_off(factor):
    """Whether the noise in that motion's energy is positive changes with the factor."""
    p = Problem(1021, ALL_KINDS)
    results = ddg.solve_goals(factor * p.a, p.L, p.goals, bcs=p.bcs, **p.options)
    assert all(r.guaranteed and r.checks.equilibrium < 1e-12 for r in results.values())
    if factor == 1:
        assert not misses(results, p.exact_values(RULES[2][0]))


def solved(seed):
    p = Problem(seed, FEW_KINDS)
    results = ddg.solve_goals(p.a, p.L, p.goals, bcs=p.bcs, **p.options)
    return results, p.exact_values(RULES[p.dim][0])


def test_intervals_miss_without_the_graded_remainder(monkeypatch):
    seed = 106
    assert not misses(*solved(seed))
    monkeypatch.setattr(products, "graded_remainders", lambda _, u, e, p: (0 * e, 0.0))
    assert misses(*solved(seed))


def test_intervals_miss_without_the_springs_products(monkeypatch):
    seed = 183
    assert not misses(*solved(seed))
    whole, all_but_the_error = products.spring_products, np.arange(8)[:, None] > 0
    monkeypatch.setattr(products, "spring_products", lambda *a: whole(*a) * all_but_the_error)
    assert misses(*solved(seed))

    # With none of them, the self-check of the work notices too.
    monkeypatch.setattr(products, "spring_products", lambda *a: 0 * whole(*a))
    results, exact = solved(seed)
    assert not results["load"].lower <= exact["load"] <= results["load"].upper
    assert "misses the work" in results["load"].caveats[0]
