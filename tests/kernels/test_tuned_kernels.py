"""Each tuned kernel against a plain NumPy statement of its problem."""

import numpy as np
import pytest
import scipy.linalg

from dolfinx_ddgoal.kernels.compiled import cellwise
from dolfinx_ddgoal.kernels.dense import factor_positive, least_norm, substitute
from dolfinx_ddgoal.kernels.small import positive_inverse
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stars import passes
from dolfinx_ddgoal.recovery.stars.sweeps import Stars
from dolfinx_ddgoal.recovery.stress_space.cell_problems import CellProblems, flexibilities
from dolfinx_ddgoal.solvers.fields import admissible_fields

from solver_tools import block, case_of, comm, inner_solver, solve_one

BLOCKS = [(2, 1, False), (2, 2, True), (2, 3, False), (3, 1, True), (3, 2, False)]


def cell_problems(dim, degree, rollers):
    """The local problems of a small mesh, and their sources after one iteration."""
    case = block(5 - dim, dim=dim, degree=degree, rollers=rollers, modulus=lambda x: 1 + 9 * x[0])
    with inner_solver(case, subdomains=3) as (subdomains, solver):
        solver.cg.step()
        mesh = GluedMesh(subdomains, subdomains.nested, degree)
        return CellProblems(mesh), mesh.unbalanced(admissible_fields(solver, mesh.cut))


def plain_flexibility(problems, cell):
    """The energy of unit tractions on a cell, once the bubbles have lowered it all they can."""
    reference, maps, dim = problems.reference, problems.maps, problems.mesh.cells.dim
    metric = np.kron(maps.metric[cell], np.eye(reference.lift.shape[1] // maps.metric.shape[1]))
    moments = np.eye(problems.mesh.moments.per_facet)
    stresses = np.kron(np.eye(dim + 1), np.kron(maps.pull[cell], moments)).T @ reference.tractions
    coupling = reference.bubbles @ metric @ stresses.T
    inner = reference.bubbles @ metric @ reference.bubbles.T
    return stresses @ metric @ stresses.T - coupling.T @ np.linalg.solve(inner, coupling)


def plain_star(problems, vertex, gradient, imbalance):
    """The cells around a vertex, and the minimiser of ½ tᵀAt + gᵀt under all their constraints."""
    mesh = problems.mesh
    cells, corners = np.nonzero(mesh.vertices == vertex)
    dim, moments = mesh.cells.dim, mesh.moments
    shape = (len(cells), dim + 1, dim, moments.per_facet)
    unknown = np.eye(np.prod(shape)).reshape(*shape, -1)
    work = moments.work(1)[moments.in_body :].reshape(dim + 1, -1, dim + 1)
    balance, conditions = [], []
    for a, (cell, corner) in enumerate(zip(cells, corners, strict=True)):
        modes = mesh.cells.physics.rigid_modes(mesh.cells.x[cell] - mesh.cells.x[cell, corner])
        balance.append(np.einsum("fmn,nir,fimu->ru", work, modes, unknown[a]))
        for facet in range(dim + 1):
            other, side = divmod(mesh.facets.opposite[cell, facet], dim + 1)
            if facet == corner:
                conditions.extend(unknown[a, facet])
            elif other >= 0:
                conditions.extend(unknown[a, facet] + unknown[list(cells).index(other), side])
            else:
                conditions.extend(unknown[a, facet, ~mesh.cells.fixed[cell, facet]])
    allowed = scipy.linalg.null_space(np.vstack(conditions))
    R, b = np.vstack(balance) @ allowed, np.hstack(imbalance[cells, corners]).T
    balanced = allowed @ np.linalg.lstsq(R, -b, rcond=1e-10)[0]
    free = allowed @ scipy.linalg.null_space(R, rcond=1e-10)
    A = scipy.linalg.block_diag(*(plain_flexibility(problems, cell) for cell in cells))
    slope = np.hstack(gradient[cells]).T + A @ balanced
    t = balanced - free @ np.linalg.solve(free.T @ A @ free, free.T @ slope)
    return cells, t.reshape(len(cells), -1, t.shape[1]).transpose(0, 2, 1)


@pytest.mark.parametrize(("dim", "degree", "rollers"), BLOCKS)
def test_cell_matrices(dim, degree, rollers):
    problems, _ = cell_problems(dim, degree, rollers)
    plain = np.array([plain_flexibility(problems, cell) for cell in range(5)])
    tuned = np.empty(plain.shape)
    maps = problems.maps
    flexibilities(problems.reference, dim, maps.metric[:5], maps.pull[:5], np.arange(5), tuned)
    assert np.abs(tuned - plain).max() < 1e-12 * np.abs(plain).max()


@pytest.mark.parametrize(("dim", "degree", "rollers"), BLOCKS)
def test_star_problems(dim, degree, rollers):
    problems, sources = cell_problems(dim, degree, rollers)
    mesh, gradient = problems.mesh, problems.energy(sources)[1]
    imbalance, tuned = passes.vertex_imbalance(mesh, sources), Stars(problems, lambda: None)
    vertices = mesh.vertices.ravel()[tuned.halo.corners[tuned.halo.starts[:-1]]]
    for vertex in vertices[:: 1 if dim == 2 else 4]:
        cells, plain = plain_star(problems, vertex, gradient, imbalance)
        tractions, after = np.zeros(gradient.shape), gradient.copy()
        tuned.sweep(tuned.region(vertices == vertex), tractions, after, imbalance)
        # The penalty moves the minimiser by about its inverse.
        assert np.abs(tractions[cells] - plain).max() < 1e-4 * np.abs(sources).max()
        for cell in cells:
            effect = tractions[cell] @ plain_flexibility(problems, cell)
            assert np.abs(after[cell] - gradient[cell] - effect).max() < 1e-11 * gradient.max()


@pytest.mark.parametrize(("m", "n"), [(2, 2), (4, 3), (1, 1), (6, 6), (13, 9)])
@pytest.mark.parametrize("nodes", [1, 3, 4, 7, 8, 18])
def test_cellwise_products(m, n, nodes):
    rng = np.random.default_rng(n)
    matrices = rng.random((5, n, m)).transpose(0, 2, 1)
    field = rng.random((5, 2, n, 2 * nodes))[..., ::2]
    assert cellwise(matrices, field) == pytest.approx(matrices[:, None] @ field, rel=1e-14)


@pytest.mark.mpi
def test_sums_across_facets():
    with inner_solver(block(2, dim=3), subdomains=3) as (subdomains, _):
        facets, rng = subdomains.mesh.facets, np.random.default_rng(comm.rank)
    values = rng.random((*facets.opposite.shape, 2, 3, 8))[..., ::2]
    weights = rng.random((*facets.opposite.shape, 3))
    plain = (values + facets.across(values)) * weights[:, :, None, :, None]
    facets.sum_across(values, weights)
    assert values == pytest.approx(plain, rel=1e-14)


@pytest.mark.parametrize("rank", [3, 6])
def test_least_norm(rank):
    rng = np.random.default_rng(rank)
    rows = rng.standard_normal((6, rank)) @ rng.standard_normal((rank, 9))
    right, found = rng.standard_normal((2, 9)) @ rows.T, np.empty((2, 9))
    least_norm(rows.copy(), 9, right.copy(), 1e-10, found)
    assert found == pytest.approx(right @ np.linalg.pinv(rows, rcond=1e-10).T)


@pytest.mark.parametrize("n", [1, 6, 20])
def test_small_definite_systems(n):
    rng = np.random.default_rng(n)
    roots, right = rng.standard_normal((4, n, 2 * n)), rng.standard_normal((4, 3, n))
    matrices, found = roots @ roots.transpose(0, 2, 1), right.copy()
    factor_positive(factors := matrices.copy())
    substitute(factors, np.arange(len(factors)), found)
    assert found == pytest.approx(right @ np.linalg.inv(matrices), abs=1e-11)
    assert positive_inverse(matrices) == pytest.approx(np.linalg.inv(matrices), abs=1e-11)


@pytest.mark.mpi
def test_passing_over_quiet_stars_costs_little_width(monkeypatch):
    case, balanced = case_of("gamma", n=16), []
    # Or the run over all stars would make fewer sweeps, because they cost more.
    monkeypatch.setattr(passes, "_MANY_CELLS", np.inf)
    balance = Stars.balance
    monkeypatch.setattr(Stars, "balance", lambda *given: balanced.append(1) or balance(*given))
    tuned = solve_one(case, "uy")
    assert balanced
    monkeypatch.setattr(Stars, "touching", lambda self, _: np.diff(self.halo.starts) > 0)
    assert tuned.guaranteed
    assert tuned.half_width == pytest.approx(solve_one(case, "uy").half_width, rel=0.01)
