"""Which facets the held dofs make supports, with what values, and what is left free."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from reading_tools import (
    DIM,
    Block,
    at,
    at_nodes,
    box,
    comm,
    field,
    point_at,
    supported_area,
    tags,
    tapered,
    work,
)

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.reader import read_model

pytestmark = pytest.mark.mpi


def either(*markers):
    return lambda x: np.any([marker(x) for marker in markers], axis=0)


def supports(b, *bcs, L=None):
    model = read_model(b.a, b.L if L is None else L, [], bcs=bcs)
    return supported_area(model.cells), " ".join(model.caveats[0])


@pytest.mark.parametrize("cell", DIM)
@pytest.mark.parametrize("degree", [1, 2])
def test_adjacent_clamped_faces_hold_no_other_facet(cell, degree):
    b = Block(box(cell, 2), degree, scalar=True)
    faces = [at(0, 0), at(1, 1)]
    assert supports(b, b.hold(either(*faces))) == (pytest.approx([2]), "")
    assert supports(b, *map(b.hold, faces)) == (pytest.approx([2]), "")


@pytest.mark.parametrize("cell", DIM)
def test_a_box_of_one_cell_clamped_all_round(cell):
    b = Block(box(cell, 1), scalar=True)
    assert supports(b, b.hold(lambda x: x[0] > -1)) == (pytest.approx([2 * b.dim]), "")


def test_a_triangle_in_the_bend_of_a_tagged_support_is_in_doubt():
    legs = (lambda x: at(2, 1)(x) & (x[0] < 0.51), lambda x: at(2, 1)(x) & (x[1] > 0.749))
    msh = box("tetrahedron", (2, 4, 1))
    marks = tags(msh, 2, {1: legs[0], 2: legs[1], 3: at(0, 1)})
    load = ufl.ds(3, subdomain_data=marks)
    b = Block(msh, scalar=True)
    assert (
        "not clear whether it is a support" in supports(b, b.hold(either(*legs)), L=b.v * load)[1]
    )
    b = Block(msh, degree=3, scalar=True)
    assert supports(b, b.hold(either(*legs)), L=b.v * load) == (pytest.approx([0.625]), "")


def test_the_ends_of_a_strip_one_cell_thick():
    b = Block(box(n=(3, 1)), scalar=True)
    assert supports(b, b.hold(at(1, 0)), b.hold(at(1, 1))) == (pytest.approx([2]), "")
    _, caveats = supports(b, b.hold(either(at(1, 0), at(1, 1))), L=b.v * b.ds(2))
    assert "not clear whether it is a support" in caveats


def test_a_traction_on_the_whole_boundary_leaves_the_support_certain():
    b = Block(scalar=True)
    assert supports(b, *b.bcs, L=b.v * b.ds) == (pytest.approx([1]), "")


@pytest.mark.parametrize("place", [0.0, 0.5])
def test_one_facet_between_two_conditions_is_in_doubt(place):
    b = Block(scalar=True)
    low = b.hold(lambda x: at(0, place)(x) & (x[1] < 0.3))
    high = b.hold(lambda x: at(0, place)(x) & (x[1] > 0.3))
    assert "not clear whether it is a support" in supports(b, low, high)[1]


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("triangle", 2), ("hexahedron", 1)])
@pytest.mark.parametrize("ghosts", [False, True])
def test_an_inner_support(cell, degree, ghosts):
    b = Block(box(cell, 8 - 2 * DIM[cell], ghosts), degree, scalar=True)
    assert supports(b, b.hold(at(0, 0.5))) == (pytest.approx([2]), "")
    assert supports(b, b.hold(at(0, 0.5)), b.hold(at(1, 0))) == (pytest.approx([3]), "")
    # In one condition, the two also hold the diagonal across the corner between them.
    area, caveats = supports(b, b.hold(either(at(0, 0.5), at(1, 0))))
    assert area == pytest.approx([3])
    assert bool(caveats) == ((cell, degree) == ("triangle", 1))


@pytest.mark.parametrize("degree", [1, 3])
def test_a_held_volume_is_caveated(degree):
    b = Block(degree=degree, scalar=True)
    assert "whole cells" in supports(b, b.hold(lambda x: x[0] < 0.26))[1]


def test_a_condition_that_ends_along_a_side():
    b = Block(degree=2)
    at_a_vertex = b.hold(lambda x: at(0, 0)(x) & (x[1] < 0.51))
    assert supports(b, at_a_vertex) == (pytest.approx([0.5, 0.5]), "")
    area, caveats = supports(b, b.hold(lambda x: at(0, 0)(x) & (x[1] < 0.7)))
    assert area == pytest.approx([0.5, 0.5])
    assert "cut back to whole facets" in caveats


@pytest.mark.parametrize("cell", DIM)
def test_prescribed_values_and_later_conditions_override(cell):
    b = Block(box(cell, 2, move=tapered), degree=2)

    def data(x):
        return [x[0] * x[1] + k for k in range(b.dim)]

    g = fem.Function(b.V)
    g.interpolate(lambda x: np.array(data(x)))
    face = at(b.dim - 1, 0) if b.dim == 3 else lambda x: np.isclose(x[1], 1 + 0.5 * x[0])
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(b.V, face)), b.hold(face, 1, -4.0)]
    model = read_model(b.a, b.L, [], bcs=bcs)
    cells = model.cells
    expected = at_nodes(cells, data, 2)[:, polynomials.facet_nodes(b.dim, 2)]
    expected[..., 1] = -4.0
    assert model.caveats == ((),)
    assert cells.prescribed == pytest.approx(expected * cells.fixed[:, :, None], abs=1e-13)


@pytest.mark.parametrize(("degree", "move"), [(2, None), (1, tapered)])
def test_dirichlet_data_that_the_split_faces_cannot_hold(degree, move):
    b = Block(box("hexahedron", 1, move=move), degree, scalar=True)
    g = field(b.msh, ("Lagrange", degree), lambda x: (x[0] * x[1]) ** 2)
    bc = fem.dirichletbc(fem.Function(b.V, g.x), fem.locate_dofs_geometrical(b.V, at(2, 0)))
    assert "were interpolated" in supports(b, bc)[1]


@pytest.mark.parametrize(
    ("cell", "rollers", "free"),
    [("triangle", 0, 3), ("triangle", 1, 1), ("triangle", 2, 0), ("tetrahedron", 1, 3)],
)
def test_free_motions_do_not_move_the_rollers(cell, rollers, free):
    b = Block(box(cell, 2))
    bcs = [b.hold(at(axis, 0), axis) for axis in range(rollers)]
    model = read_model(b.a, ufl.dot(b.n, b.v) * b.ds, [], bcs=bcs)
    assert sum(body.modes.shape[1] for body in model.free_bodies) == free


def test_pinned_fields_meet_the_pins_and_have_no_other_mean_motion():
    b = Block(degree=2)
    L = ufl.dot(b.n, b.v) * b.ds
    pins = [b.hold(point_at(0.25, 0.5), value=2.0), b.hold(point_at(1, 0.125), 1, 3.0)]
    model = read_model(b.a, L, [], bcs=pins)
    turned = at_nodes(model.cells, lambda x: (x[0] ** 2 + 5 * x[1], 9 - 5 * x[0]), 2)
    angle = 1 / 0.75
    expected = at_nodes(
        model.cells,
        lambda x: (2 + x[0] ** 2 - 1 / 16 - angle * (x[1] - 0.5), 2 + angle * (x[0] - 0.25)),
        2,
    )
    assert model.pinned(model.cells, turned) == pytest.approx(expected, abs=1e-12)

    model = read_model(b.a, L, [])
    expected = at_nodes(model.cells, lambda x: (x[0] ** 2 - 1 / 3, 0 * x[0]), 2)
    assert model.pinned(model.cells, turned) == pytest.approx(expected, abs=1e-12)


def test_an_approximated_load_on_a_free_body_is_balanced_exactly():
    b = Block(box(move=lambda x: (x[0] ** 2, x[1], x[2])), scalar=True)
    assert not read_model(b.a, ufl.cos(2 * np.pi * b.x[0]) * b.v * b.dx, []).caveats[0]
    assert not read_model(b.a, (abs(b.x[0] - 0.5) - 0.25) * b.v * b.dx, []).caveats[0]
    wave = ufl.bessel_J(1, 9 * b.x[0]) - ufl.bessel_J(1, 9 - 9 * b.x[0])
    model = read_model(b.a, wave * b.v * b.dx, [])
    assert model.caveats[0]
    assert abs(work(model.cells, 0, np.ones((len(model.cells), 3, 1)))) < 1e-15
    assert comm.allreduce(len(model.free_bodies)) == comm.size


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("triangle", 2), ("hexahedron", 1)])
def test_conditions_that_meet_with_different_values_are_caveated(cell, degree):
    b = Block(box(cell, 2), degree, scalar=True)
    cold, hot = b.hold(at(0, 0)), b.hold(at(1, 1), value=1.0)
    assert "different values" in supports(b, cold, hot)[1]
    assert "different values" in supports(b, hot, cold)[1]
    assert supports(b, b.hold(at(1, 1)), hot) == (pytest.approx([1]), "")

    # sin(π) is zero but for round-off.
    wave = field(b.msh, ("Lagrange", degree), lambda x: np.sin(np.pi * x[0]))
    lid = fem.dirichletbc(fem.Function(b.V, wave.x), fem.locate_dofs_geometrical(b.V, at(1, 1)))
    assert supports(b, b.hold(at(0, 1)), lid) == (pytest.approx([2]), "")


def on_facets(b, chosen):
    """A condition on the facets whose midpoints are chosen."""
    facets = mesh.locate_entities(b.msh, b.dim - 1, lambda x: x[0] > -np.inf)
    facets = facets[chosen(mesh.compute_midpoints(b.msh, b.dim - 1, facets).T)]
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(b.V, b.dim - 1, facets), b.V), facets


@pytest.mark.parametrize(
    ("cell", "degree"), [*((cell, 1) for cell in DIM), ("tetrahedron", 2)], ids=str
)
def test_ordinary_supports_are_certain(cell, degree):
    b = Block(box(cell, 4), degree)
    last = b.dim - 1
    for markers, area in (
        ([lambda x: at(0, 0)(x) & (x[1] < 0.51)], 0.5),
        ([lambda x: at(0, 0)(x) & (np.abs(x[1:] - 0.5)[:last].max(axis=0) < 0.26)], 0.5**last),
        ([either(at(0, 0), at(0, 1), at(1, 0))], 3),
        ([either(*(at(k, c) for k in range(b.dim) for c in (0, 1)))], 2 * b.dim),
        ([at(0, 0), at(1, 0), at(last, 0.5)], 4),
    ):
        # With the tags on several ranks, and also without them on one.
        for L in (b.v[0] * b.ds(2), b.L)[: 1 + (comm.size == 1)]:
            found = supports(b, *map(b.hold, markers), L=L)
            assert found == (pytest.approx([area] * b.dim), "")
    rollers = [b.hold(at(axis, 0), axis) for axis in range(b.dim)]
    assert supports(b, *rollers) == (pytest.approx([1] * b.dim), "")


def test_the_wall_of_a_coarse_hole_is_one_face():
    def bent(x):
        return (1 + x[1]) * np.cos(-2 * x[0]), (1 + x[1]) * np.sin(-2 * x[0]), x[2]

    b = Block(box("hexahedron", (4, 2, 1), move=bent), scalar=True)
    wall = b.hold(lambda x: np.hypot(x[0], x[1]) < 1.01)
    assert supports(b, wall) == (pytest.approx([8 * np.sin(0.25)]), "")


def test_a_chamfer_of_an_inner_loop_is_in_doubt_until_a_tag_decides():
    def loop(x):
        x, y = 8 * x[:2]
        return np.abs(np.max([abs(x - 4) - 2, abs(y - 4) - 2, abs(x - y) - 3], axis=0)) < 1e-9

    b = Block(box(n=8), scalar=True)
    bc, facets = on_facets(b, loop)
    assert "not clear whether it is a support" in supports(b, bc)[1]
    ds = ufl.ds(subdomain_data=mesh.meshtags(b.msh, 1, facets, 7))
    assert supports(b, bc, L=b.v * ds) == (pytest.approx([(12 + 2 * np.sqrt(2)) / 4]), "")


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_conditions_decide_on_a_strip_one_cell_thick(cell):
    b = Block(box(cell, (6, 1)), scalar=True)
    sides = [at(1, 0), at(1, 1)]
    assert supports(b, *map(b.hold, [*sides, at(0, 0.5)])) == (pytest.approx([4]), "")
    assert "not clear whether it is a support" in supports(b, b.hold(either(*sides)))[1]


@pytest.mark.parametrize(("offset", "elsewhere"), [(0, 1e12), (1e12, 1e12), (0, 1e30)])
def test_large_values_hide_no_clash(offset, elsewhere):
    b = Block(scalar=True)
    far = b.hold(lambda x: at(0, 1)(x) & (x[1] < 0.3), value=elsewhere)
    cold, hot = b.hold(at(0, 0), value=offset), b.hold(at(1, 1), value=offset + 1)
    assert "different values" in supports(b, far, cold, hot)[1]
    assert supports(b, far, cold, b.hold(at(1, 1), value=offset))[1] == ""
