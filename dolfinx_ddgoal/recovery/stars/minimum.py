"""The tractions of least energy on one star, with a penalty for the cells' balance. Compiled."""

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.kernels.compiled import add_scaled, kernel
from dolfinx_ddgoal.kernels.dense import dot
from dolfinx_ddgoal.recovery.stars import block_cholesky

# The penalty over the star's largest flexibility, and its cap over a cell's own.
_PENALTY, _PENALTY_CAP = 1e5, 1e9


@kernel
def link_blocks(
    cell: Ints, vertex: Ints, where: Ints, opposite: Ints, fixed: Bools
) -> tuple[Ints, int]:
    """Number the blocks of unknowns.

    Returns:
        `(cells, 2 * facets, 2)`, the block (or -1) and its sign: at 2f the one that facet f shares
        with its neighbour, at 2f + 1 its support's. Then the number of blocks.
    """
    width = opposite.shape[1]
    links = np.full((len(cell), 2 * width, 2), -1, np.int64)
    blocks = 0
    for a in range(len(cell)):
        for f in range(width):
            side = opposite[cell[a], f]
            if f == vertex[a] or 0 <= side < cell[a] * width:
                continue
            if side >= 0:
                links[a, 2 * f, 0], links[a, 2 * f, 1] = blocks, 1
                links[where[side // width], 2 * (side % width), 0] = blocks
                blocks += 1
            for i in range(fixed.shape[2]):
                if fixed[cell[a], f, i]:
                    links[a, 2 * f + 1, 0], links[a, 2 * f + 1, 1] = blocks, 1
                    blocks += 1
                    break
    return links, blocks


@kernel
def minimise(
    cell: Ints,
    slot: Ints,
    links: Ints,
    blocks: int,
    flexibility: Floats,
    softness: Floats,
    supports: tuple[Bools, Ints, Floats],
    arms: Floats,
    rest: Floats,
    gradient: Floats,
    change: Floats,
) -> None:
    """Fill `change` with the minimiser under the penalty."""
    fixed, slide, allowed = supports
    size, columns, unknowns = change.shape
    _, facets, modes, components, low = arms.shape
    block = unknowns // facets
    moments = block // components
    linked = np.zeros((blocks, blocks), np.bool_)
    for a in range(size):
        for e in range(2 * facets):
            for h in range(2 * facets):
                if links[a, e, 0] >= 0 and links[a, h, 0] >= 0:
                    linked[links[a, e, 0], links[a, h, 0]] = True
    number, pattern, count, place = block_cholesky.analyse(linked)
    start = np.zeros(blocks + 1, np.int64)
    for k in range(blocks):
        start[k + 1] = start[k] + count[k] * block * block
    panels, right = np.zeros(start[-1]), np.zeros((columns, blocks * block))
    matrices, softest = flexibility.reshape(-1), softness.max()

    for a in range(size):
        penalty = min(_PENALTY * softest, _PENALTY_CAP * softness[a])
        for e in range(2 * facets):
            if links[a, e, 0] < 0:
                continue
            f, k = e // 2, number[links[a, e, 0]]
            for column in range(columns):
                for r in range(block):
                    right[column, k * block + r] -= (
                        links[a, e, 1] * gradient[cell[a], column, f * block + r]
                    )
                for m in range(modes):
                    pull = links[a, e, 1] * penalty * rest[a, column, m]
                    for i in range(components):
                        for n in range(low):
                            right[column, k * block + i * moments + n] -= pull * arms[a, f, m, i, n]
            for h in range(2 * facets):
                if links[a, h, 0] < 0 or number[links[a, h, 0]] < k:
                    continue
                g, sign = h // 2, float(links[a, e, 1] * links[a, h, 1])
                to, stride = start[k] + place[k, number[links[a, h, 0]]] * block, count[k] * block
                at = (slot[a] * unknowns + f * block) * unknowns + g * block
                for r in range(block):
                    add_scaled(panels, to + r * stride, sign, matrices, at + r * unknowns, block)
                for m in range(modes):
                    for i in range(components):
                        for n in range(low):
                            arm = sign * penalty * arms[a, f, m, i, n]
                            if arm != 0.0:
                                row = to + (i * moments + n) * stride
                                for j in range(components):
                                    for o in range(low):
                                        panels[row + j * moments + o] += arm * arms[a, g, m, j, o]

    # A zero pivot holds the components that a support leaves free, and a penalty what slides.
    for a in range(size):
        for f in range(facets):
            if links[a, 2 * f + 1, 0] >= 0:
                k = number[links[a, 2 * f + 1, 0]]
                for r in range(block):
                    if not fixed[cell[a], f, r // moments]:
                        panels[start[k] + r * (count[k] * block + 1)] = 0.0
                if slide[cell[a], f] >= 0:
                    own, penalty = allowed[slide[cell[a], f]], _PENALTY * softest
                    for r in range(block):
                        row = start[k] + r * count[k] * block
                        panels[row + r] += penalty
                        for c in range(block):
                            panels[row + c] -= penalty * own[r, c]
    block_cholesky.factor(panels, start, pattern, count, place, block)
    block_cholesky.solve(panels, start, pattern, count, block, right)
    for a in range(size):
        for e in range(2 * facets):
            if links[a, e, 0] >= 0:
                k = number[links[a, e, 0]]
                projector = slide[cell[a], e // 2]
                for column in range(columns):
                    for r in range(block):
                        value = right[column, k * block + r]
                        if projector >= 0:
                            value = dot(allowed[projector, r], 0, right[column], k * block, block)
                        change[a, column, e // 2 * block + r] += links[a, e, 1] * value
