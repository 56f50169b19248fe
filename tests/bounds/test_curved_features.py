"""What works on straight cells works on curved ones, or says by name that it does not."""

import basix
import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem
from plot_tools import area, painted
from vtk_tools import arrays_of, points_of, read_grid
from vtkmodules.vtkFiltersGeneral import vtkTessellatorFilter
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import gallery, goals
from dolfinx_ddgoal.gallery.regions import cell_tags

from curved_tools import (
    LONG,
    Body,
    Manufactured,
    assert_contains,
    cheap,
    integral,
    mesh_rule,
    one_cell,
    quartic,
    ring,
)
from solver_tools import comm

pytestmark = pytest.mark.mpi
CELLS = ["triangle", "tetrahedron"]


@pytest.fixture(scope="module")
def plate():
    return Manufactured(ring())


def solve(b, **options):
    result = ddg.solve(b.a, b.L, b.goals["moment"], bcs=b.bcs, quiet=True, **options)
    assert_contains(result, b.values["moment"])
    return result


def halves(b):
    return cell_tags(b.msh, lambda x: 1 + (x[1] > x[0]))


def assert_sharp(result, exact, width=1e-2):
    assert_contains(result, exact)
    assert result.half_width < width * abs(exact)


@pytest.mark.parametrize("cell", CELLS)
def test_a_pressure_all_around_on_rollers(cell):
    b = Body(cheap(cell))
    bulk = b.dim * float(b.material.lmbda) + 2 * float(b.material.mu)
    result = ddg.solve(b.a, -ufl.dot(b.n, b.v) * ufl.ds, b.v[0] * b.dx, bcs=b.rollers())
    assert_sharp(result, -integral(b.msh, lambda x: x[0]) / bulk)


@pytest.mark.parametrize("cell", CELLS)
def test_a_linear_temperature_bends_a_free_body_without_stress(cell):
    b = Body(cheap(cell))
    heat = b.material.hooke(b.x[0] * ufl.Identity(b.dim))
    result = ddg.solve(b.a, ufl.inner(heat, ufl.grad(b.v)) * b.dx, b.v[1].dx(1) * b.dx)
    assert_sharp(result, integral(b.msh, lambda x: x[0]))


def test_displacements_prescribed_on_the_curved_boundary():
    b = Body(ring(), degree=4)
    # This field has a uniform body force, and the space holds it exactly.
    b.uh.interpolate(lambda x: np.array([x[1] ** 2, x[0] * x[1]]))
    force = -ufl.div(b.stress(ufl.as_vector([b.x[1] ** 2, b.x[0] * b.x[1]])))
    bcs = [fem.dirichletbc(b.uh, b.dofs(b.V, lambda x: x[0] > -1))]
    result = ddg.solve(b.a, ufl.dot(force, b.v) * b.dx, b.v[0] * b.dx, bcs=bcs)
    assert_sharp(result, integral(b.msh, lambda x: x[1] ** 2), 1e-5)


def test_two_materials_that_meet_on_an_arc():
    b = Manufactured(ring())
    tags = cell_tags(b.msh, lambda x: 1 + (np.hypot(*x) > 1.4))
    E = fem.Function(fem.functionspace(b.msh, ("DG", 0)))
    E.x.array[:] = np.where(tags.values == 1, 1.0, 20.0)
    b.a, stress = E * b.material.work(b.u, b.v) * b.dx, E * b.stress(b.exact)
    b.L = ufl.dot(stress * b.n, b.v) * ufl.ds - ufl.dot(ufl.div(stress), b.v) * b.dx
    b.L += ufl.dot(ufl.jump(stress, b.n), ufl.avg(b.v)) * ufl.dS
    assert_sharp(solve(b), b.values["moment"], 0.1)


def test_the_goal_helpers():
    """The stress is uniform, so every mean and every invariant is known."""
    b, strain = Body(ring()), np.array([[0.3, 0.0], [0.8, 0.0]])
    lame, shear = float(b.material.lmbda), float(b.material.mu)
    stress = lame * np.trace(strain) * np.eye(2) + shear * (strain + strain.T)
    L, bcs = ufl.dot(ufl.as_matrix(stress.tolist()) * b.n, b.v) * ufl.ds, b.clamp()
    area, sigma, gauge = integral(b.msh), b.stress(b.v), goals.near((1.2, 0.9), 0.2)
    mean_x, (low, high) = integral(b.msh, lambda x: x[0]) / area, np.linalg.eigvalsh(stress)
    mises = np.sqrt(low**2 - low * high + high**2)
    # Without its own share of the load, the support has to supply it.
    free = L - ufl.dot(ufl.as_matrix(stress.tolist()) * b.n, b.v) * b.side(0)
    wanted = {
        "mean": (goals.mean(b.v[1].dx(0), b.dx), 0.8),
        "displacement": (goals.mean_displacement(b.v, b.dx, 1), 0.8 * mean_x),
        "on a side": (goals.mean_displacement(b.v, b.side(1), 0), 0.45),
        "on the arcs": (goals.mean(b.uh[0] - 0.3 * b.x[0] + 1, ufl.ds(b.msh)), 1.0),
        "strain": (goals.mean_strain(b.v, b.dx, (0, 1)), 0.4),
        "gauge": (goals.mean_stress(sigma, gauge, (0, 0)), stress[0, 0]),
        "mises": (goals.von_mises(sigma, b.dx, out_of_plane=0), mises),
        "principal": (goals.principal_stress(sigma, b.dx, out_of_plane=0), high),
        "compliance": (goals.compliance(L), np.sum(stress * strain) * area),
        "reaction": (goals.reaction(b.a, free, b.uh, b.side(0), 1, bcs=bcs), -stress[0, 1]),
        "moment": (
            goals.reaction_moment(b.a, free, b.uh, b.side(0), (0, 0), bcs=bcs),
            1.5 * stress[0, 0],
        ),
    }
    asked = {name: goal for name, (goal, _) in wanted.items()}
    for name, result in ddg.solve_goals(b.a, free, asked, bcs=bcs, u=b.uh).items():
        assert_sharp(result, wanted[name][1])
    peak = goals.peak_stress(sigma, share=0.1, out_of_plane=0)
    assert_sharp(ddg.solve(b.a, free, peak, bcs=bcs), mises, 0.05)


@pytest.mark.parametrize("cell", CELLS if LONG else CELLS[:1])
@pytest.mark.parametrize("options", [{"recovery": "eet"}, {"refine": {1: 1}}, {"enrich": {2: 3}}])
def test_options_keep_the_guarantee_and_the_shape(cell, options):
    b = Manufactured(cheap(cell))
    result = solve(b, subdomains=halves(b), **options)
    assert integral(result.u.function_space.mesh) == pytest.approx(integral(b.msh), rel=1e-13)
    assert "recovery" in options or result.num_dofs > solve(b).num_dofs


@pytest.mark.parametrize("refinement", ["conforming", "nested"])
def test_a_tolerance_is_met_on_the_same_shape(plate, refinement):
    b = plate
    result = solve(b, rtol=2e-5, u=b.uh, refinement=refinement)
    assert result.converged
    assert len(result.steps) > 1
    assert all(step.lower <= b.values["moment"] <= step.upper for step in result.steps)
    assert integral(result.u.function_space.mesh) == pytest.approx(integral(b.msh), rel=1e-13)
    expected = np.transpose(quartic(b.V.tabulate_dof_coordinates()[:, :2].T))
    assert b.uh.x.array == pytest.approx(expected.ravel(), abs=1e-2)


def test_flux_free_is_refused_by_name(plate):
    with pytest.raises(ddg.DDGoalError, match="flux_free.*curved|curved.*flux_free"):
        solve(plate, recovery="flux_free")


@pytest.mark.parametrize("scalar", [False, True])
def test_the_energy_error_of_a_zero_field_is_the_norm_of_the_solution(scalar):
    b = Manufactured(ring(), scalar=scalar)
    found = ddg.energy_error(b.a, b.L, b.uh, bcs=b.bcs)
    assert found.guaranteed
    assert 1 <= found.bound / np.sqrt(integral(b.msh, lambda x: b.energy(b.gradient(x)))) < 1.05


def test_the_admissible_stress_is_within_the_bound_of_the_exact_one():
    b = Manufactured(ring(), scalar=True)
    result = solve(b)
    flux = result.admissible_stress()
    V = flux.function_space
    x, weights = mesh_rule(V.mesh)
    points = basix.make_quadrature(basix.CellType.triangle, 16)[0]
    table = V.ufl_element().basix_element.tabulate(0, points)[0, :, :, 0]
    values = (table @ flux.x.array.reshape(-1, 2)[V.dofmap.list]).reshape(-1, 2)[: len(x)]
    error = comm.allreduce(weights @ np.sum((values - b.gradient(x.T)[0].T) ** 2, axis=1))
    assert integral(V.mesh) == pytest.approx(integral(b.msh), rel=1e-13)
    assert 0 < np.sqrt(error) < result.forward_error.total < 0.5


@pytest.mark.parametrize(("cell", "order"), [("triangle", 3), ("tetrahedron", 2)])
def test_saved_cells_are_curved(shared_folder, cell, order):
    b = Body(cheap(cell, order))
    stress = ufl.Identity(b.dim)
    result = ddg.solve(b.a, ufl.dot(stress * b.n, b.v) * ufl.ds, b.v[0] * b.dx, bcs=b.rollers())
    result.save(shared_folder)
    grid = read_grid(shared_folder)
    pieces, sizes = vtkTessellatorFilter(), vtkCellSizeFilter()
    pieces.SetInputData(grid)
    pieces.SetChordError(1e-5)
    sizes.SetInputConnection(pieces.GetOutputPort())
    sizes.Update()
    volume = np.abs(arrays_of(sizes.GetOutput())["Area" if b.dim == 2 else "Volume"]).sum()
    # Straight cells would be off by 2% or more.
    assert volume == pytest.approx(integral(b.msh), rel=2e-3)
    bulk, arrays = b.dim * float(b.material.lmbda) + 2 * float(b.material.mu), arrays_of(grid)
    assert arrays["displacement"] == pytest.approx(points_of(grid) / bulk, abs=1e-3)
    assert arrays["stress"][:, 0] == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("cell", CELLS)
def test_plots_follow_the_curve(cell):
    b = Manufactured(ring(cell), scalar=True)
    result = solve(b)
    figure = result.plot()
    figure.canvas.draw()
    plt.close(figure)
    ax = ddg.plot_error_map(result, view=(89.999, -90))
    plt.close(ax.figure)
    if comm.rank == 0:
        expected = np.pi / 4 * (3 if b.dim == 2 else 1.56)
        assert area(painted(ax)[0]) == pytest.approx(expected, rel=5e-3)


def dented(depth):
    """The determinant is 1 − 4 depth at the origin."""
    return one_cell([(0, 0), (1, 0), (0, 1), (0.5, 0.5), (0, 0.5), (0.5 - depth, depth)])


@pytest.mark.parametrize("scalar", [False, True])
def test_a_pinched_cell_is_split(scalar):
    b = Manufactured(dented(0.23), scalar=scalar)
    used = solve(b).u.function_space.mesh
    assert used.topology.index_map(2).size_global > 1
    assert integral(used) == pytest.approx(0.5 - 2 * 0.23 / 3, rel=1e-12)


def test_an_inverted_cell_is_refused_with_its_place_and_the_cure():
    with pytest.raises(ddg.InputError, match=r"near \(0.33+, 0.33+\).*ddg.mend.*shape="):
        solve(Manufactured(dented(0.26)))


def notes_of(case):
    goal = next(iter(case.goals.values()))
    result = ddg.solve(case.a, case.L, goal, bcs=case.bcs, max_iterations=0)
    return result, [note for note in result.notes if "faceted" in note]


@pytest.mark.parametrize(("name", "n"), [("gamma", 4), ("cook", 4), ("bracket3d", 1)])
def test_a_polygon_has_no_remainder_and_no_note(name, n):
    result, notes = notes_of(getattr(gallery, name)(n, degree=1))
    assert result.forward_error.remainder == result.adjoint_error.remainder == 0
    assert not notes


@pytest.mark.parametrize(("cell", "order"), [("triangle", 1), ("tetrahedron", 1), ("triangle", 2)])
def test_a_faceted_hole_gets_a_note(cell, order):
    notes = notes_of(gallery.holed_plate(2, order, cell, degree=1))[1]
    assert len(notes) == (order == 1)
    assert all("order 2" in note for note in notes)
