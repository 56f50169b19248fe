"""`mend` makes the user's mesh fit to certify, and says truly what it moved."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import compat
from dolfinx_ddgoal.gallery.bending import bent

from curved_tools import Body, assert_contains, integral, ring
from solver_tools import comm


def dented(dim, order, depth, ghosts=False, height=0.0):
    """A unit box whose nodes on the plane y = `height`, but for vertices, rise by up to `depth`."""

    def dent(x):
        lift = 16 * x[0] * (0.5 - x[0]) * np.isclose(x[1], height)
        return x + np.outer(np.eye(dim)[1], depth * lift * (x[0] < 0.5))

    box = mesh.create_unit_square(comm, 2, 2) if dim == 2 else mesh.create_unit_cube(comm, 2, 2, 1)
    msh = bent(box, order, dent)
    if not ghosts:
        return msh
    # Every rank holds every cell.
    index_map, nodes = msh.geometry.index_map(), compat.geometry_nodes(msh)
    cells = index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    ranks = np.tile(np.roll(np.arange(comm.size), -comm.rank), (len(cells), 1))
    x = msh.geometry.x[: index_map.size_local, :dim].copy()
    return compat.mesh_on_ranks(comm, cells, x, ranks, msh.ufl_domain().ufl_coordinate_element())


def by_number(msh):
    """All nodes in the order of the input. Every copy of a node must have the same bits."""
    numbers = np.concatenate(comm.allgather(np.array(msh.geometry.input_global_indices)))
    x = np.concatenate(comm.allgather(msh.geometry.x))
    _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    assert np.array_equal(x[first][inverse], x)
    return x[first]


def tension(msh):
    """Under a unit tension, the compliance is the volume."""
    b = Body(msh)
    L = b.n[0] * b.v[0] * ufl.ds
    return ddg.solve(b.a, L, L)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "order", "ghosts"), [(2, 3, False), (3, 2, True), (3, 3, True)])
def test_the_report_is_what_moved_and_ranks_agree(dim, order, ghosts):
    msh = dented(dim, order, 0.45, ghosts)
    before = by_number(msh)
    moved = ddg.mend(msh)
    after = by_number(msh)
    lengths, on_face = np.linalg.norm(after - before, axis=1), before[:, 1] > 0.99
    assert moved.nodes == np.count_nonzero(lengths) and 0 < moved.skin_nodes <= moved.nodes
    assert moved.distance == pytest.approx(lengths.max())
    assert not lengths[on_face].any()
    is_vertex = np.all(np.isclose(before * [2, 2, 1], np.round(before * [2, 2, 1])), axis=1)
    assert not lengths[is_vertex].any()
    # The dent is a cylinder over a parabola.
    assert integral(msh) == pytest.approx((1 - 0.45 / 3) * (1 + moved.volume_change), rel=1e-12)
    assert "pass its STEP file as shape=" in str(moved)
    assert not ddg.mend(msh) and np.array_equal(by_number(msh), after)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_refused_mesh_is_certified_once_mended(dim):
    msh = dented(dim, 2, 0.45)
    with pytest.raises(ddg.InputError, match=r"inverted.*ddg\.mend.*shape="):
        tension(msh)
    ddg.mend(msh)
    result = tension(msh)
    assert_contains(result, integral(msh))
    assert result.half_width < 1e-3


def test_inner_nodes_move_first_unless_materials_meet_there():
    msh = dented(3, 2, 0.3, height=0.5)
    x = msh.geometry.x
    x[~np.isclose(x[:, 2], 0.5) & np.isclose(x[:, 1], 0.8), 1] = 0.5
    given = x.copy()
    moved = ddg.mend(msh)
    assert moved and not moved.skin_nodes and abs(moved.volume_change) < 1e-14
    assert "The skin stayed" in str(moved)

    x[:] = given
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    above = x[compat.geometry_nodes(msh)[cells, :4], 1].mean(axis=1) > 0.5
    assert ddg.mend(msh, mesh.meshtags(msh, 3, cells, above.astype(np.int32))).skin_nodes


@pytest.mark.parametrize(
    ("cell", "order"), [("triangle", 1), ("triangle", 2), ("quadrilateral", 2), ("hexahedron", 1)]
)
def test_a_sound_mesh_keeps_its_bits(cell, order):
    msh = ring(cell, order)
    before = msh.geometry.x.copy()
    assert not ddg.mend(msh) and np.array_equal(msh.geometry.x, before)


def test_what_cannot_be_mended_is_refused_and_left_alone():
    def dent(x):
        return x + np.outer([0, 0.6], np.isclose(x[0], 0.25) & np.isclose(x[1], 0))

    msh = bent(mesh.create_unit_square(comm, 2, 2, mesh.CellType.quadrilateral), 2, dent)
    before = msh.geometry.x.copy()
    with pytest.raises(ddg.UnsupportedError, match=r"quadrilaterals.*triangles.*shape="):
        ddg.mend(msh)
    assert np.array_equal(msh.geometry.x, before)
    with pytest.raises(ddg.UnsupportedError, match=r"hexahedron.*tetrahedra"):
        ddg.mend(ring("hexahedron", 2))
    with pytest.raises(ddg.InputError, match="not a str"):
        ddg.mend("part.msh")
