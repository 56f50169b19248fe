"""Affine geometry of simplices, strains and rigid modes."""

from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np

from dolfinx_ddgoal.core.arrays import Floats


@dataclass(frozen=True)
class Geometry:
    """The affine maps from the reference simplex.

    Attributes:
        jacobian: `(cells, dim, dim)`; column `j` is the edge from vertex 0 to vertex `j + 1`.
        inverse: its inverse; row `j` is the gradient of barycentric coordinate `j + 1`.
        volume: `(cells,)`, positive.
    """

    jacobian: Floats
    inverse: Floats
    volume: Floats

    @classmethod
    def of(cls, x: Floats) -> "Geometry":
        """From the vertex coordinates, `(cells, dim + 1, dim)`."""
        edges = x[:, 1:] - x[:, :1]
        dim = x.shape[-1]
        if dim == 2:
            cofactors = edges[:, ::-1, ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]])
        else:
            cofactors = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
        determinant = np.einsum("ci,ci->c", edges[:, 0], cofactors[:, 0])
        inverse = cofactors / determinant[:, None, None]
        return cls(edges.transpose(0, 2, 1), inverse, np.abs(determinant) / factorial(dim))

    def __getitem__(self, index: slice | np.ndarray) -> "Geometry":
        return Geometry(self.jacobian[index], self.inverse[index], self.volume[index])

    @property
    def normals(self) -> Floats:
        """Outward normals, each as long as its facet's area, `(cells, dim + 1, dim)`."""
        gradients = np.concatenate([-self.inverse.sum(axis=1, keepdims=True), self.inverse], axis=1)
        return gradients * (-self.inverse.shape[-1] * self.volume)[:, None, None]

    @property
    def areas(self) -> Floats:
        """The measure of each facet, `(cells, dim + 1)`."""
        normals = self.normals
        return np.sqrt(np.einsum("cfi,cfi->cf", normals, normals))


@cache
def strain_basis(dim: int, num_components: int) -> Floats:
    """An orthonormal basis of strains among gradients, `(strains, components, dim)`.

    For elasticity it is Mandel's: xx, yy, (zz, yz, xz,) xy. For a scalar, a strain is a gradient.
    """
    if num_components == 1:
        return np.eye(dim)[:, None, :]
    pairs = [(i, i) for i in range(dim)] + ([(0, 1)] if dim == 2 else [(1, 2), (0, 2), (0, 1)])
    basis = np.zeros((len(pairs), dim, dim))
    for k, (i, j) in enumerate(pairs):
        basis[k, i, j] = basis[k, j, i] = 1.0 if i == j else np.sqrt(0.5)
    return basis


def num_rigid_modes(dim: int, num_components: int) -> int:
    """One for a scalar, three in the plane, six in space."""
    return 1 if num_components == 1 else dim * (dim + 1) // 2


def rigid_modes(x: Floats, num_components: int) -> Floats:
    """Translations, then rotations about the origin, at `x`: `(..., components, modes)`."""
    dim = x.shape[-1]
    modes = np.zeros((*x.shape[:-1], num_components, num_rigid_modes(dim, num_components)))
    modes[..., :num_components] = np.eye(num_components)
    if num_components > 1:
        for k, (i, j) in enumerate([(0, 1)] if dim == 2 else [(1, 2), (2, 0), (0, 1)]):
            modes[..., i, dim + k] = -x[..., j]
            modes[..., j, dim + k] = x[..., i]
    return modes


# A rigid mode is free if it moves the supports by less than 1e-7 of their own size. The Gram
# matrix of the modes on the supports holds the square of that, just above its round-off.
FREE_MODE_TOLERANCE = 1e-14
