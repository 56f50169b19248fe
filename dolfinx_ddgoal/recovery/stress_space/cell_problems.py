"""The stress of least complementary energy that balances a cell's sources."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks
from dolfinx_ddgoal.kernels.compiled import cellwise, stacked
from dolfinx_ddgoal.kernels.dense import condense, factor_positive, substitute
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stress_space.reference import ReferenceStresses, reference_stresses

# A cell is a sliver from this condition number of its Jacobian, in the Frobenius norm.
_SLIVER = 20.0


class Recovered(Protocol):
    """τ = σ̂ − σ_N, produced a few cells at a time because it is large."""

    @property
    def is_strict(self) -> bool:
        """Whether σ̂ is built to balance the load exactly, as a guarantee needs."""

    @property
    def degree(self) -> int:
        """Its degree on the split."""

    def correction(self, part: slice) -> Floats:
        """Its coefficients on the split, `(cells, columns, strains, coefficients)`."""


@dataclass(frozen=True)
class CellMaps:
    """How cells relate to the reference one, where τ = J τ̂ Jᵀ / volume.

    Attributes:
        pull: `(cells, components, components)` takes forces to the reference cell.
        push: `(cells, strains, strains)` takes τ̂ to τ.
        metric: `(cells, strains, strains)`; the energy is τ̂·metric·τ̂, summed over coefficients.
    """

    pull: Floats
    push: Floats
    metric: Floats

    @classmethod
    def of(cls, geometry: Geometry, compliance: Floats, physics: Physics) -> "CellMaps":
        """For cells with that compliance."""
        volume, pull = geometry.volume[:, None, None], physics.on_forces(geometry.inverse)
        push = physics.push(geometry.jacobian) / volume
        metric = stacked(push.transpose(0, 2, 1), stacked(compliance * volume, push))
        return cls(np.ascontiguousarray(pull), push, metric)


class CellProblems:
    """The local problems of all cells of a mesh."""

    def __init__(self, mesh: GluedMesh) -> None:
        self.mesh, self.degree = mesh, mesh.moments.degree
        physics = mesh.cells.physics
        self.reference = reference_stresses(physics, mesh.degree, self.degree)
        self.maps = CellMaps.of(mesh.integrals.nearest_affine, mesh.compliance, physics)

    def stress(self, sources: Floats, part: slice) -> Floats:
        """The solutions on some cells, `(cells, columns, strains, coefficients)`."""
        return cellwise(self.maps.push[part], self._on_reference(sources[part], part))

    def energy(self, sources: Floats) -> tuple[Floats, Floats]:
        """‖τ‖² on each cell, and half its derivative by the tractions.

        Returns:
            `(cells, columns)`, and `(cells, columns, unknowns)` in the order of the reference's.
        """
        count, columns, width, _ = sources.shape
        tractions = self.reference.tractions
        energy, gradient = np.empty((count, columns)), np.empty((count, columns, len(tractions)))
        for part in self.mesh.chunks(self.degree):
            stress = self._on_reference(sources[part], part)
            strain = cellwise(self.maps.metric[part], stress)
            energy[part] = np.abs(np.einsum("cken,cken->ck", stress, strain))
            work: Floats = strain.reshape(-1, tractions.shape[1]) @ tractions.T
            work = work.reshape(len(stress), columns * (self.mesh.cells.dim + 1), width, -1)
            work = cellwise(self.maps.pull[part].transpose(0, 2, 1), work)
            gradient[part] = work.reshape(len(stress), columns, -1)
        return energy, gradient

    def discounted(self, energy: Floats) -> Floats:
        """The `energy` before any balancing, as a guide to the error that will remain.

        Tractions that were not chosen for it bend a sliver, whose energy would hide all the rest.
        """
        geometry = self.mesh.integrals.nearest_affine
        stretch = np.linalg.norm([geometry.jacobian, geometry.inverse], axis=(2, 3)).prod(axis=0)
        return energy * np.minimum(1.0, _SLIVER / stretch)[:, None] ** 4

    def _on_reference(self, sources: Floats, part: slice) -> Floats:
        lift, bubbles = self.reference.lift, self.reference.bubbles
        metric = self.maps.metric[part]
        shape = (*sources.shape[:2], metric.shape[1], -1)
        stress = cellwise(self.maps.pull[part], sources).reshape(-1, len(lift)) @ lift
        if len(bubbles):
            work = cellwise(metric, stress.reshape(shape)).reshape(stress.shape) @ bubbles.T
            energy = metric.reshape(len(metric), -1) @ self.reference.bubble_products
            size = len(bubbles)
            factor_positive(factors := energy.reshape(-1, size, size))
            substitute(factors, np.arange(len(factors)), work.reshape(*shape[:2], size))
            stress -= work @ bubbles
        return stress.reshape(shape)


def flexibilities(
    reference: ReferenceStresses, dim: int, metric: Floats, pull: Floats, slots: Ints, out: Floats
) -> None:
    """Fill `out[slots]` with the cells' energy matrices for tractions, the bubbles eliminated."""
    size = len(reference.bubbles) + len(reference.tractions)
    upper = metric[:, *np.triu_indices(metric.shape[1])]
    for part in chunks(len(metric), size**2, budget=2**19):
        full = upper[part] @ reference.products
        condense(full.reshape(-1, size, size), pull[part], dim + 1, slots[part], out)


@dataclass(frozen=True)
class StrictStress:
    """The `Recovered` stress of sources that leave every cell in equilibrium."""

    is_strict: ClassVar[bool] = True
    problems: CellProblems
    sources: Floats

    @property
    def degree(self) -> int:
        """Its degree on the split."""
        return self.problems.degree

    def correction(self, part: slice) -> Floats:
        """Its coefficients on the split, `(cells, columns, strains, coefficients)`."""
        return self.problems.stress(self.sources, part)
