"""The terms of `a` as a tensor on gradients, checked and restricted to strains."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from dolfinx_ddgoal.enclosure.rounding import UNIT
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part

# The asymmetry that inverting a compliance matrix may leave, as a share of the largest modulus.
ASYMMETRY = 1e-12
# The asymmetry that the rounded constants of a data sheet may leave.
ROUNDED = 1e-2
# The smallest modulus that round-off does not hide, as a share of the largest in the same cell.
SOFTEST = 1e-14
OUT_OF_PLANE = (
    "The mesh is plane but has three coordinates, and {} the z component. Create the mesh with "
    "gdim=2 and certify the in-plane problem; the anti-plane one is scalar diffusion."
)


def variation(parts: list[Part], count: int) -> Floats:
    """A bound on the norm of the true tensor less `gradient_tensor`, on that many cells."""
    found, sizes, terms = np.zeros((3, count))
    for part in parts:
        factors = part.factors.values()
        found[part.rows] += part.weights * _norm(factor.spread for factor in factors)
        sizes[part.rows] += part.weights * _norm(factor.values[:, 0] for factor in factors)
        terms[part.rows] += 1
    return found + UNIT * terms * sizes


def _norm(entries: Iterable[Floats]) -> Floats:
    return reduce(np.hypot, entries, np.zeros(1))


def asymmetry_norm(tensor: Floats, basis: Floats) -> Floats:
    """A bound on the norm of what `on_strains` leaves out."""
    mirrors = [tensor.swapaxes(0, 1)]
    if (dim := basis.shape[1]) > 1:
        transposed = np.arange(dim * dim).reshape(dim, dim).T.ravel()
        mirrors += [tensor[transposed], tensor[:, transposed]]
    norm = np.zeros(tensor.shape[2])
    for mirror in mirrors:
        if not np.array_equal(tensor, mirror):
            norm += np.hypot.reduce((tensor - mirror).reshape(-1, len(norm)), initial=0.0) / 2
    return norm


def gradient_tensor(parts: list[Part], cells: slice, num_components: int, dim: int) -> Floats:
    """The factor of each pair of derivatives in a range of cells, `(gradients, gradients, cells)`.

    The last axis has length one if the material is plainly the same in all of them.
    """
    tensor, count = np.zeros((num_components * dim,) * 2 + (1,)), cells.stop - cells.start
    for part in parts:
        within = slice(*np.searchsorted(part.rows, (cells.start, cells.stop)))
        weights, rows = part.weights[within], part.rows[within] - cells.start
        if not len(rows):
            continue
        whole = len(rows) == count
        if whole and np.all(weights == 1):
            weights = weights[:1]
        for symbols, factor in part.factors.items():
            outside = [symbol.component >= num_components for symbol in symbols]
            if all(outside):
                continue
            if any(outside):
                raise UnsupportedError(OUT_OF_PLANE.format("the form `a` couples the others to"))
            values = weights * factor.values[within if len(factor.values) > 1 else slice(1), 0]
            if tensor.shape[2] < (len(values) if whole else count):
                tensor = np.repeat(tensor, count, axis=2)
            test, trial = (symbol.component * dim + symbol.axes[0] for symbol in symbols)
            tensor[test, trial, slice(None) if whole else rows] += values
    return tensor


def on_strains(
    simplices: Simplices, tensor: Floats, basis: Floats, start: int, slack: Floats
) -> Floats:
    """Check a tensor on gradients, and restrict it to strains: `(cells, strains, strains)`.

    Args:
        slack: its `variation`, by which entries that are equal in truth may be off.
    """

    def near(bad: Bools) -> str:
        return f"in the cell near {simplices.near(start + int(bad.argmax()))}"

    size = np.abs(tensor).max(axis=(0, 1))
    if (bad := ~np.isfinite(size)).any():
        raise InputError(
            f"A modulus is NaN or infinite {near(bad)}. Check the material data, and that "
            "Poisson's ratio is below 0.5."
        )
    if (bad := size == 0).any():
        raise InputError(
            f"The form `a` gives no stiffness {near(bad)}. Give every cell a positive modulus, or "
            "remove voids from the mesh."
        )
    asymmetry = np.abs(tensor - tensor.swapaxes(0, 1)).max(axis=(0, 1)) / size
    allowed = ASYMMETRY + 2 * slack[: len(size)] / size
    if (bad := asymmetry > allowed).any():
        amount = asymmetry[bad.argmax()]
        advice = (
            "Rounded constants from a data sheet do this. Compute the minor Poisson's ratios from "
            "the major ones, as in nu21 = nu12 * E2 / E1, or symmetrise: C = (C + C.T) / 2."
            if amount < ROUNDED
            else "Use a symmetric material tensor: check the order of the indices in Poisson's "
            "ratios, and in Voigt's notation the factor 2 on shear strains."
        )
        raise UnsupportedError(
            f"The form `a` is non-symmetric {near(bad)}, by {amount:.1e} of its largest modulus. "
            + advice
        )
    flat = basis.reshape(len(basis), -1)
    restriction, tensor = np.kron(flat, flat), tensor.reshape(-1, len(size))
    hooke = restriction @ tensor
    if (bad := np.abs(tensor - restriction.T @ hooke).max(axis=0) > allowed * size).any():
        raise UnsupportedError(
            f"The form `a` acts on rotations, the skew part of the gradient, {near(bad)}, as a "
            "vector Laplacian or a geometric stiffness does. Write it with sym(grad(u)), or solve "
            "for each component as a scalar."
        )
    hooke = hooke.T.reshape(-1, len(basis), len(basis))
    hooke = (hooke + hooke.swapaxes(1, 2)) / 2
    scaled = hooke / size[:, None, None] - SOFTEST * np.eye(len(basis))
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(scaled)[:, 0]
        raise InputError(
            f"The material is not positive definite {near(lowest == lowest.min())}: a modulus is "
            "negative or zero. Check the signs, and that Poisson's ratio is between -1 and 0.5."
        ) from None
    return hooke
