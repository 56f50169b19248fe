"""The gallery's meshes on several ranks. dolfinx's own partitioners may abort on a tiny mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.bisection import bisect
from dolfinx_ddgoal.parallel.exchanges import Route


def partitioned_mesh(comm: MPI.Comm, cells: Ints, x: Floats) -> mesh.Mesh:
    """As `compat.mesh_in_place`, but evenly spread, with ghost cells across facets. Collective."""
    if comm.size == 1:
        return compat.mesh_in_place(comm, cells, x)
    owner = bisect(comm, _corners(comm, cells, x), comm.size)
    facets = Facets(comm, np.sort(cells, axis=1))
    ghosts = np.sort(np.where(facets.inner, facets.neighbours(owner), -1), axis=1)
    ghosts[(np.diff(ghosts, axis=1, prepend=-1) == 0) | (ghosts == owner[:, None])] = -1
    return compat.mesh_on_ranks(comm, cells, x, np.column_stack([owner, ghosts]))


def _corners(comm: MPI.Comm, cells: Ints, x: Floats) -> Floats:
    """`x[cells]`, for an `x` whose rows are spread over the ranks."""
    ends = np.cumsum(comm.allgather(len(x)))
    rows, inverse = np.unique(cells, return_inverse=True)
    route = Route(comm, np.searchsorted(ends, rows, side="right"))
    points = route.backward(x[route.forward(rows) - (ends[comm.rank] - len(x))])
    return points[inverse.reshape(cells.shape)]
