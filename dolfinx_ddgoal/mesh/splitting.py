"""Splits the cells that are too curved for the bound. Their shape stays exactly as it is.

Halving all of a cell's edges would spread, and would make some children worse than their parent.
So a thin triangle is sliced along its length. A cell that is pinched at a vertex is peeled in thin
layers around it, and its neighbours there follow in a few thick ones. Any other has the one edge
halved that leaves the mildest children. If that does not end soon, plain halving starts again.
"""

from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import TooCurvedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.distortion import CURES, Distortion, excess, refuse_inverted
from dolfinx_ddgoal.mesh.edge_splits import edge_ends, edge_lengths, split_edges
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.mesh.near_axis import axis_excess
from dolfinx_ddgoal.mesh.refinement import refine
from dolfinx_ddgoal.mesh.slices import slice_triangles
from dolfinx_ddgoal.parallel.exchanges import Sharing
from dolfinx_ddgoal.parallel.failures import together

# A vertex is pinched if the determinant is below this share of its value at every other vertex.
_PINCHED = 0.5
# What a layer leaves of that cell's edges at the vertex. Thicker layers are too curved themselves.
_PEEL = 0.7
# The other edges there are cut once they are this much longer than the cell, down to this share.
_LAG, _CATCH_UP = 1.5, 0.25
# A way of splitting is given up after this many rounds, or this growth plus so many cells. Past
# that, moving a few nodes is far cheaper than solving on the children.
_MOST_ROUNDS, _MOST_GROWTH = 60, 3
_SPARE_FOR_CUTS, _SPARE = {2: 300, 3: 4_000}, {2: 20_000, 3: 4_000}
# A triangle is thin if its height is below this share of its length.
_THIN = 0.1
# Slices that are still too curved are cut afresh, this much finer, up to so many times.
_FINER, _MOST_SLICINGS = 1.3, 6

type _Splitter = Callable[[MPI.Comm, Cells, Bools, Maps], tuple[Cells, Lineage]]


def split_distorted(comm: MPI.Comm, cells: Cells) -> tuple[Cells, Lineage]:
    """A conforming refinement in which no cell is too curved. Collective.

    Raises:
        InputError: a cell is inverted, or needs more splitting than the budget allows.
    """
    if cells.bend is None:
        return cells, Lineage.identity(len(cells), cells.dim)
    if cells.dim == 2 and (sliced := _in_slices(comm, cells)):
        with suppress(TooCurvedError):
            fine, lineage = _split_while_needed(comm, sliced[0], _by_cuts, _SPARE_FOR_CUTS[2])
            return fine, sliced[1].then(lineage)
    with suppress(TooCurvedError):
        return _split_while_needed(comm, cells, _by_cuts, _SPARE_FOR_CUTS[cells.dim])
    return _split_while_needed(comm, cells, _by_halving, _SPARE[cells.dim])


def _in_slices(comm: MPI.Comm, cells: Cells) -> tuple[Cells, Lineage] | None:
    """The mesh with its thin, bad triangles sliced. None if it has none, or needs too many."""
    lengths = edge_lengths(cells.x)
    longest = lengths.max(axis=1, keepdims=True)
    is_thin = 2 * Geometry.of(cells.x).volume < _THIN * longest[:, 0] ** 2
    found = _excess_of(cells, is_thin)
    # Slices do not cure a determinant that is not proved positive.
    is_sliced = (found > 1) & np.isfinite(found)
    if not comm.allreduce(bool(is_sliced.any()), MPI.LOR):
        return None
    # The excess falls with the square of a slice's length.
    count = np.sqrt(np.where(is_sliced, found, 0.0))
    for _ in range(_MOST_SLICINGS):
        parts = np.maximum(np.round(count[:, None] * lengths / longest), 1)
        if comm.allreduce(parts.sum() - 2 * len(cells)) > _budget(comm, cells, _SPARE[2]):
            return None
        fine, lineage = slice_triangles(comm, cells, parts.astype(np.int64))
        bad = lineage.parent[_excess_of(fine, is_sliced[lineage.parent]) > 1]
        if not comm.allreduce(len(bad)):
            break
        count[bad] = _FINER * count[bad] + 1
    return fine, lineage


def _excess_of(cells: Cells, chosen: Bools) -> Floats:
    """`excess` of the chosen cells that are curved, and zero for the others."""
    assert cells.bend is not None
    found, rows = np.zeros(len(cells)), chosen & cells.is_curved
    found[rows] = excess(Maps.of(cells.x[rows], cells.bend[rows]), cells.physics)
    return found


def _budget(comm: MPI.Comm, cells: Cells, spare: int) -> int:
    return int(_MOST_GROWTH * comm.allreduce(len(cells)) + spare)


def _by_cuts(comm: MPI.Comm, cells: Cells, bad: Bools, maps: Maps) -> tuple[Cells, Lineage]:
    return split_edges(comm, cells, *_cuts(comm, cells, bad, maps))


def _by_halving(comm: MPI.Comm, cells: Cells, bad: Bools, _: Maps) -> tuple[Cells, Lineage]:
    return refine(comm, cells, bad)


def _split_while_needed(
    comm: MPI.Comm, cells: Cells, split: _Splitter, spare: int
) -> tuple[Cells, Lineage]:
    lineage = Lineage.identity(len(cells), cells.dim)
    suspect, most = cells.is_curved, _budget(comm, cells, spare)
    for _ in range(_MOST_ROUNDS):
        assert cells.bend is not None
        rows = np.flatnonzero(suspect)
        maps, places = Maps.of(cells.x[rows], cells.bend[rows]), cells.x[rows].mean(axis=1)
        with together(comm):
            refuse_inverted(maps, places)
            found = excess(maps, cells.physics)
            if cells.axis is not None:
                radius = cells.axis.nodal_radius(cells.x[rows], cells.bend[rows])
                found = np.maximum(found, axis_excess(maps, radius, cells.physics))
        bad = ~(found <= 1)
        if not comm.allreduce(bool(bad.any()), MPI.LOR):
            return cells, lineage
        suspect = np.isin(np.arange(len(cells)), rows[bad])
        cells, step = split(comm, cells, suspect, maps[bad])
        if comm.allreduce(len(cells)) > most:
            break
        # The bound depends on the order of a cell's vertices, which a whole cell may change too.
        is_new = np.any(step.corners != np.eye(cells.dim + 1), axis=(1, 2))
        suspect, lineage = (suspect[step.parent] | is_new) & cells.is_curved, lineage.then(step)
    worst = [(found.max(), places[found.argmax()].tolist())] if bad.any() else []
    where = ", ".join(f"{x + 0.0:.6g}" for x in max(comm.allreduce(worst))[1])
    raise TooCurvedError(
        f"The cells near ({where}) are too curved for their thickness, or nearly inverted, and "
        f"splitting them within {most:,} cells does not cure that. {CURES}"
    )


def _cuts(comm: MPI.Comm, cells: Cells, bad: Bools, maps: Maps) -> tuple[Floats, Floats]:
    """The urgency and the place of `split_edges`, given the maps of the bad cells."""
    ends, rows = edge_ends(cells.dim), np.flatnonzero(bad)
    density = maps.nodal_density[:, : cells.dim + 1]
    pinched = density.min(axis=1) < _PINCHED * np.sort(density, axis=1)[:, 1]
    if comm.allreduce(bool(pinched.any()), MPI.LOR):
        return _layer(comm, cells, rows[pinched], density.argmin(axis=1)[pinched])
    harm = _harm(maps, cells.physics)
    # Where no cut proves a determinant positive, the longest edge is as good as any.
    length = np.linalg.norm(maps.local[:, ends[:, 0]] - maps.local[:, ends[:, 1]], axis=2)
    best = np.where(np.isfinite(harm).any(axis=1), harm.argmin(axis=1), length.argmax(axis=1))
    urgency = np.zeros((len(cells), len(ends)))
    urgency[rows, best] = length[np.arange(len(rows)), best]
    return urgency, np.full(urgency.shape, 0.5)


def _layer(comm: MPI.Comm, cells: Cells, rows: Ints, corners: Ints) -> tuple[Floats, Floats]:
    """Likewise, to peel one layer off the cells that are pinched at these corners."""
    ends = edge_ends(cells.dim)
    length = edge_lengths(cells.x)
    own, size = np.zeros(length.shape), np.zeros(cells.vertices.shape)
    own[rows] = np.any(ends == corners[:, None, None], axis=2)
    size[rows, corners] = (own * length)[rows].max(axis=1)
    size = (
        Sharing(comm, cells.vertices.ravel()).reduce(size.ravel(), np.maximum).reshape(size.shape)
    )
    first, second = size[:, ends[:, 0]], size[:, ends[:, 1]]
    near = first + second > 0
    edges = Sharing(comm, np.sort(cells.vertices[:, ends][near], axis=1))
    own[near] = edges.reduce(own[near], np.maximum)
    is_cut = near & ((own > 0) | (length > _LAG * np.maximum(first, second)))
    kept = np.where(own > 0, _PEEL, _CATCH_UP)
    return length * is_cut, np.where(first > 0, np.where(second > 0, 0.5, kept), 1 - kept)


def _harm(maps: Maps, physics: Physics) -> Floats:
    """How curved the two children are if an edge is halved, `(cells, edges)`."""
    ends, nodes = edge_ends(maps.dim), polynomials.nodes(maps.dim, maps.order)
    corners = np.tile(np.eye(maps.dim + 1), (len(ends), 2, 1, 1))
    for k, edge in enumerate(ends):
        corners[k, [0, 1], edge] = corners[k, 0, edge].mean(axis=0)
    local = polynomials.apply(polynomials.lagrange(maps.order, nodes @ corners), maps.local)
    local = local.reshape(-1, len(nodes), maps.dim)
    figures = Distortion.of(Maps(local - local[:, :1]), physics)
    return (figures.coupling**2 + figures.variation**2).reshape(-1, len(ends), 2).sum(axis=2)
