"""The decorator of the compiled loops, which are cached on disk, and one that all stages use."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, uint64

from dolfinx_ddgoal.core.arrays import Floats
from dolfinx_ddgoal.core.caches import kernel_cache


def kernel(function: Callable) -> Any:
    """Compile a function on its first call. Write it as `@kernel`: the cache looks for that."""
    compiled = njit(function, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"})
    compiled._cache = kernel_cache(function)
    return compiled


def cellwise(matrices: Floats, field: Floats) -> Floats:
    """`matrices[:, None] @ field` for `(cells, m, n)` and `(cells, columns, n, nodes)`.

    NumPy would call BLAS for each cell and column, which takes longer than a very small product.
    """
    if matrices.shape[2] not in (2, 3):
        return matrices[:, None] @ field
    out = np.empty((*field.shape[:2], matrices.shape[1], field.shape[3]))
    matrices, flat = (np.require(array, float, ["C", "W"]) for array in (matrices, field.ravel()))
    _cellwise(matrices, flat, field.shape[1], field.shape[3], out.ravel())
    return out


@kernel
def _cellwise(matrices: Floats, field: Floats, columns: int, nodes: int, out: Floats) -> None:
    cells, m, n = matrices.shape
    for c in range(cells):
        for k in range(c * columns, (c + 1) * columns):
            for i in range(m):
                to, at = (k * m + i) * nodes, k * n * nodes
                if n == 2:
                    a, b = matrices[c, i, 0], matrices[c, i, 1]
                    for p in range(nodes):
                        x, y = field[uint64(at + p)], field[uint64(at + nodes + p)]
                        out[uint64(to + p)] = a * x + b * y
                else:
                    a, b, d = matrices[c, i, 0], matrices[c, i, 1], matrices[c, i, 2]
                    for p in range(nodes):
                        x, y = field[uint64(at + p)], field[uint64(at + nodes + p)]
                        out[uint64(to + p)] = a * x + b * y + d * field[uint64(at + 2 * nodes + p)]
