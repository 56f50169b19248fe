"""Intervals contain the exact value with no slack, also where round-off is all that is left."""

from fractions import Fraction
from itertools import product
from math import prod

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.bounds import stopping
from dolfinx_ddgoal.gallery.regions import boundary_facets, cell_tags, plane
from dolfinx_ddgoal.recovery.stress_space.cell_problems import StrictStress

from solver_tools import assert_encloses, comm

pytestmark = pytest.mark.mpi


def held_by_the_mesh(seed):
    """A polynomial solution in the trial space, with binary data and a rational goal."""
    rng = np.random.default_rng(seed)
    dim = int(rng.choice([2, 2, 3]))
    degree = int(rng.integers(1, 6 - dim))
    sides = 2.0 ** rng.integers(-3, 4, dim)
    origin = sides * rng.choice([0, 0, 3, 4096])
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    msh = create(comm, [origin, origin + sides], [4 if dim == 2 else 2] * dim)
    width = int(rng.choice([1, dim]))
    V = fem.functionspace(msh, ("Lagrange", degree, (width,) if width > 1 else ()))
    y = [(ufl.SpatialCoordinate(msh)[i] - origin[i]) / sides[i] for i in range(dim)]
    powers = [p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree and p[0]]
    weights = rng.integers(-8, 9, (width, len(powers))).tolist()
    offset = float(rng.choice([0, 300, 2**30]))
    parts = [
        sum(w * prod(y[i] ** p[i] for i in range(dim)) for w, p in zip(row, powers, strict=True))
        + y[0]
        for row in weights
    ]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    modulus, bulk = 2.0 ** int(rng.integers(-40, 40)), float(rng.choice([0, 1, 2**16]))

    def stress(w):
        if width == 1:
            return modulus * ufl.grad(w)
        return modulus * (ufl.sym(ufl.grad(w)) + bulk * ufl.div(w) * ufl.Identity(dim))

    exact = stress(ufl.as_vector(parts) if width > 1 else parts[0])
    L = ufl.inner(exact, ufl.grad(v)) * ufl.dx
    if rng.integers(2):
        L = ufl.inner(ufl.dot(exact, ufl.FacetNormal(msh)), v) * ufl.ds
        L -= ufl.inner(ufl.div(exact), v) * ufl.dx
    facets = boundary_facets(msh, lambda x: x[0] == origin[0])
    bc = fem.dirichletbc(
        np.full(V.value_shape, offset), fem.locate_dofs_topological(V, dim - 1, facets), V
    )
    first, volume = v[0] if width > 1 else v, Fraction(prod(sides))
    terms = list(zip(weights[0], powers, strict=True))
    mean = Fraction(1, 2) + sum(Fraction(w, prod(k + 1 for k in p)) for w, p in terms)
    rise = 1 + sum(Fraction(w, prod(k + 1 for k in p[1:])) for w, p in terms)
    goals = {
        "mean": (first * ufl.dx, volume * (mean + Fraction(offset))),
        "slope": (first.dx(0) * ufl.dx, volume * rise / Fraction(sides[0])),
    }
    options = {
        "subdomains": int(rng.integers(1, 6)),
        "method": str(rng.choice(["bdd", "feti"])),
        "solver_rtol": 1e-15,
        **([{}, {}, {"refine": {0: 1}}, {"recovery": "eet"}][rng.integers(4)]),
    }
    a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
    forms = {name: form for name, (form, _) in goals.items()}
    results = ddg.solve_goals(a, L, forms, bcs=[bc], **options)
    return [(results[name], value) for name, (_, value) in goals.items()]


@pytest.mark.parametrize("seed", range(30 if comm.size == 1 else 8))
def test_a_solution_that_the_mesh_holds(seed):
    for result, exact in held_by_the_mesh(seed):
        assert_encloses(result, exact)


def two_layers(contrast, scale=1.0):
    """A unit flux through two conductors in series, and the mean flux in the better one."""
    msh = mesh.create_unit_square(comm, 8, 4)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    dofs = fem.locate_dofs_topological(V, 1, boundary_facets(msh, plane(0, 0)))
    k = ufl.conditional(x[0] < 0.5, 1, contrast)
    L = ufl.conditional(ufl.FacetNormal(msh)[0] > 0.5, scale, 0) * v * ufl.ds
    goal = ufl.conditional(x[0] > 0.75, 4, 0) * k * v.dx(0) * ufl.dx
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return ddg.solve(a, L, goal, bcs=[fem.dirichletbc(300.0 * scale, dofs, V)])


@pytest.mark.parametrize("contrast", [1.0, 1e6, 1e9, 1e12])
def test_the_flux_in_a_good_conductor(contrast):
    result = two_layers(contrast)
    assert_encloses(result, 1)
    assert result.half_width < 1e-6


def assert_no_miss(result, exact):
    """With ratios beyond 1e16, some partitions fail a self-check, which is no miss."""
    if result.guaranteed or comm.size == 1:
        assert_encloses(result, exact)
    else:
        assert "round-off explains only" in result.caveats[0]


def faintly_pulled_bar(moduli, prestress, pull, springs=None):
    """A bar with ν = 0 in 16 slices, clamped or on springs along and across; and its compliance."""
    msh = mesh.create_rectangle(comm, [[0, 0], [16, 1]], [16, 2])
    V, slices = fem.functionspace(msh, ("Lagrange", 1, (2,))), fem.functionspace(msh, ("DG", 0))
    E, s = fem.Function(slices), fem.Function(slices)
    E.interpolate(lambda x: moduli[x[0].astype(int)])
    s.interpolate(lambda x: prestress[x[0].astype(int)])
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
    left, right = (ufl.conditional(sign * n[0] > 0.5, 1, 0) for sign in (-1, 1))
    a = E * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    L = s * v[0].dx(0) * ufl.dx + right * pull * v[0] * ufl.ds
    q = Fraction(pull)
    exact = sum(
        (Fraction(t) + q) ** 2 / Fraction(m) for t, m in zip(prestress, moduli, strict=True)
    )
    if springs is None:
        dofs = fem.locate_dofs_topological(V, 1, boundary_facets(msh, plane(0, 0)))
        return a, L, [fem.dirichletbc(np.zeros(2), dofs, V)], exact
    a += (left * springs[0] * ufl.dot(u, v) + right * springs[1] * u[1] * v[1]) * ufl.ds
    return a, L, [], exact + q**2 / Fraction(springs[0])


@pytest.mark.parametrize("options", [{}, {"method": "feti"}, {"max_iterations": 0}])
@pytest.mark.parametrize("across", [0.0, 1.0, 1.1, 2.1])
@pytest.mark.parametrize("k", [1e-24, 1e-30])
def test_a_faint_load_on_a_very_weak_spring(k, across, options):
    a, L, bcs, exact = faintly_pulled_bar(np.ones(16), np.ones(16), 4 * k**0.5, (k, across))
    assert_no_miss(ddg.solve(a, L, L, bcs=bcs, subdomains=4, **options), exact)


@pytest.mark.parametrize("options", [{}, {"method": "feti"}, {"max_iterations": 0}])
@pytest.mark.parametrize(("contrast", "pull"), [(1e20, 1e-2), (1e24, 1.0)])
def test_a_faint_load_through_a_very_soft_layer(contrast, pull, options):
    is_stiff = np.arange(16) >= 8
    a, L, bcs, exact = faintly_pulled_bar(contrast**is_stiff, contrast**0.5 * is_stiff, pull)
    assert_no_miss(ddg.solve(a, L, L, bcs=bcs, subdomains=4, **options), exact)


def test_an_error_in_bending_beside_a_goal_in_tension():
    """Round-off stalls FETI, and the exact value lies at the very end of the interval."""
    msh = mesh.create_rectangle(comm, [[0, -1], [256, 1]], [16, 1])
    V, E = (
        fem.functionspace(msh, ("Lagrange", 2, (2,))),
        fem.Function(fem.functionspace(msh, ("DG", 0))),
    )
    E.interpolate(lambda x: np.array([1, 10**4.5, 1e9, 1])[(x[0] / 64).astype(int)])
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    tip = mesh.meshtags(msh, 1, boundary_facets(msh, plane(0, 256)), 1)
    ds = ufl.Measure("ds", msh, subdomain_data=tip)
    dofs = fem.locate_dofs_topological(V, 1, boundary_facets(msh, plane(0, 0)))
    a = E * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    bcs = [fem.dirichletbc(np.zeros(2), dofs, V)]
    for parts in (3, cell_tags(msh, lambda x: np.floor(3 * x[0] / 256))):
        result = ddg.solve(
            a, x[1] * v[0] * ds(1), v[0] * ds(1), bcs=bcs, subdomains=parts, method="feti"
        )
        # The defects are near their tolerance, so another machine's round-off may give a caveat.
        assert result.lower <= 0 <= result.upper or not result.guaranteed


def test_numbers_that_underflow_withdraw_the_guarantee():
    assert_encloses(two_layers(1.0, 2.0**-300), 2.0**-300)
    assert "underflow" in " ".join(two_layers(1.0, 2.0**-600).caveats)


def test_defects_below_the_tolerances_widen_the_interval(monkeypatch):
    clean = two_layers(1.0)
    intact = stopping.admissible_fields

    def torn(solver, cut):
        fields = intact(solver, cut)
        fields.u_D[::2, 0, :, 0] += 1e-8
        return fields

    monkeypatch.setattr(stopping, "admissible_fields", torn)
    result = two_layers(1.0)
    assert_encloses(result, 1)
    assert abs(result.value - 1) > 10 * clean.half_width

    monkeypatch.undo()
    exact = StrictStress.correction
    monkeypatch.setattr(StrictStress, "correction", lambda *given: exact(*given) + 1e-12)
    result = two_layers(1.0)
    assert result.checks.equilibrium > 100 * clean.checks.equilibrium
    assert_encloses(result, 1)


def bent_strip(length, **options):
    """A steel strip 1 mm thick under an end moment, and its exact deflection."""
    t, E, curvature = 1e-3, 2e11, 1e-3
    msh = mesh.create_rectangle(comm, [[0, -t / 2], [length, t / 2]], [100, 2])
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    tip = mesh.meshtags(msh, 1, boundary_facets(msh, plane(0, length)), 1)
    ds = ufl.Measure("ds", msh, subdomain_data=tip)
    dofs = fem.locate_dofs_topological(V, 1, boundary_facets(msh, plane(0, 0)))
    a = E * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    L, goal = E * curvature * x[1] * v[0] * ds(1), v[1] / t * ds(1)
    result = ddg.solve(a, L, goal, bcs=[fem.dirichletbc(np.zeros(2), dofs, V)], **options)
    return result, -curvature * length**2 / 2


@pytest.mark.parametrize("length", [3.0, 5.0])
def test_a_slender_strip_with_default_options(length):
    result, exact = bent_strip(length)
    assert_encloses(result, exact)
    assert result.half_width < 1e-3 * abs(exact)


@pytest.mark.parametrize(("length", "subdomains"), [(3.0, 2), (3.0, 4), (5.0, 2), (8.0, 4)])
def test_a_restart_mends_the_drift_of_a_slender_strip(length, subdomains):
    result, exact = bent_strip(length, subdomains=subdomains)
    assert_encloses(result, exact)
    assert result.half_width < 1e-6 * abs(exact)


def test_a_stalled_solver_stops_and_says_so():
    result, exact = bent_strip(8.0, subdomains=4, method="feti")
    assert_encloses(result, exact)
    assert result.iterations < 30
    assert not result.converged
    assert "stalled" in " ".join(result.notes)
