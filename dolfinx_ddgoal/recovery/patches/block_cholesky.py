"""Cholesky factors of small sparse matrices of equal dense blocks, compiled.

Blocks are numbered in the order of elimination. Block row `k` of the upper factor is one dense
panel: its diagonal block, then the blocks `pattern[k, 1 : count[k]]`.
"""

import numpy as np

from dolfinx_ddgoal.core.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.core.compiled import kernel
from dolfinx_ddgoal.recovery.dense import add_scaled, dot, factor_rows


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
    widest = (count.max() - 1) * block
    packed, update = np.empty(block * widest), np.empty(widest * widest)
    for k in range(size):
        width = count[k] * block
        factor_rows(panels, start[k], block, width, diagonal, k * block)
        rest = width - block
        if rest == 0:
            continue
        packed[: block * rest] = 0.0
        for r in range(block):
            add_scaled(packed, r * rest, 1.0, panels, start[k] + r * width + block, rest)
        upper = packed[: block * rest].reshape(block, rest)
        np.dot(upper.T, upper, update[: rest * rest].reshape(rest, rest))
        for a in range(1, count[k]):
            i = pattern[k, a]
            for b in range(a, count[k]):
                to = start[i] + place[i, pattern[k, b]] * block
                at = ((a - 1) * rest + b - 1) * block
                for r in range(block):
                    add_scaled(
                        panels, to + r * count[i] * block, -1.0, update, at + r * rest, block
                    )


@kernel
def solve(
    panels: Floats, start: Ints, pattern: Ints, count: Ints, block: int, right: Floats
) -> None:
    """Solve in place for each row of `right`, `(columns, blocks * block)`."""
    size, length = len(count), right.shape[1]
    x, local = right.reshape(-1), np.empty(count.max() * block)
    for k in range(size):
        width = count[k] * block
        for column in range(len(right)):
            own = column * length + k * block
            local[:width] = 0.0
            for r in range(block):
                row = start[k] + r * width
                value = (x[own + r] + local[r]) * panels[row + r]
                x[own + r] = value
                add_scaled(local, 0, -value, panels, row, width)
            for a in range(1, count[k]):
                add_scaled(x, column * length + pattern[k, a] * block, 1.0, local, a * block, block)
    for k in range(size - 1, -1, -1):
        width = count[k] * block
        for column in range(len(right)):
            own = column * length + k * block
            local[:width] = 0.0
            for a in range(1, count[k]):
                add_scaled(local, a * block, 1.0, x, column * length + pattern[k, a] * block, block)
            for r in range(block - 1, -1, -1):
                row = start[k] + r * width
                local[r] = (x[own + r] - dot(panels, row, local, 0, width)) * panels[row + r]
                x[own + r] = local[r]
