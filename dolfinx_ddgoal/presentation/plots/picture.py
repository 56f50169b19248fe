"""What one sees of a mesh, as triangles on rank 0: its cells in 2D, its near side in 3D."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem, mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.topology import match_sides
from dolfinx_ddgoal.parallel.failures import checked, library_call

# Neighbouring faces whose normals have a smaller cosine meet at an edge of the body.
CREASE = 0.8
# The straight strokes that draw one side of a curved cell.
_STROKES = 6


@dataclass(frozen=True)
class Picture:
    """Triangles from the farthest to the nearest. Side `f` of a triangle is opposite corner `f`.

    Attributes:
        sides: `(triangles, 3, points, 2)` on the page, each from its lower corner to its higher.
        values: `(triangles,)` that of each one's cell.
        outlined: `(triangles, 3)` true on the border of a subdomain or of what is seen.
        creased: `(triangles, 3)` true on an edge of the body.
    """

    sides: Floats
    values: Floats
    outlined: Bools
    creased: Bools

    @property
    def corners(self) -> Floats:
        """`(triangles, points, 2)`, the polygon around each: three points if it is straight."""
        sides = self.sides
        return np.concatenate([sides[:, 2, :-1], sides[:, 0, :-1], sides[:, 1, :0:-1]], axis=1)

    def strokes(self, triangle: Ints, side: Ints) -> Floats:
        """Some sides as polygons like `corners`, which go there and back and so have no area."""
        last = self.sides.shape[2] - 1
        return self.sides[triangle, side][:, np.r_[:last, [last] * last, last:0:-1]]


def cell_values(field: fem.Function) -> Floats:
    """The values of a DG0 function on the cells that this rank owns."""
    topology = field.function_space.mesh.topology
    owned = topology.index_map(topology.dim).size_local
    return field.x.array[field.function_space.dofmap.list[:owned, 0]]


def gather(subdomain: fem.Function, values: Floats, view: tuple[float, float]) -> Picture | None:
    """The picture on rank 0, and `None` on the others. Collective.

    Args:
        subdomain: DG0, the tag of each cell.
        values: one for each cell that this rank owns.
        view: in 3D, the elevation and the azimuth of the eye, in degrees.
    """
    msh = subdomain.function_space.mesh
    cells: Ints
    local: Ints
    axes: Floats
    if msh.topology.dim == 2:
        cells, axes = np.arange(len(values)), np.eye(3)
        local, normals = np.tile(np.arange(3), (len(cells), 1)), np.tile(axes[2], (len(cells), 1))
    else:
        axes = camera(*np.radians(view))
        cells, local, normals = _near_side(msh, axes[2])
    nodes = np.take_along_axis(compat.geometry_nodes(msh)[cells], local, axis=1)
    vertices = np.asarray(msh.geometry.input_global_indices)[nodes]
    ascending = np.take_along_axis(local, np.argsort(vertices, axis=1), axis=1)
    x = _along_edges(msh, cells, ascending[:, polynomials.facet_vertices(2)]) @ axes.T
    parts = checked(msh.comm).gather(
        (x, np.sort(vertices, axis=1), normals, cell_values(subdomain)[cells], values[cells])
    )
    return None if parts is None else _assemble(*map(np.concatenate, zip(*parts, strict=True)))


def _along_edges(msh: mesh.Mesh, cells: Ints, ends: Ints) -> Floats:
    """Points from one corner of a cell to another, `(cells, edges, points, 3)`."""
    element = msh.ufl_domain().ufl_coordinate_element().basix_element
    dim = msh.topology.dim
    corners = np.eye(dim + 1)[:, 1:]
    along = np.linspace(0, 1, 2 if element.degree == 1 else _STROKES + 1)[:, None]
    points = corners[:, None, None] * (1 - along) + corners[:, None] * along
    table = element.tabulate(0, points.reshape(-1, dim)).reshape(*points.shape[:3], -1)
    x = msh.geometry.x[compat.geometry_nodes(msh)[cells]]
    return table[ends[..., 0], ends[..., 1]] @ x[:, None]


def camera(elevation: float, azimuth: float) -> Floats:
    """Rows: rightwards, upwards and towards the eye. The z axis is upright."""
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    eye = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
    return np.array([right, np.cross(eye, right), eye])


def _near_side(msh: mesh.Mesh, eye: Floats) -> tuple[Ints, Ints, Floats]:
    """The boundary facets that face the eye: their cells, corners there and outward normals."""
    topology = msh.topology
    with library_call(msh.comm):
        topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(topology)
    facet_cells = topology.connectivity(2, 3)
    cells = facet_cells.array[facet_cells.offsets[facets]]
    topology.create_connectivity(3, 2)
    local = (topology.connectivity(3, 2).array.reshape(-1, 4)[cells] == facets[:, None]).argmax(1)

    cell_nodes, corners = (
        compat.geometry_nodes(msh)[cells, :4],
        polynomials.facet_vertices(3)[local],
    )
    x = msh.geometry.x[np.take_along_axis(cell_nodes, corners, axis=1)]
    outwards = x[:, 0] - msh.geometry.x[cell_nodes].mean(axis=1)
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
    normals *= np.sign(np.sum(normals * outwards, axis=1, keepdims=True))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    seen = normals @ eye > 0
    return cells[seen], corners[seen], normals[seen]


def _assemble(x: Floats, vertices: Ints, normals: Floats, tags: Floats, values: Floats) -> Picture:
    opposite = match_sides(vertices)
    neighbour = opposite // 3
    outlined = (opposite < 0) | (tags[neighbour] != tags[:, None])
    creased = ~outlined & (np.einsum("ti,tfi->tf", normals, normals[neighbour]) < CREASE)
    order = np.argsort(x[..., 2].mean(axis=(1, 2)), kind="stable")
    return Picture(x[order, ..., :2], values[order], outlined[order], creased[order])
