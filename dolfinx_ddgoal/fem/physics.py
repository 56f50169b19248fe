"""What a strain, a stress and a rigid mode are."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.kernels.small import applied, congruences


@dataclass(frozen=True)
class Physics:
    """Diffusion if the unknown has one component, and elasticity if it has `dim`.

    For diffusion, a strain is a gradient, a stress is a flux, and the rigid mode is a constant.
    """

    dim: int
    components: int

    @property
    def is_scalar(self) -> bool:
        """Whether it is diffusion."""
        return self.components == 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the unknown, in UFL."""
        return () if self.is_scalar else (self.dim,)

    @property
    def num_strains(self) -> int:
        """How many components a strain has."""
        return self.dim if self.is_scalar else self.dim * (self.dim + 1) // 2

    @property
    def num_rigid_modes(self) -> int:
        """One for a scalar, three in the plane, six in space."""
        return 1 if self.is_scalar else self.num_strains

    @property
    def gradient_basis(self) -> Floats:
        """Orthonormal gradients `(gradients, components, dim)`: the strains, then the rotations."""
        return _gradient_basis(self)

    @property
    def strain_basis(self) -> Floats:
        """`(strains, components, dim)`. For elasticity it is Mandel's: xx, yy, (zz, yz, xz,) xy."""
        return self.gradient_basis[: self.num_strains]

    def strain_map(self, geometry: Geometry, count: int | None = None) -> Floats:
        """From gradients on the reference cell to strains, `(cells, strains, components * dim)`.

        Args:
            count: give that many components of `gradient_basis` instead.
        """
        basis = self.gradient_basis[: count or self.num_strains]
        product = np.tensordot(geometry.inverse, basis, (2, 2)).transpose(0, 2, 3, 1)
        return product.reshape(len(product), len(basis), self.components * self.dim)

    def rigid_modes(self, x: Floats) -> Floats:
        """Translations, then rotations about the origin, at `x`: `(..., components, modes)`."""
        modes = np.zeros((*x.shape[:-1], self.components, self.num_rigid_modes))
        modes[..., : self.components] = np.eye(self.components)
        if not self.is_scalar:
            for k, (i, j) in enumerate([(0, 1)] if self.dim == 2 else [(1, 2), (2, 0), (0, 1)]):
                modes[..., i, self.dim + k] = -x[..., j]
                modes[..., j, self.dim + k] = x[..., i]
        return modes

    def on_forces(self, matrices: Floats) -> Floats:
        """How maps of space `(..., dim, dim)` act on forces: as they are, or not at all."""
        return np.ones((*matrices.shape[:-2], 1, 1)) if self.is_scalar else matrices

    def push(self, jacobian: Floats) -> Floats:
        """The matrices `(..., strains, strains)` of τ -> J τ Jᵀ, or for a flux of τ -> J τ."""
        table = np.einsum("eai,fbj->abijef", self.strain_basis, self.strain_basis)
        pairs = self.on_forces(jacobian)[..., None, None] * jacobian[..., None, None, :, :]
        return np.tensordot(pairs, table, 4)

    def pushed(self, jacobian: Floats, tau: Floats) -> Floats:
        """`push` of `(cells, dim, dim, points)`, applied to `(cells, columns, strains, points)`."""
        if self.is_scalar:
            return applied(jacobian, tau)
        if self.dim == 3:
            return congruences(jacobian, tau)
        basis = self.strain_basis.reshape(self.num_strains, -1)
        count, points = len(tau), tau.shape[-1]
        half = applied(jacobian, (basis.T @ tau).reshape(count, -1, 2, points))
        half = half.reshape(count, -1, 2, 2, points).swapaxes(2, 3).reshape(count, -1, 2, points)
        return basis @ applied(jacobian, half).reshape(count, -1, 4, points)


@cache
def _gradient_basis(physics: Physics) -> Floats:
    dim = physics.dim
    if physics.is_scalar:
        return np.eye(dim)[:, None, :]
    pairs = [(0, 1)] if dim == 2 else [(1, 2), (0, 2), (0, 1)]
    basis = np.zeros((dim * dim, dim, dim))
    basis[range(dim), range(dim), range(dim)] = 1.0
    for k, (i, j) in enumerate(pairs * 2):
        basis[dim + k, i, j] = np.sqrt(0.5)
        basis[dim + k, j, i] = np.sqrt(0.5) * (1 if k < len(pairs) else -1)
    return basis
