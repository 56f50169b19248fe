"""The shape of the user's cells: straight, or a polynomial bend of straight simplices."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_ddgoal.enclosure.degrees import largest
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import limits, polynomials
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints, ratio, row_codes
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import checked, together
from dolfinx_ddgoal.reader.mesh import connectivity
from dolfinx_ddgoal.reader.messages import point

# A mesh is straight if every cell is so to this share of its size. The rest counts as round-off.
STRAIGHT = 1e-9
# In a curved mesh, the same for a node, as a share of the whole part. Gmsh is good to about 1e-12.
_IN_PLACE = 1e-11


@dataclass(frozen=True)
class Shapes:
    """What the user's cells add to the straight simplices between their corners.

    Attributes:
        affine: `(cells,)` whether each simplex's own coordinates are affine in the cell's.
        bend: `(simplices, nodes, dim)` as in `Cells`, with no nodes if the mesh is straight.
        offset: `(simplices,)` how far the user's cell may be from that.
    """

    affine: Bools
    bend: Floats
    offset: Floats


def corner_weights(cell_type: basix.CellType, points: Floats) -> Floats:
    """The weights of a cell's corners at reference points, `(..., corners)`."""
    if cell_type in polynomials.CELL_TYPES.values():
        return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)
    weights = np.ones((*points.shape[:-1], 1))
    for axis in range(points.shape[-1]):
        along = points[..., axis, None]
        weights = np.concatenate([weights * (1 - along), weights * along], axis=-1)
    return weights


def patterns(corner: Ints) -> list[Ints]:
    """The rows of `(pieces, vertices)` grouped by where they lie in their reference cell."""
    codes = row_codes(corner).astype(np.int16)
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []


def read_shapes(
    mesh: Mesh,
    x: Floats,
    shift: Floats,
    parent: Ints,
    corner: Ints,
    any_order: bool,
    with_maps: bool,
) -> Shapes:
    """For simplices that join these corners of these cells. Collective.

    Args:
        x: `(cells, geometry nodes, dim)`, less `shift`.
        any_order: interpolate the maps whose order is above the limit, and do not refuse them.
        with_maps: bend the simplices of straight cells too, so that they follow the cells' maps.
    """
    comm, dim = checked(mesh.comm), x.shape[-1]
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    reference = np.asarray(basix.geometry(element.cell_type))
    straight = np.zeros((len(parent), 0, dim))
    if element.dim == dim + 1:
        return Shapes(np.ones(len(x), dtype=bool), straight, np.zeros(len(parent)))
    local = x - x[:, :1]
    hull = local[:, : len(reference)]
    rounding = 16 * EPS * largest(x[:, :1] + shift)
    # The round-off estimate knows only the shifted coordinates, so `offset` holds all that is more.
    counted = 4 * EPS * largest(x)
    slack = STRAIGHT * largest(hull) + rounding
    curve = largest(local - corner_weights(element.cell_type, element.points) @ hull)
    is_simplex = len(reference) == dim + 1
    warp = _warp(hull) if dim == 3 and not is_simplex else np.zeros(len(x))
    is_curved, is_warped = total(comm, [np.any(curve > slack), np.any(warp > slack)], MPI.LOR)

    def near(bad: Bools) -> str:
        return point(x[bad.argmax(), : len(reference)].mean(axis=0) + shift)

    if not is_simplex and not is_curved:
        with together(comm):
            if (folded := _is_folded(hull)).any():
                raise InputError(
                    f"The cell near {near(folded)} is degenerate, inverted or not convex. Repair "
                    "the mesh; dolfinx takes the corners in tensor-product order, not around "
                    "the cell."
                )
    if not (is_curved or is_warped or with_maps):
        skew = 0 if is_simplex else largest(hull - reference @ hull[:, 1 << np.arange(dim)])
        offset = np.maximum(curve, warp)
        return Shapes(skew <= slack, straight, np.where(offset > counted, offset, 0.0)[parent])

    order = (element.degree if is_curved else 1) * (1 if is_simplex else dim)
    if any_order:
        order = min(order, limits.MAX_DEGREE[dim])
    if order > limits.MAX_DEGREE[dim]:
        name = element.cell_type.name
        most = max(1, limits.MAX_DEGREE[dim] // (1 if is_simplex else dim))
        raise UnsupportedError(
            f"The mesh has curved cells of type {name} and order {element.degree}, and the limit "
            f"for that type is order {most}. Mesh at a lower order, or with "
            f"{'triangles' if dim == 2 else 'tetrahedra'} of order 2 or 3, or pass the part's "
            "STEP file as shape=."
        )
    nodes = polynomials.nodes(dim, order)
    bend = np.empty((len(parent), len(nodes), dim))
    for rows in patterns(corner):
        own = corner[rows[0]]
        table = np.asarray(element.tabulate(0, nodes @ reference[own]))[0, :, :, 0]
        table[:, own] -= nodes
        bend[rows] = table @ local[parent[rows]]
    # One threshold for all, so that neighbours agree on the nodes that they share.
    extent = np.sum(total(comm, [-x.min(initial=0.0), x.max(initial=0.0)], MPI.MAX))
    smallest = comm.allreduce(largest(hull).min(initial=np.inf), MPI.MIN)
    round_off = comm.allreduce(rounding.max(initial=0.0), MPI.MAX)
    size = np.abs(bend).max(axis=2)
    is_truncated = size <= round_off + min(_IN_PLACE * extent, STRAIGHT * smallest)
    bend[is_truncated] = 0.0
    offset = np.max(size * (is_truncated & (size > counted[parent, None])), axis=1)
    return Shapes(np.ones(len(x), dtype=bool), bend, offset + (0 if is_curved else curve[parent]))


def _is_folded(hull: Floats) -> Bools:
    """Whether the corners of a quadrilateral or a hexahedron do not all turn the same way."""
    corners, axes = np.arange(hull.shape[1])[:, None], 1 << np.arange(hull.shape[2])
    turns = np.sign(connectivity.determinant(hull[:, corners | axes] - hull[:, corners & ~axes]))
    return np.abs(turns.sum(axis=1)) < hull.shape[1]


def _warp(hull: Floats) -> Floats:
    """How far the faces of each hexahedron are from plane."""
    faces = np.array(basix.topology(basix.CellType.hexahedron)[2])
    a, b, c, d = hull[:, faces.T].transpose(1, 0, 2, 3)
    normal = np.cross(d - a, c - b)
    heights = np.einsum("cfi,cfi->cf", normal, b - a)
    return largest(ratio(heights, np.linalg.norm(normal, axis=-1)))
