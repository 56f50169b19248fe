"""The problem on one star, compiled.

The unknowns are the changes t of the traction moments on the facets that meet at the vertex:
opposite on the two sides of a facet, and free where a support holds. They minimise
Σ ½ tᵀAt + gᵀt over the star's cells, subject to each cell's balance Rt + b = 0.

A penalty stands for the constraint while minimising. What it leaves unbalanced is then passed on
exactly, along a tree of facets. So round-off in the minimisation, which stretched cells or
contrasts make large, can cost sharpness but never equilibrium.
"""

import numpy as np

from dolfinx_ddgoal.core.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.recovery import block_cholesky
from dolfinx_ddgoal.recovery.dense import add_scaled, dot, kernel, least_norm

# The penalty over the star's largest flexibility, and its cap over a cell's own.
_PENALTY, _PENALTY_CAP = 1e5, 1e9
# Supports that resist a rigid mode less than this leave it free.
_FREE = 1e-10


@kernel
def relax_stars(
    starts: Ints,
    corners: Ints,
    slots: Ints,
    flexibility: Floats,
    opposite: Ints,
    fixed: Bools,
    x: Floats,
    hats: Floats,
    imbalance: Floats,
    tractions: Floats,
    gradient: Floats,
    over_relaxation: float,
) -> None:
    """Solve star after star, updating `tractions` and `gradient`, `(cells, columns, unknowns)`.

    Args:
        starts, corners: star `s` has `corners[starts[s] : starts[s + 1]]`, each of them
            cell * (dim + 1) + local vertex.
        slots, flexibility: the matrix A of each corner's cell is `flexibility[slots[corner]]`.
        opposite, fixed, x: the cells' opposite sides, supports and coordinates.
        hats: `(dim, dim)` a facet's barycentric coordinates in its orthonormal basis.
        imbalance: `(cells, dim + 1, columns, rigid modes)` b, the force and the moment about each
            vertex. Without rows, b is zero and no step may raise the energy.
    """
    width, columns, unknowns = x.shape[1], gradient.shape[1], gradient.shape[2]
    where = np.empty(len(x), np.int64)
    for star in range(len(starts) - 1):
        size, slot = starts[star + 1] - starts[star], slots[starts[star] : starts[star + 1]]
        cell, vertex = np.empty(size, np.int64), np.empty(size, np.int64)
        for a in range(size):
            cell[a], vertex[a] = divmod(corners[starts[star] + a], width)
            where[cell[a]] = a
        arms, radius = _arms(cell, vertex, x, hats, fixed.shape[2], imbalance.shape[3])
        rest = np.zeros((size, columns, imbalance.shape[3]))
        if len(imbalance):
            for a in range(size):
                for k in range(columns):
                    for m in range(rest.shape[2]):
                        scale = 1.0 if m < fixed.shape[2] else 1 / radius
                        rest[a, k, m] = imbalance[cell[a], vertex[a], k, m] * scale
        softness = np.zeros(size)
        for a in range(size):
            for r in range(unknowns):
                softness[a] = max(softness[a], flexibility[slot[a], r, r])

        links, blocks = _links(cell, vertex, where, opposite, fixed)
        change = np.zeros((size, columns, unknowns))
        if blocks:
            _minimise(
                cell,
                slot,
                links,
                blocks,
                flexibility,
                softness,
                fixed,
                arms,
                rest,
                gradient,
                change,
            )
            _balance(cell, vertex, where, opposite, fixed, softness, arms, rest, change)
            omega = 0.0 if len(imbalance) else over_relaxation
            _update(cell, vertex, slot, flexibility, change, width, omega, tractions, gradient)


@kernel
def _arms(
    cell: Ints, vertex: Ints, x: Floats, hats: Floats, components: int, modes: int
) -> tuple[Floats, float]:
    """R as `(cells, facets, rigid modes, components, linear moments)`, and its unit of length."""
    dim = x.shape[2]
    radius = 0.0
    for a in range(len(cell)):
        for v in range(dim + 1):
            for i in range(dim):
                radius = max(radius, abs(x[cell[a], v, i] - x[cell[a], vertex[a], i]))
    arms = np.zeros((len(cell), dim + 1, modes, components, dim))
    for a in range(len(cell)):
        for f in range(dim + 1):
            for i in range(components):
                arms[a, f, i, i, 0] = 1.0
            for m in range(components, modes):
                i, j = (0, 1) if dim == 2 else ((m + 1) % 3, (m + 2) % 3)
                for v in range(dim):
                    own = v + (v >= f)
                    xi = (x[cell[a], own, i] - x[cell[a], vertex[a], i]) / radius
                    xj = (x[cell[a], own, j] - x[cell[a], vertex[a], j]) / radius
                    for n in range(dim):
                        arms[a, f, m, i, n] -= xj * hats[v, n]
                        arms[a, f, m, j, n] += xi * hats[v, n]
    return arms, radius


@kernel
def _links(cell: Ints, vertex: Ints, where: Ints, opposite: Ints, fixed: Bools) -> tuple[Ints, int]:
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
def _minimise(
    cell: Ints,
    slot: Ints,
    links: Ints,
    blocks: int,
    flexibility: Floats,
    softness: Floats,
    fixed: Bools,
    arms: Floats,
    rest: Floats,
    gradient: Floats,
    change: Floats,
) -> None:
    """Fill `change` with the minimiser under the penalty."""
    size, columns, unknowns = change.shape
    _, facets, modes, components, dim = arms.shape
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
                        for n in range(dim):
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
                        for n in range(dim):
                            arm = sign * penalty * arms[a, f, m, i, n]
                            if arm != 0.0:
                                row = to + (i * moments + n) * stride
                                for j in range(components):
                                    for o in range(dim):
                                        panels[row + j * moments + o] += arm * arms[a, g, m, j, o]

    # A zero pivot holds the components that a support leaves free.
    for a in range(size):
        for f in range(facets):
            if links[a, 2 * f + 1, 0] >= 0:
                k = number[links[a, 2 * f + 1, 0]]
                for r in range(block):
                    if not fixed[cell[a], f, r // moments]:
                        panels[start[k] + r * (count[k] * block + 1)] = 0.0
    block_cholesky.factor(panels, start, pattern, count, place, block)
    block_cholesky.solve(panels, start, pattern, count, block, right)
    for a in range(size):
        for e in range(2 * facets):
            if links[a, e, 0] >= 0:
                k = number[links[a, e, 0]]
                for column in range(columns):
                    for r in range(block):
                        change[a, column, e // 2 * block + r] += (
                            links[a, e, 1] * right[column, k * block + r]
                        )


@kernel
def _add_traction(
    a: int,
    f: int,
    sign: float,
    linear: Floats,
    first: int,
    arms: Floats,
    rest: Floats,
    change: Floats,
) -> None:
    """Add the linear moments `linear[:, first:]` to a facet, and their resultant to `rest`."""
    _, facets, modes, components, dim = arms.shape
    moments = change.shape[2] // (facets * components)
    for k in range(len(linear)):
        for i in range(components):
            for n in range(dim):
                value = sign * linear[k, first + i * dim + n]
                change[a, k, (f * components + i) * moments + n] += value
                for m in range(modes):
                    rest[a, k, m] += arms[a, f, m, i, n] * value


@kernel
def _balance(
    cell: Ints,
    vertex: Ints,
    where: Ints,
    opposite: Ints,
    fixed: Bools,
    softness: Floats,
    arms: Floats,
    rest: Floats,
    change: Floats,
) -> None:
    """Complete `change` so that every cell is balanced. Round-off ends in the stiffest cell."""
    size, facets, modes, components, dim = arms.shape
    columns, linear = change.shape[1], components * dim
    moments = change.shape[2] // (facets * components)
    for a in range(size):
        for k in range(columns):
            for f in range(facets):
                for m in range(modes):
                    for i in range(components):
                        for n in range(dim):
                            rest[a, k, m] += (
                                arms[a, f, m, i, n]
                                * change[a, k, (f * components + i) * moments + n]
                            )

    order, through = np.empty(size, np.int64), np.full(size, -2, np.int64)
    rows, amounts = np.empty((modes, size * dim * linear)), np.empty((columns, size * dim * linear))
    right, held = np.empty((columns, modes)), np.empty((size * dim, 2), np.int64)
    reached = 0
    # Cuts can leave a star in several parts, each balanced by itself.
    while reached < size:
        first, root = reached, -1
        for a in range(size):
            if through[a] == -2 and (root < 0 or softness[a] < softness[root]):
                root = a
        order[reached], through[root] = root, -1
        reached, visited, supports = reached + 1, first, 0
        while visited < reached:
            a = order[visited]
            visited += 1
            for f in range(facets):
                if f == vertex[a]:
                    continue
                side = opposite[cell[a], f]
                if side >= 0 and through[where[side // facets]] == -2:
                    order[reached] = where[side // facets]
                    through[order[reached]] = side % facets
                    reached += 1
                for i in range(components):
                    if fixed[cell[a], f, i]:
                        held[supports, 0], held[supports, 1] = a, f
                        supports += 1
                        break

        for _ in range(2 if supports else 0):
            right[:] = 0.0
            for place in range(first, reached):
                for k in range(columns):
                    for m in range(modes):
                        right[k, m] -= rest[order[place], k, m]
            for s in range(supports):
                a, f = held[s, 0], held[s, 1]
                for m in range(modes):
                    for j in range(linear):
                        rows[m, s * linear + j] = (
                            arms[a, f, m, j // dim, j % dim] * fixed[cell[a], f, j // dim]
                        )
            least_norm(rows, supports * linear, right, _FREE, amounts)
            for s in range(supports):
                _add_traction(held[s, 0], held[s, 1], 1.0, amounts, s * linear, arms, rest, change)

        for place in range(reached - 1, first, -1):
            a = order[place]
            f = through[a]
            for m in range(modes):
                for i in range(components):
                    for n in range(dim):
                        rows[m, i * dim + n] = arms[a, f, m, i, n]
                for k in range(columns):
                    right[k, m] = -rest[a, k, m]
            least_norm(rows, linear, right, 0.0, amounts)
            side = opposite[cell[a], f]
            _add_traction(a, f, 1.0, amounts, 0, arms, rest, change)
            _add_traction(
                where[side // facets], side % facets, -1.0, amounts, 0, arms, rest, change
            )


@kernel
def _update(
    cell: Ints,
    vertex: Ints,
    slot: Ints,
    flexibility: Floats,
    change: Floats,
    facets: int,
    over_relaxation: float,
    tractions: Floats,
    gradient: Floats,
) -> None:
    """Take the step: whole if `over_relaxation` is zero, else that times the best length."""
    size, columns, unknowns = change.shape
    block = unknowns // facets
    matrices, step = flexibility.reshape(-1), change.reshape(-1)
    slope, state, effect = gradient.reshape(-1), tractions.reshape(-1), np.zeros(change.size)
    descent, curvature = np.zeros(columns), np.zeros(columns)
    for a in range(size):
        for k in range(columns):
            at = (a * columns + k) * unknowns
            for r in range(unknowns):
                if not vertex[a] * block <= r < (vertex[a] + 1) * block:
                    add_scaled(
                        effect,
                        at,
                        step[at + r],
                        matrices,
                        (slot[a] * unknowns + r) * unknowns,
                        unknowns,
                    )
            descent[k] -= dot(step, at, slope, (cell[a] * columns + k) * unknowns, unknowns)
            curvature[k] += dot(step, at, effect, at, unknowns)
    for k in range(columns):
        length = 1.0
        if over_relaxation > 0:
            best = descent[k] / curvature[k] if curvature[k] > 0 else 0.0
            length = over_relaxation * min(max(best, 0.0), 2.0)
        for a in range(size):
            at, to = (a * columns + k) * unknowns, (cell[a] * columns + k) * unknowns
            add_scaled(state, to, length, step, at, unknowns)
            add_scaled(slope, to, length, effect, at, unknowns)
