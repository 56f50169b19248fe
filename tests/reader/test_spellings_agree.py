"""However a problem is written, `solve` gives the same interval, and it holds the exact value."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from reading_tools import (
    Block,
    assembled,
    at,
    box,
    comm,
    eps,
    field,
    from_arrays,
    grid,
    point_at,
    sigma,
    tags,
    tapered,
)

import dolfinx_ddgoal as ddg

LAME, SHEAR = 0.3 / 1.3 / 0.4, 1 / 2.6


def solve(b, **changes):
    given = {"a": b.a, "L": b.L, "goal": b.goal, "bcs": b.bcs, "solver_rtol": 1e-12} | changes
    given.setdefault("subdomains", b.cell_tags)
    return ddg.solve(given.pop("a"), given.pop("L"), given.pop("goal"), **given)


def assert_same(result, expected, scale=1.0, rel=1e-7):
    assert result.guaranteed, result.caveats
    interval = [result.lower / scale, result.upper / scale]
    assert interval == pytest.approx([expected.lower, expected.upper], rel=rel)


def assert_holds(result, exact, width):
    assert result.guaranteed, result.caveats
    assert result.lower - 1e-11 <= exact <= result.upper + 1e-11
    assert result.upper - result.lower <= width


def dolfinx_solution(b, L, bcs, a=None):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    a = b.a if a is None else a
    return LinearProblem(a, L, bcs=bcs, petsc_options_prefix="peer", petsc_options=options).solve()


@pytest.fixture(scope="module")
def plain():
    b = Block(degree=2)
    return b, solve(b)


def voigt(v):
    return ufl.as_vector([v[0].dx(0), v[1].dx(1), v[0].dx(1) + v[1].dx(0)])


def by_voigt(b, inverted=False):
    C = np.diag([2.0, 2.0, 1.0]) * SHEAR + LAME * np.outer([1, 1, 0], [1, 1, 0])
    C = ufl.inv(fem.Constant(b.msh, np.linalg.inv(C))) if inverted else ufl.as_matrix(C.tolist())
    return {"a": ufl.dot(C * voigt(b.u), voigt(b.v)) * b.dx}


def by_nabla(b):
    strain = (ufl.nabla_grad(b.u) + ufl.nabla_grad(b.u).T) / 2
    stress = LAME * ufl.nabla_div(b.u) * ufl.Identity(2) + 2 * SHEAR * strain
    return {"a": ufl.inner(stress, ufl.grad(b.v)) * b.dx}


def by_indices(b):
    i, j, k, m = ufl.indices(4)
    I = ufl.Identity(2)
    C = LAME * I[i, j] * I[k, m] + SHEAR * (I[i, k] * I[j, m] + I[i, m] * I[j, k])
    return {"a": C * b.u[k].dx(m) * b.v[i].dx(j) * b.dx}


def by_energy(b):
    w = fem.Function(b.V)
    residual = ufl.derivative((ufl.inner(sigma(w), eps(w)) / 2 + w[1]) * b.dx, w, b.v)
    return {"a": ufl.derivative(residual, w, b.u), "L": -residual}


def by_residual(b):
    w = fem.Function(b.V)
    residual = ufl.inner(sigma(w), eps(b.v)) * b.dx - b.L
    return {"a": ufl.derivative(residual, w), "L": -residual, "u": w}


def by_variable(b):
    w = fem.Function(b.V)
    strain = ufl.variable(eps(w))
    density = LAME / 2 * ufl.tr(strain) ** 2 + SHEAR * ufl.inner(strain, strain)
    return {"a": ufl.derivative(ufl.inner(ufl.diff(density, strain), eps(b.v)) * b.dx, w, b.u)}


def by_collapsed_components(b):
    bcs = []
    for part in (b.V.sub(0), b.V.sub(1)):
        W, _ = part.collapse()
        dofs = fem.locate_dofs_topological((part, W), 1, b.facet_tags.find(1))
        bcs.append(fem.dirichletbc(fem.Function(W), dofs, part))
    return {"bcs": bcs}


def density(b):
    return ufl.inner(sigma(b.u), eps(b.v))


SPELLINGS = {
    "Voigt": by_voigt,
    "inverse of a compliance": lambda b: by_voigt(b, inverted=True),
    "nabla and the full gradient": by_nabla,
    "index notation": by_indices,
    "lhs and rhs": lambda b: {"a": ufl.lhs(b.a - b.L), "L": ufl.rhs(b.a - b.L)},
    "system": lambda b: dict(zip("aL", ufl.system((density(b) + b.v[1]) * b.dx), strict=True)),
    "energy": by_energy,
    "residual": by_residual,
    "variable": by_variable,
    "quadrature degree": lambda b: {"a": density(b) * b.dx(metadata={"quadrature_degree": 0})},
    "two regions": lambda b: {"a": density(b) * b.dx(1) + density(b) * b.dx(2)},
    "extra term": lambda b: {
        "a": field(b.msh, ("DG", 0), lambda x: 1 - 0.75 * (x[0] > 0.5)) * density(b) * b.dx
        + 0.75 * density(b) * b.dx(2)
    },
    "zero traction everywhere": lambda b: {
        "L": b.L + ufl.dot(fem.Constant(b.msh, (0.0, 0.0)), b.v) * b.ds
    },
    "traction on the support": lambda b: {"L": b.L + 5 * b.v[0] * b.ds(1)},
    "weight as prestress and traction": lambda b: {
        "L": b.x[1] * b.v[1].dx(1) * b.dx - b.v[1] * b.ds(3)
    },
    "scalar components": lambda b: {"bcs": [b.hold(at(0, 0), 0), b.hold(at(0, 0), 1)]},
    "collapsed components": by_collapsed_components,
    "goal in the trial function": lambda b: {"goal": b.u[1] * b.dx(2)},
    "goal in u": lambda b: {"goal": b.uh[1] * b.dx(2), "u": b.uh},
    "goal by conditional": lambda b: {"goal": ufl.conditional(b.x[0] > 0.5, b.v[1], 0) * ufl.dx},
    "goal with its own tags": lambda b: {
        "goal": b.v[1] * ufl.dx(9, subdomain_data=tags(b.msh, 2, {9: lambda x: x[0] > 0.49}))
    },
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(plain, name):
    b, expected = plain
    assert_same(solve(b, **SPELLINGS[name](b)), expected)


@pytest.mark.mpi
def test_a_constant_changed_between_two_calls(plain):
    b, expected = plain
    E = fem.Constant(b.msh, 1.0)
    a = ufl.inner(sigma(b.u, E), eps(b.v)) * b.dx
    assert_same(solve(b, a=a), expected)
    E.value = 4.0
    assert_same(solve(b, a=a), expected, scale=0.25)


@pytest.mark.mpi
def test_facet_terms_against_their_divergence_theorem(plain):
    b, _ = plain
    v = b.v
    inner = solve(b, L=ufl.avg(v[1]) * b.dS(4), goal=v[0]("+") * b.dS(4) + v[1] * b.ds((2, 3)))
    goal = (v[0] + v[1]) * b.ds(2) + v[1] * b.ds(3) - v[0].dx(0) * b.dx(2)
    assert_same(solve(b, L=v[1].dx(0) * b.dx(1), goal=goal), inner)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("E", "length", "shift"), [(1e-3, 1e3, 0), (2e11, 1e-6, 0), (2e11, 1e3, 0), (1, 1, 1e6)]
)
def test_units(plain, E, length, shift):
    b = Block(degree=2)
    b.msh.geometry.x[:, :2] = b.msh.geometry.x[:, :2] * length + shift
    assert_same(solve(b, a=E * b.a), plain[1], scale=length**4 / E)


def square(order=1, z=None):
    """The mesh of `Block` from arrays, with mid-side nodes or a third coordinate."""
    cells, points = grid(4)
    if order == 2:
        edges = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
        edges, number = np.unique(edges, axis=0, return_inverse=True)
        cells = np.hstack([cells, len(points) + number.reshape(-1, 3)])
        points = np.vstack([points, points[edges].mean(axis=1)])
    if z is not None:
        points = np.column_stack([points, np.full(len(points), z)])
    return from_arrays("triangle", cells, points, order)


@pytest.mark.mpi
def test_second_order_geometry_with_straight_edges(plain):
    # The order of the sweeps, and so the width, depends a little on the numbering.
    assert_same(solve(Block(square(order=2), degree=2)), solve(Block(square(), degree=2)), rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("components", [2, 3])
def test_a_plane_mesh_with_three_coordinates(components):
    flat = Block(square(), degree=2)
    expected = solve(flat, u=flat.uh)
    msh = square(z=2.0)
    V = fem.functionspace(msh, ("Lagrange", 2, (components,)))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)

    def strain(w):
        return ufl.sym(ufl.as_matrix([[w[i].dx(j) for j in range(len(w))] for i in range(len(w))]))

    a = LAME * ufl.tr(strain(u)) * ufl.tr(strain(v)) + 2 * SHEAR * ufl.inner(strain(u), strain(v))
    cells = tags(msh, 2, {1: lambda x: x[0] > -1, 2: lambda x: x[0] > 0.49})
    dx, z = ufl.Measure("dx", msh, subdomain_data=cells), ufl.SpatialCoordinate(msh)[2]
    bcs = [fem.dirichletbc(np.zeros(components), fem.locate_dofs_geometrical(V, at(0, 0)), V)]
    options = {"bcs": bcs, "u": uh, "subdomains": cells, "solver_rtol": 1e-12}
    assert_same(ddg.solve(a * dx, -z / 2 * v[1] * dx, v[1] * dx(2), **options), expected)
    assert uh.x.array.reshape(-1, components)[:, :2].ravel() == pytest.approx(flat.uh.x.array)
    refined = ddg.solve(a * dx, -v[1] * dx, v[1] * dx, bcs=bcs, rtol=1e-3, quiet=True)
    assert len(refined.steps) > 1
    height = ufl.SpatialCoordinate(refined.u.function_space.mesh)[2]
    assert assembled(height / 2 * refined.u[1] * ufl.dx) == pytest.approx(refined.fe_value)
    if components == 3:
        with pytest.raises(ddg.UnsupportedError, match="z component"):
            ddg.solve(a * dx, v[2] * dx, v[1] * dx, **options)


@pytest.mark.parametrize(
    "cell", [pytest.param(c, marks=pytest.mark.mpi) for c in ("quadrilateral", "hexahedron")]
)
def test_split_cells_with_a_manufactured_solution(cell):
    b = Block(box(cell, 2, move=tapered), degree=2)
    x = b.x
    exact = ufl.as_vector([x[0] * x[1], x[0] ** 2, x[0] * x[b.dim - 1]][: b.dim])
    L = ufl.dot(sigma(exact) * b.n, b.v) * b.ds - ufl.dot(ufl.div(sigma(exact)), b.v) * b.dx
    integral = 1 / 3 + 1 / 8
    assert_holds(solve(b, L=L, goal=b.v[1] * b.dx, degree=1), integral, width=1)
    assert_holds(solve(b, L=L, goal=b.v[1] * b.dx, u=b.uh), integral, width=1e-9)
    nodes = b.V.tabulate_dof_coordinates()
    assert b.uh.x.array[1 :: b.dim] == pytest.approx(nodes[:, 0] ** 2, abs=1e-9)


@pytest.mark.mpi
def test_thermal_strain_from_a_solved_temperature():
    heat = Block(scalar=True)
    T = dolfinx_solution(heat, heat.L, heat.bcs)
    b = Block(heat.msh, degree=2)
    L = 2 * (LAME + SHEAR) * T * ufl.div(b.v) * b.dx
    result = solve(b, L=L, u=b.uh)
    assert result.guaranteed
    assert b.uh.x.array == pytest.approx(dolfinx_solution(b, L, b.bcs).x.array, abs=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "empty", [lambda b: ufl.rhs(b.a), lambda b: ufl.ZeroBaseForm((b.v,))], ids=["rhs", "zero"]
)
def test_an_empty_load(plain, empty):
    b, _ = plain
    bcs = [b.hold(at(0, 0), 0), b.hold(at(1, 0), 1), b.hold(at(0, 1), 0, 0.2)]
    assert_holds(solve(b, L=empty(b), goal=b.v[0] * b.dx, bcs=bcs), 0.1, width=1e-9)


@pytest.mark.mpi
def test_a_condition_that_ends_along_a_side(plain):
    b, _ = plain
    facets = mesh.locate_entities_boundary(b.msh, 1, lambda x: at(0, 0)(x) & (x[1] < 0.51))
    by_facets = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(b.V, 1, facets), b.V)
    by_place = b.hold(lambda x: at(0, 0)(x) & (x[1] < 0.6))
    assert_same(solve(b, bcs=[by_place]), solve(b, bcs=[by_facets]))
    result = solve(b, bcs=[b.hold(lambda x: at(0, 0)(x) & (x[1] < 0.7))])
    assert not result.guaranteed
    assert "cut back" in result.caveats[0]


@pytest.mark.mpi
def test_pins_that_only_remove_rigid_motions(plain):
    b, _ = plain
    L = (b.x[0] - 0.5) * b.v[0] * b.dx + (b.x[1] - 0.5) ** 2 * ufl.div(b.v) * b.dx(2)
    goal = b.v[0].dx(0) * b.dx(2)
    free = solve(b, L=L, goal=goal, bcs=[], subdomains=3)
    pins = [b.hold(point_at(0, 0), value=0.1), b.hold(point_at(1, 0.5), 1, -0.2)]
    assert_same(solve(b, L=L, goal=goal, bcs=pins, u=b.uh, subdomains=3), free)
    assert b.uh.x.array == pytest.approx(dolfinx_solution(b, L, pins).x.array, abs=1e-9)


@pytest.mark.mpi
def test_six_pins_in_3d_under_pressure():
    b = Block(box("hexahedron", 2))
    pins = [b.hold(point_at(0, 0, 0)), b.hold(point_at(0, 1, 0), 2)]
    pins += [b.hold(point_at(1, 0, 0), component) for component in (1, 2)]
    result = solve(b, L=ufl.dot(b.n, b.v) * b.ds, goal=ufl.div(b.v) * b.dx, bcs=pins, u=b.uh)
    assert_holds(result, 3 * 0.4, width=1e-9)
    assert b.uh.x.array == pytest.approx(0.4 * b.V.tabulate_dof_coordinates().ravel(), abs=1e-7)


@pytest.mark.mpi
def test_a_roller_and_a_pin(plain):
    b, _ = plain
    bcs = [b.hold(at(0, 0), 0), b.hold(point_at(0, 0))]
    result = solve(b, L=b.v[0] * b.ds(2), goal=b.v[0] * b.ds(2), bcs=bcs, subdomains=3)
    assert_holds(result, 1 - 0.3**2, width=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("both_held", [True, False])
def test_two_separate_bodies_with_coincident_faces(both_held):
    (left, first), (right, second) = grid(2), grid(2, (1, 0), first=9)
    b = Block(
        from_arrays("triangle", np.vstack([left, right]), np.vstack([first, second])), 1, True
    )
    x, v = b.x, b.v
    if both_held:  # u = x - x²/2 on the left, and its mirror image on the right
        result = solve(b, goal=v * b.dx, bcs=[*b.bcs, b.hold(at(0, 2))])
        assert_holds(result, 2 / 3, width=0.1)
    else:  # on the right, du/dx = (x - 1)(2 - x) / 2
        load = ufl.conditional(x[0] < 1, 1, x[0] - 1.5)
        result = solve(b, L=load * v * b.dx, goal=v.dx(0) * b.dx)
        assert_holds(result, 1 / 2 + 1 / 12, width=0.1)


@pytest.mark.mpi
def test_ranks_without_cells():
    b = Block(from_arrays("triangle", *grid(1)), degree=2, scalar=True)
    assert comm.size < 3 or min(comm.allgather(b.msh.topology.index_map(2).size_local)) == 0
    source = field(b.msh, ("Lagrange", 1), lambda x: 1 + 0 * x[0])
    goal = b.uh * b.dx + ufl.avg(b.uh) / 2**0.5 * b.dS
    assert_holds(solve(b, L=source * b.v * b.dx, goal=goal, u=b.uh), 2 / 3, width=1e-9)


@pytest.mark.mpi
def test_only_terms_with_no_enclosure_lose_the_guarantee(plain):
    b, expected = plain
    result = solve(b, L=-ufl.cos(1e-3 * b.x[0]) * b.v[1] * b.dx)
    assert result.guaranteed
    assert result.value == pytest.approx(expected.value, rel=1e-5)
    result = solve(b, L=-ufl.bessel_J(0, 1e-3 * b.x[0]) * b.v[1] * b.dx)
    assert not result.guaranteed
    assert "bessel" in result.caveats[0]
    assert result.value == pytest.approx(expected.value, rel=1e-5)
    result = solve(b, goal=ufl.conditional(b.x[0] > 0.501, b.v[1], 0) * b.dx)
    assert result.guaranteed
    assert result.value == pytest.approx(expected.value, rel=1e-2)
