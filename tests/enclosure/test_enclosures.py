"""Enclosures and projections of smooth data, against mpmath."""

import mpmath
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.enclosure import balls, cubature
from dolfinx_ddgoal.enclosure.balls import RADII, Ball
from dolfinx_ddgoal.enclosure.domains import Domain
from dolfinx_ddgoal.enclosure.piecewise import Formula, Piecewise
from dolfinx_ddgoal.fem import polynomials

from curved_tools import Body, assert_contains
from solver_tools import comm

mp = mpmath.mp.clone()
mp.dps = 40
# A bound is itself computed in floating point.
ROUNDED = 1 + 1e-9

# Each function, its twin, and arguments that are usual, large, or near a singularity.
FUNCTIONS = {
    "reciprocal": (np.reciprocal, lambda z: 1 / z, [1, -3, 1e-9, 1e12]),
    "sqrt": (np.sqrt, mp.sqrt, [1, 1e-9, 1e12]),
    "exp": (np.exp, mp.exp, [0.1, -300, 300]),
    "log": (np.log, mp.log, [1, 1e-9, 1e12]),
    "sin": (np.sin, mp.sin, [0.1, np.pi / 2, np.pi, 1e6]),
    "cos": (np.cos, mp.cos, [0.1, np.pi / 2, -np.pi, 1e6]),
    "sinh": (np.sinh, mp.sinh, [1e-3, -2, 300]),
    "cosh": (np.cosh, mp.cosh, [1e-3, 2, -300]),
    "tan": (np.tan, mp.tan, [0.1, -1, 1.5707, 1e3]),
    "tanh": (np.tanh, mp.tanh, [0.01, -1, 3.9, 4.1, -20]),
    "arcsin": (np.arcsin, mp.asin, [0.01, 0.6, -0.99999]),
    "arccos": (np.arccos, mp.acos, [0.01, -0.6, 0.99999]),
    "arctan": (np.arctan, mp.atan, [0.01, -1, 1e6]),
    "erf": (scipy.special.erf, mp.erf, [0.01, -1, 5]),
}
CASES = {name: (balls.ELEMENTARY[key], *rest) for name, (key, *rest) in FUNCTIONS.items()} | {
    f"power {a}": (balls.power(a), lambda z, a=a: z**a, [0.5, 1e-6, 1e6, *[-2] * a.is_integer()])
    for a in (-3.0, -0.5, 0.25, 2.5, 17.0)
}


def test_every_function_is_covered():
    assert {key for key, *_ in FUNCTIONS.values()} == set(balls.ELEMENTARY)


def segment(centre, reach, truncation=0.0):
    """The ball of centre + reach · z."""
    return Ball(np.array([centre], dtype=float), reach * RADII[None], np.array([truncation]))


def assert_encloses(ball, exact, rng):
    """For a function of the complex z. Returns how many radii are finite."""
    centre, finite = exact(mp.mpf(0)), np.flatnonzero(np.isfinite(ball.radii[0]))
    if len(finite) and np.isfinite(ball.truncation[0]):
        assert abs(centre - ball.centre[0]) <= ball.truncation[0] + 1e-300
    for k in finite:
        for turn in (0, 0.5, 1, rng.uniform(0, 2)):
            change = abs(exact(RADII[k] * mp.expjpi(turn)) - centre)
            assert change <= ball.radii[0, k] * ROUNDED + 1e-38 * abs(centre) + 1e-300
    return len(finite)


@pytest.mark.parametrize("name", CASES)
def test_a_ball_holds_its_function(name):
    function, twin, centres = CASES[name]
    rng = np.random.default_rng(0)
    for centre in map(float, centres):
        finite = 0
        for reach in min(abs(centre), 10) * 10 ** rng.uniform([-8, -4, -2, -1], [-6, -2, -1, 0.5]):
            with np.errstate(all="ignore"):
                ball, noisy = (segment(centre, reach, n).mapped(function) for n in (0, reach / 50))
            finite += assert_encloses(ball, lambda z, c=centre, r=reach: twin(c + r * z), rng)
            if np.isfinite(noisy.truncation[0]):
                for end in (-mp.mpf(reach), mp.mpf(reach)):
                    change = abs(twin(centre + end * 1.02) - twin(centre + end))
                    assert change <= noisy.truncation[0] * ROUNDED
        assert finite


def expression(rng, depth):
    """A random function of a ball or a formula, and its twin."""
    if depth == 0:
        return (lambda x: x), (lambda z: z)
    (f, exact_f), (g, exact_g) = expression(rng, depth - 1), expression(rng, rng.integers(depth))
    function, twin, _ = CASES[rng.choice(list(CASES))]
    return [
        (lambda x: f(x).mapped(function), lambda z: twin(exact_f(z))),
        (lambda x: f(x).mapped(function) + g(x), lambda z: twin(exact_f(z)) + exact_g(z)),
        (lambda x: f(x).mapped(function) * g(x), lambda z: twin(exact_f(z)) * exact_g(z)),
    ][rng.integers(3)]


def test_a_ball_holds_a_composition():
    rng, finite = np.random.default_rng(1), 0
    for _ in range(120):
        (f, twin), centre = expression(rng, 3), rng.uniform(0.05, 1.2)
        reach = 10 ** rng.uniform(-4, -0.5)
        with np.errstate(all="ignore"):
            ball = f(segment(centre, reach, 1e-15))
        if np.isfinite(ball.radii[0, 0]):
            finite += assert_encloses(ball, lambda z, c=centre, r=reach, t=twin: t(c + r * z), rng)
    assert finite > 300


def projected(f, start, end, dim):
    """Of f(t), where t goes from `start` on a facet of the simplex to `end` at the last vertex."""
    values = np.array([[start] * dim + [end]], dtype=float)
    formula = f(Formula({(): Piecewise.of(Domain(dim, max(dim, 2)), values)}))
    return cubature.project([formula], np.zeros(1, int), np.eye(dim + 1)[None], np.ones(1), 1)


def assert_projects(f, twin, start, end, dim):
    """The projection has the moments of the function, and the rest bounds what it leaves."""
    found = projected(f, start, end, dim)
    if found.failed[0]:
        return False
    with mp.workdps(20):
        known = {}

        def mean(integrand):
            def weighted(s):
                if s not in known:
                    known[s] = twin(start + s * (mp.mpf(end) - start))
                return integrand(s, known[s]) * dim * (1 - s) ** (dim - 1)

            return mp.quad(weighted, [0, 0.5, 1])

        # The tolerance of mpmath is absolute.
        values, scale = found.values[0, :, 0], np.abs(found.values).max()
        moments = [mean(lambda s, y: (1 - s) / dim * y / scale)] * dim
        moments.append(mean(lambda s, y: s * y / scale))
        line = values[:-1].mean(), values[-1]
        rest = mp.sqrt(mean(lambda s, y: ((y - line[0] * (1 - s) - line[1] * s) / scale) ** 2))
    error = found.error.item() / scale + 1e-14
    assert error < 1e-7
    assert polynomials.mass(dim, 1, 1) @ values / scale == pytest.approx(
        np.array(moments, dtype=float), rel=0, abs=error
    )
    assert rest - error <= found.remainder.item() / scale
    # In 3D the rules are too short to square a steep function, and the bound may be loose.
    assert dim == 3 or found.remainder.item() / scale <= 1.5 * rest + 1e-3
    return True


@pytest.mark.parametrize("name", CASES)
def test_a_projection_has_the_moments_of_its_function(name):
    function, twin, centres = CASES[name]
    for k, start in enumerate(map(float, centres)):
        end = start - np.sign(start) * min(0.4 * abs(start), 3.0)
        end = start + 0.3 if name == "tan" and start > 2 else end
        dim = 1 if abs(abs(start) - 1) < 1e-3 or 1.57 < start < 1.571 else 1 + (k + len(name)) % 3
        assert assert_projects(lambda x: x.mapped(function), twin, start, end, dim)


def test_a_projection_has_the_moments_of_a_composition():
    rng, enclosed = np.random.default_rng(2), 0
    for k in range(24):
        start, end = rng.uniform(0.2, 0.9, 2)
        enclosed += assert_projects(*expression(rng, 2), start, end, 1 + k % 2)
    assert enclosed > 15


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [("reciprocal", -0.3, 1), ("sqrt", 0, 1), ("log", 0, 1), ("tan", 1, 2), ("arcsin", 0, 1)],
)
def test_a_singularity_is_never_enclosed(name, start, end):
    assert projected(lambda x: x.mapped(CASES[name][0]), start, end, 1).failed[0]


@pytest.mark.mpi
def test_a_narrow_gaussian_between_the_nodes():
    b, width = Body(mesh.create_unit_square(comm, 2, 2), scalar=True), 2e-3
    peak = ufl.exp(-((b.x[0] - 0.31) ** 2 + (b.x[1] - 0.67) ** 2) / width**2) / (np.pi * width**2)
    # The adjoint of the integral is x − x² / 2, and that of the moment is x / 2 − x³ / 6.
    exact = {
        "integral": 0.31 - (0.31**2 + width**2 / 2) / 2,
        "moment": 0.31 / 2 - (0.31**3 + 1.5 * 0.31 * width**2) / 6,
    }
    goals = {"integral": b.v * b.dx, "moment": b.x[0] * b.v * b.dx}
    results = ddg.solve_goals(b.a, peak * b.v * b.dx, goals, bcs=b.clamp())
    for name, result in results.items():
        assert_contains(result, exact[name])
    assert results["integral"].half_width < 1e-8


@pytest.mark.mpi
def test_the_loads_of_the_poisson_demo_of_dolfinx():
    b = Body(mesh.create_rectangle(comm, [(0, 0), (2, 1)], (8, 4)), degree=1, scalar=True)
    f = 10 * ufl.exp(-((b.x[0] - 0.5) ** 2 + (b.x[1] - 0.5) ** 2) / 0.02)
    L = f * b.v * b.dx + ufl.sin(5 * b.x[0]) * b.v * ufl.ds
    bcs = [fem.dirichletbc(0.0, b.dofs(b.V, lambda x: np.isclose(abs(x[0] - 1), 1)), b.V)]

    def bell(t):
        return mp.exp(-50 * (t - 0.5) ** 2)

    # The adjoint is x (2 − x) / 2.
    across = 10 * mp.quad(bell, [0, 0.5, 1])
    exact = mp.quad(lambda x: x * (2 - x) / 2 * (across * bell(x) + 2 * mp.sin(5 * x)), [0, 1, 2])
    result = ddg.solve(b.a, L, b.v * b.dx, bcs=bcs, rtol=1e-2, quiet=True)
    assert_contains(result, float(exact))
    assert result.converged
