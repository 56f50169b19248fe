"""Simplex meshes cut from tensor grids. Each rank builds only its own share."""

from collections.abc import Callable, Sequence
from itertools import pairwise, permutations

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from dolfinx_ddgoal.gallery.regions import Marker
from dolfinx_ddgoal.gallery.spreading import partitioned_mesh


def lines(breaks: Sequence[float], h: float) -> np.ndarray:
    """Grid lines about `h` apart that include all the `breaks`."""
    distinct = np.unique(np.round(breaks, 13))
    pieces = [
        np.linspace(start, end, max(1, round((end - start) / h)), endpoint=False)
        for start, end in pairwise(distinct)
    ]
    return np.concatenate([*pieces, distinct[-1:]])


def grid_mesh(
    comm: MPI.Comm,
    axes: Sequence[np.ndarray],
    without: Marker | None = None,
    mapping: Callable[[np.ndarray], np.ndarray] | None = None,
    slit: Marker | None = None,
) -> mesh.Mesh:
    """Cut each box of a grid into simplices that share its rising diagonal. Collective.

    Args:
        comm: the communicator of the mesh.
        axes: the grid lines along each axis.
        without: marks the centres of the boxes to leave out.
        mapping: moves the points, `(dim, points)`.
        slit: marks points of which the boxes below them, along the last axis, get their own copy.
    """
    dim, shape = len(axes), np.array([len(axis) for axis in axes])

    def coordinates(index: np.ndarray) -> np.ndarray:
        return np.array([axis[i] for axis, i in zip(axes, index, strict=True)])

    corners = _share(comm, shape - 1)
    if without is not None:
        corners = corners[:, ~without((coordinates(corners) + coordinates(corners + 1)) / 2)]

    # A simplex is a path along edges from a box's lowest corner to its highest.
    strides = np.array([shape[axis + 1 :].prod() for axis in range(dim)])
    paths = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    cells = ((strides @ corners)[:, None, None] + paths).reshape(-1, dim + 1)

    x = coordinates(_share(comm, shape))
    if slit is not None:
        index = np.array(np.unravel_index(cells.ravel(), tuple(shape)))
        level = index[-1].reshape(cells.shape)
        is_copy = slit(coordinates(index)).reshape(cells.shape) & (level > level[:, :1])
        # Each point is followed by its copy. dolfinx drops those that no cell has.
        cells, x = 2 * cells + is_copy, np.repeat(x, 2, axis=1)
    return partitioned_mesh(comm, cells, (x if mapping is None else mapping(x)).T)


def _share(comm: MPI.Comm, shape: np.ndarray) -> np.ndarray:
    """This rank's run of the entries of an array, as multi-indices: `(dim, entries)`."""
    start, end = (int(shape.prod()) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    return np.array(np.unravel_index(np.arange(start, end), tuple(shape)))
