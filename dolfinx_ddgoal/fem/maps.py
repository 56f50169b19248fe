"""The polynomial maps from the reference simplex onto curved cells."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Floats, chunks
from dolfinx_ddgoal.kernels.small import adjugates


def _adjugate(matrices: Floats, scale: Floats) -> Floats:
    """The inverses of `(cells, dim, dim, points)`, times their determinants and `(cells,)`."""
    if matrices.shape[1] == 2:
        signs = scale[:, None, None] * np.array([[1.0, -1.0], [-1.0, 1.0]])
        return matrices[:, ::-1, ::-1].swapaxes(1, 2) * signs[..., None]
    return adjugates(matrices, scale)


def points_last(values: Floats) -> Floats:
    """A view of `(cells, points, ...)` as `(cells, ..., points)`, which is how `Maps` stores it."""
    return np.moveaxis(values, 1, -1)


@dataclass(frozen=True)
class Maps:
    """Means over the reference simplex, weighted by `density`, are integrals over the cells.

    Attributes:
        local: `(cells, nodes, dim)` where each node lies, seen from the cell's first vertex.
    """

    local: Floats

    @classmethod
    def of(cls, x: Floats, bend: Floats | None) -> "Maps":
        """From straight simplices, and the polynomials that are added to their points."""
        if bend is None:
            return cls(x - x[:, :1])
        dim = x.shape[-1]
        nodes = polynomials.nodes(dim, polynomials.degree_of(dim, bend.shape[1]))
        return cls(nodes @ (x - x[:, :1]) + (bend - bend[:, :1]))

    def __len__(self) -> int:
        return len(self.local)

    def __getitem__(self, index: slice | np.ndarray) -> "Maps":
        some = Maps(self.local[index])
        for name in ("mean", "orientation", "nodal_density"):
            if name in vars(self):
                vars(some)[name] = vars(self)[name][index]
        return some

    @property
    def dim(self) -> int:
        """2 or 3."""
        return self.local.shape[-1]

    @property
    def order(self) -> int:
        """The degree of the maps."""
        return polynomials.degree_of(self.dim, self.local.shape[1])

    @property
    def density_degree(self) -> int:
        """The degree of `density`."""
        return self.dim * (self.order - 1)

    @property
    def cofactor_degree(self) -> int:
        """The degree of `cofactors`."""
        return (self.dim - 1) * (self.order - 1)

    @cached_property
    def mean(self) -> Geometry:
        """The affine maps with the mean Jacobians."""
        points, weights = polynomials.quadrature(self.dim, self.order - 1)
        edges = np.einsum("q,cqij->cji", weights, self.jacobian(points))
        return Geometry.of(np.concatenate([np.zeros_like(edges[:, :1]), edges], axis=1))

    @property
    def waviness(self) -> Floats:
        """`(cells,)` the bend on the reference cell, times the stretch that magnifies it."""
        mean, corners = self.mean, self.local[:, : self.dim + 1]
        bend = self.local - polynomials.nodes(self.dim, self.order) @ corners
        sizes = np.linalg.norm([mean.jacobian, mean.inverse], axis=(2, 3))
        return np.abs(bend @ mean.inverse.swapaxes(1, 2)).max(axis=(1, 2)) * sizes.prod(axis=0)

    @cached_property
    def orientation(self) -> Floats:
        """`(cells,)` the sign of the determinant at the centre."""
        jacobian = points_last(self.jacobian(polynomials.nodes(self.dim, 0)))
        first_row = _adjugate(jacobian, np.ones(len(self)))[:, 0]
        return np.sign(np.einsum("ciq,ciq->c", first_row, jacobian[:, :, 0]))

    @cached_property
    def nodal_density(self) -> Floats:
        """`density` as a polynomial, `(cells, nodes)`. It is positive in a valid cell."""
        nodes = polynomials.nodes(self.dim, self.density_degree)
        density = np.empty((len(self), len(nodes)))
        scale = self.orientation / factorial(self.dim)
        for part in chunks(len(self), len(nodes) * self.dim**2):
            jacobian = points_last(Maps(self.local[part]).jacobian(nodes))
            first_row = _adjugate(jacobian, scale[part])[:, 0]
            density[part] = np.einsum("ciq,ciq->cq", first_row, jacobian[:, :, 0])
        return density

    def density(self, points: Floats) -> Floats:
        """|det J| times the volume of the reference simplex, `(cells, points)`."""
        return self.nodal_density @ polynomials.lagrange(self.density_degree, points).T

    def jacobian(self, points: Floats) -> Floats:
        """J, `(cells, points, dim, dim)`."""
        table = polynomials.lagrange_gradient(self.order, points)
        return np.moveaxis(np.tensordot(self.local, table.transpose(2, 1, 0), (1, 0)), 3, 1)

    def cofactors(self, jacobian: Floats) -> Floats:
        """J⁻¹ times `density`, given J at some points."""
        scale = self.orientation / factorial(self.dim)
        return np.moveaxis(_adjugate(points_last(jacobian), scale), 3, 1)

    def hessian(self, points: Floats) -> Floats:
        """The second derivatives of each coordinate, `(cells, points, dim, dim, dim)`."""
        if self.order == 1:
            return np.zeros((len(self), len(points), *[self.dim] * 3))
        jacobian = self.jacobian(polynomials.nodes(self.dim, self.order - 1))
        table = polynomials.lagrange_gradient(self.order - 1, points)
        return np.tensordot(jacobian - jacobian[:, :1], table.transpose(2, 1, 0), (1, 0)).transpose(
            0, 4, 1, 2, 3
        )
