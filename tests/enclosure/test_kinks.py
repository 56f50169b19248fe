"""Loads and goals that kink or jump inside cells and facets, against exact integrals."""

from math import factorial

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.enclosure import balls, kinks
from dolfinx_ddgoal.enclosure.domains import Domain
from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.regions import boundary_facets, boundary_measure, plane

from curved_tools import LONG, assert_contains
from solver_tools import comm

SEEDS = range(25 if LONG else 1)


class Box:
    """Diffusion in the unit box, fixed on x = 0, where ∫ ∂u/∂x is the load's work on x."""

    def __init__(self, dim, is_curved=False, cells=2):
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        msh = create(comm, *[cells] * dim)
        if is_curved:
            msh = bent(msh, 2, lambda x: x + 0.3 * x * (1 - x) * np.roll(x, 1, axis=0))
        V = fem.functionspace(msh, ("Lagrange", 2))
        self.v, self.x = ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        self.a = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(self.v)) * ufl.dx
        fixed = fem.locate_dofs_topological(V, dim - 1, boundary_facets(msh, plane(0, 0.0)))
        self.bcs, self.end = [fem.dirichletbc(0.0, fixed, V)], boundary_measure(msh, plane(0, 1.0))

    def work(self, L):
        return ddg.solve(self.a, L, self.v.dx(0) * ufl.dx, bcs=self.bcs, quiet=True)


def step(operand):
    return ufl.conditional(ufl.gt(operand, 0), 1.0, 0.0)


def cut_power(normal, level, power):
    """The integral of (normal·x − level)₊ to a power over the unit box."""
    order = power + len(normal)
    corners = np.array(list(np.ndindex(*[2] * len(normal))))
    terms = (-1) ** (1 - corners).sum(axis=1) * np.maximum(corners @ normal - level, 0) ** order
    return terms.sum() * factorial(power) / factorial(order) / np.prod(normal)


def assert_sharp(result, exact, width):
    assert_contains(result, exact)
    assert result.upper - result.lower <= width * abs(exact)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("dim", "is_curved", "width"),
    [(2, False, 1e-9), pytest.param(2, True, 1e-3, marks=pytest.mark.mpi), (3, False, 1e-9)],
)
def test_kinks_and_jumps_on_random_planes(seed, dim, is_curved, width):
    rng, box = np.random.default_rng([seed, dim]), Box(dim, is_curved)
    normal, point = rng.choice([-1, 1], dim) * rng.uniform(0.3, 1, dim), rng.uniform(0.2, 0.8, dim)
    height = ufl.dot(ufl.as_vector(normal), box.x) - normal @ point
    on_end = normal[1:], normal[1:] @ point[1:]
    along = height - normal[0] * (1 - point[0])
    for power, shape in enumerate([step, lambda g: ufl.max_value(g, 0)]):
        exact = cut_power(normal, normal @ point, power)
        assert_sharp(box.work(shape(height) * box.v.dx(0) * ufl.dx), exact, width)
        weighted = shape(height) / (1 + box.x[0]) * (box.v + box.v.dx(0))
        assert_sharp(box.work(weighted * ufl.dx), exact, width)
        assert_sharp(box.work(shape(along) * box.v * box.end), cut_power(*on_end, power), width)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shape", ["disc", "cone", "hertz", "rectangle"])
def test_patches_at_random_places_on_a_face(seed, shape):
    rng, box = np.random.default_rng(seed), Box(3, cells=1)
    centre, radius = rng.uniform(0.35, 0.65, 2), 10 ** rng.uniform(-2, -0.5)
    y, z = ((box.x[1 + k] - centre[k]) / radius for k in range(2))
    load, exact = {
        "disc": (step(1 - ufl.sqrt(y**2 + z**2)), np.pi),
        "cone": (1 - ufl.min_value(ufl.sqrt(y**2 + z**2), 1), np.pi / 3),
        "hertz": (ufl.sqrt(ufl.max_value(1 - y**2 - z**2, 0)), 2 * np.pi / 3),
        "rectangle": (ufl.conditional(ufl.Or(abs(y) >= 1, abs(z) > 0.5), 0, 1), 2),
    }[shape]
    assert_sharp(box.work(load * box.v * box.end), exact * radius**2, 1e-3)


@pytest.mark.parametrize(
    ("load", "exact"),
    [
        (lambda y: ufl.conditional(y < 0.3, ufl.sqrt(0.3 - y), 0), 2 / 3 * 0.3**1.5),
        (lambda y: ufl.sqrt(y), 2 / 3),
        (lambda y: ufl.sign(y - 0.3), 0.4),
        (lambda y: 1 / ufl.max_value((y - 0.3) ** 2, 0.01), 40 - 1 / 0.3 - 1 / 0.7),
        (lambda y: step(ufl.max_value(y - 0.3, 0)), 0.7),
        (lambda y: ufl.conditional(ufl.eq(ufl.max_value(y - 0.3, 0), 0), 1, 0), 0.3),
        (lambda y: abs(ufl.sin(5 * np.pi * y)), 2 / np.pi),
        (lambda y: ufl.atan(1 / (y - 0.3)), None),
        (lambda y: ufl.atan2(y - 0.3, -0.1), None),
        (lambda y: step(y - 0.5) * step(0.5001 - y), 1e-4),
    ],
)
def test_spellings_on_an_edge(load, exact):
    box = Box(2)
    if exact is None:
        exact = sum(
            scipy.integrate.quad(lambda y: float(load(y)), *ends, epsabs=1e-14)[0]
            for ends in [(0, 0.3), (0.3, 1)]
        )
    assert_sharp(box.work(load(box.x[1]) * box.v * box.end), exact, 1e-8)


def test_an_angle_about_a_point_inside_a_cell():
    box = Box(2)
    x, y = box.x[0] - 0.3, box.x[1] - 0.4
    exact = sum(
        scipy.integrate.dblquad(np.arctan2, *across, *up, epsabs=1e-11)[0]
        for across in [(-0.3, 0), (0, 0.7)]
        for up in [(-0.4, 0), (0, 0.6)]
    )
    assert_sharp(box.work(ufl.atan2(y, x) * box.v.dx(0) * ufl.dx), exact, 1e-3)


@pytest.mark.mpi
def test_refinement_closes_in_on_a_source_and_a_goal_that_jump():
    box, start, end = Box(2), 0.37, 0.71
    L, goal = step(box.x[0] - start) * box.v * ufl.dx, step(end - box.x[0]) * box.v * ufl.dx
    # The product of the two fluxes.
    exact = scipy.integrate.quad(lambda x: (1 - max(x, start)) * (end - x), 0, end, points=[start])
    result = ddg.solve(box.a, L, goal, bcs=box.bcs, rtol=1e-4, quiet=True)
    assert result.converged
    assert_contains(result, exact[0])


def test_a_term_that_cannot_be_enclosed_is_projected_whole():
    box = Box(2)
    angle = ufl.atan2(box.x[1] - 0.3, -box.x[0])
    result = box.work(ufl.bessel_J(0, box.x[1]) * ufl.cos(angle) * box.v * box.end)
    exact = scipy.integrate.quad(lambda y: -scipy.special.j0(y) / np.hypot(y - 0.3, 1), 0, 1)[0]
    assert not result.guaranteed
    assert result.value == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    "load", [lambda y: 1 / ufl.sqrt(abs(y - 0.3)), lambda y: step(ufl.sin(1e7 * y))]
)
def test_a_pole_or_countless_jumps_lose_the_guarantee(load):
    box = Box(2)
    result = box.work(load(box.x[1]) * box.v * box.end)
    assert not result.guaranteed
    assert "cannot be enclosed" in result.caveats[0]


def test_a_capped_pole_is_estimated_well():
    box = Box(2, cells=1)
    result = box.work(ufl.min_value(1 / (box.x[1] - 0.3) ** 2, 100) * box.v * box.end)
    assert result.value == pytest.approx(40 - 1 / 0.3 - 1 / 0.7, rel=1e-5)


def test_the_values_that_are_defined_do_not_speak_for_the_others():
    box = Box(2)
    y, two = box.x[1], fem.Function(fem.functionspace(box.v.ufl_function_space().mesh, ("DG", 0)))
    two.interpolate(lambda x: np.where(x[1] < 0.5, 2.0, 3.0))
    # In C a comparison with NaN is false, and a negative base has whole powers.
    for load, exact in [
        (ufl.conditional(ufl.sqrt(y - 0.2) < 5, 1, 0), 0.8),
        ((y - 0.5) ** two, 0.5**3 / 3 + 0.5**4 / 4),
    ]:
        result = box.work(load * box.v * box.end)
        assert not result.guaranteed or result.lower <= exact <= result.upper


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_remainder_bounds_what_the_projection_leaves_out(dim):
    rng, whole = np.random.default_rng(dim), np.eye(dim + 1)[None]
    ends = rng.permutation(np.linspace(-1, 1.3, dim + 1))
    operand = Piecewise.of(Domain(dim, max(dim, 2)), ends[None])
    # A cube has a flat zero, which leaves a wide strip.
    formula = (operand * operand * operand).formula.mapped(balls.STEP)
    found = kinks.project([formula], np.arange(1), whole, np.ones(1), 0)
    share = sum(g**dim / np.prod([g - h for h in ends if h != g]) for g in ends if g > 0)
    mean = found.values.item()
    assert abs(mean - share) <= found.error.item()
    assert np.sqrt(share * (1 - mean) ** 2 + (1 - share) * mean**2) <= found.remainder.item()


@pytest.mark.mpi
def test_a_balanced_load_that_jumps_on_a_circle_is_not_refused_on_a_free_body():
    box = Box(2)
    disc = step(0.09 - (box.x[0] - 0.4) ** 2 - (box.x[1] - 0.45) ** 2)
    result = ddg.solve(box.a, (disc - 0.09 * np.pi) * box.v * ufl.dx, box.v.dx(0) * ufl.dx)
    assert result.value == pytest.approx(0.09 * np.pi * (0.4 - 0.5), rel=1e-5)
    with pytest.raises(ddg.InputError, match="unbalanced"):
        ddg.solve(box.a, (disc - 0.283) * box.v * ufl.dx, box.v.dx(0) * ufl.dx)
