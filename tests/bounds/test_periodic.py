"""Periodic conditions, against closed forms."""

import sys
import types
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from periodic_tools import assert_holds, cell_problem, checkerboard, faces, laminate, per_cell, tied

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.grids import grid_mesh
from dolfinx_ddgoal.gallery.regions import boundary_measure, box, plane, support
from dolfinx_ddgoal.reader import read_model
from dolfinx_ddgoal.reader.model import read_again

from solver_tools import comm

STRAIN = [[1.0, 0.3], [0.1, -0.5]]


def square(n=4, **keywords):
    return grid_mesh(comm, [np.linspace(0, 1, n + 1)] * 2, **keywords)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("cut", "h", "options"),
    [
        ((0, 0), 0.5, {"max_iterations": 0}),
        ((0.13, 0.31), 0.25, {"max_iterations": 0, "subdomains": 5, "method": "feti"}),
        ((0.25, 0), 0.25, {"rtol": 0.03}),
        ((0, 0), 0.25, {"rtol": 0.04, "refinement": "nested", "subdomains": 4, "method": "feti"}),
    ],
)
def test_a_checkerboard_conducts_as_the_geometric_mean(cut, h, options):
    a, L, bcs, exact = checkerboard(cut, h)
    result = ddg.solve(a, L, L, bcs=bcs, **options)
    assert_holds(result, exact, 1.1 * options["rtol"] if "rtol" in options else None)
    msh = result.u.function_space.mesh
    assert comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(msh)))) == pytest.approx(1)


@pytest.mark.parametrize(
    "cell", ["quadrilateral", pytest.param("tetrahedron", marks=pytest.mark.mpi), "hexahedron"]
)
def test_cells_that_meet_their_own_images(cell):
    kind = mesh.CellType[cell]
    if cell == "quadrilateral":
        msh, mean, degree = mesh.create_unit_square(comm, 2, 1, kind), STRAIN, 2
    else:
        msh, mean, degree = mesh.create_unit_cube(comm, 2, 1, 1, kind), (1.0, 2.0, 3.0), 1
    V, a, L, exact = laminate(msh, mean, degree)
    u, bcs = fem.Function(V), tied(faces(msh), *range(msh.topology.dim))
    assert_holds(ddg.solve(a, L, L, bcs=bcs, u=u, solver_rtol=1e-10), exact, 1e-9)
    assert comm.allreduce(fem.assemble_scalar(fem.form(ufl.action(L, u)))) == pytest.approx(exact)
    assert ddg.energy_error(a, L, u, bcs=bcs).bound < 1e-7


@pytest.mark.parametrize(("axes", "free"), [((2,), 4), ((0, 2), 3)])
def test_a_solid_may_turn_only_about_a_single_period(axes, free):
    msh = mesh.create_unit_cube(comm, 2, 1, 1)
    _, a, L, _ = laminate(msh, np.eye(3), 1)
    (body,) = read_model(a, L, [], bcs=tied(faces(msh), *axes)).free_bodies
    assert body.modes.shape[1] == free


def test_a_strip_with_supports_a_reaction_and_gauges():
    # u = y + sin(2πx + 1) y (1 − y), which is neither even nor odd about the periodic facets.
    msh = square()
    V, a, _, _ = cell_problem(msh, per_cell(msh, lambda x: 1 + 0 * x[0]), (1.0, 0.0))
    (x, y), v, u, ds = ufl.SpatialCoordinate(msh), ufl.TestFunction(V), fem.Function(V), faces(msh)
    exact = y + ufl.sin(2 * np.pi * x + 1) * y * (1 - y)
    L = -ufl.div(ufl.grad(exact)) * v * ufl.dx
    bcs = [*tied(ds, 0), support(V, plane(1, 0)), support(V, plane(1, 1), 1.0)]
    gauge = ddg.goals.near((0.02, 0.5), 0.1)
    goals = {
        "side": v * ds(0),
        "flow": ddg.goals.reaction(a, L, u, ds(3), bcs=bcs),
        "error": ddg.goals.mean(u - exact, gauge),
    }
    results = ddg.solve_goals(a, L, goals, bcs=bcs, u=u)
    assert_holds(results["side"], 0.5 + np.sin(1) / 6, 0.01)
    assert_holds(results["flow"], 1.0, 0.01)
    assert_holds(results["error"], 0.0)
    assert any("reaches periodic facets" in note for note in results["error"].notes)
    assert (
        "periodic by (1, 0) on facets of length 1" in dict(results["side"].description)["supports"]
    )
    figure = ddg.plot_model(results["side"])
    assert comm.rank or "periodic by (1, 0)" in [t.get_text() for t in figure.findobj(plt.Text)]
    plt.close("all")


def test_a_surface_gauge_ends_at_periodic_facets():
    msh = square()
    V, a, L, _ = laminate(msh, (1.0, 0.0))
    slope, bcs = ufl.TestFunction(V).dx(0), tied(faces(msh), 0)
    goal = ddg.goals.mean(slope, ddg.goals.on_surface((0.02, 0), 0.1))
    assert_holds(ddg.solve(a, L, goal, bcs=bcs, solver_rtol=1e-10), 1 / 0.55 - 1, 0.2)
    with pytest.raises(ddg.InputError, match="gauge"):
        ddg.solve(a, L, ddg.goals.mean(slope, ddg.goals.on_surface((0, 0.5), 0.1)), bcs=bcs)


def test_periodic_facets_are_no_surface_for_a_hot_spot():
    # The load strains the inside most, and that is on the periodic facets.
    msh = square()
    V, a, _, _ = cell_problem(msh, per_cell(msh, lambda x: 1 + 0 * x[0]), STRAIN)
    (x, y), v, ds = ufl.SpatialCoordinate(msh), ufl.TestFunction(V), faces(msh)
    L = 64 * (x - 0.5) ** 2 * (y * (1 - y)) ** 2 * v[1].dx(1) * ufl.dx
    strain, bcs = ufl.sym(ufl.grad(v)), tied(ds, 0)
    result = ddg.solve(a, L, ddg.goals.hot_spot(strain, out_of_plane=0), bcs=bcs)
    assert result.guaranteed and abs(result.location[1] - 0.5) == pytest.approx(0.5)
    with pytest.raises(ddg.InputError, match="periodic"):
        ddg.solve(a, L, ddg.goals.hot_spot(strain, ds(0), out_of_plane=0), bcs=bcs)


def test_a_gap_between_periodic_facets_stays_open():
    msh = square()
    _, a, L, _ = laminate(msh, (1.0, 0.0))
    pairs = [
        [boundary_measure(msh, lambda x, s=s, y=y: plane(0, s)(x) & y(x[1])) for s in (0, 1)]
        for y in (lambda y: y < 0.3, lambda y: y > 0.4)
    ]
    bcs = [ddg.supports.periodic(*pair) for pair in pairs]
    whole, gapped = (ddg.solve(a, L, L, bcs=own) for own in (tied(faces(msh), 0), bcs))
    assert gapped.guaranteed and gapped.lower > 1.001 * whole.upper


def test_pins_at_all_corners_and_a_mesh_that_matches_to_twelve_digits():
    msh = square(mapping=lambda x: x + 1e-12 * x[0] * np.sin(9 * x[1]) * x[1] * (1 - x[1]))
    V, a, L, exact = laminate(msh, STRAIN)
    corners = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).min(axis=0) > 0.49)
    bcs, u = [*tied(faces(msh), 0, 1), fem.dirichletbc(np.ones(2), corners, V)], fem.Function(V)
    assert_holds(ddg.solve(a, L, L, bcs=bcs, u=u, solver_rtol=1e-10), exact, 1e-8)
    assert u.x.array.reshape(-1, 2)[corners] == pytest.approx(1)


def test_a_row_of_cracks_that_cross_periodic_facets():
    heights = np.array([-3, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 3])
    axes = [np.linspace(0, 1, 5), heights]
    msh = grid_mesh(comm, axes, slit=lambda x: (np.abs(x[0] - 0.5) > 0.3) & (x[1] == 0))
    V, a, _, _ = cell_problem(msh, per_cell(msh, lambda x: 1 + 0 * x[0]), STRAIN)
    ends = boundary_measure(msh, lambda x: np.abs(x[1]) > 2.9)
    L = ufl.TestFunction(V)[1] * ufl.FacetNormal(msh)[1] * ends

    def below(top):
        sides = (boundary_measure(msh, box((s - 0.1, s + 0.1), (-4, top + 0.1))) for s in (0, 1))
        return [ddg.supports.periodic(*sides)]

    # Westergaard's K² = period × tan(π × half-length / period) is 1.
    goal = ddg.goals.stress_intensity(a, (0.25, 0))
    assert_holds(ddg.solve(a, L, goal, bcs=below(3), rtol=0.02), 1.0, 0.02)
    # Where the condition ends, a crack runs on between the cell and its copy.
    with pytest.raises(ddg.InputError, match="not a crack tip"):
        ddg.solve(a, L, ddg.goals.stress_intensity(a, (0, 1)), bcs=below(1))


def test_the_error_of_a_field_that_is_not_periodic_has_a_caveat():
    msh = square()
    V, a, L, _ = laminate(msh, (1.0, 0.0))
    u = fem.Function(V)
    u.interpolate(lambda x: x[0])
    assert "periodic images" in ddg.energy_error(a, L, u, bcs=tied(faces(msh), 0)).caveats[0]


@pytest.mark.mpi
def test_cells_that_are_read_again_must_still_match():
    msh = square()
    _, a, L, _ = laminate(msh, (1.0, 0.0))
    model = read_model(a, L, [], bcs=tied(faces(msh), 0))
    cells = model.in_frame(model.cells)
    with pytest.raises(ddg.UnsupportedError, match="no longer matches"):
        read_again(model.problem, model.frame, replace(cells, x=cells.x * (1 + 1e-6)))


def test_what_is_refused():
    msh = square()
    V, a, L, _ = laminate(msh, (1.0, 0.0))
    ds, ramp = faces(msh), fem.Function(V)
    ramp.interpolate(lambda x: x[0])
    bottom = fem.locate_dofs_geometrical(V, plane(1, 0))
    for bcs, words in [
        ([ddg.supports.periodic(ds(0), ds(2))], "has no match"),
        ([ddg.supports.periodic(ds((0, 1)), ds((2, 3)))], "no translation"),
        (tied(ds, 0, 0), "two periodic sets"),
        ([*tied(ds, 0), support(V, plane(0, 0))], "both periodic and a support"),
        ([*tied(ds, 0), fem.dirichletbc(ramp, bottom)], r"different values at \(0, 0\)"),
    ]:
        with pytest.raises(ddg.InputError, match=words):
            ddg.solve(a, L, L, bcs=bcs)
    with pytest.raises(ddg.InputError, match="boundary facets"):
        ddg.supports.periodic(ds(0), ufl.dx)
    with pytest.raises(ddg.InputError, match="free to move"):
        ddg.solve(a, ufl.TestFunction(V) * ufl.dx, L, bcs=tied(ds, 0, 1))
    W = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    strain, virtual = (ufl.sym(ufl.grad(f(W))) for f in (ufl.TrialFunction, ufl.TestFunction))
    swell, bcs = ufl.tr(virtual) * ufl.dx, [*tied(ds, 0), ddg.supports.sliding(ds(0))]
    with pytest.raises(ddg.InputError, match="both periodic and a support"):
        ddg.solve(ufl.inner(strain, virtual) * ufl.dx, swell, swell, bcs=bcs)

    msh = square(mapping=lambda x: x + [[0], [1e-6]] * (np.hypot(x[0] - 1, x[1] - 0.75) < 0.1))
    _, a, L, _ = laminate(msh, (1.0, 0.0))
    with pytest.raises(ddg.InputError, match=r"near \(0, 0.625\) has no match"):
        ddg.solve(a, L, L, bcs=tied(faces(msh), 0))

    msh = square(without=box((0.25, 0.5), (0, 1)))
    _, a, L, _ = laminate(msh, STRAIN)
    with pytest.raises(ddg.UnsupportedError, match="in one piece"):
        ddg.solve(a, L, L, bcs=tied(faces(msh), 0))


def test_dolfinx_mpc_is_refused_or_noted(monkeypatch):
    mock = types.ModuleType("dolfinx_mpc")
    mock.MultiPointConstraint = type("MultiPointConstraint", (), {})
    V, a, L, _ = laminate(square(), (1.0, 0.0))
    bcs = [support(V, plane(1, 0))]
    assert not read_model(a, L, [], bcs=bcs).notes
    monkeypatch.setitem(sys.modules, "dolfinx_mpc", mock)
    assert "dolfinx_mpc" in ddg.solve(a, L, L, bcs=bcs).notes[0]
    with pytest.raises(ddg.UnsupportedError, match=r"ddg\.supports\.periodic\("):
        ddg.solve(a, L, L, bcs=[*bcs, mock.MultiPointConstraint()])
