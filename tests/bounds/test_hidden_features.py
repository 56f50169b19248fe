"""Small things that a coarse mesh hides, and that matter because something else amplifies them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import conditional, dx, exp

import dolfinx_ddgoal as ddg

from solver_tools import comm

pytestmark = pytest.mark.mpi


class Bar:
    """Held at x = 0, with a unit modulus and no lateral contraction."""

    def __init__(self, size=(1.0, 1.0), n=(2, 2), degree=1, shape=()):
        self.msh = mesh.create_rectangle(comm, [(0.0, 0.0), size], n)
        self.V = fem.functionspace(self.msh, ("Lagrange", degree, shape))
        u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(self.msh)
        strain = (lambda w: ufl.sym(ufl.grad(w))) if shape else ufl.grad
        self.energy = ufl.inner(strain(u), strain(self.v))
        self.held = fem.Function(self.V)
        self.dofs = fem.locate_dofs_geometrical(self.V, lambda x: x[0] < 1e-9)
        self.bcs = [fem.dirichletbc(self.held, self.dofs)]


def assert_contains(result, exact):
    assert result.guaranteed, result.caveats
    assert result.lower <= exact <= result.upper


@pytest.mark.parametrize("kind", ["prestress", "material"])
def test_a_goal_that_peaks_in_a_sliver(kind):
    b, sliver, width = Bar((1.0, 0.01), (2, 1)), 2e-5, 1e-3
    twice, slope = conditional(b.x[0] < sliver, 2.0, 1.0), b.v.dx(0)
    a, L = (b.energy, twice * slope) if kind == "prestress" else (b.energy / twice, slope)
    goal = 100 * exp(-b.x[0] / width) / width * slope * dx
    assert_contains(ddg.solve(a * dx, L * dx, goal, bcs=b.bcs), 2 - np.exp(-sliver / width))


def test_a_faint_force_bends_a_beam_whose_mesh_locks():
    b = Bar((100.0, 1.0), (4, 1), shape=(2,))
    L = (b.v[0].dx(0) + conditional(b.x[0] > 100 - 1e-6, 1, 0) * b.v[1]) * dx
    result = ddg.solve(b.energy * dx, L, conditional(b.x[0] > 75, 0.04, 0) * b.v[1] * dx, bcs=b.bcs)
    # Beam theory gives 3.258, which is right to far better than 1%.
    assert_contains(result, 3.22)
    assert_contains(result, 3.29)


def test_a_narrow_term_on_inner_facets_must_not_depend_on_the_side():
    b, width = Bar(degree=2), 1e-4
    peak = exp(-((b.x[0] - 0.5) ** 2 + (b.x[1] - 0.13) ** 2) / width**2) / width / np.sqrt(np.pi)
    source, goal = peak * ufl.avg(b.v), b.v.dx(0) * dx
    assert_contains(ddg.solve(b.energy * dx, source * ufl.dS, goal, bcs=b.bcs), 0.5)
    with pytest.raises(ddg.UnsupportedError, match="which side"):
        ddg.solve(b.energy * dx, source * ufl.FacetNormal(b.msh)("+")[0] * ufl.dS, goal, bcs=b.bcs)


def test_conditions_on_data_that_are_not_polynomial_combine():
    b = Bar(degree=2)
    both = ufl.And(exp(b.x[0]) > 0.1, ufl.cos(b.x[1] / 3) * b.x[0] < 5)
    L = conditional(both, 1, 0) * b.v * dx
    assert_contains(ddg.solve(b.energy * dx, L, b.v.dx(0) * dx, bcs=b.bcs), 0.5)


def test_a_faint_bulge_in_the_prescribed_values_counts():
    b, bulge = Bar(n=(1, 1), degree=2), 2.0**-41
    b.held.interpolate(lambda x: x[1] - 0.5 + bulge * x[1] * (1 - x[1]))
    assert_contains(ddg.solve(b.energy * dx, 0, b.v * dx, bcs=b.bcs), bulge / 6)


def test_the_energy_bound_covers_a_dropped_sliver():
    b, sliver = Bar(), 1e-6
    u = fem.Function(b.V)
    u.interpolate(lambda x: x[0])
    L = conditional(b.x[0] < sliver, 2, 1) * b.v.dx(0) * dx
    found = ddg.energy_error(b.energy * dx, L, u, bcs=b.bcs)
    assert found.guaranteed
    assert 1 <= found.bound / np.sqrt(sliver) < 10


def test_the_energy_bound_covers_a_dropped_force():
    b, sliver = Bar(), 1e-6
    u = fem.Function(b.V)
    u.interpolate(lambda x: x[0])
    L = (b.v.dx(0) + conditional(b.x[0] > 1 - sliver, 1, 0) * b.v) * dx
    found = ddg.energy_error(b.energy * dx, L, u, bcs=b.bcs)
    assert found.guaranteed
    assert 1 <= found.bound / sliver < 20


@pytest.mark.parametrize(("offset", "guaranteed"), [(2.0**20, True), (2.0**13, False)])
def test_the_energy_bound_covers_a_slight_miss_of_the_supports(offset, guaranteed):
    """The exact solution is the offset plus a ripple, which `u` lacks."""
    b, ripple = Bar((1.0, 1.0), (1, 2)), 2.0**-15
    b.held.interpolate(lambda x: offset + ripple * (x[1] - 0.5))
    u = fem.Function(b.V)
    u.x.array[:] = offset
    found = ddg.energy_error(b.energy * dx, 0, u, bcs=b.bcs)
    k = np.pi * np.arange(1, 2000, 2)
    assert found.guaranteed == guaranteed
    assert not guaranteed or found.bound >= ripple * np.sqrt(np.sum(8 * np.tanh(k) / k**3))


@pytest.mark.parametrize("kind", ["spring", "material", "prestress"])
def test_a_sliver_stays_where_it_is_when_its_cell_is_refined(kind):
    """−u″ + 9u = 0 under a unit end force, with a layer at that end, where u is largest."""
    b, strength = Bar(n=(1, 1), degree=3), 1e-5
    mass, layer = ufl.TrialFunction(b.V) * b.v, conditional(b.x[0] > 1 - 1e-9, strength * 1e9, 0)
    force, plain = b.v.dx(0) * dx, np.tanh(3) / 3
    energy, load, exact = {
        "spring": (b.energy + layer * mass, force, 1 / (1 / plain + strength)),
        "material": (b.energy / (1 + layer), force, plain + strength),
        "prestress": (b.energy, force + layer * b.v.dx(0) * dx, plain + strength),
    }[kind]
    a = (energy + 9 * mass) * dx
    assert_contains(ddg.solve(a, load, force, bcs=b.bcs, subdomains=1, refine={0: 3}), exact)
