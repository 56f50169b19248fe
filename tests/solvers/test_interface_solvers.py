"""BDD and FETI against plain dolfinx and against the paper's identities."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.regions import boundary_facets
from dolfinx_ddgoal.solvers.fields import admissible_fields
from dolfinx_ddgoal.solvers.interface import coarse, multigrid
from dolfinx_ddgoal.solvers.interface.block_cg import BlockCG

from solver_tools import (
    assert_encloses,
    block,
    blocks,
    case_of,
    comm,
    inner_solver,
    integral,
    plain_solution,
    relative_difference,
    solve_all,
    solve_one,
)

pytestmark = pytest.mark.mpi
methods = pytest.mark.parametrize("method", ["bdd", "feti"])


@methods
@pytest.mark.parametrize(
    ("name", "degree"),
    [("gamma", 1), ("gamma", 4), ("bracket3d", 2), ("poisson_l", 3), ("orthotropic", 2)],
)
def test_the_converged_solution_is_that_of_dolfinx(name, degree, method):
    case = case_of(name, degree)
    u = fem.Function(case.V)
    goal = next(iter(case.goals))
    result = solve_one(case, goal, u=u, subdomains=6, method=method, solver_rtol=1e-12)
    expected = plain_solution(case)
    assert relative_difference(u, expected) < 1e-8
    assert relative_difference(result.u, expected) < 1e-8
    assert result.fe_value == pytest.approx(
        integral(ufl.action(case.goals[goal], expected)), rel=1e-7
    )


@methods
@pytest.mark.parametrize("dim", [2, 3])
def test_cross_points_and_rollers(dim, method):
    case = block(6 if dim == 2 else 3, dim=dim, degree=2, rollers=True)
    solution = ddg.solve_linear(
        case.a,
        case.L,
        bcs=case.bcs,
        subdomains=blocks(case.msh, 3),
        method=method,
        solver_rtol=1e-11,
    )
    assert solution.converged
    assert solution.history[-1] <= 1e-11 * solution.history[0]
    assert relative_difference(solution.u, plain_solution(case)) < 1e-9


@methods
@pytest.mark.parametrize(
    "nesting", [{}, {"refine": {1: 1}, "enrich": {2: 3}}], ids=["conforming", "nested"]
)
def test_the_lemma_holds_at_each_iteration(method, nesting):
    """|||u_N − u_D|||² = r·z, with the left side from the fields and the right from the solver."""
    with inner_solver(case_of("gamma"), subdomains=7, method=method, **nesting) as (parts, solver):
        for _ in range(6):
            fields = admissible_fields(solver, parts.nested)
            assert fields.solver_error == pytest.approx(solver.cg.error, rel=1e-6, abs=1e-8)
            unbalanced = parts.scaling.share(fields.lambda_N)
            assert np.abs(unbalanced).max(initial=0.0) < 1e-11
            solver.cg.step()


def test_property_4_holds_at_each_iteration():
    case = case_of("gamma")
    for count in range(6):
        result = solve_one(case, "eyy", subdomains=7, max_iterations=count, solver_rtol=0.0)
        u, adjoint = result.u, result.adjoint
        work = integral(ufl.action(case.L, adjoint))
        plain = work - integral(ufl.action(ufl.action(case.a, u), adjoint))
        assert abs(plain) < 1e-8 * abs(work)
        assert abs(result.I_HH1) < 1e-8 * abs(work)


def test_feti_has_the_I_HH1_of_property_3():
    case = case_of("gamma")
    result = solve_one(case, "eyy", subdomains=7, max_iterations=0, method="feti")
    residual = ufl.action(case.L - ufl.action(case.a, result.u), result.adjoint)
    assert abs(result.I_HH1) > 1e-3
    assert pytest.approx(integral(residual), rel=1e-8) == result.I_HH1


@methods
@pytest.mark.parametrize("iterations", [0, 2])
def test_the_errors_are_orthogonal_when_the_interfaces_are_cut(method, iterations):
    results = solve_all(
        case_of("gamma"), subdomains=7, recovery="eet", method=method, max_iterations=iterations
    )
    for result in results.values():
        for error in (result.forward_error, result.adjoint_error):
            assert error.interface == 0
            assert error.total**2 == pytest.approx(
                error.discretization**2 + error.solver**2, rel=1e-9
            )
        assert result.history[-1].solver == pytest.approx(result.forward_error.solver, rel=1e-7)


@pytest.mark.parametrize("name", ["gamma", "bracket3d"])
def test_the_transfers_preserve_work(name):
    options = {"subdomains": 4, "refine": {0: 1, 1: 2}, "enrich": {1: 3, 2: 3}}
    with inner_solver(case_of(name), **options) as (parts, _):
        transfer, interface = parts.transfer, parts.interface
        identity = np.eye(interface.size)[:, ~interface.constrained.ravel()]
        assert np.abs(transfer.N.T @ transfer.M(identity) - identity).max(initial=0.0) < 1e-11
        assert comm.allreduce(len(transfer.boundary) - identity.shape[1]) > 0


@methods
@pytest.mark.parametrize("dim", [2, 3])
def test_a_linear_solution_stays_exact_behind_a_nested_interface(dim, method):
    case = block(4 if dim == 2 else 2, dim=dim)
    exact = fem.Function(case.V)
    gradient = np.random.default_rng(0).uniform(-1, 1, (dim, dim))
    exact.interpolate(lambda x: gradient @ x[:dim] + 1)
    everywhere = boundary_facets(case.msh, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(exact, fem.locate_dofs_topological(case.V, dim - 1, everywhere))]
    goal = case.goals["ux"]
    result = ddg.solve(
        case.a,
        fem.Constant(case.msh, 0.0) * ufl.TestFunction(case.V)[0] * ufl.dx,
        goal,
        bcs=bcs,
        subdomains=blocks(case.msh, 2),
        refine={3: 3 if dim == 2 else 2},
        method=method,
        solver_rtol=1e-13,
    )
    assert result.forward_error.total < 1e-10
    assert_encloses(result, integral(ufl.action(goal, exact)), 1e-13)
    x = result.u.function_space.tabulate_dof_coordinates()[:, :dim]
    assert np.abs(result.u.x.array.reshape(-1, dim) - x @ gradient.T - 1).max(initial=0.0) < 1e-10


@methods
def test_iterations_stay_flat_with_more_subdomains_and_with_contrast(method):
    def iterations(count, contrast=1.0):
        def modulus(x):
            return np.where((np.floor(count * x[0]) + np.floor(count * x[1])) % 2, contrast, 1.0)

        case = block(4 * count, modulus=modulus)
        solution = ddg.solve_linear(
            case.a, case.L, bcs=case.bcs, subdomains=blocks(case.msh, count), method=method
        )
        assert solution.converged
        return solution.iterations

    counts = {
        "16": iterations(4),
        "64": iterations(8),
        "1024": iterations(32),
        "1e6": iterations(8, 1e6),
    }
    assert counts["1024"] <= 1.25 * counts["64"]
    assert max(counts.values()) <= 1.7 * counts["16"]


@pytest.mark.parametrize("method", ["bdd", "feti"])
def test_iterations_stay_flat_when_subdomains_are_given_by_a_count(method):
    def iterations(count):
        case = block(4 * count)
        solution = ddg.solve_linear(
            case.a, case.L, bcs=case.bcs, subdomains=count**2, method=method
        )
        assert solution.converged
        return solution.iterations

    # FETI has no coarse modes in the supported subdomains, and pays for each ragged one.
    growth = 1.25 if method == "bdd" else 1.5 if comm.size == 1 else 1.8
    assert iterations(32) <= growth * iterations(8)


@pytest.mark.parametrize(("method", "most"), [("bdd", 300), ("feti", 300), ("bdd", 1)])
def test_multigrid_on_the_coarse_problem_gives_the_same_interval(method, most, monkeypatch):
    case, made = block(12), []
    direct = solve_one(case, "ux", subdomains=20, method=method, solver_rtol=1e-8)
    monkeypatch.setitem(coarse.MOST_DIRECT, 2, 0)
    monkeypatch.setattr(multigrid, "_MOST_ITERATIONS", most)
    monkeypatch.setattr(
        coarse,
        "MultigridSolver",
        lambda *given: made.append(multigrid.MultigridSolver(*given)) or made[-1],
    )
    result = solve_one(case, "ux", subdomains=20, method=method, solver_rtol=1e-8)
    assert result.guaranteed
    assert (result.lower, result.upper) == pytest.approx((direct.lower, direct.upper), rel=1e-6)
    assert made[-1].iterations > 0
    assert (made[-1].direct is None) == (most > 1)


def test_a_re_entrant_corner_leaves_no_slender_subdomain():
    case = case_of("gamma", 1, n=48)
    assert ddg.solve_linear(case.a, case.L, bcs=case.bcs, subdomains=64).iterations <= 30


@pytest.mark.parametrize("count", [2, 7, 40, 71, 72])
def test_a_count_of_subdomains_is_kept(count):
    assert len(solve_one(block(6), "ux", subdomains=count, max_iterations=0).eta) == count


def test_the_stopping_rule_follows_alpha():
    case = case_of("gamma", n=8)
    counts = []
    for alpha in (2, 10, 1e4):
        result = solve_one(case, "eyy", subdomains=16, alpha=alpha, beta=1.5)
        assert result.converged
        for error in (result.forward_error, result.adjoint_error):
            assert error.solver <= error.discretization / alpha * (1 + 1e-6)
        counts.append(result.iterations)
    assert counts[0] < counts[1] < counts[2]


def test_the_bound_at_every_iteration():
    case = case_of("gamma")
    result = solve_one(case, "uy", subdomains=7, bound_every_iteration=True, solver_rtol=1e-4)
    assert len(result.history) == result.iterations + 1 > 4
    for iteration in result.history:
        assert iteration.lower <= case.references["uy"].value <= iteration.upper
    assert (result.history[-1].lower, result.history[-1].upper) == (result.lower, result.upper)
    assert sum(eta**2 for eta in result.eta.values()) == pytest.approx(1)
    assert sorted(result.adjoint_eta) == list(range(7))
    squares = result.cell_error**2 / ufl.CellVolume(case.msh) * ufl.dx
    assert integral(squares) == pytest.approx(result.forward_error.total**2)


def test_block_cg_deflates_dependent_zero_and_tiny_columns():
    rng = np.random.default_rng(comm.rank)
    diagonal = rng.uniform(1, 100, (40, 1))
    b, c = rng.standard_normal((2, 40))
    right = np.column_stack([b, b, 0 * b, 1e-14 * c, b + c, np.eye(40)[0]])
    cg = BlockCG(
        comm,
        lambda x: diagonal * x,
        lambda r: (r, np.sum(r * r, axis=0)),
        np.zeros(right.shape),
        right,
        np.zeros(6),
    )
    while cg.is_above(1e-11 * cg.history[0]):
        cg.step()
    assert np.all(np.abs(diagonal * cg.solution - right) <= 1e-9 * cg.history[0])


def test_petsc_options_reach_the_local_and_the_coarse_solvers():
    case, options = case_of("gamma"), PETSc.Options()

    def solve_with(**given):
        for key, value in given.items():
            options["mine_" + key] = value
        try:
            return solve_one(
                case, "uy", subdomains=6, petsc_options_prefix="mine_", max_iterations=20
            )
        finally:
            for key in given:
                del options["mine_" + key]

    exact = solve_with(
        dirichlet_pc_type="lu",
        neumann_pc_factor_mat_solver_type="petsc",
        coarse_pc_type="redundant",
    )
    assert_encloses(exact, case.references["uy"].value)
    assert not solve_with(neumann_pc_type="jacobi").guaranteed
    assert not solve_with(coarse_pc_type="jacobi").guaranteed
    with pytest.raises(ddg.InputError, match="mine_dirichlet_"):
        solve_with(dirichlet_pc_type="no_such_type")
