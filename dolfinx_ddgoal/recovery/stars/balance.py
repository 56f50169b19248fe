"""Exact balance of the cells of one star, by tractions along a tree of facets. Compiled."""

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.kernels.compiled import inner_kernel, kernel
from dolfinx_ddgoal.kernels.dense import least_norm

# Supports that resist a rigid mode less than this leave it free.
_FREE = 1e-10


@kernel
def lever_arms(
    cell: Ints, vertex: Ints, x: Floats, hats: Floats, components: int, modes: int
) -> tuple[Floats, float]:
    """R as `(cells, facets, rigid modes, components, low moments)`, and its unit of length."""
    dim = x.shape[2]
    radius = 0.0
    for a in range(len(cell)):
        for v in range(dim + 1):
            for i in range(dim):
                radius = max(radius, abs(x[cell[a], v, i] - x[cell[a], vertex[a], i]))
    arms = np.zeros((len(cell), dim + 1, modes, components, hats.shape[1]))
    for a in range(len(cell)):
        for f in range(dim + 1):
            for i in range(components):
                arms[a, f, i, i, 0] = 1.0
            for m in range(components, modes):
                i, j = (0, 1) if dim == 2 else ((m + 1) % 3, (m + 2) % 3)
                for own in range(x.shape[1]):
                    xi = (x[cell[a], own, i] - x[cell[a], vertex[a], i]) / radius
                    xj = (x[cell[a], own, j] - x[cell[a], vertex[a], j]) / radius
                    for n in range(hats.shape[1]):
                        arms[a, f, m, i, n] -= xj * hats[f, n, own]
                        arms[a, f, m, j, n] += xi * hats[f, n, own]
    return arms, radius


@kernel
def balance(
    cell: Ints,
    vertex: Ints,
    where: Ints,
    opposite: Ints,
    supported: tuple[Bools, Ints, Floats],
    softness: Floats,
    arms: Floats,
    rest: Floats,
    change: Floats,
) -> None:
    """Complete `change` so that every cell is balanced. Round-off ends in the stiffest cell."""
    fixed, slide, allowed = supported
    size, facets, modes, components, low = arms.shape
    columns, per_facet = change.shape[1], components * low
    moments = change.shape[2] // (facets * components)
    # Where a side slides, its low moments come with higher ones.
    reach = moments if len(allowed) else low
    per_support = components * reach
    for a in range(size):
        for k in range(columns):
            for f in range(facets):
                for m in range(modes):
                    for i in range(components):
                        for n in range(low):
                            rest[a, k, m] += (
                                arms[a, f, m, i, n]
                                * change[a, k, (f * components + i) * moments + n]
                            )

    order, through = np.empty(size, np.int64), np.full(size, -2, np.int64)
    rows, amounts = (
        np.empty((modes, size * facets * per_support)),
        np.empty((columns, size * facets * per_support)),
    )
    right, held = np.empty((columns, modes)), np.empty((size * facets, 2), np.int64)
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
                    for j in range(per_support):
                        arm = 0.0
                        if slide[cell[a], f] >= 0:
                            own = allowed[slide[cell[a], f], j]
                            for i in range(components):
                                for n in range(low):
                                    arm += arms[a, f, m, i, n] * own[i * moments + n]
                        elif j % reach < low and fixed[cell[a], f, j // reach]:
                            arm = arms[a, f, m, j // reach, j % reach]
                        rows[m, s * per_support + j] = arm
            least_norm(rows, supports * per_support, right, _FREE, amounts)
            for s in range(supports):
                _add_traction(
                    held[s, 0], held[s, 1], 1.0, amounts, s * per_support, reach, arms, rest, change
                )

        for place in range(reached - 1, first, -1):
            a = order[place]
            f = through[a]
            for m in range(modes):
                for i in range(components):
                    for n in range(low):
                        rows[m, i * low + n] = arms[a, f, m, i, n]
                for k in range(columns):
                    right[k, m] = -rest[a, k, m]
            least_norm(rows, per_facet, right, 0.0, amounts)
            side = opposite[cell[a], f]
            _add_traction(a, f, 1.0, amounts, 0, low, arms, rest, change)
            _add_traction(
                where[side // facets], side % facets, -1.0, amounts, 0, low, arms, rest, change
            )


@inner_kernel
def _add_traction(
    a: int,
    f: int,
    sign: float,
    amounts: Floats,
    first: int,
    count: int,
    arms: Floats,
    rest: Floats,
    change: Floats,
) -> None:
    """Add `count` moments from `amounts[:, first:]` to a facet, and their resultant to `rest`."""
    _, facets, modes, components, low = arms.shape
    moments = change.shape[2] // (facets * components)
    for k in range(len(amounts)):
        for i in range(components):
            for n in range(count):
                value = sign * amounts[k, first + i * count + n]
                change[a, k, (f * components + i) * moments + n] += value
                for m in range(modes if n < low else 0):
                    rest[a, k, m] += arms[a, f, m, i, n] * value
