"""Global numbers for what cells share: nodes, and fans of cells around a vertex."""

from functools import cache

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Ints
from dolfinx_ddgoal.mesh.topology import Facets, fans
from dolfinx_ddgoal.parallel.exchanges import Sharing, offset


@cache
def _node_names(dim: int, degree: int) -> tuple[Ints, Ints]:
    """For each node: the vertices of its entity, padded with -1, and its place there."""
    nodes = polynomials.nodes(dim - 1, degree)
    order = np.argsort(nodes == 0, axis=1, kind="stable")
    packed = np.take_along_axis(nodes, order, axis=1)
    place = np.unique(np.round(packed, 8), axis=0, return_inverse=True)[1]
    return np.where(packed > 0, order, -1), place


def node_keys(simplices: Ints, degree: int) -> Ints:
    """A row for each node of simplices `(simplices, vertices)`, equal for equal nodes."""
    dim = simplices.shape[1]
    entity, place = _node_names(dim, degree)
    keys = np.empty((len(simplices), len(place), dim + 1), dtype=np.int64)
    keys[..., :dim] = np.where(entity >= 0, simplices[:, entity] + 1, 0)
    keys[..., dim] = place
    return keys.reshape(-1, dim + 1)


def fans_over_ranks(facets: Facets) -> tuple[Ints, Ints]:
    """Group the cells around each vertex into those that facets join. Collective.

    Returns:
        Each corner's fan on this rank, `(cells, dim + 1)`, and each such fan's global label.
    """
    comm = facets.comm
    count, fan = fans(facets.opposite, facets.opposite >= 0)
    label = offset(comm, count) + np.arange(count)
    on_facets = fan[:, polynomials.facet_vertices(fan.shape[1] - 1)]
    # A fan that crosses ranks takes the lowest label of its parts.
    spreading = comm.size > 1
    while spreading:
        before = label.copy()
        beyond = facets.across(label[on_facets])
        np.minimum.at(label, on_facets[facets.remote], beyond[facets.remote])
        spreading = comm.allreduce(bool(np.any(label != before)), MPI.LOR)
    return fan, label


def one_per_fan(comm: MPI.Comm, vertices: Ints) -> Ints:
    """Vertex numbers that give each further fan around a vertex a new one. Collective.

    A solid may touch itself along an edge, as across a crack or between two diagonal voids. The
    middle of that edge would be a joint at a point, which no stress can pass through.
    """
    order = np.argsort(vertices, axis=1)
    ascending = np.take_along_axis(vertices, order, axis=1)
    fan, label = fans_over_ranks(Facets(comm, ascending))
    number = np.empty(len(label), dtype=np.int64)
    number[fan] = ascending
    further = label != Sharing(comm, number).reduce(label, np.minimum)
    unused = comm.allreduce(int(vertices.max(initial=0)), MPI.MAX) + 1
    number[further] = unused + label[further]
    return np.take_along_axis(number[fan], np.argsort(order, axis=1), axis=1)


def opened(comm: MPI.Comm, vertices: Ints, is_periodic: Bools) -> Ints:
    """Vertex numbers that part the periodic facets again, so that each has one place. Collective.

    They need not ascend, but neighbours still list shared vertices in the same order.
    """
    if not comm.allreduce(bool(is_periodic.any()), MPI.LOR):
        return vertices
    facets = Facets(comm, vertices)
    facets.opposite[is_periodic], facets.remote[is_periodic] = -1, False
    fan, label = fans_over_ranks(facets)
    return label[fan]
