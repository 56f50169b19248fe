"""Where a sparse Cholesky factor has entries. All is in nodes, whose unknowns stay together.

A *supernode* is a run of consecutive rows of the upper factor that share one pattern.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Bools, Ints
from dolfinx_ddgoal.kernels.compiled import kernel

# A supernode has at most this many unknowns, so that its rows stay in the processor's cache.
_TALLEST = 72
# A node joins the supernode before it if that stores no more zeros than these and this share.
_FREE_ZEROS, _ZERO_SHARE = 200, 0.05


class Supernodes(NamedTuple):
    """Supernode `k` has the rows `first[k] : first[k + 1]`.

    Its pattern is `columns[starts[k] : starts[k + 1]]`, which ascends and begins with those rows.
    """

    first: Ints
    starts: Ints
    columns: Ints


@kernel
def node_graph(
    indptr: Ints, indices: Ints, constrained: Bools, block: int
) -> tuple[Ints, Ints, Ints]:
    """The nodes that have a free unknown, and for each its neighbours among them, itself too."""
    number, nodes = (
        np.full(len(constrained) // block, -1),
        np.empty(len(constrained) // block, np.int64),
    )
    count = 0
    for dof in range(len(constrained)):
        if not constrained[dof] and number[dof // block] < 0:
            number[dof // block], nodes[count] = count, dof // block
            count += 1
    of_dof = np.empty(len(constrained), np.int32)
    for dof in range(len(constrained)):
        of_dof[dof] = number[dof // block]
    starts, seen = np.zeros(count + 1, np.int64), np.full(count, -1)
    neighbours, found = np.empty(len(indices), np.int32), 0
    for i in range(count):
        for entry in range(indptr[nodes[i] * block], indptr[(nodes[i] + 1) * block]):
            j = of_dof[indices[entry]]
            if j >= 0 and seen[j] != i:
                seen[j], neighbours[found] = i, j
                found += 1
        starts[i + 1] = found
    return nodes[:count], starts, neighbours[:found]


def row_lengths(starts: Ints, neighbours: Ints, order: Ints) -> Ints:
    """How many nodes each row of the factor has."""
    place = np.argsort(order)
    return _lengths(starts, neighbours, order, place, _tree(starts, neighbours, order, place))


def analyse(
    starts: Ints, neighbours: Ints, order: Ints, eliminated: int, block: int
) -> tuple[Ints, Supernodes]:
    """An order with the same fill in which subtrees are consecutive, and its supernodes.

    Args:
        eliminated: the nodes of `order` after so many stay last, as one dense supernode.
    """
    parent = _tree(starts, neighbours, order, np.argsort(order))
    order = np.concatenate([order[_postorder(parent[:eliminated])], order[eliminated:]])
    place = np.argsort(order)
    parent = _tree(starts, neighbours, order, place)
    length = _lengths(starts, neighbours, order, place, parent)
    first, widths = _group(parent, length, eliminated, block)
    ends = np.concatenate([[0], np.cumsum(widths)])
    columns = _patterns(starts, neighbours, order, place, parent, first, ends)
    return order, Supernodes(first, ends, columns)


@kernel
def _tree(starts: Ints, neighbours: Ints, order: Ints, place: Ints) -> Ints:
    """The elimination tree: the first column of each row after its diagonal, or the size."""
    size = len(order)
    parent, ancestor = np.full(size, size), np.full(size, size)
    for j in range(size):
        for entry in range(starts[order[j]], starts[order[j] + 1]):
            i = place[neighbours[entry]]
            while i < j:
                above, ancestor[i] = ancestor[i], j
                if above == size:
                    parent[i] = j
                i = above
    return parent


@kernel
def _postorder(parent: Ints) -> Ints:
    """Each node straight after its descendants. A parent beyond the end marks a root."""
    size = len(parent)
    weight, end = np.full(size + 1, 1), np.full(size + 1, size)
    for i in range(size):
        weight[min(parent[i], size)] += weight[i]
    order = np.empty(size, np.int64)
    for i in range(size - 1, -1, -1):
        above = min(parent[i], size)
        end[i] = end[above] - 1
        order[end[i]] = i
        end[above] -= weight[i]
    return order


@kernel
def _lengths(starts: Ints, neighbours: Ints, order: Ints, place: Ints, parent: Ints) -> Ints:
    size = len(order)
    # Column j has an entry in each row on the paths from its neighbours up to j.
    length, seen = np.full(size, 1), np.full(size, -1)
    for j in range(size):
        for entry in range(starts[order[j]], starts[order[j] + 1]):
            i = place[neighbours[entry]]
            while i < j and seen[i] != j:
                seen[i] = j
                length[i] += 1
                i = parent[i]
    return length


@kernel
def _group(parent: Ints, length: Ints, eliminated: int, block: int) -> tuple[Ints, Ints]:
    """`Supernodes.first`, and the length of each pattern."""
    size = len(parent)
    first, widths = np.empty(size + 1, np.int64), np.empty(size, np.int64)
    count, entries = 0, 0
    for j in range(eliminated):
        rows = j - first[count - 1] + 1 if count else 0
        stored = rows * length[j] + rows * (rows - 1) // 2
        zeros = stored - entries - length[j]
        is_cheap = zeros <= _FREE_ZEROS / block**2 + _ZERO_SHARE * stored
        if count and parent[j - 1] == j and rows * block <= _TALLEST and is_cheap:
            widths[count - 1], entries = rows - 1 + length[j], entries + length[j]
        else:
            first[count], widths[count], entries = j, length[j], length[j]
            count += 1
    if eliminated < size:
        first[count], widths[count] = eliminated, size - eliminated
        count += 1
    first[count] = size
    return first[: count + 1], widths[:count]


@kernel
def _patterns(
    starts: Ints, neighbours: Ints, order: Ints, place: Ints, parent: Ints, first: Ints, ends: Ints
) -> Ints:
    """`Supernodes.columns`, by the same paths through whole supernodes."""
    count = len(first) - 1
    owner, columns = np.empty(len(order), np.int64), np.empty(ends[-1], np.int64)
    filled, seen = np.empty(count, np.int64), np.full(count, -1)
    for k in range(count):
        filled[k] = ends[k]
        for j in range(first[k], first[k + 1]):
            owner[j], columns[filled[k]] = k, j
            filled[k] += 1
    for j in range(len(order)):
        for entry in range(starts[order[j]], starts[order[j] + 1]):
            k = owner[place[neighbours[entry]]]
            while k < owner[j] and seen[k] != j:
                seen[k], columns[filled[k]] = j, j
                filled[k] += 1
                k = owner[parent[first[k + 1] - 1]]
    return columns
