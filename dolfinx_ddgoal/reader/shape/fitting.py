"""Moves and bends cells toward the true shape, as far as they stay mild. It is collective."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Floats, unique_rows
from dolfinx_ddgoal.mesh.mending import mild_bends, modes_of
from dolfinx_ddgoal.mesh.moving import moved
from dolfinx_ddgoal.mesh.proximity import distance_to_origin
from dolfinx_ddgoal.mesh.refinement import refine
from dolfinx_ddgoal.parallel.exchanges import Sharing
from dolfinx_ddgoal.reader.shape.matching import HELD
from dolfinx_ddgoal.reader.shape.skin import INSIDE, Skin

# No gauge is smaller than this share of the part.
_SMALLEST = 5e-8


def followed(
    skin: Skin, cells: Cells, degree: int, balls: Sequence[tuple[Sequence[float], float]]
) -> Cells:
    """Descendants of the user's simplices, on the shape as far as they can be.

    Args:
        degree: that of the displacement.
        balls: the centres and radii of the gauges. The skin is refined until it resolves them,
            since their points lie on the true surface and not on the mesh's.
    """
    order = skin.least_order if cells.dim == 3 else max(skin.least_order, degree)
    while True:
        cells = _fitted(skin, cells, order)
        rows = np.flatnonzero((skin.labels_at(cells, np.eye(cells.dim + 1)) > HELD).any(axis=1))
        x, marked = skin.ruler.lifted(cells.x[rows])[..., : cells.dim], np.zeros(len(cells), bool)
        size = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))
        # The gauges refuse the balls that are left out here.
        for point, radius in balls:
            if len(point) >= cells.dim and radius > _SMALLEST * skin.ruler.extent:
                seen, reach = x - point[: cells.dim], radius / 2 + size / 4
                near = (size > radius) & (np.linalg.norm(seen[:, 0], axis=1) <= reach + size)
                marked[rows[near]] |= distance_to_origin(seen[near]) <= reach[near]
        if not skin.comm.allreduce(bool(marked.any()), MPI.LOR):
            return cells
        cells = refine(skin.comm, cells, marked)[0]


def _fitted(skin: Skin, cells: Cells, order: int) -> Cells:
    """The same cells, with maps of that order that follow the shape."""
    comm, dim, first = skin.comm, cells.dim, cells.dim + 1
    modes, nodes = modes_of(dim, order), polynomials.nodes(dim, order)
    bend: Floats = np.zeros((len(cells), len(nodes), dim))
    if cells.bend is not None:
        bend = polynomials.elevate(cells.bend, dim, order)
    # A node lies on the same vertex, edge or face as the mode that has its name.
    counts = np.sum(modes.names[:, :, None] == np.arange(first), axis=1)
    points = nodes[(counts @ nodes.T - order / 2 * np.sum(nodes**2, axis=1)).argmax(axis=1)]
    table = polynomials.lagrange(order, points).round()
    labels, keys = skin.labels_at(cells, points), cells.vertices[:, modes.names]

    cell, node = np.nonzero(labels > HELD)
    once, copies = unique_rows(keys[cell, node])
    gaps = np.zeros(bend.shape)
    gaps[cell, node] = skin.gaps(cells, cell[once], points[node[once]])[copies]
    wanted, on_skin = modes.inverse @ bend, labels > INSIDE
    # Straight cells are cheap. But a Function would move with the inside of a cell.
    if not skin.has_fields:
        wanted[:, first:] *= on_skin[:, first:, None]
    wanted += (modes.inverse @ table.T @ gaps) * on_skin[..., None]
    wanted[on_skin] = Sharing(comm, keys[on_skin]).reduce(wanted[on_skin], np.maximum)
    moves = Sharing(comm, cells.vertices.ravel()).reduce(
        wanted[:, :first].reshape(-1, dim), np.maximum
    )
    moves = _without_round_off(skin, moves.reshape(cells.x.shape))
    # A sliver could hardly be bent.
    to_improve = (labels[:, first:] > HELD).any(axis=1) & (dim == 3 and not skin.has_fields)
    x = moved(comm, cells.vertices, cells.x, moves, ~on_skin[:, :first], to_improve)

    bend = modes.values[:, first:] @ _without_round_off(skin, wanted[:, first:])
    is_skin = skin.labels_at(cells, (1 - np.eye(first)) / dim) > INSIDE
    mild = modes.inverse @ mild_bends(comm, cells.vertices, x, bend, is_skin)
    bend = modes.values[:, first:] @ _without_round_off(skin, mild[:, first:])
    is_curved = comm.allreduce(bool(bend.any()), MPI.LOR)
    return replace(cells, x=x, bend=bend if is_curved else None, offset=None)


def _without_round_off(skin: Skin, moves: Floats) -> Floats:
    return moves * (np.abs(moves).max(axis=2, keepdims=True) > skin.ruler.round_off)
