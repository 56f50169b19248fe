"""Affine geometry of simplices."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Floats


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


# A rigid mode is free if it moves the supports by less than 1e-7 of their own size. The Gram
# matrix of the modes on the supports holds the square of that, just above its round-off.
FREE_MODE_TOLERANCE = 1e-14
