"""Joins facets that are spread over ranks into patches, and compares the dofs of patches.

A ridge is where two facets meet: a vertex in 2D and an edge in 3D. All calls are collective.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, components
from dolfinx_ddgoal.parallel.exchanges import Sharing, offset, total

# The corners of each ridge, by the number of corners of the facet, in dolfinx's order.
RIDGES = {
    2: np.array([[0], [1]]),
    3: np.array([[1, 2], [0, 2], [0, 1]]),
    4: np.array([[0, 1], [0, 2], [1, 3], [2, 3]]),
}
_NONE = np.iinfo(np.int64).max


def inward(x: Floats) -> Floats:
    """Unit vectors square to each ridge and into its facet, from `(facets, corners, dim)`."""
    ends = x[:, RIDGES[x.shape[1]]]
    arrow = x.mean(axis=1, keepdims=True) - ends[:, :, 0]
    if ends.shape[2] == 2:
        along = _unit(ends[:, :, 1] - ends[:, :, 0])
        arrow -= along * np.einsum("fri,fri->fr", arrow, along)[..., None]
    return _unit(arrow)


def bends_at_most(degrees: float | np.ndarray, both: Floats) -> Bools:
    """Whether two facets bend so little at a ridge, from the sum of their `inward` vectors."""
    # The margin keeps round-off from deciding on a regular polygon.
    return np.einsum("...i,...i->...", both, both) <= 2.000001 * (1 - np.cos(np.radians(degrees)))


def corner_angles(x: Floats) -> Floats:
    """The angles of triangles, `(facets, 3)` in degrees."""
    one, other = (_unit(np.roll(x, step, axis=1) - x) for step in (1, 2))
    return np.degrees(np.arccos(np.einsum("fci,fci->fc", one, other).clip(-1, 1)))


def _unit(vectors: Floats) -> Floats:
    return vectors / np.sqrt(np.einsum("...i,...i->...", vectors, vectors))[..., None]


@dataclass(frozen=True)
class Patches:
    """Disjoint sets of facets: `label` is `(facets,)`, below the `count` of all ranks."""

    comm: MPI.Comm
    label: Ints
    count: int

    def any(self, marked: Bools) -> Bools:
        """For each facet, whether its patch has a marked one."""
        found = np.zeros(self.count, dtype=bool)
        found[self.label[marked]] = True
        return total(self.comm, found, MPI.LOR)[self.label]

    def all(self, marked: Bools) -> Bools:
        """For each facet, whether its patch has only marked ones."""
        return ~self.any(~marked)

    def agree(self, values: Ints, among: Bools) -> Bools:
        """For each facet, whether its patch has one value, and no other, `among` its facets."""
        lowest = np.full(self.count, _NONE)
        np.minimum.at(lowest, self.label[among], values[among])
        lowest = total(self.comm, lowest, MPI.MIN)[self.label]
        return (lowest != _NONE) & ~self.any(among & (values != lowest))


class Joints:
    """The dofs or the ridges of facets. Values on them are `(facets, joints of a facet, ...)`.

    Args:
        comm: the mesh's communicator.
        names: `(facets, joints of a facet)` global numbers.
        layer: `(facets,)`. Facets meet only within a layer.
    """

    def __init__(self, comm: MPI.Comm, names: Ints, layer: Ints) -> None:
        self._comm, self._shape = comm, names.shape
        keys = np.column_stack([names.ravel(), np.repeat(layer, names.shape[1])])
        self._sharing = Sharing(comm, keys)

    def sum(self, values: np.ndarray) -> Floats:
        """The sum over the facets at each joint."""
        flat = values.reshape(-1, *values.shape[2:]).astype(float)
        return self._sharing.sum(flat).reshape(values.shape)

    def count(self, marked: Bools) -> Floats:
        """How many marked facets are at each joint."""
        return self.sum(np.broadcast_to(marked[:, None], self._shape))

    def agree(self, values: Ints, among: Bools) -> Bools:
        """Whether the facets `among` those at each joint have one of `(facets,)` values."""
        lowest, negated = (
            self._lowest(np.broadcast_to(np.where(among, v, _NONE)[:, None], self._shape))
            for v in (values, -values)
        )
        return lowest == -negated

    def patches(self, joined: Bools) -> Patches:
        """Link the facets that are `joined` at a joint which they share."""
        joined = np.broadcast_to(joined, self._shape)
        size, facet = len(joined), np.nonzero(joined)[0]
        numbers = self._sharing.number.reshape(self._shape)[joined]
        _, first, joint = np.unique(numbers, return_index=True, return_inverse=True)
        count, label = components(size, facet, facet[first][joint])
        label += offset(self._comm, count)
        lowest = self._lowest(np.where(joined, label[:, None], _NONE))[joined]
        links = np.column_stack([label[facet], lowest])[label[facet] != lowest]
        links = np.concatenate(self._comm.allgather(np.unique(links, axis=0)))
        count, merged = components(self._comm.allreduce(count), links[:, 0], links[:, 1])
        return Patches(self._comm, merged[label], count)

    def _lowest(self, values: Ints) -> Ints:
        return self._sharing.reduce(values.ravel(), np.minimum).reshape(self._shape)
