"""Each term of a model counts in `shape_error`, and flat faces are told from curved ones."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from shape_tools import to_cylinders

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import compat
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.regions import boundary_measure, plane

from curved_tools import Body, ring
from solver_tools import comm

FIRST_SHAPE = {"subdomains": 1, "refine": {0: 2}}


def at_radius(radius):
    return lambda x: np.isclose(np.hypot(x[0], x[1]), radius)


def quarter_disc(radius):
    """Its vertices lie on the radii 1, 2, and so on."""

    def rounded(x):
        return radius * x * x.max(axis=0) / np.maximum(np.hypot(x[0], x[1]), 1e-9)

    return bent(mesh.create_unit_square(comm, radius, radius), 1, rounded)


def assert_estimated(result, true, most):
    """The first shape misses, by about the estimate or by up to that factor less."""
    miss = abs(result.value - true)
    assert result.guaranteed and result.half_width < miss / 10
    assert 0.9 * miss < result.shape_error < most * miss


@pytest.mark.mpi
def test_the_part_of_a_goal_without_the_solution_counts():
    """A ring whose temperature is 1e-3 throughout."""
    b = Body(ring(order=1), scalar=True)
    a, L = b.a + b.u * b.v * b.side(0), 1e-3 * b.v * b.side(0)
    goals = {"area": (1 + b.uh) * b.dx, "rim": (1 + b.uh) * ufl.ds}
    r = ddg.solve_goals(a, L, goals, u=b.uh, shape=to_cylinders(1, 2), **FIRST_SHAPE)
    assert_estimated(r["area"], 1.001 * 3 * np.pi / 4, 5)
    assert_estimated(r["rim"], 1.001 * (2 + 3 * np.pi / 2), 5)


def test_springs_in_the_cells_count():
    """A thin fin with an insulated rim is nearly uniform, so its loss follows its area."""
    b = Body(quarter_disc(1), scalar=True)
    a, L = b.a + 0.01 * b.u * b.v * b.dx, b.v * b.side(0)
    r = ddg.solve(a, L, L, shape=to_cylinders(1), **FIRST_SHAPE)
    true = ddg.solve(a, L, L, shape=to_cylinders(1), rtol=1e-5)
    assert true.converged
    assert_estimated(r, true.value, 3)


def test_a_load_on_an_inner_curve_counts():
    """All the heat of a wire leaves through one edge."""
    b = Body(msh := quarter_disc(2), scalar=True)
    msh.topology.create_connectivity(1, 2)
    tags = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, at_radius(1)), 1)
    a, L = b.a + b.u * b.v * b.side(0), ufl.avg(b.v) * ufl.dS(1, subdomain_data=tags)
    r = ddg.solve(a, L, b.v * b.side(0), shape=to_cylinders(1, 2), **FIRST_SHAPE)
    assert_estimated(r, np.pi / 2, 3)


def spherical_cap():
    """A quarter of the unit ball above z = 0.6. One facet of its base spans the rim."""
    angles = np.arange(4) * np.pi / 6
    rim = np.column_stack([0.8 * np.cos(angles), 0.8 * np.sin(angles), np.full(4, 0.6)])
    x = np.vstack([rim, [[0, 0, 0.6], [0, 0, 1]]])
    cells, has = np.array([[0, 1, 2, 5], [0, 2, 4, 5], [2, 3, 4, 5]]), int(comm.rank == 0)
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    return compat.mesh_in_place(comm, cells[: 3 * has], x[: 6 * has], element)


def to_the_sphere(x):
    return x / np.linalg.norm(x, axis=0)


@pytest.mark.mpi
def test_a_flat_face_stays_flat_where_a_facet_spans_its_rim():
    b = Body(spherical_cap(), scalar=True)
    height = ddg.goals.mean(b.x[2] * b.v, boundary_measure(b.msh, plane(2, 0.6)))
    r = ddg.solve(b.a + b.u * b.v * b.dx, b.v * b.dx, height, shape=to_the_sphere)
    assert r.guaranteed and r.value == pytest.approx(0.6, abs=1e-6)


def test_values_on_a_flat_face_with_a_curved_rim_get_a_note():
    b = Body(spherical_cap(), scalar=True)
    values = fem.Function(b.V)
    values.interpolate(lambda x: x[0])
    bcs = [fem.dirichletbc(values, b.dofs(b.V, plane(2, 0.6)))]
    r = ddg.solve(b.a, 0, b.v * b.dx, bcs=bcs, shape=to_the_sphere)
    assert any("Dirichlet values move" in note for note in r.notes)


@pytest.mark.mpi
def test_a_sliding_face_is_not_taken_for_the_plane_of_its_one_facet():
    def wrap(x):
        return (1 + x[0]) * np.sin(np.pi / 2 * np.array([1 - x[1], x[1]]))

    b = Body(bent(mesh.create_unit_square(comm, 2, 1), 1, wrap))
    L = b.v[0] * b.dx
    bcs = [*b.rollers(), ddg.supports.sliding(boundary_measure(b.msh, at_radius(2)))]
    with pytest.raises(ddg.InputError, match="flat in the mesh but curved"):
        ddg.solve(b.a, L, L, bcs=bcs, shape=to_cylinders(1, 2))
