"""The remainder δ is needed, and no factor in it can be cut."""

from itertools import product

import basix
import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.bounds import products, remainders
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.fem.polynomials import nodes
from dolfinx_ddgoal.mesh import distortion
from dolfinx_ddgoal.mesh.distortion import CONSTANTS, MODEL_SIMPLEX, Distortion, flexibility
from dolfinx_ddgoal.recovery.stress_space.mapped import MappedProblems

from curved_tools import Body, Manufactured, assert_contains, integral, mesh_rule, one_cell, ring
from ritz_tools import SIMPLEX, Ritz, gram, monomials
from solver_tools import comm


@pytest.fixture
def poor_stress(monkeypatch):
    """σ̂ stays the stress of the displacement on curved cells, so δ carries the whole error."""
    lift = MappedProblems._lift
    monkeypatch.setattr(MappedProblems, "_lift", lambda self: lambda *data: 0 * lift(self)(*data))


@pytest.fixture
def no_stress(poor_stress, monkeypatch):
    """σ̂ = 0. With exact matrix norms in place of their cheap bounds, δ has a closed form."""
    monkeypatch.setattr(distortion, "spectral_norm", lambda a: np.linalg.norm(a, 2, (-2, -1)))
    start = MappedProblems._start
    monkeypatch.setattr(MappedProblems, "_start", lambda self, s, u, J: start(self, s, 0 * u, J))


def drop_remainders(monkeypatch):
    lifted = remainders.lifted
    for module in (products, remainders):
        monkeypatch.setattr(module, "lifted", lambda *arguments: 0 * lifted(*arguments))


def model_cell(dim, bend, size=1.0):
    """The model simplex, with its mid-side nodes moved at random."""
    points = basix.create_element(basix.ElementFamily.P, SIMPLEX[dim], 2).points
    x = points @ MODEL_SIMPLEX[dim][1:]
    x[dim + 1 :] += bend * np.random.default_rng(dim).uniform(-1, 1, x[dim + 1 :].shape)
    return one_cell(size * x)


def bound_at_rest(b, L, modulus):
    """With u = 0 and no stress, the residual is the load, and the bound is δ."""
    strain = ufl.grad if b.scalar else lambda w: ufl.sym(ufl.grad(w))
    found = ddg.energy_error(modulus * ufl.inner(strain(b.u), strain(b.v)) * b.dx, L, b.uh)
    # A fitted force is balanced only to about 1e-14.
    assert all("free rigid motion" in caveat for caveat in found.caveats)
    return found.bound * np.sqrt(modulus)


def as_ufl(b, field, x, degree):
    """A polynomial, from its values `(points, components)`."""
    powers = [p for p in product(range(degree + 1), repeat=b.dim) if sum(p) <= degree]
    terms = [ufl.product(b.x[i] ** k for i, k in enumerate(p)) for p in powers]
    table = np.linalg.lstsq(monomials(x, degree)[0], field)[0].T.tolist()
    parts = [sum(c * term for c, term in zip(row, terms, strict=True)) for row in table]
    return parts[0] if b.scalar else ufl.as_vector(parts)


@pytest.mark.usefixtures("no_stress")
@pytest.mark.parametrize("scalar", [False, True])
@pytest.mark.parametrize(("bend", "size"), [(1e-4, 3.0), (0.02, 0.5)])
@pytest.mark.parametrize("dim", [2, 3])
def test_delta_bounds_the_dual_norm_of_the_worst_force(dim, bend, size, scalar):
    b = Body(model_cell(dim, bend, size), degree=2, scalar=scalar)
    x, weights = mesh_rule(b.msh, 14)
    low = Ritz(x, weights, 2, scalar)(x)
    force = low @ np.linalg.eigh(gram(weights, low, low))[1][:, -1:]
    dual_norm = np.linalg.norm(gram(weights, Ritz(x, weights, 5, scalar)(x), force))
    delta = bound_at_rest(b, ufl.inner(as_ufl(b, force[..., 0], x, 2), b.v) * b.dx, 7.0)
    assert dual_norm <= delta < (2.5 if scalar or bend > 1e-3 else 1.25) * dual_norm
    if bend < 1e-3:
        norm = np.sqrt(gram(weights, force, force).item())
        assert 0.999 < delta / (CONSTANTS[dim, scalar][0] * size * norm) < 1.02


@pytest.mark.usefixtures("no_stress")
@pytest.mark.parametrize("scalar", [False, True])
@pytest.mark.parametrize(("bend", "size"), [(1e-4, 3.0), (0.02, 0.5)])
@pytest.mark.parametrize("dim", [2, 3])
def test_delta_bounds_the_dual_norm_of_a_traction(dim, bend, size, scalar):
    """The traction is that of a uniform stress, whose norm is its dual norm."""
    b = Body(model_cell(dim, bend, size), scalar=scalar)
    dual_norm = np.sqrt(mesh_rule(b.msh)[1].sum())
    delta = bound_at_rest(b, b.n[0] * (b.v if scalar else b.v[0]) * ufl.ds, 7.0)
    assert dual_norm <= delta
    if bend < 1e-3:
        corners = size * MODEL_SIMPLEX[dim]
        heights = np.linalg.inv(np.column_stack([corners, np.ones(dim + 1)]))[:dim]
        areas = dim * dual_norm**2 * np.linalg.norm(heights, axis=0)
        norm = np.sqrt(areas @ (heights[0] / np.linalg.norm(heights, axis=0)) ** 2)
        assert 0.999 < delta / (CONSTANTS[dim, scalar][1] * np.sqrt(size) * norm) < 1.02


@pytest.mark.parametrize(("dim", "order"), [(2, 2), (2, 3), (3, 2), (3, 3)])
def test_the_distortion_bounds_its_samples(dim, order):
    """Against the definitions on the model simplex, at points that include the vertices."""
    rng, physics, basis = (
        np.random.default_rng(order),
        Physics(dim, dim),
        Physics(dim, dim).strain_basis,
    )
    given, points = (nodes(dim, n) @ MODEL_SIMPLEX[dim] for n in (order, 9))
    slopes = monomials(points, order)[1]
    root = rng.normal(size=(len(basis), len(basis)))
    compliance = root @ root.T + np.eye(len(basis))
    for _ in range(5):
        stretch = np.eye(dim) + 0.3 * rng.uniform(-1, 1, (dim, dim))
        x = (given + 0.08 / order**2 * rng.uniform(-1, 1, given.shape)) @ stretch
        series = np.linalg.solve(monomials(given, order)[0], x)
        J = series.T @ slopes
        moved = [monomials(points + 1e-30j * step, order)[1] for step in np.eye(dim)]
        hessian = np.stack([series.T @ own.imag * 1e30 for own in moved], axis=-1)
        gamma = np.linalg.solve(J, np.einsum("qaij,sij->qas", hessian, basis))
        push = np.einsum("eab,qai,qbj,fij->qef", basis, J, J, basis, optimize=True)
        mu = np.linalg.eigvalsh(push.mT @ compliance @ push)[:, -1] / np.abs(np.linalg.det(J))

        maps = Maps((x - x[0])[None])
        found = Distortion.of(maps, physics)
        edges = MODEL_SIMPLEX[dim][1:].T
        skew = np.linalg.solve(J, maps.mean.jacobian[0] @ np.linalg.inv(edges))
        for bound, samples in (
            (found.coupling, CONSTANTS[dim, False][0] * np.linalg.norm(gamma, 2, (1, 2))),
            (found.skew, np.linalg.norm(skew, 2, (1, 2))),
            (flexibility(maps, compliance[None], physics), np.sqrt(mu)),
        ):
            assert 1 - 1e-12 <= bound.item() / samples.max() < 1.6


def assert_misses_without_delta(monkeypatch, solve, exact):
    result = solve()
    assert_contains(result, exact)
    assert result.forward_error.remainder > 0.5 * result.forward_error.total
    drop_remainders(monkeypatch)
    result = solve()
    assert not result.lower <= exact <= result.upper


@pytest.mark.mpi
@pytest.mark.usefixtures("poor_stress")
def test_a_poor_stress_on_curved_cells_misses_without_delta(monkeypatch):
    b = Manufactured(ring())
    exact = integral(b.msh, lambda x: b.energy(b.gradient(x)))
    assert_misses_without_delta(monkeypatch, lambda: ddg.solve(b.a, b.L, b.L, bcs=b.bcs), exact)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["force", "prestress"])
def test_a_wave_that_the_mesh_cannot_show_misses_without_delta(monkeypatch, kind):
    b, k = Body(mesh.create_unit_square(comm, 2, 2), degree=1, scalar=True), 40 * np.pi
    wave = ufl.cos(k * b.x[0]) * k * b.v if kind == "force" else ufl.sin(k * b.x[0]) * b.v.dx(0)
    L, bcs = wave * b.dx, b.clamp()
    assert_misses_without_delta(monkeypatch, lambda: ddg.solve(b.a, L, L, bcs=bcs), 0.5)
