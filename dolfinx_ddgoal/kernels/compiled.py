"""The decorators of the compiled loops, which are cached on disk, and the products they share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import uint64

from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.kernels.caches import cached

# A matrix inside a flat array: the array, the place of its first entry, and the step between rows.
type View = tuple[Floats, int, int]


def kernel(function: Callable) -> Any:
    """Compile a function on its first call. Write it as `@kernel`: the cache looks for that."""
    return _compiled(function)


def inner_kernel(function: Callable) -> Any:
    """A `kernel` that makes no arrays, so that it need not count references to them.

    Counting takes longer than the arithmetic on a small block.
    """
    return _compiled(function, _nrt=False)


def _compiled(function: Callable, **options: bool) -> Any:
    fastmath = {"reassoc", "contract", "nsz", "arcp"}
    return cached(function, error_model="numpy", fastmath=fastmath, **options)


@inner_kernel
def add_product(C: View, alpha: float, A: View, step: int, B: View, m: int, n: int, k: int) -> None:
    """C += alpha A B, for `(m, k)` by `(k, n)`. The entries of a row of A lie `step` apart."""
    (c, c_at, c_row), (a, a_at, a_row), (b, b_at, b_row) = C, A, B
    # Two rows of C take three rows of B at a time, which saves most loads and stores.
    paired, tripled = m - m % 2, k - k % 3
    for i in range(0, paired, 2):
        upper, lower = uint64(c_at + i * c_row), uint64(c_at + (i + 1) * c_row)
        for r in range(0, tripled, 3):
            at, first = a_at + i * a_row + r * step, uint64(b_at + r * b_row)
            second, third = first + uint64(b_row), first + uint64(2 * b_row)
            p, q = _three(a, at, step, alpha), _three(a, at + a_row, step, alpha)
            for j in range(uint64(n)):
                x, y, z = b[first + j], b[second + j], b[third + j]
                c[upper + j] += p[0] * x + p[1] * y + p[2] * z
                c[lower + j] += q[0] * x + q[1] * y + q[2] * z
    for i in range(m):
        for r in range(tripled if i < paired else 0, k):
            factor = alpha * a[uint64(a_at + i * a_row + r * step)]
            add_scaled(c, c_at + i * c_row, factor, b, b_at + r * b_row, n)


@inner_kernel
def _three(a: Floats, at: int, step: int, alpha: float) -> tuple[float, float, float]:
    return alpha * a[uint64(at)], alpha * a[uint64(at + step)], alpha * a[uint64(at + 2 * step)]


@inner_kernel
def add_scaled(y: Floats, at: int, alpha: float, x: Floats, start: int, count: int) -> None:
    """y[at:][:count] += alpha * x[start:][:count]."""
    for j in range(count):
        y[uint64(at + j)] += alpha * x[uint64(start + j)]


def cellwise(matrices: Floats, field: Floats) -> Floats:
    """`matrices[:, None] @ field` for `(cells, m, n)` and `(cells, columns, n, nodes)`.

    NumPy would call BLAS for each cell and column, which takes longer than a very small product.
    """
    assert matrices.shape[::2] == field.shape[::2], "the kernel checks no bounds"
    out = np.empty((*field.shape[:2], matrices.shape[1], field.shape[3]))
    matrices, flat = (np.require(array, float, ["C", "W"]) for array in (matrices, field.ravel()))
    if out.size:
        _cellwise(matrices.ravel(), *matrices.shape[1:], flat, *field.shape[1::2], out.ravel())
    return out


def stacked(left: Floats, right: Floats) -> Floats:
    """Likewise `left @ right` for `(cells, m, n)` and `(cells, n, k)`."""
    return cellwise(left, right[:, None])[:, 0]


@inner_kernel
def _cellwise(
    matrices: Floats, m: int, n: int, field: Floats, columns: int, nodes: int, out: Floats
) -> None:
    for k in range(len(out) // (m * nodes)):
        for j in range(k * m * nodes, (k + 1) * m * nodes):
            out[uint64(j)] = 0.0
        left, right = (matrices, k // columns * m * n, n), (field, k * n * nodes, nodes)
        add_product((out, k * m * nodes, nodes), 1.0, left, 1, right, m, nodes, n)
