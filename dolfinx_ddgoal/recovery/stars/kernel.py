"""The problem on one star, compiled.

The unknowns are the changes t of the traction moments on the facets that meet at the vertex:
opposite on the two sides of a facet, and free where a support holds. They minimise
Σ ½ tᵀAt + gᵀt over the star's cells, subject to each cell's balance Rt + b = 0.

A penalty stands for the constraint while minimising. What it leaves unbalanced is then passed on
exactly, along a tree of facets. So round-off in the minimisation, which stretched cells or
contrasts make large, can cost sharpness but never equilibrium.
"""

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.kernels.compiled import add_product, add_scaled, kernel
from dolfinx_ddgoal.kernels.dense import dot
from dolfinx_ddgoal.recovery.stars.balance import balance, lever_arms
from dolfinx_ddgoal.recovery.stars.minimum import link_blocks, minimise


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
    slide: Ints,
    allowed: Floats,
    imbalance: Floats,
    tractions: Floats,
    gradient: Floats,
) -> None:
    """Solve star after star, updating `tractions` and `gradient`, `(cells, columns, unknowns)`.

    Args:
        starts, corners: star `s` has `corners[starts[s] : starts[s + 1]]`, each of them
            cell * (dim + 1) + local vertex.
        slots, flexibility: the matrix A of each corner's cell is `flexibility[slots[corner]]`.
        opposite, fixed, x: the cells' opposite sides, supports and `Maps.local`.
        hats: `(dim + 1, moments, nodes)` the nodal basis of the maps, in each facet's orthonormal
            one.
        slide, allowed: a side with `slide` ≥ 0 counts as fixed, but its moments must stay in the
            range of the projector `allowed[slide]`.
        imbalance: `(cells, dim + 1, columns, rigid modes)` b, the force and the moment about each
            vertex. Without rows, b is zero and no step may raise the energy.
    """
    width, columns, unknowns = opposite.shape[1], gradient.shape[1], gradient.shape[2]
    where, supports = np.empty(len(x), np.int64), (fixed, slide, allowed)
    for star in range(len(starts) - 1):
        own, slot = corners[starts[star] : starts[star + 1]], slots[starts[star] : starts[star + 1]]
        cell, vertex, arms, rest = _star(own, where, fixed, x, hats, imbalance)
        softness = np.zeros(len(cell))
        for a in range(len(cell)):
            for r in range(unknowns):
                softness[a] = max(softness[a], flexibility[slot[a], r, r])
        links, blocks = link_blocks(cell, vertex, where, opposite, fixed)
        if blocks == 0:
            continue
        change = np.zeros((len(cell), columns, unknowns))
        minimise(
            cell, slot, links, blocks, flexibility, softness, supports, arms, rest, gradient, change
        )
        balance(cell, vertex, where, opposite, supports, softness, arms, rest, change)
        is_whole = len(imbalance) > 0
        _update(cell, vertex, slot, flexibility, change, width, is_whole, tractions, gradient)


@kernel
def balance_stars(
    starts: Ints,
    corners: Ints,
    softness: Floats,
    opposite: Ints,
    fixed: Bools,
    x: Floats,
    hats: Floats,
    slide: Ints,
    allowed: Floats,
    imbalance: Floats,
    tractions: Floats,
) -> None:
    """As `relax_stars`, with no regard for the energy. `softness` ranks the cells' compliance."""
    size = tractions.shape[1] * tractions.shape[2]
    where, state = np.empty(len(x), np.int64), tractions.reshape(-1)
    for star in range(len(starts) - 1):
        own = corners[starts[star] : starts[star + 1]]
        cell, vertex, arms, rest = _star(own, where, fixed, x, hats, imbalance)
        change, soft = np.zeros((len(cell), *tractions.shape[1:])), np.empty(len(cell))
        for a in range(len(cell)):
            soft[a] = softness[cell[a]]
        balance(cell, vertex, where, opposite, (fixed, slide, allowed), soft, arms, rest, change)
        step = change.reshape(-1)
        for a in range(len(cell)):
            add_scaled(state, cell[a] * size, 1.0, step, a * size, size)


@kernel
def _star(
    corners: Ints, where: Ints, fixed: Bools, x: Floats, hats: Floats, imbalance: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    """A star's cells, its vertex in each, R and b. `where` gets each cell's place in the star."""
    size, components = len(corners), fixed.shape[2]
    columns, modes = imbalance.shape[2], imbalance.shape[3]
    cell, vertex = np.empty(size, np.int64), np.empty(size, np.int64)
    for a in range(size):
        cell[a], vertex[a] = divmod(corners[a], len(hats))
        where[cell[a]] = a
    arms, radius = lever_arms(cell, vertex, x, hats, components, modes)
    rest = np.zeros((size, columns, modes))
    for a in range(size if len(imbalance) else 0):
        for k in range(columns):
            for m in range(modes):
                scale = 1.0 if m < components else 1 / radius
                rest[a, k, m] = imbalance[cell[a], vertex[a], k, m] * scale
    return cell, vertex, arms, rest


@kernel
def _update(
    cell: Ints,
    vertex: Ints,
    slot: Ints,
    flexibility: Floats,
    change: Floats,
    facets: int,
    is_whole: bool,
    tractions: Floats,
    gradient: Floats,
) -> None:
    """Take the step: whole, or at the length that lowers the energy most."""
    size, columns, unknowns = change.shape
    block = unknowns // facets
    matrices, step = flexibility.reshape(-1), change.reshape(-1)
    slope, state, effect = gradient.reshape(-1), tractions.reshape(-1), np.zeros(change.size)
    descent, curvature = np.zeros(columns), np.zeros(columns)
    for a in range(size):
        own, matrix = a * columns * unknowns, slot[a] * unknowns * unknowns
        # The facet opposite the vertex has not changed.
        for first, end in ((0, vertex[a] * block), ((vertex[a] + 1) * block, unknowns)):
            if first < end:
                left, right = (
                    (step, own + first, unknowns),
                    (matrices, matrix + first * unknowns, unknowns),
                )
                add_product(
                    (effect, own, unknowns), 1.0, left, 1, right, columns, unknowns, end - first
                )
        for k in range(columns):
            at = own + k * unknowns
            descent[k] -= dot(step, at, slope, (cell[a] * columns + k) * unknowns, unknowns)
            curvature[k] += dot(step, at, effect, at, unknowns)
    for k in range(columns):
        length = 1.0
        if not is_whole:
            best = descent[k] / curvature[k] if curvature[k] > 0 else 0.0
            length = min(max(best, 0.0), 2.0)
        for a in range(size):
            at, to = (a * columns + k) * unknowns, (cell[a] * columns + k) * unknowns
            add_scaled(state, to, length, step, at, unknowns)
            add_scaled(slope, to, length, effect, at, unknowns)
