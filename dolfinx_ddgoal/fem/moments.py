"""The small least-squares problems that turn nodal forces into moments on facets."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, components, sum_by
from dolfinx_ddgoal.parallel.exchanges import Route

_LEAST_WEIGHT = 1e-8


def vertices_last(nodes: Floats, demand: Floats, distribute: Callable[[Bools], Floats]) -> None:
    """Meet the demands at the other nodes of some simplices, and then those at their vertices.

    Where a solid touches itself along an edge, no facet leads from one side to the other. What is
    left unmet there goes to the edge's ends, with the same resultant and moment.

    Args:
        nodes: barycentric, `(nodes, vertices)`.
        demand: `(simplices, nodes, components, columns)`. It is changed in place.
        distribute: finds the flow at the nodes marked, and returns what each of them received.
    """
    is_vertex = np.count_nonzero(nodes, axis=1) == 1
    unmet = demand[:, ~is_vertex] - distribute(~is_vertex)
    demand[:, is_vertex] += np.einsum(
        "vn,snak->svak", nodes[is_vertex] @ nodes[~is_vertex].T, unmet
    )
    distribute(is_vertex)


def least_flow(
    comm: MPI.Comm,
    group: Ints,
    part: Ints,
    other: Ints,
    weight: Floats,
    demand: Floats,
    supported: Bools,
) -> Floats:
    """The smallest flow between parts that gives each part its demand. Collective.

    A part is a subdomain or a cell at one node, and a flow is a facet's moment there. Each row
    is one end of a link, and the other end has a row too, on any rank.

    Args:
        group: the node, the same for all rows that are linked.
        part, other: global numbers of the two ends; `other` is -1 for a link to a support.
        weight: the flow minimises Σ flow² / weight. Both ends give the same.
        demand: `(rows, columns)`; a part's demand is the sum over its rows.
        supported: true in the rows of a part that takes whatever comes.

    Returns:
        The flow into `part`, `(rows, columns)`. The two ends of a link get exact opposites.
    """
    route = Route(comm, group % comm.size)
    part, other, weight, demand, supported = map(
        route.forward, (part, other, weight, demand, supported)
    )
    parts, near = np.unique(part, return_inverse=True)
    ground = len(parts)
    far = np.where(other < 0, ground, np.searchsorted(parts, other))
    fixed = np.zeros(ground + 1, dtype=bool)
    fixed[near[supported]] = fixed[ground] = True
    # Where nothing is supported the demands sum to zero, and one equation is redundant.
    count, label = components(ground + 1, near, far)
    first = np.unique(label, return_index=True)[1]
    fixed[first[np.bincount(label[fixed], minlength=count) == 0]] = True

    # Any weights give a flow that meets the demands, but only moderate ratios do so in floats.
    node = components(ground, near, np.where(other < 0, near, far))[1][near]
    largest = np.zeros(ground)
    np.maximum.at(largest, node, weight)
    weight = np.maximum(weight, _LEAST_WEIGHT * largest[node])

    where = np.concatenate([near, near]), np.concatenate([near, far])
    laplacian = sp.csr_array((np.concatenate([weight, -weight]), where), (ground + 1, ground + 1))
    free = np.flatnonzero(~fixed)
    potential = np.zeros((ground + 1, demand.shape[1]))
    factors = splu(sp.csc_array(laplacian[free][:, free]))
    flow = np.zeros(demand.shape)
    # The second pass makes up for the digits that a difference of large potentials loses.
    for _ in range(2):
        potential[free] = factors.solve(sum_by(near, demand - flow, ground + 1)[free])
        flow += weight[:, None] * (potential[near] - potential[far])
    return route.backward(flow)
