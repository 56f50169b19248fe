"""Small dense linear algebra for the compiled kernels.

The loops run over flat arrays with unsigned indices, which lets the compiler vectorise them.
"""

import numpy as np
from numba import uint64

from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.kernels.compiled import add_product, add_scaled, inner_kernel, kernel

# A pivot that has lost this much of its diagonal is round-off.
_LOST = 1e-15
_ROWS_AT_ONCE = 6


@inner_kernel
def dot(y: Floats, at: int, x: Floats, start: int, count: int) -> float:
    """y[at:][:count] · x[start:][:count]."""
    result = 0.0
    for j in range(count):
        result += y[uint64(at + j)] * x[uint64(start + j)]
    return result


@inner_kernel
def factor_rows(
    panel: Floats, at: int, rows: int, width: int, diagonal: Floats, first: int
) -> None:
    """Turn the top `rows` of a symmetric matrix into those of its upper Cholesky factor.

    The diagonal is stored inverted. A pivot lost in the round-off of `diagonal[first:]` gets a
    zero row, which holds its unknown at zero.
    """
    for top in range(0, rows, _ROWS_AT_ONCE):
        end, above = min(top + _ROWS_AT_ONCE, rows), at + top
        if top:
            own, left = (panel, above + top * width, width), (panel, above, 1)
            add_product(own, -1.0, left, width, (panel, above, width), end - top, width - top, top)
        for r in range(top, end):
            row = at + r * width
            pivot = panel[row + r]
            scale = 1 / np.sqrt(pivot) if pivot > _LOST * diagonal[first + r] else 0.0
            for j in range(r + 1, width):
                panel[uint64(row + j)] *= scale
            panel[row + r] = scale
            for s in range(r + 1, end):
                add_scaled(panel, at + s * width + s, -panel[row + s], panel, row + s, width - s)


@kernel
def factor_positive(matrices: Floats) -> None:
    """Replace each of `(cells, n, n)` by its Cholesky factor."""
    flat, size = matrices.reshape(-1), matrices.shape[1]
    for c in range(len(matrices)):
        factor_rows(flat, c * size * size, size, size, np.diag(matrices[c]).copy(), 0)


@kernel
def substitute(factors: Floats, rows: Ints, right: Floats) -> None:
    """Solve with those factors of some cells, in place, for `(rows, columns, n)`."""
    flat, x, size = factors.reshape(-1), right.reshape(-1), factors.shape[1]
    for c in range(len(rows)):
        for k in range(right.shape[1]):
            at, first = (c * right.shape[1] + k) * size, rows[c] * size * size
            for r in range(size):
                pivot = first + r * size + r
                x[at + r] *= flat[pivot]
                add_scaled(x, at + r + 1, -x[at + r], flat, pivot + 1, size - r - 1)
            for r in range(size - 1, -1, -1):
                pivot = first + r * size + r
                known = dot(x, at + r + 1, flat, pivot + 1, size - r - 1)
                x[at + r] = (x[at + r] - known) * flat[pivot]


@kernel
def condense(full: Floats, pull: Floats, facets: int, slots: Ints, out: Floats) -> None:
    """Eliminate the leading unknowns of each matrix, and turn the rest to physical components.

    Args:
        full: `(cells, n, n)`, overwritten.
        pull: `(cells, components, components)`.
        out: `(slots, kept, kept)`, ordered by facet, component and moment.
    """
    size, kept, width = full.shape[1], out.shape[1], pull.shape[1]
    inner, block = size - kept, kept // facets
    moments = block // width
    source, target = full.reshape(-1), out.reshape(-1)
    diagonal, turn, half = np.empty(size), np.zeros(block * block), np.empty(block * kept)
    for c in range(len(full)):
        at, to = c * size * size, slots[c] * kept * kept
        for r in range(inner):
            diagonal[r] = source[at + r * size + r]
        factor_rows(source, at, inner, size, diagonal, 0)
        for b in range(width):
            for a in range(width):
                for m in range(moments):
                    turn[(b * moments + m) * block + a * moments + m] = pull[c, b, a]
        # One block row of the upper triangle at a time.
        for top in range(0, kept, block):
            rest, above = kept - top, at + inner + top
            own = source, above + (inner + top) * size, size
            add_product(
                own, -1.0, (source, above, 1), size, (source, above, size), block, rest, inner
            )
            for j in range(block * rest):
                half[uint64(j)] = 0.0
            add_product((half, 0, rest), 1.0, (turn, 0, 1), block, own, block, rest, block)
            corner = to + top * kept + top
            for r in range(block):
                for j in range(rest):
                    target[uint64(corner + r * kept + j)] = 0.0
            for j in range(0, rest, block):
                into, left = (target, corner + j, kept), (half, j, rest)
                add_product(into, 1.0, left, 1, (turn, 0, block), block, block, block)
            for j in range(block, rest):
                for r in range(block):
                    target[uint64(corner + j * kept + r)] = target[uint64(corner + r * kept + j)]


@inner_kernel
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
