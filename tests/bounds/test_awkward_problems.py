"""Valid partitions and goals at the edge of what the methods assume, and the self-check."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.bounds import stopping
from dolfinx_ddgoal.recovery.stress_space.cell_problems import StrictStress

from solver_tools import (
    assert_encloses,
    block,
    blocks,
    case_of,
    comm,
    integral,
    plain_solution,
    relative_difference,
    solve_all,
    solve_one,
)

pytestmark = pytest.mark.mpi

PARTITIONS = {
    "checkerboard": lambda x: np.floor(4 * x).sum(axis=0) % 2,
    "island": lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.25,
    "one_cell_each": lambda x: np.round(50 * x).T @ [1, 100, 10_000][: len(x)],
    # In 2D it meets the support at the origin alone; in 3D, along the z-axis.
    "touching_the_support": lambda x: x[1] < x[0],
    "scattered": lambda x: np.sin(1e3 * (x.T @ [1, 7, 31][: len(x)])) > 0,
}


@cache
def solved_block(dim, degree):
    case = block(4 if dim == 2 else 2, dim=dim, degree=degree)
    finer = solve_all(case, degree=3, subdomains=1)
    return case, plain_solution(case), finer


@pytest.mark.parametrize(
    "options", [{}, {"method": "feti", "recovery": "eet"}, {"refine": 1}], ids=str
)
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
@pytest.mark.parametrize("partition", [*PARTITIONS, "more_than_cells"])
def test_awkward_partitions(partition, dim, degree, options):
    case, expected, finer = solved_block(dim, degree)
    subdomains = case.tags(PARTITIONS[partition]) if partition in PARTITIONS else 1000
    if "refine" in options:
        tag = max(solve_one(case, "ux", subdomains=subdomains, max_iterations=0).eta)
        options = {"refine": {tag: 1}}
    for stop in ({"max_iterations": 0}, {"solver_rtol": 1e-11}):
        results = solve_all(case, subdomains=subdomains, **options, **stop)
        for name, result in results.items():
            assert_encloses(result, finer[name].value, finer[name].half_width)
    assert result.converged
    if "refine" not in options:
        assert relative_difference(result.u, expected) < 1e-8


@pytest.mark.parametrize("method", ["bdd", "feti"])
def test_goals_that_make_the_block_singular(method):
    case = case_of("gamma")
    uy, zero = case.goals["uy"], fem.Constant(case.msh, 0.0)
    goals = {"load": case.L, "tiny": 1e-14 * case.L, "uy": uy, "minus": -uy, "zero": zero * uy}
    results = solve_all(replace(case, goals=goals), subdomains=7, method=method)
    compliance = case.references["compliance"].value
    assert_encloses(results["load"], compliance)
    assert_encloses(results["tiny"], 1e-14 * compliance)
    assert results["tiny"].upper == pytest.approx(1e-14 * results["load"].upper, rel=1e-9, abs=0)
    assert results["minus"].lower == pytest.approx(-results["uy"].upper, rel=1e-10)
    assert results["minus"].upper == pytest.approx(-results["uy"].lower, rel=1e-10)
    assert (results["zero"].lower, results["zero"].upper) == (0, 0)

    unloaded = solve_one(
        replace(case, L=zero * case.L), "uy", subdomains=7, method=method, rtol=1e-3
    )
    assert (unloaded.lower, unloaded.upper) == (0, 0)
    assert unloaded.guaranteed
    assert unloaded.converged


@pytest.mark.parametrize("method", ["bdd", "feti"])
def test_a_solution_that_the_mesh_represents_has_no_width(method):
    case = block(6, degree=2)
    exact = fem.Function(case.V)
    exact.interpolate(lambda x: np.stack([x[0] * x[1], x[0] - x[0] ** 2]))
    case = replace(case, L=ufl.action(case.a, exact))
    result = solve_one(case, "ux", subdomains=5, method=method)
    assert result.converged
    assert result.half_width < 1e-12
    assert "narrower than round-off" in result.notes[-1]
    assert_encloses(result, integral(ufl.action(case.goals["ux"], exact)))


def manufactured(case):
    """The case with the load of a known cubic solution, and the exact values of its goals."""
    x = ufl.SpatialCoordinate(case.msh)
    # Free of divergence, so that it suits a material that is nearly incompressible.
    exact = ufl.as_vector([x[0] ** 2 * x[1], -x[0] * x[1] ** 2])
    L = ufl.replace(case.a, {case.a.arguments()[1]: exact})
    return replace(case, L=L), integral(
        ufl.replace(case.goals["ux"], {ufl.TestFunction(case.V): exact})
    )


@pytest.mark.parametrize("method", ["bdd", "feti"])
@pytest.mark.parametrize("iterations", [0, 500])
def test_a_nearly_incompressible_material(iterations, method):
    case, exact = manufactured(block(8, degree=2, nu=0.499999))
    result = solve_one(case, "ux", subdomains=4, method=method, max_iterations=iterations)
    assert_encloses(result, exact)
    assert result.checks.equilibrium < 1e-10


@pytest.mark.parametrize("method", ["bdd", "feti"])
@pytest.mark.parametrize("subdomains", ["one", "count", "aligned", "across"])
def test_a_contrast_of_1e12(subdomains, method):
    def inclusion(contrast):
        return block(
            8, degree=2, modulus=lambda x: np.where(PARTITIONS["island"](x), contrast, 1.0)
        )

    # At 1e7 the inclusion is rigid to 1e-7 already.
    limit = solve_all(inclusion(1e7), degree=4)
    case = inclusion(1e12)
    choices = {"one": 1, "count": 6, "aligned": blocks(case.msh, 4), "across": blocks(case.msh, 2)}
    for name, result in solve_all(case, subdomains=choices[subdomains], method=method).items():
        assert_encloses(result, limit[name].value, limit[name].half_width)
        assert result.half_width < 0.05 * abs(result.value)


def test_element_equilibration_across_a_contrast_of_1e12():
    case = block(4, modulus=lambda x: np.where(PARTITIONS["scattered"](x), 1e12, 1.0))
    result = solve_one(case, "ux", recovery="eet", subdomains=case.tags(lambda x: 0))
    finer = solve_one(case, "ux", degree=4)
    assert_encloses(result, finer.value, finer.half_width)


@pytest.mark.parametrize("damage", ["one_coefficient", "uniform", "not_a_number"])
def test_a_damaged_stress_withdraws_the_guarantee(damage, monkeypatch):
    intact = StrictStress.correction

    def damaged(self, part):
        tau = intact(self, part)
        if self.problems.mesh.comm.rank == 0:
            where = (0, 0, 0, 1) if damage != "uniform" else (slice(None), 0, 0, 0)
            tau[where] += np.nan if damage == "not_a_number" else 1e-6
        return tau

    case = case_of("gamma")
    assert solve_one(case, "uy").checks.equilibrium < 1e-13
    monkeypatch.setattr(StrictStress, "correction", damaged)
    if damage == "not_a_number":
        with pytest.raises(ddg.CertificationError, match="not finite"):
            solve_one(case, "uy")
        return
    result = solve_one(case, "uy")
    assert not result.guaranteed
    assert "out of equilibrium" in result.caveats[0]


@pytest.mark.parametrize("nesting", [{}, {"refine": {0: 1}}], ids=["conforming", "nested"])
def test_a_subdomain_out_of_place_withdraws_the_guarantee(nesting, monkeypatch):
    intact = stopping.admissible_fields

    def damaged(solver, cut):
        fields = intact(solver, cut)
        fields.u_D[solver.local.subdomains.mesh.cells.tag == 0] += 1e-4
        return fields

    case = case_of("gamma")
    monkeypatch.setattr(stopping, "admissible_fields", damaged)
    result = solve_one(case, "uy", subdomains=case.tags(lambda x: x[0] < 2), **nesting)
    assert not result.guaranteed
    assert "discontinuous" in result.caveats[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "BDDC"}, "method='BDDC'.*'bdd', 'feti'"),
        ({"recovery": None}, "recovery"),
        ({"refinement": "red"}, "refinement"),
        ({"rtol": -1}, "rtol"),
        ({"atol": float("nan")}, "atol"),
        ({"rtol": 0}, "positive"),
        ({"subdomains": 0}, "subdomains"),
        ({"subdomains": 2.5}, "subdomains"),
        ({"degree": True}, "degree"),
        ({"degree": 5}, "limit of 4"),
        ({"max_iterations": -1}, "max_iterations"),
        ({"alpha": 1}, "alpha"),
        ({"callback": 3}, "callback"),
        ({"refine": [1]}, "refine"),
        ({"subdomains": 2, "refine": {7: 1}}, "subdomain 7.*0, 1"),
        ({"subdomains": 2, "refine": {0: 30}}, "above the limit"),
        ({"subdomains": 2, "enrich": {0: 1}}, "below the degree 2"),
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ddg.DDGoalError, match=message):
        solve_one(case_of("gamma"), "uy", **options)


@pytest.mark.parametrize(("length", "cells"), [(300, 100), (1000, 100), (1000, 1000)])
def test_a_slender_beam(length, cells):
    msh = mesh.create_rectangle(comm, [[0, -0.5], [length, 0.5]], [cells, 2])
    case = block(None, degree=2, nu=0.0, msh=msh)
    result = solve_one(case, ufl.TestFunction(case.V)[1] * ufl.dx)
    assert result.guaranteed, result.caveats
    # Beam theory for a unit load, with EI = 1/12. Shear adds about 1/length² of that.
    beam = -12 * length**5 / 20
    assert_encloses(result, beam, 5 * abs(beam) / length**2)
