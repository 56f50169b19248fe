"""Which cells form a subdomain, and which rank works on it."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.decomposition.clusters import clusters
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.parallel.bisection import bisect
from dolfinx_ddgoal.parallel.exchanges import total

# Unknowns per subdomain at which factoring, iterating and the coarse problem balance.
_SUBDOMAIN_DOFS = {2: 2000, 3: 3000}
# Up to this many, a rank is faster with a single subdomain, which takes one factorisation.
_WHOLE_RANK_DOFS = {2: 3_000_000, 3: 20_000}
# Cells change rank only when the busiest rank has this many times its share.
_IMBALANCE = 1.1


def estimated_dofs(num_cells: float, dim: int, num_components: int, degree: int) -> float:
    """The unknowns of a large mesh with that many cells."""
    return num_cells * num_components * degree**dim / (2 if dim == 2 else 6)


def automatic_count(comm: MPI.Comm, cells: Cells, degree: int, *, small: bool = False) -> int:
    """A number of subdomains that suits the problem: the same for each rank. Collective.

    Args:
        small: never give a rank one large subdomain.
    """
    dofs = estimated_dofs(comm.allreduce(len(cells)), cells.dim, cells.num_components, degree)
    if dofs <= comm.size * _WHOLE_RANK_DOFS[cells.dim] and not small:
        return comm.size
    return comm.size * max(1, round(dofs / _SUBDOMAIN_DOFS[cells.dim] / comm.size))


def partition(comm: MPI.Comm, cells: Cells, count: int) -> Cells:
    """Tag the cells 0 to `count - 1` and bring each subdomain onto one rank. Collective.

    There are fewer subdomains if there are fewer cells.
    """
    sizes = np.array(comm.allgather(len(cells)))
    count = min(count, int(sizes.sum()))
    ranks = min(count, comm.size)
    if ranks < comm.size or sizes.min() == 0 or sizes.max() > _IMBALANCE * sizes.mean():
        cells = cells.moved(comm, bisect(comm, cells.x, ranks))
        sizes = np.array(comm.allgather(len(cells)))
    shares = np.minimum(sizes, 1)
    for _ in range(count - shares.sum()):
        shares[np.argmax(np.where(shares < sizes, sizes / np.maximum(shares, 1), 0))] += 1
    tag = clusters(cells.vertices, cells.x, int(shares[comm.rank]))
    return _sorted(replace(cells, tag=tag + shares[: comm.rank].sum()))


def tag_sizes(comm: MPI.Comm, tag: Ints) -> tuple[Ints, Ints]:
    """The tags present on any rank, ascending, and how many cells have each. Collective."""
    tags, sizes = np.concatenate(comm.allgather(np.unique(tag, return_counts=True)), axis=1)
    tags, index = np.unique(tags, return_inverse=True)
    return tags, np.bincount(index, sizes).astype(np.int64)


def gather_subdomains(comm: MPI.Comm, cells: Cells, cost: Floats) -> Cells:
    """Bring the cells of each tag onto one rank, so that the ranks have even work. Collective.

    Args:
        cost: the work of one cell, by tag.
    """
    work = cost * total(comm, np.bincount(cells.tag, minlength=len(cost)))
    # Runs of consecutive tags, which tend to be neighbours.
    rank = ((np.cumsum(work) - work / 2) * comm.size / work.sum()).astype(np.int64)
    return _sorted(cells.moved(comm, np.minimum(rank, comm.size - 1)[cells.tag]))


def split_heavy(comm: MPI.Comm, cells: Cells, degree: int) -> tuple[Cells, Ints]:
    """Split the subdomains that have twice the automatic size. Collective.

    Returns:
        The cells with new consecutive tags, and the old tag of each new one.
    """
    tags, sizes = tag_sizes(comm, cells.tag)
    count = automatic_count(comm, cells, degree, small=True)
    shares = np.maximum(1, sizes * count // sizes.sum())
    index = np.searchsorted(tags, cells.tag)
    tag = (np.cumsum(shares) - shares)[index]
    for heavy in np.unique(index[shares[index] > 1]):
        own = np.flatnonzero(index == heavy)
        tag[own] += clusters(cells.vertices[own], cells.x[own], int(shares[heavy]))
    return replace(cells, tag=tag), np.repeat(tags, shares)


def _sorted(cells: Cells) -> Cells:
    is_sorted = np.all(cells.tag[:-1] <= cells.tag[1:])
    return cells if is_sorted else cells[np.argsort(cells.tag, kind="stable")]
