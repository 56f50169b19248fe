"""Says when a gauge holds more than one piece of one material. Everything here is collective."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, unique_rows
from dolfinx_ddgoal.mesh.proximity import Nearby, distance_to_origin
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import total

_WAY_OUT = "To keep to one side, move the point or shrink the radius."


def notes(
    comm: MPI.Comm, cells: Cells, near: Nearby, radius: float, opening: str
) -> tuple[str, ...]:
    """The notes on a ball, given the cells that may meet it. `opening` names the gauge."""
    # A ball that only touches a face does not cross it.
    reach = radius * (1 - 1e-6)
    meets = near.chord_distance < reach
    rows, found = near.rows[meets], []
    if (gap := comm.allreduce(near.distance.min(initial=np.inf), MPI.MIN)) > 0.01 * radius:
        found.append(
            f"{opening} is centred about {gap:.1e} outside the mesh. The mean is over the part of "
            "the ball that is inside."
        )
    is_outer = ~Facets(comm, cells.vertices).inner[rows]
    pieces = Facets(comm, cells.vertices[rows]).bodies()[0]
    if pieces > 1 or _has_facing_walls(comm, near.corners[meets], is_outer, reach):
        found.append(
            f"{opening} reaches across a crack, a gap or a hole, so its mean may mix the values "
            f"on both sides. {_WAY_OUT}"
        )
    cell, facet = np.nonzero(cells.is_periodic[rows])
    x = near.corners[meets][cell[:, None], polynomials.facet_vertices(cells.dim)[facet]]
    if comm.allreduce(bool(np.any(distance_to_origin(x) < reach)), MPI.LOR):
        found.append(
            f"{opening} reaches periodic facets, and does not go on at their image. The mean is "
            "over the part of the ball that is in the mesh. For the whole ball, move the cell."
        )
    if has_several_materials(comm, cells, rows):
        found.append(
            f"{opening} reaches across a change of material, where stress and strain jump, so its "
            f"mean may mix the values on both sides. {_WAY_OUT}"
        )
    return tuple(found)


def has_several_materials(comm: MPI.Comm, cells: Cells, rows: Ints) -> bool:
    """Whether some cells do."""
    # A graded material has another typical value in each cell, and need not jump between them.
    hooke = cells.hooke[rows if cells.is_graded is None else rows[~cells.is_graded[rows]]]
    ends = [hooke.max(axis=0, initial=-np.inf), -hooke.min(axis=0, initial=np.inf)]
    ends_of_all = total(comm, ends, MPI.MAX)
    return bool(ends_of_all.sum(axis=0).max() > 1e-9 * ends_of_all[0].max())


def _has_facing_walls(comm: MPI.Comm, corners: Floats, is_outer: Bools, reach: float) -> bool:
    """Whether two boundary facets in the ball look at each other. Those of a thin wall do not."""
    dim = corners.shape[2]
    cell, facet = np.nonzero(is_outer)
    x = corners[cell[:, None], polynomials.facet_vertices(dim)[facet]]
    normals = Geometry.of(corners[cell]).normals[np.arange(len(cell)), facet]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    walls = np.column_stack([normals, np.sum(normals * x.mean(axis=1), axis=1)])
    walls = _hindmost(walls[distance_to_origin(x) < reach])
    walls = _hindmost(np.concatenate(comm.allgather(walls)))
    normals, heights = walls[:, :dim], walls[:, dim]
    # Between opposite walls, the void is as wide as minus the sum of their heights over the centre.
    are_opposite = normals @ normals.T < -0.6
    return bool(np.any(are_opposite & (heights[:, None] + heights < 1e-3 * reach)))


def _hindmost(walls: Floats) -> Floats:
    """Of the rows (normal, height) that look about the same way, the one with the least height."""
    if not len(walls):
        return walls
    direction = unique_rows(np.round(8 * walls[:, :-1] + 8).astype(np.int64))[1]
    order = np.lexsort((walls[:, -1], direction))
    return walls[order[np.unique(direction[order], return_index=True)[1]]]
