"""The subdomains' KSPs against dense algebra, and under PETSc's options."""

from contextlib import ExitStack

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.solvers.local.constrained import ConstrainedSolver, restricted
from dolfinx_ddgoal.solvers.local.factors import Factors

from solver_tools import block, case_of, inner_solver, solve_one


@pytest.mark.parametrize("seed", range(12))
def test_constrained_solves(seed):
    """From many small trees to one dense block, before and after the factors are released."""
    rng, width, nodes = np.random.default_rng(seed), 1 + seed % 3, 90
    links = rng.random((nodes, nodes)) < (0.005, 0.02, 0.05, 0.3)[seed % 4]
    K = np.kron(links, np.ones((width, width))) * rng.standard_normal((nodes * width,) * 2)
    K += K.T + np.diag(1 + np.abs(K + K.T).sum(axis=1))
    free = rng.random(len(K)) > 0.2
    forces = rng.standard_normal((len(K), 1 + seed))
    plain = np.zeros(forces.shape)
    plain[free] = np.linalg.solve(K[np.ix_(free, free)], forces[free])
    with ExitStack() as stack:
        solve = ConstrainedSolver(stack, sp.csr_array(K), ~free, "test_", width)
        assert solve(forces) == pytest.approx(plain, abs=1e-12)
        solve.release()
        assert solve(forces) == pytest.approx(plain, abs=1e-12)


def test_a_pivot_need_not_be_positive():
    K = np.array([[1.0, 2.0], [2.0, 1.0]])
    with ExitStack() as stack:
        solve = ConstrainedSolver(stack, sp.csr_array(K), np.zeros(2, dtype=bool), "test_")
        assert solve(K) == pytest.approx(np.eye(2))


@pytest.mark.parametrize("upper", [False, True])
def test_restricted_matrices(upper):
    rng = np.random.default_rng(1)
    matrix = rng.standard_normal((30, 30)) * (rng.random((30, 30)) < 0.3) + np.eye(30)
    kept = rng.random(30) < 0.8
    constrained = ~kept | (rng.random(30) < 0.2)
    plain = np.where(np.outer(~constrained, ~constrained) | np.eye(30, dtype=bool), matrix, 0)[
        kept
    ][:, kept]
    tuned = restricted(sp.csr_array(matrix), kept, constrained, upper=upper).toarray()
    assert np.array_equal(tuned, np.triu(plain) if upper else plain)


@pytest.mark.parametrize("rollers", [False, True])
def test_local_factors(rollers):
    case = block(6, degree=2, rollers=rollers)
    with inner_solver(case, subdomains=4) as (subdomains, _), ExitStack() as stack:
        tuned, K = Factors(stack, subdomains, "test_"), subdomains.space.stiffness.toarray()
        b, free = subdomains.transfer.boundary, np.flatnonzero(~subdomains.constrained)
        i = np.setdiff1d(free, b)
        S = K[np.ix_(b, b)] - K[np.ix_(b, i)] @ np.linalg.solve(K[np.ix_(i, i)], K[np.ix_(i, b)])
        u = np.random.default_rng(0).standard_normal((len(K), 2)) * ~subdomains.constrained[:, None]
        assert tuned.schur(u[b]) == pytest.approx(S @ u[b], abs=1e-10)
        forces = np.zeros_like(u)
        forces[b] = S @ u[b]
        assert S @ tuned.neumann(forces)[b] == pytest.approx(S @ u[b], abs=1e-9)
        assert (K @ tuned.neumann(K @ u))[free] == pytest.approx((K @ u)[free], abs=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("solver", ["dirichlet", "neumann", "coarse"])
@pytest.mark.parametrize(
    "option", ["pc_factor_mat_ordering_type", "pc_factor_mat_solver_type", "pc_type", "ksp_type"]
)
def test_a_mistyped_option_is_refused(solver, option):
    name, case = f"typo_{solver}_{option}", case_of("gamma")
    PETSc.Options()[name] = "metis"
    try:
        result = solve_one(case, "uy", subdomains=6, petsc_options_prefix="typo_")
    except ddg.InputError as error:
        assert f"typo_{solver}_" in str(error)
    else:
        # On several ranks MUMPS orders the matrix itself, and never reads that option.
        assert case.msh.comm.size > 1 and name == "typo_coarse_pc_factor_mat_ordering_type"
        assert result.guaranteed
    finally:
        del PETSc.Options()[name]
