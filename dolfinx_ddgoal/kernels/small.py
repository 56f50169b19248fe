"""Many very small matrices at once, compiled. NumPy would call BLAS for each."""

import numpy as np
from numba import uint64

from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.kernels.compiled import kernel


def products(left: Floats, right: Floats) -> Floats:
    """`left @ right` for `(cells, points, m, n)` and `(cells, points, n, k)`."""
    out = np.empty((*left.shape[:3], right.shape[3]))
    _products(_flat(left), _flat(right), *left.shape[2:], right.shape[3], out.ravel())
    return out


def applied(matrices: Floats, field: Floats) -> Floats:
    """`(cells, m, n, points)` applied to `(cells, columns, n, points)`."""
    out = np.zeros((*field.shape[:2], matrices.shape[1], field.shape[3]))
    _applied(_flat(matrices), _flat(field), *matrices.shape, field.shape[1], out.ravel())
    return out


def adjugates(matrices: Floats, scale: Floats) -> Floats:
    """Those of `(cells, 3, 3, points)`, times `(cells,)`."""
    out = np.empty(matrices.shape)
    _adjugates(_flat(matrices), _flat(scale), matrices.shape[3], out.ravel())
    return out


def congruences(matrices: Floats, tensors: Floats) -> Floats:
    """A T Aᵀ for `(cells, 3, 3, points)`, and `(cells, columns, 6, points)` in Mandel's basis."""
    out = np.empty(tensors.shape)
    _congruences(_flat(matrices), _flat(tensors), *tensors.shape[1::2], out.ravel())
    return out


def spectral_norm(matrices: Floats) -> Floats:
    """An upper bound on the norm of `(..., m, n)`, at most 6% above it for six columns."""
    out = np.empty(matrices.shape[:-2])
    _spectral_norm(_flat(matrices), *matrices.shape[-2:], out.ravel())
    return out


def positive_inverse(matrices: Floats) -> Floats:
    """The inverses of `(cells, n, n)`, which are positive definite."""
    out = np.array(matrices, dtype=float, order="C")
    _invert(out)
    return out


def _flat(array: Floats) -> Floats:
    return np.require(array, float, ["C", "W"]).ravel()


@kernel
def _products(left: Floats, right: Floats, m: int, n: int, k: int, out: Floats) -> None:
    for p in range(len(out) // (m * k)):
        for i in range(m):
            row, first = (p * m + i) * n, p * n * k
            for j in range(k):
                value = 0.0
                for r in range(n):
                    value += left[uint64(row + r)] * right[uint64(first + r * k + j)]
                out[uint64((p * m + i) * k + j)] = value


@kernel
def _applied(
    matrices: Floats,
    field: Floats,
    cells: int,
    m: int,
    n: int,
    points: int,
    columns: int,
    out: Floats,
) -> None:
    for c in range(cells):
        for k in range(c * columns, (c + 1) * columns):
            for i in range(m):
                for j in range(n):
                    to, at, of = (
                        (k * m + i) * points,
                        (k * n + j) * points,
                        ((c * m + i) * n + j) * points,
                    )
                    for p in range(points):
                        out[uint64(to + p)] += matrices[uint64(of + p)] * field[uint64(at + p)]


@kernel
def _adjugates(matrices: Floats, scale: Floats, points: int, out: Floats) -> None:
    for c in range(len(scale)):
        for i in range(3):
            for j in range(3):
                to, factor = (9 * c + 3 * i + j) * points, scale[c]
                upper, lower = (
                    (9 * c + 3 * ((j + 1) % 3)) * points,
                    (9 * c + 3 * ((j + 2) % 3)) * points,
                )
                left, right = (i + 1) % 3 * points, (i + 2) % 3 * points
                for p in range(points):
                    out[uint64(to + p)] = factor * (
                        matrices[uint64(upper + left + p)] * matrices[uint64(lower + right + p)]
                        - matrices[uint64(upper + right + p)] * matrices[uint64(lower + left + p)]
                    )


@kernel
def _invert(matrices: Floats) -> None:
    """Gauss–Jordan in place. Definite matrices need no pivoting."""
    cells, n, _ = matrices.shape
    for c in range(cells):
        for k in range(n):
            pivot, matrices[c, k, k] = matrices[c, k, k], 1.0
            for j in range(n):
                matrices[c, k, j] /= pivot
            for i in range(n):
                if i != k:
                    factor, matrices[c, i, k] = matrices[c, i, k], 0.0
                    for j in range(n):
                        matrices[c, i, j] -= factor * matrices[c, k, j]


@kernel
def _congruences(matrices: Floats, tensors: Floats, columns: int, points: int, out: Floats) -> None:
    n, root = uint64(points), np.sqrt(0.5)
    for k in range(len(out) // (6 * points)):
        at, first = uint64(6 * k * points), 9 * (k // columns) * points
        for e, (i, j) in enumerate(((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))):
            left, right = uint64(first + 3 * i * points), uint64(first + 3 * j * points)
            to, scale = at + uint64(e) * n, 1.0 if i == j else 1 / root
            for p in range(n):
                a, b, c = matrices[left + p], matrices[left + n + p], matrices[left + n + n + p]
                x, y, z = matrices[right + p], matrices[right + n + p], matrices[right + n + n + p]
                t, s = at + p, at + p + n + n + n
                normal = a * x * tensors[t] + b * y * tensors[t + n] + c * z * tensors[t + n + n]
                shear = (b * z + c * y) * tensors[s] + (a * z + c * x) * tensors[s + n]
                shear += (a * y + b * x) * tensors[s + n + n]
                out[to + p] = scale * (normal + root * shear)


@kernel
def _spectral_norm(matrices: Floats, m: int, n: int, out: Floats) -> None:
    """The trace of the 16th power of the Gram matrix bounds that power of its eigenvalues."""
    gram, square = np.empty((n, n)), np.empty((n, n))
    for p in range(len(out)):
        size = 0.0
        for i in range(n):
            for j in range(i + 1):
                value = 0.0
                for r in range(p * m, (p + 1) * m):
                    value += matrices[uint64(r * n + i)] * matrices[uint64(r * n + j)]
                gram[i, j] = gram[j, i] = value
            size += gram[i, i]
        scale = 1 / size if size > 0 else 0.0
        for _ in range(3):
            for i in range(n):
                for j in range(i + 1):
                    value = 0.0
                    for r in range(n):
                        value += gram[i, r] * gram[j, r]
                    square[i, j] = square[j, i] = value * scale * scale
            gram, square, scale = square, gram, 1.0
        trace = 0.0
        for i in range(n):
            for j in range(n):
                trace += gram[i, j] ** 2
        out[p] = np.sqrt(size * trace ** (1 / 16))
