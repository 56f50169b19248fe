"""What the reader drops either widens the interval enough, or takes the guarantee away.

Most problems are bars: u = 0 at x = 0, and data that depend on x alone, so the values are exact.
"""

from fractions import Fraction

import numpy as np
import pytest
import ufl
from dolfinx import fem
from reading_tools import Block, box, eps, field, sigma

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.enclosure import conditions
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein_basis
from dolfinx_ddgoal.reader import read_model

from curved_tools import LONG


@pytest.fixture(scope="module")
def bar():
    return Block(box(n=(10, 2)), degree=2, scalar=True)


def solve(b, k=1.0, L=None, goal=None, **options):
    """By default, u(1) under a unit flux."""
    a, end = k * ufl.inner(ufl.grad(b.u), ufl.grad(b.v)) * b.dx, b.v * b.ds(2)
    L, goal = (end if form is None else form for form in (L, goal))
    return ddg.solve(a, L, goal, bcs=b.bcs, solver_rtol=1e-13, **options)


def assert_certified(result, exact, width):
    assert result.guaranteed, result.caveats
    assert result.lower <= exact <= result.upper
    assert result.upper - result.lower < width


def bump(power, radius):
    area = 2 * radius * power / (power + 1)
    return lambda x: ufl.max_value(0, 1 - ((x - 0.5) / radius) ** power) / area


def strip(radius):
    return lambda x: ufl.conditional(abs(x - 0.5) < radius, 0.5 / radius, 0)


UNIT_SOURCES = {
    "bump 8": bump(8, 2e-3),
    "bump 4": bump(4, 5e-6),
    "bump 2": bump(2, 1e-9),
    "strip": strip(1e-10),
    "strip below round-off": strip(1e-20),
    "two thresholds": lambda x: ufl.conditional(ufl.And(x > 0.5 - 1e-9, x < 0.5 + 1e-9), 5e8, 0),
    "two steps": lambda x: 2.5e8 * (ufl.sign(x - 0.5 + 1e-9) - ufl.sign(x - 0.5 - 1e-9)),
    "hat": lambda x: ufl.max_value(0, 1e-12 - abs(x - 0.5)) * 1e24,
    "squared": lambda x: ufl.conditional((x - 0.5) ** 2 < 1e-24, 5e11, 0),
    "in an exponent": lambda x: ufl.exp(strip(1e-9)(x) * 2e-9 * np.log(5e8 + 1)) - 1,
}


@pytest.mark.parametrize("name", UNIT_SOURCES)
@pytest.mark.mpi
def test_a_narrow_source_is_not_erased(bar, name):
    b, source = bar, UNIT_SOURCES[name](bar.x[0])
    found = [(solve(b, L=source * b.v * b.dx), 0.5), (solve(b, goal=source * b.v * b.ds(3)), 0.5)]
    for density in [(1 + source) * b.v, source * b.v.dx(0)] * LONG:
        found.append((solve(b, goal=density * b.dx), 1.0))
    for result, exact in found:
        assert not result.guaranteed or result.lower <= exact <= result.upper


@pytest.mark.parametrize("as_goal", [False, True])
def test_a_faint_narrow_source_widens_the_interval(bar, as_goal):
    form = (1 + 1e-6 * strip(1e-12)(bar.x[0])) * bar.v * bar.dx
    result = solve(bar, **{"goal" if as_goal else "L": form})
    assert_certified(result, 0.5 + 0.5e-6, 1e-4)


@pytest.mark.parametrize("pad", [1e-8, -1e-8, 1e-13, 0.0])
@pytest.mark.parametrize("right", [1e-2, 10.0])
def test_a_padded_threshold_in_the_material(bar, pad, right):
    edge = 0.3 + pad
    result = solve(bar, ufl.conditional(bar.x[0] <= edge, 1.0, right))
    assert_certified(result, edge + (1 - edge) / right, 1e-2)


@pytest.mark.parametrize("pad", [1e-8, -1e-8])
def test_a_padded_threshold_in_loads_and_goals(bar, pad):
    b, edge = bar, 0.3 + pad
    left = ufl.conditional(b.x[0] < edge, 1.0, 0.0)
    assert_certified(solve(b, L=left * b.v * b.dx), edge**2 / 2, 1e-6)
    assert_certified(solve(b, L=left * b.v.dx(0) * b.dx), edge, 1e-6)
    assert_certified(solve(b, goal=left * b.v.dx(0) * b.dx), edge, 1e-6)
    assert_certified(solve(b, goal=left * b.v * b.ds(3)), edge**2 / 2, 1e-6)
    assert_certified(solve(b, goal=left * b.dx + b.uh * b.ds(2), u=b.uh), 1 + edge, 1e-6)


@pytest.mark.mpi
def test_refined_cells_keep_the_noise(bar):
    edge = 0.3 + 1e-8
    left = ufl.conditional(bar.x[0] < edge, 1.0, 0.0)
    result = solve(bar, 2 - left, L=left * bar.v * bar.dx, refine={1: 1}, subdomains=bar.cell_tags)
    assert_certified(result, edge**2 / 2, 1e-6)


@pytest.mark.mpi
def test_mesh_lines_off_by_the_noise_of_a_mesher():
    def shaken(x):
        return x[0] + 1e-11 * np.sin(40 * x[0] * (1 - x[0]) * (1 + x[1])), x[1], x[2]

    b = Block(box(n=(10, 2), move=shaken))
    E = ufl.conditional(b.x[0] < 0.3, 1.0, 0.0) + ufl.conditional(b.x[0] >= 0.3, 10.0, 0.0)
    a = ufl.inner(sigma(b.u, E, 0.0), eps(b.v)) * b.dx
    result = ddg.solve(a, b.v[0] * b.ds(2), b.v[0] * b.ds(2), bcs=b.bcs, solver_rtol=1e-13)
    assert_certified(result, 0.37, 1e-8)


def test_integrals_that_share_a_threshold_change_together(bar):
    b, edge = bar, 0.3 + 1e-9
    energy = ufl.inner(ufl.grad(b.u), ufl.grad(b.v))
    a = ufl.conditional(b.x[0] < edge, 1, 0) * energy * b.dx
    a += ufl.conditional(edge <= b.x[0], 10, 0) * energy * b.dx
    result = ddg.solve(a, b.v * b.ds(2), b.v * b.ds(2), bcs=b.bcs, solver_rtol=1e-13)
    assert_certified(result, edge + (1 - edge) / 10, 1e-6)


def test_opposite_conditions_on_a_diagonal_leave_no_void_between_them():
    b = Block(box(n=40), scalar=True)
    side = 3 * b.x[0] - 3 * b.x[1]
    k = ufl.conditional(side < 0, 1, 0) + ufl.conditional(side >= 0, 2, 0)
    model = read_model(k * ufl.inner(ufl.grad(b.u), ufl.grad(b.v)) * b.dx, b.L, [], bcs=b.bcs)
    assert model.caveats == ((),)


def test_a_thin_layer_counts_by_its_resistance(bar):
    def layer(k):
        return ufl.conditional(abs(bar.x[0] - 0.5) < 1e-12, k, 1.0)

    assert_certified(solve(bar, layer(1e-6)), 1 + 2e-6 - 2e-12, 1e-4)
    for k in (1e-12, 1e12, 0.0, -1.0):
        assert "too thin" in solve(bar, layer(k)).caveats[0]


@pytest.mark.mpi
def test_a_faint_variation_survives_cancellation(bar):
    b = bar
    f = field(b.msh, ("Lagrange", 1), lambda x: 1 + 2.0**-50 * np.round(10 * x[0]))
    for faint in (1e-3, 1e-9):
        term = (1 + faint * b.x[0] - 1) / faint
        assert_certified(solve(b, L=term * b.v * b.dx), 1 / 3, 1e-13 / faint)
    for one in (f, ufl.sqrt(f), 1 + ufl.bessel_J(0, 2.0**50 * f), f**13, 1 + 1e-14 * b.x[0]):
        term = (one - 1) * 2.0**50
        assert read_model(b.a, term * b.v * b.dx, [], bcs=b.bcs).caveats[0]
    wave = solve(b, L=ufl.sin(2.0**50 * f) * b.v * b.dx)
    assert wave.guaranteed
    assert (
        wave.lower < (np.exp(2.0**50 * 1j) * (np.exp(10j) * (1 - 10j) - 1)).imag / 100 < wave.upper
    )
    assert "material cannot be enclosed" in solve(b, 1 + (f - 1) * 2.0**50).caveats[0]


def test_a_zero_load_is_still_exact(bar):
    left = ufl.conditional(bar.x[0] < 0.3 + 1e-9, 1.0, 2.0)
    L = fem.Constant(bar.msh, 0.0) * left * bar.v * bar.dx
    result = solve(bar, left, L=L, goal=left * (bar.v + bar.v.dx(0)) * bar.dx)
    assert_certified(result, 0.0, 1e-300)


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_the_share_of_a_sliver_is_an_upper_bound(degree):
    """(λ − t) times a positive polynomial is negative on 1 − (1 − t)^dim of the simplex."""
    rng = np.random.default_rng(degree)
    for dim in (1, 2, 3):
        nodes, (powers, matrix) = polynomials.nodes(dim, degree), bernstein_basis(dim, degree)
        t = 10 ** rng.uniform(-9, -1, 50)
        positive = (nodes @ rng.uniform(0.5, 2, (dim + 1, 50))) ** (degree - 1)
        share = conditions._share_below_zero(matrix @ ((nodes[:, :1] - t) * positive), powers)
        exact = np.array([float(1 - (1 - Fraction(one)) ** dim) for one in t])
        assert np.all(exact <= share * (1 + 1e-6))
        assert np.all(share <= degree * 4**degree * exact)
