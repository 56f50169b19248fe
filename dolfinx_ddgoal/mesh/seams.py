"""Periodic facets, joined into inner facets whose two cells lie apart. All is collective.

docs/theory/periodic.md has the reasoning.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints
from dolfinx_ddgoal.mesh.edge_splits import edge_ends, split_edges
from dolfinx_ddgoal.mesh.lineage import renumbered
from dolfinx_ddgoal.mesh.topology import Facets, facet_keys
from dolfinx_ddgoal.parallel.exchanges import Sharing

# No mesher prefers this direction. It settles ties alike at a place and at its image.
OBLIQUE = np.sqrt([1 / 2, 1 / 3, 1 / 7])
_MOST_ROUNDS = 40


@dataclass(frozen=True)
class Twins:
    """The vertices of all ranks' periodic facets, before these are joined.

    Attributes:
        numbers: ascending.
        x: their places.
        joined: the lowest number among each vertex and its images.
        snapped: that vertex's place, plus the translations that lead from it to this one.
        centres: `(sides, dim)` of the periodic sides.
        misfit: `(sides,)` how far each, once translated, is from the nearest that leads back.
        size: `(sides,)` its extent.
    """

    numbers: Ints
    x: Floats
    joined: Ints
    snapped: Floats
    centres: Floats
    misfit: Floats
    size: Floats

    @classmethod
    def of(cls, comm: MPI.Comm, vertices: Ints, x: Floats, to_image: Floats) -> "Twins":
        """Pair the sides by place. Unlike vertices, they tell the two faces of a crack apart.

        The arrays are as in `Cells`.
        """
        dim, (cell, facet) = x.shape[-1], np.nonzero(to_image.any(axis=2))
        corners = cell[:, None], polynomials.facet_vertices(dim)[facet]
        own = vertices[corners], x[corners], to_image[cell, facet]
        vertices, x, step = map(np.concatenate, zip(*comm.allgather(own), strict=True))
        centres = x.mean(axis=1)
        twin = KDTree(np.hstack([centres, -step])).query(np.hstack([centres + step, step]))[1]
        gaps = np.linalg.norm((x + step[:, None])[:, :, None] - x[twin, None], axis=3)

        numbers, first, here = np.unique(vertices, return_index=True, return_inverse=True)
        there = np.take_along_axis(here.reshape(vertices.shape)[twin], gaps.argmin(axis=2), axis=1)
        here, there, steps = here.ravel(), there.ravel(), np.repeat(step, dim, axis=0)
        places = x.reshape(-1, dim)[first]
        joined, snapped = numbers.copy(), places.copy()
        while len(lower := np.flatnonzero(joined[here] < joined[there])):
            lower = lower[np.unique(there[lower], return_index=True)[1]]
            joined[there[lower]] = joined[here[lower]]
            snapped[there[lower]] = snapped[here[lower]] + steps[lower]
        snapped = np.where(np.abs(snapped - places) > 2 * EPS * np.abs(x).max(), snapped, places)
        misfit = gaps.min(axis=2).max(axis=1) + np.abs(step + step[twin]).max(axis=1)
        # Of two sides in one place, as on a crack, only one is the twin of its twin.
        misfit[twin[twin] != np.arange(len(twin))] = np.inf
        return cls(numbers, places, joined, snapped, centres, misfit, np.ptp(x, axis=1).max(axis=1))

    def replaced(self, vertices: Ints, values: np.ndarray, by: np.ndarray) -> np.ndarray:
        """Values at the corners of cells, with those of these vertices taken from a table."""
        values, is_listed = values.copy(), np.isin(vertices, self.numbers)
        values[is_listed] = by[np.searchsorted(self.numbers, vertices[is_listed])]
        return values


def join(comm: MPI.Comm, cells: Cells) -> Cells:
    """Give each vertex and its images one number. The periodic facets must match.

    Edges are halved first, until those numbers tell all edges and facets apart.
    """
    for _ in range(_MOST_ROUNDS):
        assert cells.to_image is not None
        twins = Twins.of(comm, cells.vertices, cells.x, cells.to_image)
        joined = twins.replaced(cells.vertices, cells.vertices, twins.joined)
        urgency = _ambiguous_edges(comm, cells, joined)
        if not comm.allreduce(bool(urgency.any()), MPI.LOR):
            return renumbered(cells, joined)[0]
        cells = split_edges(comm, cells, urgency, np.full(urgency.shape, 0.5))[0]
    raise UnsupportedError(
        "The cells are too large for the periods. Use three layers of cells or more between "
        "periodic facets and their images."
    )


def translations(comm: MPI.Comm, cells: Cells) -> list[tuple[Floats, Bools]]:
    """Each translation once, whichever way it was given, with the sides at its two ends."""
    if cells.to_image is None:
        return []
    steps = cells.to_image * np.sign(cells.to_image @ OBLIQUE[: cells.dim])[..., None]
    distinct = np.concatenate(comm.allgather(np.unique(steps[cells.is_periodic], axis=0)))
    return [(step, np.all(steps == step, axis=2)) for step in np.unique(distinct, axis=0)[::-1]]


def _ambiguous_edges(comm: MPI.Comm, cells: Cells, joined: Ints) -> Floats:
    """The urgency of `split_edges`. An edge and its image have the same, to round-off."""
    dim, ends = cells.dim, edge_ends(cells.dim)
    first, second = joined[:, ends[:, 0]], joined[:, ends[:, 1]]
    edges = Sharing(comm, np.sort(joined[:, ends], axis=2).reshape(-1, 2))
    along = cells.x[:, ends[:, 1]] - cells.x[:, ends[:, 0]]
    slope = along @ OBLIQUE[:dim]
    slope *= np.where(first == second, np.sign(slope), np.sign(second - first))
    length = np.linalg.norm(along, axis=2) + 1e-2 * slope
    shortest = edges.reduce(length.ravel(), np.minimum).reshape(length.shape)
    # Edges with the same ends that are not images of each other differ by a period.
    is_cut = (first == second) | (length > (1 + 1e-6) * shortest)
    if not comm.allreduce(bool(is_cut.any()), MPI.LOR):
        # Left over are edges of one length but two directions, and facets in narrow gaps.
        along *= np.sign(second - first)[..., None]
        flat = along.reshape(-1, dim)
        spread = (edges.reduce(flat, np.maximum) - edges.reduce(flat, np.minimum)).max(axis=1)
        is_cut = spread.reshape(length.shape) > 1e-6 * length
        keys = np.sort(facet_keys(joined), axis=1)
        holders = Sharing(comm, keys).sum(np.ones(len(keys))).reshape(joined.shape)
        is_extra = holders != 1 + (Facets(comm, cells.vertices).inner | cells.is_periodic)
        is_cut |= is_extra @ np.all(ends != np.arange(dim + 1)[:, None, None], axis=2)
        is_cut = edges.reduce(is_cut.ravel(), np.maximum).reshape(length.shape)
    return length * is_cut
