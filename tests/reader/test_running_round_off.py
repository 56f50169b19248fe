"""The reader's running bound on round-off, against exact rational arithmetic."""

from fractions import Fraction
from operator import add, mul, sub, truediv

import numpy as np
import pytest
import ufl
from dolfinx import fem
from reading_tools import Block, at, box, eps, field, from_arrays, sigma

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.reader import read_model
from dolfinx_ddgoal.reader.ufl import forms

from curved_tools import LONG

SEEDS = 40 if LONG else 4
rational = np.frompyfunc(Fraction, 1, 1)


def assert_certified(result, exact, share):
    assert result.guaranteed, result.caveats
    assert result.lower <= exact <= result.upper
    assert result.upper - result.lower < share * abs(exact)


@pytest.mark.parametrize("where", ["in map coordinates", "beside a kink"])
def test_a_symmetric_material_is_not_refused_for_its_truncation(where):
    """A column with ν = 0, whose modulus falls from 4 at its foot to 1 at its head."""
    north, size = (5e6, 100.0) if where == "in map coordinates" else (0.0, 1.0)
    b = Block(box(n=(2, 7), move=lambda x: (x[0], north + size * x[1], x[2])), degree=2)
    depth = (north + size - b.x[1]) / size
    young = 1 + 3 * (depth if north else ufl.max_value(depth, 1e-9))
    a, L = young * ufl.inner(eps(b.u), eps(b.v)) * b.dx, b.v[1].dx(1) * b.dx
    result = ddg.solve(a, L, L, bcs=[b.hold(at(1, north))])
    assert_certified(result, size * np.log(4) / 3, 1e-2)
    with pytest.raises(ddg.UnsupportedError, match="non-symmetric"):
        tilt = 1e-5 * (b.x[0] - b.x[0] ** 2) * ufl.sin(14 * np.pi * depth) ** 2
        ddg.solve(a + tilt * b.u[0].dx(0) * b.v[1].dx(1) * b.dx, L, L, bcs=[b.hold(at(1, north))])


class Expressions:
    """Random polynomials in x, Constants, a P1 Function and its gradient, far from the origin.

    Each is a pair: its UFL, and a function that evaluates it exactly at barycentric points.
    """

    def __init__(self, cell, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.origin, level = rng.choice([0.0, 1.7, 5e6]), rng.choice([0.0, 293.15, 3e7])
        self.block = b = Block(box(cell, 1, move=self._moved), scalar=True)
        b.bcs = [b.hold(lambda x: x[0] < self.origin + 0.5)]
        self.simplices = read_model(b.a, b.L, [], bcs=b.bcs).simplices
        table = level + rng.normal(size=(2, 2, 2))
        self.f = field(b.msh, ("Lagrange", 1), lambda x: table[*(x > self.origin + 0.5) * 1])
        x = self.simplices.pieces.x + self.simplices.shift
        corner = np.pad((x > self.origin + 0.5) * 1, [(0, 0), (0, 0), (0, 3 - b.dim)])
        self.x, self.values = rational(x), rational(table[*np.moveaxis(corner, 2, 0)])

    def _moved(self, x):
        moved = self.origin + x + 0.13 * np.sin(3 * x[::-1] + x[1])
        return np.where(x.any(axis=1, keepdims=True), moved, 0.0)

    def constant(self, value):
        return fem.Constant(self.block.msh, value), lambda _: Fraction(value)

    def slope(self, axis):
        """By Cramer's rule."""
        edges = self.x[:, 1:] - self.x[:, :1]
        replaced = edges.copy()
        replaced[:, :, axis] = self.values[:, 1:] - self.values[:, :1]
        return self.f.dx(axis), lambda _: (determinant(replaced) / determinant(edges))[:, None]

    def draw(self, degree, depth=4):
        rng, axis = self.rng, int(self.rng.integers(self.block.dim))
        if depth == 0 or rng.random() < 0.1:
            return [
                self.constant(rng.normal() * 10 ** rng.uniform(-3, 3)),
                self.slope(axis),
                (self.block.x[axis], lambda points: self.x[..., axis] @ points.T),
                (self.f, lambda points: self.values @ points.T),
            ][rng.integers(4 if degree else 2)]
        kind, first = rng.integers(5), self.draw(degree // 2, depth - 1)
        if kind == 0:
            return combined(add, first, self.draw(degree, depth - 1))
        if kind == 1:
            return combined(mul, first, self.draw(degree - degree // 2, depth - 1))
        if kind == 2:
            return combined(mul, first, first)
        if kind == 3:
            return combined(truediv, first, self.nearly_cancelled(self.constant(rng.normal())))
        return self.nearly_cancelled(self.draw(degree, depth - 1))

    def nearly_cancelled(self, term):
        """a t − b t, where a and b share up to 11 digits."""
        a = self.rng.uniform(1, 2)
        b = a * (1 + 10 ** self.rng.uniform(-11, 0))
        return combined(sub, *(combined(mul, self.constant(c), term) for c in (a, b)))


def combined(operation, left, right):
    return operation(left[0], right[0]), lambda points: operation(left[1](points), right[1](points))


def determinant(m):
    if m.shape[-1] == 1:
        return m[:, 0, 0]
    minors = (determinant(np.delete(m[:, 1:], j, axis=2)) for j in range(m.shape[-1]))
    return sum((-1) ** j * m[:, 0, j] * minor for j, minor in enumerate(minors))


@pytest.mark.parametrize("cell, degree", [("triangle", 12), ("tetrahedron", 6)])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_running_bound_holds_on_random_sums_and_products(cell, degree, seed):
    source, shares = Expressions(cell, seed), []
    for _ in range(15):
        expression, exact = source.draw(degree)
        integrals = forms.lowered(expression * source.block.dx, "it")
        for part in forms.read_parts(source.simplices, integrals, "it", {}):
            read = part.factors[()]
            assert not read.doubts
            points = rational(polynomials.nodes(source.block.dim, read.degree))
            points[:, 0] = 1 - points[:, 1:].sum(axis=1)
            error = np.abs(exact(points) - rational(read.values)).max(axis=1).astype(float)
            assert np.all(error <= read.margin)
            shares += list((error / np.maximum(read.margin, 1e-300))[error > 0])
    # A bound that is far too large would pass too.
    assert not shares or max(shares) > 1e-2


def reaction(b, a, L, component=None):
    goal = ddg.goals.reaction(a, L, b.uh, b.ds(1), component, bcs=b.bcs)
    return ddg.solve(a, L, goal, bcs=b.bcs, u=b.uh)


@pytest.mark.mpi
def test_a_fitted_polynomial_that_cancels_a_little_at_each_sum():
    b, t = Block(box(n=(4, 1)), degree=2, scalar=True), np.linspace(1, 2, 41)
    fit = np.polyfit(t, 1 + np.exp(-25 * (t - 1.5) ** 2), 10)[::-1].tolist()
    source = sum(c * (b.x[0] + 1) ** k for k, c in enumerate(fit))
    whole = sum(Fraction(c) * (2 ** (k + 1) - 1) / (k + 1) for k, c in enumerate(fit))
    assert_certified(reaction(b, b.a, source * b.v * b.dx), -whole, 2e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("soft", [0.026, 1e-7])
def test_constants_that_cancel_between_integrals(soft):
    b = Block(box(n=(4, 2)), degree=2, scalar=True)
    energy, end = ufl.inner(ufl.grad(b.u), ufl.grad(b.v)), b.v * b.ds(2)
    k, other, thickness = fem.Constant(b.msh, 401.0), fem.Constant(b.msh, soft), 0.003
    a = thickness * k * energy * b.dx + thickness * (other - k) * energy * b.dx(2)
    exact = (1 / Fraction(401) + 1 / Fraction(soft)) / 2 / Fraction(thickness)
    assert_certified(ddg.solve(a, end, end, bcs=b.bcs), exact, 1e-11 / soft)
    L = thickness * k * b.v * b.dx + thickness * (other - k) * b.v * b.dx
    exact = Fraction(thickness) * Fraction(soft) / 2
    assert_certified(ddg.solve(b.a, L, end, bcs=b.bcs), exact, 1e-11 / soft)


@pytest.mark.mpi
def test_the_gradient_of_a_function_with_a_large_offset():
    b, table = Block(box("quadrilateral", 2), degree=2), 3e7 + np.sin(np.arange(25)).reshape(5, 5)
    p = field(b.msh, ("Lagrange", 2), lambda x: table[*np.rint(4 * x[:2]).astype(int)])
    # Simpson's rule integrates p(1, y) − p(0, y) exactly.
    exact = (rational(table[-1]) - rational(table[0])) @ [1, 4, 2, 4, 1] / 12
    assert_certified(reaction(b, b.a, -ufl.dot(ufl.grad(p), b.v) * b.dx, 0), exact, 1e-8)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_an_ordinary_model_has_no_truncation(cell):
    b = Block(box(cell, 2))
    E, nu = field(b.msh, ("DG", 0), lambda x: 2.1e5 + x[0]), fem.Constant(b.msh, 0.3)
    a = ufl.inner(sigma(b.u, E, nu), eps(b.v)) * b.dx
    L = -9.81 * nu * b.x[0] * b.v[1] * b.dx - 0.7 * ufl.dot(b.n, b.v) * b.ds(2)
    cells = read_model(a, L, [sigma(b.v, E, nu)[0, 0] * b.dx(2)], bcs=b.bcs).cells
    assert not cells.hooke_truncation.shape[1]
    assert not any(load.truncation.shape[1] for load in cells.loads)


def dumbbell(thickness):
    """Two blocks on a neck of two cells, and a load that is truncated beyond it.

    The rest of the load only stretches the first block, which the mesh holds exactly.
    """
    xs, ys = np.arange(7) / 2, [-1, -thickness / 2, thickness / 2, 1]
    low = np.array([4 * i + j for i in range(6) for j in range(3) if j == 1 or i not in (2, 3)])
    used, cells = np.unique(low[:, None, None] + [[0, 4, 5], [0, 1, 5]], return_inverse=True)
    points = np.array([(x, y) for x in xs for y in ys])[used]
    b = Block(from_arrays("triangle", cells.reshape(-1, 3), points))
    L = ufl.conditional(b.x[0] < 0.5, 1.0, 0.0) * b.v[0].dx(0) * b.dx
    L += 1e-6 * ufl.conditional(abs(b.x[0] - 2.5) < 1e-10, 0.25e10, 0) * b.v[1] * b.dx
    return b, L


def test_a_locked_neck_that_no_field_shows_withdraws_the_guarantee():
    b, L = dumbbell(1e-3)
    goal = ufl.conditional(b.x[0] < 1, 1.0, 0) * b.v[1] * b.dx
    result = ddg.solve(ufl.inner(eps(b.u), eps(b.v)) * b.dx, L, goal, bcs=b.bcs)
    assert "very stretched cells" in result.caveats[0]


@pytest.mark.mpi
@pytest.mark.parametrize("thickness", [1e-2, 1e-3])
def test_a_truncated_force_on_a_bulky_body_beyond_a_locked_neck(thickness):
    b, L = dumbbell(thickness)
    goal = ufl.conditional(b.x[0] > 2, 0.5, 0) * b.v[1] * b.dx
    result = ddg.solve(ufl.inner(eps(b.u), eps(b.v)) * b.dx, L, goal, bcs=b.bcs, solver_rtol=1e-13)
    # The neck is a beam, loaded half its length beyond its end. The blocks add a few percent.
    by_beam = 1e-6 * 4 * (1.5**3 - 0.5**3) / thickness**3
    assert result.guaranteed
    assert result.lower < by_beam < 1.1 * by_beam < result.upper


@pytest.mark.parametrize("weak", [1e-6, 1e-20])
def test_the_settlement_on_a_spring_that_is_weak_in_one_direction(weak):
    """A translation along x by 1 / √weak has unit energy."""
    b = Block(box(n=2))
    a = b.a + (weak * b.u[0] * b.v[0] + b.u[1] * b.v[1]) * b.ds(3)
    assert 1 <= read_model(a, b.L, []).varying.reach * np.sqrt(weak) < 10
