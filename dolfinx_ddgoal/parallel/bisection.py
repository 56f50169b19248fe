"""Equal shares of cells that are spread over ranks, by cutting with planes again and again.

It needs no graph library, so it is the same on every build of dolfinx and takes a mesh of any size.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.parallel.exchanges import offset, total

# A plane that leans a little crosses a layer of a regular grid in one step, not in many.
_TILT = 1e-3


def bisect(comm: MPI.Comm, x: Floats, count: int) -> Ints:
    """Parts 0 to `count - 1` for cells `(cells, vertices, dim)`, of equal size. Collective.

    No part is empty unless there are fewer cells. Of the planes across the axes, each cut takes the
    one that meets the fewest cells.
    """
    dim = x.shape[2]
    lower, upper = x.min(axis=1), x.max(axis=1)
    # The simplices of a box share its middle, so that a cut keeps them together.
    middle = (lower + upper) / 2
    number = offset(comm, len(x)) + np.arange(len(x), dtype=float)
    # A group is named by its first part, and is still to be cut into `parts[group]`.
    group, parts = np.zeros(len(x), dtype=np.int64), np.zeros(count, dtype=np.int64)
    parts[:1] = count
    while parts.max(initial=0) > 1:
        left = parts // 2
        wanted = _sizes(comm, group, count) * left // np.maximum(parts, 1)
        fewest, stays = np.full(count, np.inf), np.zeros(len(x), dtype=bool)
        for axis in range(dim):
            height = middle @ np.roll(_TILT ** np.arange(dim), axis)
            below = _lowest(comm, [height, number], group, wanted)
            cut = _largest(comm, height[below], group[below], count)
            met = np.abs(height - cut[group]) < (upper - middle)[:, axis]
            meets = _sizes(comm, group[met], count)
            stays = np.where((meets < fewest)[group], below, stays)
            fewest = np.minimum(fewest, meets)
        group = np.where(stays, group, group + left[group])
        halved = np.flatnonzero(left)
        parts[halved + left[halved]] = parts[halved] - left[halved]
        parts[halved] = left[halved]
    return group


def _lowest(comm: MPI.Comm, keys: list[Floats], group: Ints, wanted: Ints) -> Bools:
    """Mark the `wanted[g]` rows of each group `g` that sort first. The last key has no ties."""
    chosen = np.zeros(len(group), dtype=bool)
    undecided = np.flatnonzero(wanted[group] > 0)
    for key in keys:
        while True:
            values, own = key[undecided], group[undecided]
            low, high = (sign * _largest(comm, sign * values, own, len(wanted)) for sign in (-1, 1))
            if not np.any(low < high):
                break
            pivot = low[own] / 2 + high[own] / 2
            # Between neighbouring floats, the middle may round up.
            below = values <= np.where(pivot < high[own], pivot, low[own])
            sizes = _sizes(comm, own[below], len(wanted))
            fits = sizes <= wanted
            chosen[undecided[below & fits[own]]] = True
            wanted = wanted - sizes * fits
            undecided = undecided[(below != fits[own]) & (wanted[own] > 0)]
    return chosen


def _sizes(comm: MPI.Comm, group: Ints, count: int) -> Ints:
    return total(comm, np.bincount(group, minlength=count))


def _largest(comm: MPI.Comm, values: Floats, group: Ints, count: int) -> Floats:
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, group, values)
    return total(comm, largest, MPI.MAX)
