"""Whole stars across ranks: who solves which, and the layer of ghost cells that it takes."""

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, unique_rows
from dolfinx_ddgoal.mesh.topology import match_sides
from dolfinx_ddgoal.parallel.exchanges import Route, Sharing, offset
from dolfinx_ddgoal.recovery.problem import GluedMesh


class Halo:
    """This rank's cells, then the ghosts that complete its stars. Everything is collective.

    Attributes:
        opposite: `(cells and ghosts, dim + 1)` opposite sides.
        starts, corners: the stars that this rank solves, as `relax_stars` takes them.
        shared: the rows that other ranks hold too.
    """

    def __init__(self, mesh: GluedMesh) -> None:
        comm, vertices = mesh.comm, mesh.vertices
        count, width = vertices.shape
        cell, facet = np.nonzero(mesh.facets.remote)
        border = np.unique(vertices[cell[:, None], polynomials.facet_vertices(width - 1)[facet]])
        owners = Sharing(comm, border).owner
        given_away = border[owners != comm.rank]
        cell, corner = np.nonzero(np.isin(vertices, given_away))
        sent = np.column_stack([cell, owners[np.searchsorted(border, vertices[cell, corner])]])
        self._sent, destination = sent[unique_rows(sent)[0]].T
        self._route = Route(comm, destination)

        vertices = self.extend(vertices)
        self.opposite = match_sides(vertices) if len(vertices) > count else mesh.facets.opposite
        self.shared = np.concatenate([np.unique(self._sent), np.arange(count, len(vertices))])
        number = self.extend(offset(comm, count) + np.arange(count))
        self._sharing = Sharing(comm, number[self.shared])

        # A ghost's vertex that is not on this rank's border belongs to another rank's star.
        solved = ~np.isin(vertices, given_away)
        solved[count:] &= np.isin(vertices[count:], border)
        corners = np.flatnonzero(solved)
        _, first, star = np.unique(
            vertices.ravel()[corners], return_index=True, return_inverse=True
        )
        # In the order of their first cells, so that a run of stars has few cells.
        star = np.argsort(np.argsort(first))[star]
        self.corners = corners[np.argsort(star, kind="stable")]
        self.starts = np.concatenate([[0], np.cumsum(np.bincount(star))])
        self._contested = np.zeros(len(first), dtype=bool)
        self._contested[star[np.isin(corners // width, self.shared)]] = True
        self._colour, self._num_colours = self._colouring()

    def extend(self, values: np.ndarray) -> np.ndarray:
        """The rows of this rank's cells, followed by those of its ghosts."""
        ghosts = self._route.forward(values[self._sent])
        return np.concatenate([values, ghosts]) if len(ghosts) else np.ascontiguousarray(values)

    def snapshot(self, values: Floats) -> Floats:
        """The rows that other ranks hold too."""
        return values[self.shared]

    def merge(self, values: Floats, snapshot: Floats) -> None:
        """Bring in what other ranks have changed since the snapshot."""
        values[self.shared] = snapshot + self._sharing.sum(values[self.shared] - snapshot)

    def phases(self, chosen: Bools) -> list[Ints]:
        """The chosen stars, as lists. Not collective.

        Within a phase no two ranks touch the same cell, so that a sweep is Gauss–Seidel across
        ranks too. The stars far from other ranks fill the phases evenly, so that none waits.
        """
        contested = np.flatnonzero(chosen & self._contested)
        inner, own = np.flatnonzero(chosen & ~self._contested), self._colour
        room = np.full(self._num_colours, np.count_nonzero(chosen) / self._num_colours)
        room[own] = max(0.0, room[own] - len(contested))
        ends = np.cumsum(room)[:-1] * len(inner) / max(room.sum(), 1e-9)
        phases: list[Ints] = list(np.split(inner, ends.astype(np.int64)))
        phases[own] = np.sort(np.concatenate([phases[own], contested]))
        return phases

    def _colouring(self) -> tuple[int, int]:
        """This rank's colour, which no rank that shares a cell with it has, and their number."""
        comm = self._route.comm
        rivals = np.unique(self._sharing.pairs(np.full(len(self.shared), comm.rank))[1])
        colours: list[int] = []
        for rank, others in enumerate(comm.allgather(rivals)):
            taken = {colours[other] for other in others if other < rank}
            colours.append(min(set(range(len(taken) + 1)) - taken))
        return colours[comm.rank], max(colours) + 1
