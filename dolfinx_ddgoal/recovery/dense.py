"""Small dense linear algebra for the compiled kernels.

The loops run over flat arrays with unsigned indices, which lets the compiler vectorise them.
"""

import numpy as np
from numba import uint64

from dolfinx_ddgoal.core.arrays import Floats
from dolfinx_ddgoal.core.compiled import kernel

# A pivot that has lost this much of its diagonal is round-off.
_LOST = 1e-15


@kernel
def add_scaled(y: Floats, at: int, alpha: float, x: Floats, start: int, count: int) -> None:
    """y[at:][:count] += alpha * x[start:][:count]."""
    for j in range(count):
        y[uint64(at + j)] += alpha * x[uint64(start + j)]


@kernel
def dot(y: Floats, at: int, x: Floats, start: int, count: int) -> float:
    """y[at:][:count] · x[start:][:count]."""
    result = 0.0
    for j in range(count):
        result += y[uint64(at + j)] * x[uint64(start + j)]
    return result


@kernel
def factor_rows(
    panel: Floats, at: int, rows: int, width: int, diagonal: Floats, first: int
) -> None:
    """Turn the top `rows` of a symmetric matrix into those of its upper Cholesky factor.

    The diagonal is stored inverted. A pivot lost in the round-off of `diagonal[first:]` gets a
    zero row, which holds its unknown at zero.
    """
    for r in range(rows):
        row = at + r * width
        pivot = panel[row + r]
        scale = 1 / np.sqrt(pivot) if pivot > _LOST * diagonal[first + r] else 0.0
        for j in range(r + 1, width):
            panel[uint64(row + j)] *= scale
        panel[row + r] = scale
        for s in range(r + 1, rows):
            add_scaled(panel, at + s * width + s, -panel[row + s], panel, row + s, width - s)


@kernel
def condense(full: Floats, pull: Floats, facets: int, out: Floats) -> None:
    """Eliminate the leading unknowns of each matrix, and turn the rest to physical components.

    Args:
        full: `(cells, n, n)`, overwritten.
        pull: `(cells, components, components)`.
        out: `(cells, kept, kept)`, ordered by facet, component and moment.
    """
    size, kept, width = full.shape[1], out.shape[1], pull.shape[1]
    inner, moments = size - kept, kept // (facets * width)
    source, target = full.reshape(-1), out.reshape(-1)
    diagonal, half = np.empty(size), np.empty(kept * kept)
    for c in range(len(full)):
        at, to = c * size * size, c * kept * kept
        for r in range(inner):
            diagonal[r] = source[at + r * size + r]
        factor_rows(source, at, inner, size, diagonal, 0)
        for r in range(inner, size):
            for b in range(inner):
                row = at + b * size
                add_scaled(
                    source, at + r * size + inner, -source[row + r], source, row + inner, kept
                )
        half[:] = 0.0
        _turn_rows(half, 0, source, at + inner * size + inner, size, pull[c], facets, moments)
        for r in range(kept):
            for s in range(kept):
                source[uint64(at + r * kept + s)] = half[uint64(s * kept + r)]
        target[to : to + kept * kept] = 0.0
        _turn_rows(target, to, source, at, kept, pull[c], facets, moments)


@kernel
def _turn_rows(
    target: Floats,
    to: int,
    source: Floats,
    at: int,
    stride: int,
    pull: Floats,
    facets: int,
    moments: int,
) -> None:
    width = len(pull)
    kept = facets * width * moments
    for f in range(facets):
        for a in range(width):
            for b in range(width):
                for m in range(moments):
                    row, other = (f * width + a) * moments + m, (f * width + b) * moments + m
                    add_scaled(
                        target, to + row * kept, pull[b, a], source, at + other * stride, kept
                    )


@kernel
def least_norm(rows: Floats, count: int, right: Floats, tolerance: float, out: Floats) -> None:
    """The smallest x with rows·x = right, by Gram–Schmidt with pivoting.

    Args:
        rows: `(equations, at least count)`, overwritten. Those that depend on the others to
            within `tolerance` are ignored.
        right: `(columns, equations)`, overwritten.
        out: `(columns, at least count)`.
    """
    equations = len(rows)
    for k in range(len(right)):
        for j in range(count):
            out[k, j] = 0.0
    done, floor = 0, 0.0
    for _ in range(equations):
        best, largest = -1, floor
        for e in range(equations):
            if not done & (1 << e):
                size = 0.0
                for j in range(count):
                    size += rows[e, j] ** 2
                if size > largest:
                    best, largest = e, size
        if best < 0:
            return
        done |= 1 << best
        floor = max(floor, largest * tolerance**2)
        for k in range(len(right)):
            for j in range(count):
                out[k, j] += right[k, best] / largest * rows[best, j]
        for e in range(equations):
            if not done & (1 << e):
                overlap = 0.0
                for j in range(count):
                    overlap += rows[e, j] * rows[best, j] / largest
                for j in range(count):
                    rows[e, j] -= overlap * rows[best, j]
                for k in range(len(right)):
                    right[k, e] -= overlap * right[k, best]
