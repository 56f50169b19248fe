"""Which cells meet at which facets, from vertex numbers alone."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, components, row_codes
from dolfinx_ddgoal.kernels.compiled import kernel
from dolfinx_ddgoal.parallel.exchanges import Route, Sharing, offset


def facet_keys(vertices: Ints) -> Ints:
    """The vertices of each side, `(sides, dim)`. Side `c * (dim + 1) + f` is facet f of cell c."""
    dim = vertices.shape[1] - 1
    return vertices[:, polynomials.facet_vertices(dim)].reshape(-1, dim)


def match_sides(vertices: Ints) -> Ints:
    """The opposite side of each side among these cells, or -1: `(cells, dim + 1)`."""
    codes = row_codes(facet_keys(vertices))
    order = np.argsort(codes)
    twin = np.flatnonzero(codes[order[1:]] == codes[order[:-1]])
    opposite = np.full(len(codes), -1, dtype=np.int64)
    opposite[order[twin]] = order[twin + 1]
    opposite[order[twin + 1]] = order[twin]
    return opposite.reshape(vertices.shape)


def linked_cells(opposite: Ints, linked: Bools) -> tuple[int, Ints]:
    """Count and label the groups of cells that the sides marked `linked` join."""
    cell, facet = np.nonzero(linked)
    return components(len(opposite), cell, opposite[cell, facet] // opposite.shape[1])


def fans(opposite: Ints, linked: Bools) -> tuple[int, Ints]:
    """Number each vertex once per fan of cells that `linked` sides join: `(cells, dim + 1)`."""
    corners = opposite.shape[1]
    local = polynomials.facet_vertices(corners - 1)
    side = np.flatnonzero(linked.ravel() & (opposite.ravel() > np.arange(opposite.size)))
    ends = [
        ((s - s % corners)[:, None] + local[s % corners]).ravel()
        for s in (side, opposite.ravel()[side])
    ]
    count, labels = components(opposite.size, *ends)
    return count, labels.reshape(opposite.shape)


class Facets:
    """The facets of cells spread over ranks. Construction and `across` are collective.

    Attributes:
        opposite: `(cells, dim + 1)` the opposite side on this rank, or -1.
        remote: `(cells, dim + 1)` true where the neighbour is on another rank.
        inner: `(cells, dim + 1)` true where there is a neighbour at all.
    """

    def __init__(self, comm: MPI.Comm, vertices: Ints) -> None:
        self.comm = comm
        self.opposite = match_sides(vertices)
        self.remote = np.zeros(vertices.shape, dtype=bool)
        rank = partner = self._sent = np.zeros(0, dtype=np.int64)
        if comm.size > 1:
            lone = np.flatnonzero(self.opposite < 0)
            sharing = Sharing(comm, facet_keys(vertices)[lone])
            row, rank, partner = sharing.pairs(np.full(len(lone), comm.rank), lone)
            away = rank != comm.rank
            self._sent, rank, partner = lone[row[away]], rank[away], partner[away]
            self.remote.ravel()[self._sent] = True
        self._route = Route(comm, rank)
        self._received = self._route.forward(partner)
        self.inner = (self.opposite >= 0) | self.remote

    def across(self, values: np.ndarray) -> np.ndarray:
        """What the neighbour holds for each side of `(cells, dim + 1, ...)`; zero if none."""
        flat = values.reshape(self.opposite.size, *values.shape[2:])
        seen = flat[self.opposite.ravel()]
        seen[self.opposite.ravel() < 0] = 0
        seen[self._received] = self._route.forward(flat[self._sent])
        return seen.reshape(values.shape)

    def sum_across(self, values: Floats, weights: Floats) -> None:
        """In place and with no copy, `(values + across(values)) * weights[:, :, None, :, None]`."""
        width = self.opposite.shape[1]
        arrived = self._route.forward(values[np.divmod(self._sent, width)])
        values[np.divmod(self._received, width)] += arrived
        _sum_across(values, self.opposite, weights)

    def across_sides(self, sides: Ints, values: np.ndarray) -> np.ndarray:
        """As `across`, for one row per side in `sides`: ascending, inner, closed under opposite.

        All sides with a remote neighbour must be among them.
        """
        seen = values[np.searchsorted(sides, self.opposite.ravel()[sides])]
        sent = self._route.forward(values[np.searchsorted(sides, self._sent)])
        seen[np.searchsorted(sides, self._received)] = sent
        return seen

    def neighbours(self, values: np.ndarray) -> np.ndarray:
        """The neighbour's value of a `(cells,)` array at each side; zero if there is none."""
        return self.across(np.repeat(values[:, None], self.opposite.shape[1], axis=1))

    def bodies(self) -> tuple[int, Ints]:
        """Count and label the facet-connected groups of cells, over all ranks."""
        count, label = linked_cells(self.opposite, self.opposite >= 0)
        label += offset(self.comm, count)
        beyond = self.neighbours(label)[self.remote]
        links = np.unique(np.column_stack([label[np.nonzero(self.remote)[0]], beyond]), axis=0)
        links = np.concatenate(self.comm.allgather(links))
        count, body = components(self.comm.allreduce(count), links[:, 0], links[:, 1])
        return count, body[label]


@kernel
def _sum_across(values: Floats, opposite: Ints, weights: Floats) -> None:
    cells, width, columns, components, moments = values.shape
    for side in range(cells * width):
        c, f = divmod(side, width)
        d, g = divmod(opposite[c, f], width)
        if d >= c:
            continue
        for k in range(columns):
            for i in range(components):
                for m in range(moments):
                    value = values[c, f, k, i, m]
                    if d >= 0:
                        value += values[d, g, k, i, m]
                        values[d, g, k, i, m] = value * weights[d, g, i]
                    values[c, f, k, i, m] = value * weights[c, f, i]
