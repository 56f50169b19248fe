"""Cholesky factors of small sparse matrices of equal dense blocks, compiled.

Blocks are numbered in the order of elimination. Block row `k` of the upper factor is one dense
panel: its diagonal block, then the blocks `pattern[k, 1 : count[k]]`.
"""

import numpy as np
from numba import uint64

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.kernels.compiled import add_product, add_scaled, kernel
from dolfinx_ddgoal.kernels.dense import dot, factor_rows


@kernel
def analyse(linked: Bools) -> tuple[Ints, Ints, Ints, Ints]:
    """Order the blocks of a graph by minimum degree. `linked` is overwritten with the fill.

    Returns:
        Each block's new number; `pattern`; `count`; and `place[k, j]`, the position of block `j`
        in panel `k`.
    """
    size = len(linked)
    degree, near = np.zeros(size, np.int64), np.empty(size, np.int64)
    number, old = np.full(size, -1, np.int64), np.empty(size, np.int64)
    for i in range(size):
        linked[i, i] = True
        for j in range(size):
            degree[i] += linked[i, j]
    for k in range(size):
        best = -1
        for i in range(size):
            if number[i] < 0 and (best < 0 or degree[i] < degree[best]):
                best = i
        number[best], old[k], found = k, best, 0
        for i in range(size):
            if number[i] < 0 and linked[best, i]:
                near[found] = i
                degree[i] -= 1
                found += 1
        for a in range(found):
            for b in range(found):
                if not linked[near[a], near[b]]:
                    linked[near[a], near[b]] = True
                    degree[near[a]] += 1
    pattern, place = np.empty((size, size), np.int64), np.empty((size, size), np.int64)
    count = np.zeros(size, np.int64)
    for k in range(size):
        for j in range(k, size):
            if linked[old[k], old[j]]:
                pattern[k, count[k]], place[k, j] = j, count[k]
                count[k] += 1
    return number, pattern, count, place


@kernel
def factor(
    panels: Floats, start: Ints, pattern: Ints, count: Ints, place: Ints, block: int
) -> None:
    """Factor in place. Panel `k` begins at `panels[start[k]]`."""
    size = len(count)
    diagonal = np.empty(size * block)
    for k in range(size):
        for r in range(block):
            diagonal[k * block + r] = panels[start[k] + r * (count[k] * block + 1)]
    for k in range(size):
        width = count[k] * block
        factor_rows(panels, start[k], block, width, diagonal, k * block)
        for a in range(1, count[k]):
            i, left, b = pattern[k, a], (panels, start[k] + a * block, 1), a
            while b < count[k]:
                # Blocks that are neighbours in the target too take one product.
                to, run = place[i, pattern[k, b]], 1
                while b + run < count[k] and place[i, pattern[k, b + run]] == to + run:
                    run += 1
                target = panels, start[i] + to * block, count[i] * block
                right = panels, start[k] + b * block, width
                add_product(target, -1.0, left, width, right, block, run * block, block)
                b += run


@kernel
def solve(
    panels: Floats, start: Ints, pattern: Ints, count: Ints, block: int, right: Floats
) -> None:
    """Solve in place for each row of `right`, `(columns, blocks * block)`."""
    size, columns, length = len(count), len(right), right.shape[1]
    x, local = right.reshape(-1), np.empty(count.max() * block)
    for k in range(size):
        width = count[k] * block
        for own in range(k * block, columns * length, length):
            for r in range(block):
                pivot = start[k] + r * width + r
                x[own + r] *= panels[pivot]
                add_scaled(x, own + r + 1, -x[own + r], panels, pivot + 1, block - r - 1)
        for a in range(1, count[k]):
            target, solved = (x, pattern[k, a] * block, length), (x, k * block, length)
            coupling = panels, start[k] + a * block, width
            add_product(target, -1.0, solved, 1, coupling, columns, block, block)
    for k in range(size - 1, -1, -1):
        width = count[k] * block
        for column in range(columns):
            own = column * length + k * block
            for r in range(block):
                local[r] = 0.0
            for a in range(1, count[k]):
                for r in range(block):
                    local[uint64(a * block + r)] = x[uint64(own + (pattern[k, a] - k) * block + r)]
            for r in range(block - 1, -1, -1):
                row = start[k] + r * width
                local[r] = (x[own + r] - dot(panels, row, local, 0, width)) * panels[row + r]
                x[own + r] = local[r]
