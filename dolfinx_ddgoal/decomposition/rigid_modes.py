"""The rigid modes that each piece's supports leave free, from geometry alone."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.fem.cells import Cells, FreeBody
from dolfinx_ddgoal.fem.geometry import FREE_MODE_TOLERANCE
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, sum_by
from dolfinx_ddgoal.kernels.compiled import stacked


@dataclass(frozen=True)
class Kernels:
    """Mode `k < count[s]` of piece `s` is `rigid_modes((x - centre) / radius) @ basis[s, :, k]`.

    Attributes:
        centre: `(pieces, dim)`.
        radius: `(pieces,)`.
        basis: `(pieces, rigid modes, rigid modes)`, zero from column `count` on.
        count: `(pieces,)`.
    """

    centre: Floats
    radius: Floats
    basis: Floats
    count: Ints
    physics: Physics

    def at(self, piece: Ints, cells: Cells, rows: Ints, points: Floats) -> Floats:
        """The modes at one barycentric point of each given cell: `(points, components, modes)`."""
        local = cells.places(rows, points[:, None], self.centre[piece, None])[:, 0]
        modes = self.physics.rigid_modes(local / self.radius[piece, None])
        return stacked(modes, self.basis[piece])

    def matrix(self, piece: Ints, modes: Floats) -> sp.csr_array:
        """Rows `(rows, modes)` of the given pieces, with one column per mode of this rank."""
        row, mode = np.nonzero(np.arange(modes.shape[1]) < self.count[piece, None])
        column = (np.cumsum(self.count) - self.count)[piece[row]] + mode
        return sp.csr_array((modes[row, mode], (row, column)), shape=(len(piece), self.count.sum()))

    def packed(self, matrix: sp.csr_array) -> Floats:
        """The reverse of `matrix`: the columns of different pieces side by side."""
        return matrix @ np.eye(self.basis.shape[-1])[self._slots[1]]

    def blocks(self, blocks: Floats) -> sp.csr_array:
        """The block-diagonal matrix on this rank's modes, from `(pieces, modes, modes)`."""
        return self.matrix(self._slots[0], blocks[self._slots])

    @property
    def _slots(self) -> tuple[Ints, ...]:
        """The piece of each mode of this rank, and its place there."""
        return np.nonzero(np.arange(self.basis.shape[-1]) < self.count[:, None])

    def pins(self, piece: Ints, modes: Floats) -> Ints:
        """Rows that, once fixed, remove exactly these modes: a QR with pivoting in every piece."""
        order = np.argsort(piece, kind="stable")
        order = order[self.count[piece[order]] > 0]
        rest = modes[order]
        pieces, starts, group = np.unique(piece[order], return_index=True, return_inverse=True)
        pins = [order[:0]]
        for k in range(self.count.max(initial=0)):
            size = np.einsum("nm,nm->n", rest, rest)
            largest = np.flatnonzero(size == np.maximum.reduceat(size, starts)[group])
            best = largest[np.searchsorted(largest, starts)]
            needed = self.count[pieces] > k
            pins.append(order[best[needed]])
            unit = (rest[best] / np.sqrt(np.where(needed, size[best], np.inf))[:, None])[group]
            rest = rest - np.einsum("nm,nm->n", rest, unit)[:, None] * unit
        return np.concatenate(pins)

    def complement(self) -> "Kernels":
        """The modes that the supports resist."""
        size = self.basis.shape[1]
        vectors = np.linalg.eigh(self.basis @ self.basis.swapaxes(1, 2))[1]
        count = size - self.count
        return replace(self, basis=vectors * (np.arange(size) < count[:, None, None]), count=count)

    def anchored(
        self, comm: MPI.Comm, body: Ints, weight: Floats, free_bodies: tuple[FreeBody, ...]
    ) -> "Kernels":
        """Drop each free body's own modes from its heaviest piece. Collective.

        The load does no work on them, so that piece is balanced once the others are, and the
        coarse problems become regular.
        """
        basis, count = self.basis.copy(), self.count.copy()
        dim = self.centre.shape[1]
        sample = np.vstack([np.zeros(dim), np.eye(dim)])
        in_piece = np.vstack(list(self.physics.rigid_modes(sample)))
        for free in free_bodies:
            weights = np.where(body == free.number, weight, -1.0)
            if np.argmax(comm.allgather(weights.max(initial=-1.0))) != comm.rank:
                continue
            s = np.argmax(weights)
            x = (self.centre[s] - free.centre + self.radius[s] * sample) / free.radius
            motions = np.vstack(list(self.physics.rigid_modes(x))) @ free.modes
            own = basis[s, :, : count[s]].copy()
            weights = np.linalg.lstsq(in_piece @ own, motions)[0]
            rest = own @ np.linalg.svd(weights)[0][:, motions.shape[1] :]
            basis[s], count[s] = 0.0, rest.shape[1]
            basis[s, :, : count[s]] = rest
        return Kernels(self.centre, self.radius, basis, count, self.physics)


def find_kernels(cells: Cells, piece: Ints, num_pieces: int) -> Kernels:
    """The free modes of facet-connected pieces."""
    dim = cells.dim
    cell, facet = np.nonzero(cells.fixed.any(axis=2))
    points = cells.on_facets(cell, facet)
    nodes, points = points.shape[1], points.reshape(-1, dim)
    owner = np.repeat(piece[cell], nodes)
    # A supported piece takes the frame of its supports, however small they are beside it.
    floating = ~np.isin(piece, owner)
    centre, radius = _frames(
        np.concatenate([points, cells.x[floating].reshape(-1, dim)]),
        np.concatenate([owner, np.repeat(piece[floating], dim + 1)]),
        num_pieces,
    )
    modes = cells.physics.rigid_modes((points - centre[owner]) / radius[owner, None])
    modes *= np.repeat(cells.fixed[cell, facet], nodes, axis=0)[:, :, None]
    values, vectors = np.linalg.eigh(sum_by(owner, modes.transpose(0, 2, 1) @ modes, num_pieces))
    free = values <= FREE_MODE_TOLERANCE * values[:, -1:]
    return Kernels(centre, radius, vectors * free[:, None], free.sum(axis=1), cells.physics)


def _frames(points: Floats, owner: Ints, count: int) -> tuple[Floats, Floats]:
    sizes = np.bincount(owner, minlength=count)
    centre = sum_by(owner, points, count) / sizes[:, None]
    arm = points - centre[owner]
    return centre, np.sqrt(sum_by(owner, np.einsum("ni,ni->n", arm, arm), count) / sizes)
