"""`mend`, the one call that changes the user's mesh."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.mesh.mending import harm, mild_bends
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import checked, together
from dolfinx_ddgoal.reader.mesh.ghosts import Ghosts
from dolfinx_ddgoal.reader.mesh.measures import subdomain_tags
from dolfinx_ddgoal.reader.mesh.shapes import corner_weights
from dolfinx_ddgoal.reader.mesh.simplices import Simplices, read_mesh

# A smaller change of a bend, as a share of the largest in its cell, is round-off.
_UNMOVED = 1e-12
# A larger change of the volume gets a warning.
_ANOTHER_PART = 0.01


@dataclass(frozen=True)
class Mended:
    """What `mend` moved, the same on every rank. It is false if that is nothing.

    Attributes:
        nodes, skin_nodes: how many nodes moved, and how many of those are on the skin, which is
            the boundary and the interfaces between tags.
        distance, skin_distance: the longest move of any node, and of one on the skin.
        volume_change: as a share of the volume before.
    """

    nodes: int = 0
    skin_nodes: int = 0
    distance: float = 0.0
    skin_distance: float = 0.0
    volume_change: float = 0.0

    def __bool__(self) -> bool:
        return self.nodes > 0

    def __str__(self) -> str:
        if not self:
            return "No high-order node needed to move."
        moved = f"Moved {self.nodes:,} of the nodes, by up to {self.distance:.3g}."
        if not self.skin_nodes:
            return f"{moved} The skin stayed as it was."
        moved += (
            f" On the skin {self.skin_nodes:,} moved, by up to {self.skin_distance:.3g}. "
            f"The volume changed by {100 * self.volume_change:+.2g}%."
        )
        if abs(self.volume_change) > _ANOTHER_PART:
            moved += " That is another part: mesh it more finely, or pass its STEP file as shape=."
        return moved


def mend(mesh: Mesh, cell_tags: MeshTags | None = None) -> Mended:
    """Move the high-order nodes of bad cells, in place, until the mesh is fit to certify.

    Inner nodes move first. Where that is not enough, those on the skin move toward their chords,
    so intervals are then for a slightly different part. Vertices stay, and a straight or sound
    mesh does not change. Call it before you locate dofs or interpolate. Collective.

    Args:
        mesh: of triangles or tetrahedra. Bad quadrilaterals and curved hexahedra are refused.
        cell_tags: the interfaces between these count as skin. Pass them if materials meet inside
            the part, or else such an interface may bend like any inner facet.

    Returns:
        The counts `nodes` and `skin_nodes`, the longest moves `distance` and `skin_distance`, and
        the relative `volume_change`. They print as a sentence.

    Example:
        moved = ddg.mend(msh)
        print(moved, moved.volume_change)
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"mend takes a dolfinx Mesh, not a {type(mesh).__name__}.")
    with together(mesh.comm):
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        if element.degree == 1:
            return Mended()
        simplices = read_mesh(mesh, may_be_inverted=True)
        comm, dim = simplices.comm, simplices.dim
        x, given = simplices.pieces.x, simplices.pieces.bend
        # In the plane, splitting cheaply cures all but a bad Jacobian, and keeps the shape.
        physics = Physics(dim, 1 if dim == 2 else dim)
        if not given.shape[1] or not total(comm, np.sum(harm(x, given, physics) > 1)):
            return Mended()
        if simplices.per_parent > 1:
            raise UnsupportedError(
                "Some curved quadrilaterals are bad, and mend moves only the nodes of triangles "
                "and tetrahedra. Mesh the part with triangles, or pass its true shape as shape=."
            )
        tags = np.repeat(subdomain_tags(simplices, cell_tags)[:, None], dim + 1, axis=1)
        skin = ~simplices.facets.inner | (simplices.facets.across(tags) != tags)
        bend = mild_bends(comm, simplices.vertices, x, given, skin, physics)
        before, after = (total(comm, _volume(x, own)) for own in (given, bend))
        return Mended(*_move_nodes(simplices, bend - given, skin), float(after / before - 1))


def _volume(x: Floats, bend: Floats) -> float:
    """That which the skin encloses, so an inverted cell counts as negative."""
    maps = Maps.of(x, bend)
    points, weights = polynomials.quadrature(maps.dim, maps.density_degree)
    return float((maps.orientation * Maps.of(x, None).orientation) @ maps.density(points) @ weights)


def _move_nodes(simplices: Simplices, change: Floats, skin: Bools) -> tuple[int, int, float, float]:
    """Add a change of the bends to the user's nodes. Returns the first figures of `Mended`."""
    mesh, comm, dim = simplices.mesh, simplices.comm, simplices.dim
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = compat.geometry_nodes(mesh)[: len(simplices)]
    points = corner_weights(element.cell_type, element.points)[:, simplices.pieces.corner]
    points, rows = points.swapaxes(0, 1), np.flatnonzero(change.any(axis=(1, 2)))
    moves = polynomials.lagrange(element.degree, points[rows]) @ change[rows]
    sizes = np.abs(moves).max(axis=2)
    is_moved = sizes > _UNMOVED * sizes.max(axis=1, keepdims=True)

    # The largest of its cells' values gives every copy of a node the same bits.
    table = np.full((len(mesh.geometry.x), dim + 1), -np.inf)
    np.maximum.at(table[:, :dim], nodes[rows][is_moved], moves[is_moved])
    table[nodes[np.any((points < 1e-9) & skin[:, None], axis=2)], dim] = 1.0
    index_map = mesh.geometry.index_map()
    table = Ghosts(checked(mesh.comm), index_map).combined(table, np.maximum)
    moved = np.flatnonzero(np.isfinite(table[:, 0]))
    mesh.geometry.x[moved, :dim] += table[moved, :dim]

    owned = table[moved[moved < index_map.size_local]]
    lengths, on_skin = np.linalg.norm(owned[:, :dim], axis=1), owned[:, dim] > 0
    counts = total(comm, [len(owned), on_skin.sum()])
    longest = total(comm, [lengths.max(initial=0.0), lengths[on_skin].max(initial=0.0)], MPI.MAX)
    return int(counts[0]), int(counts[1]), float(longest[0]), float(longest[1])
