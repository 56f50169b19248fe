"""The saved fields of real solves, as VTK reads them, against solutions in closed form."""

from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from vtk_tools import arrays_of, cells_of, points_of, read_grid
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkCommonDataModel import vtkLagrangeTetra, vtkLagrangeTriangle
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.presentation.io import nodal

comm = MPI.COMM_WORLD


def unit_box(dim, cell_type):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return create(comm, *[2] * dim, getattr(mesh.CellType, cell_type))


def saved(folder, V, a, L, exact, **options):
    """Solve with the exact values on the whole boundary, save, and read the grid back."""
    msh, held = V.mesh, fem.Function(V)
    held.interpolate(exact)
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    facets = mesh.exterior_facet_indices(msh.topology)
    bc = fem.dirichletbc(held, fem.locate_dofs_topological(V, msh.topology.dim - 1, facets))
    ddg.solve(a, L, L, bcs=[bc], solver_rtol=1e-13, **options).save(folder)
    return read_grid(folder)


def inside_cells(grid, dim):
    """One point in each cell that is no node, and the point data that VTK interpolates there."""
    cells, place = cells_of(grid), (0.13, 0.29, 0.37 * (dim == 3))
    x, weights = np.empty((len(cells), 3)), np.empty(cells.shape)
    for i in range(len(cells)):
        grid.GetCell(i).EvaluateLocation(reference(0), place, x[i], weights[i])
    on_points = {k: v for k, v in arrays_of(grid).items() if grid.GetPointData().HasArray(k)}
    return x.T, {k: np.einsum("cn,cn...->c...", weights, v[cells]) for k, v in on_points.items()}


def assert_fills_the_box_with_oriented_cells(grid, dim):
    corners = points_of(grid)[cells_of(grid)[:, : dim + 1], :dim]
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    measures = arrays_of(sizes.GetOutput())["Area" if dim == 2 else "Volume"]
    assert (measures > 0).all()
    assert measures.sum() == pytest.approx(1)


@pytest.mark.parametrize("degree", range(1, 10))
@pytest.mark.parametrize(("dim", "kind"), [(2, vtkLagrangeTriangle), (3, vtkLagrangeTetra)])
def test_nodes_are_in_vtks_order(dim, kind, degree):
    cell, count = kind(), polynomials.count(dim, degree)
    cell.GetPointIds().SetNumberOfIds(count)
    cell.GetPoints().SetNumberOfPoints(count)
    cell.Initialize()
    for i, node in enumerate(nodal.vtk_nodes(dim, degree)):
        weights = np.empty(count)
        cell.InterpolateFunctions([*node[1:], 0][:3], weights)
        np.testing.assert_allclose(weights, np.eye(count)[i], atol=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "cell_type", "power", "options"),
    [
        (2, "triangle", 1, {"degree": 2}),
        (2, "triangle", 4, {"subdomains": 3}),
        (2, "triangle", 2, {"subdomains": 3, "refine": {0: 1}, "enrich": {1: 3}}),
        (2, "quadrilateral", 2, {}),
        (3, "tetrahedron", 3, {}),
    ],
)
def test_a_heated_body(shared_folder, dim, cell_type, power, options):
    """u = (yⁿ, xⁿ, xⁿ) and λ = μ = 1, with a thermal stress that varies within the cells."""
    msh = unit_box(dim, cell_type)
    V = fem.functionspace(msh, ("Lagrange", max(power, 2), (dim,)))
    u, v, position = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

    def displacement(x):
        return [x[1] ** power, x[0] ** power, x[0] ** power][:dim]

    def heat(x):
        return 1 + 2 * x[0] - x[1]

    def hooke(w):
        return 2 * ufl.sym(ufl.grad(w)) + ufl.div(w) * ufl.Identity(dim)

    thermal = heat(position) * ufl.Identity(dim)
    force = -ufl.div(hooke(ufl.as_vector(displacement(position))) - thermal)
    a = ufl.inner(hooke(u), ufl.grad(v)) * ufl.dx
    L = (ufl.dot(force, v) + ufl.inner(thermal, ufl.grad(v))) * ufl.dx
    grid = saved(shared_folder, V, a, L, lambda x: np.array(displacement(x)), **options)

    def stress(x):
        slope, tensor = power * x ** (power - 1), np.zeros((x.shape[1], 3, 3))
        tensor[:, 0, 1] = tensor[:, 1, 0] = slope[0] + slope[1]
        tensor[:, 0, 2] = tensor[:, 2, 0] = slope[0] * (dim == 3)
        tensor[:, range(dim), range(dim)] = -heat(x)[:, None]
        return tensor

    assert_fills_the_box_with_oriented_cells(grid, dim)
    assert grid.GetPointData().GetVectors().GetName() == "displacement"
    x, found = inside_cells(grid, dim)
    np.testing.assert_allclose(found["displacement"].T[:dim], displacement(x), atol=1e-9)
    np.testing.assert_allclose(found["stress"], stress(x).reshape(-1, 9), atol=1e-8)
    principal = np.linalg.eigvalsh(stress(points_of(grid).T))
    von_mises = np.linalg.norm(principal - np.roll(principal, 1, axis=1), axis=1) / np.sqrt(2)
    np.testing.assert_allclose(arrays_of(grid)["von_mises"], von_mises, atol=1e-8)
    label = grid.GetPointData().GetArray("von_mises").GetComponentName(0)
    assert label == ("as in plane stress" if dim == 2 else None)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "cell_type"), [(2, "triangle"), (3, "tetrahedron")])
def test_the_flux_keeps_its_jump_between_two_materials(shared_folder, dim, cell_type):
    msh = unit_box(dim, cell_type)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    conductivity = fem.Function(fem.functionspace(msh, ("DG", 0)))
    conductivity.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 5.0))
    a = conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = fem.Constant(msh, 0.0) * v * ufl.dx
    grid = saved(shared_folder, V, a, L, lambda x: -2 * x[1])

    assert_fills_the_box_with_oriented_cells(grid, dim)
    assert grid.GetPointData().GetScalars().GetName() == "displacement"
    x, cells, found = points_of(grid), cells_of(grid), arrays_of(grid)
    flux = np.where(x[cells, 0].mean(axis=1) < 0.5, 2.0, 10.0).repeat(dim + 1)
    np.testing.assert_allclose(found["displacement"], -2 * x[:, 1], atol=1e-10)
    np.testing.assert_allclose(
        found["stress"][cells.ravel()], np.outer(flux, [0, -1, 0]), atol=1e-9
    )
    np.testing.assert_allclose(found["von_mises"][cells.ravel()], flux)
    for path in (shared_folder / "result_fields").glob("*.vtu"):
        arrays = ElementTree.parse(path).iter("DataArray")
        assert {array.get("format") for array in arrays} == {"binary"}


def test_the_flux_of_a_graded_material_is_saved(shared_folder):
    V = fem.functionspace(unit_box(2, "triangle"), ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = (1 + x[1]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    grid = saved(shared_folder, V, a, fem.Constant(V.mesh, 0.0) * v * ufl.dx, lambda x: x[0])
    places, fields = inside_cells(grid, 2)
    np.testing.assert_allclose(fields["stress"][:, 0], 1 + places[1], atol=1e-10)
