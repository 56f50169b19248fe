"""The owner of cell integrals. Straight cells have closed forms, and curved ones use quadrature."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.maps import Maps, points_last
from dolfinx_ddgoal.fem.moduli import Material, Moduli
from dolfinx_ddgoal.fem.sliding import SlidingSides
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks
from dolfinx_ddgoal.kernels.compiled import cellwise, stacked
from dolfinx_ddgoal.kernels.small import applied, positive_inverse
from dolfinx_ddgoal.parallel.exchanges import total


class CellIntegrals:
    """The geometry and the material of some cells, for displacements up to a degree.

    A cell-wise stress is `(cells, columns, components, nodes)` in `Physics.gradient_basis`. On a
    straight mesh it has the components of a strain. On a curved one it is the first Piola stress
    on the straight simplices, projected on polynomials. That is not symmetric, and it does the
    same work as the true stress on every displacement of that degree. Where the material varies it
    is projected likewise.

    Attributes:
        geometry: of the straight simplices.
        curved: the rows of the curved cells, ascending.
        stress_degree, stress_components: of a cell-wise stress.
    """

    def __init__(self, cells: Cells, degree: int, moduli: Moduli | None = None) -> None:
        self.moduli = moduli or Moduli()
        self.cells, self.physics, self.degree = cells, cells.physics, degree
        self.geometry = Geometry.of(cells.x)
        self._flexibility: float | None = None
        self.curved = np.flatnonzero(cells.is_curved)
        self.stress_degree, self.stress_components = degree - 1, self.physics.num_strains
        if self.moduli.graded is not None:
            self.stress_degree = degree
        if cells.bend is not None:
            self.stress_degree, self.stress_components = degree, len(self.physics.gradient_basis)

    @cached_property
    def maps(self) -> Maps:
        """Of all cells."""
        maps = Maps.of(self.cells.x, self.cells.bend)
        if len(self.curved):
            maps.nodal_density  # noqa: B018 - computed once here, every selection inherits it
        return maps

    @cached_property
    def sliding(self) -> SlidingSides | None:
        """`None` on all ranks if no side slides."""
        return SlidingSides.of(self.cells)

    @cached_property
    def compliance(self) -> Floats:
        """H⁻¹, `(cells, strains, strains)`."""
        return positive_inverse(self.cells.hooke)

    @property
    def material(self) -> Material:
        """The true one, which in a body of revolution is not that of `cells`."""
        cells = self.cells
        return Material(cells.hooke, self.compliance, self.moduli.graded, cells.hooke_truncation)

    @cached_property
    def nearest_affine(self) -> Geometry:
        """The affine maps that stand in for the cells where only sharpness is at stake."""
        return self.geometry if self.cells.bend is None else self.maps.mean

    @cached_property
    def softening(self) -> Floats:
        """How much more compliant than its mean the material of each cell may be."""
        factor = np.ones(len(self.cells))
        if (graded := self.moduli.graded) is not None:
            factor[graded.rows] = 1 / graded.low
        return factor

    def flexibility(self, comm: MPI.Comm) -> float:
        """An estimate of the largest displacement that a field of unit energy has. Collective."""
        if self._flexibility is None:
            dim, x = self.cells.dim, self.cells.x.reshape(-1, self.cells.dim).T
            ends = total(
                comm, [[-c.min(initial=np.inf), c.max(initial=-np.inf)] for c in x], MPI.MAX
            )
            diameter = np.linalg.norm(ends.sum(axis=1))
            volume = total(comm, self.geometry.volume.sum())
            softness = np.max(np.einsum("cii->c", self.compliance) * self.softening, initial=0.0)
            strain = np.sqrt(comm.allreduce(float(softness), MPI.MAX) / volume)
            # A part of thickness t with this mean bending strain has the curvature √12 strain / t.
            bending = 1.0 if self.physics.is_scalar else np.sqrt(12) * diameter**dim / volume
            self._flexibility = float(diameter * strain * bending + self.moduli.reach)
        return self._flexibility

    @property
    def rule_degree(self) -> int:
        """The quadrature that defines the stiffness of a curved cell. No bound relies on it."""
        graded = self.moduli.graded
        return 2 * self.degree + 2 + (0 if graded is None else graded.degree)

    def material_degree(self, rows: Ints) -> int:
        """The degree of the polynomials that stand for the material of some cells."""
        graded = self.moduli.graded
        return graded.degree if graded is not None and len(graded.among(rows)[0]) else 0

    def strain(self, rows: Ints | slice, u: Floats, points: Floats) -> Floats:
        """ε(u) in straight cells, `(rows, columns, strains, points)`."""
        gradients = _gradients(u, points).reshape(*u.shape[:2], -1, len(points))
        return self.physics.strain_map(self.geometry[rows])[:, None] @ gradients

    def straight_stress(self, rows: Ints, u: Floats, points: Floats) -> Floats:
        """Likewise Hε(u)."""
        return self.law(rows, points, self.strain(rows, u, points))

    def projected_stress(self, rows: Ints, u: Floats, degree: int) -> Floats:
        """The polynomial nearest to Hε(u) in straight cells, `(rows, columns, strains, nodes)`."""
        dim = self.cells.dim
        own = self.material_degree(rows) + polynomials.degree_of(dim, u.shape[-1]) - 1
        rule = degree + max(own, degree)
        points = polynomials.quadrature(dim, rule)[0]
        onto = polynomials.projection(dim, degree, rule)
        stress = np.empty((*u.shape[:2], self.physics.num_strains, len(onto)))
        for part in chunks(len(rows), len(points) * self.physics.num_strains**2):
            stress[part] = self.straight_stress(rows[part], u[part], points) @ onto.T
        return stress

    def law(self, rows: Ints, points: Floats, strain: Floats) -> Floats:
        """H times `(rows, columns, strains, points)`, with `Graded.hooke` where it varies."""
        stress = self.cells.hooke[rows, None] @ strain
        if (graded := self.moduli.graded) is not None:
            own, index = graded.among(rows)
            stress[own] = graded.applied(index, points, strain[own])
        return stress

    def stress(self, rows: Ints, u: Floats) -> Floats:
        """The cell-wise stress of displacements `(rows, columns, components, nodes)`."""
        dim, strains = self.cells.dim, self.physics.num_strains
        points = polynomials.nodes(dim, self.stress_degree)
        law = stacked(self.cells.hooke[rows], self.physics.strain_map(self.geometry[rows]))
        stress = cellwise(law, _gradients(u, points).reshape(*u.shape[:2], -1, len(points)))
        if (graded := self.moduli.graded) is not None and len(own := graded.among(rows)[0]):
            stress[own] = self.projected_stress(rows[own], u[own], self.stress_degree)
        if self.cells.bend is None:
            return stress
        stress = np.pad(stress, [(0, 0), (0, 0), (0, self.stress_components - strains), (0, 0)])
        bent = np.flatnonzero(self.cells.bend[rows].any(axis=(1, 2)))
        size = len(polynomials.quadrature(dim, self.rule_degree)[1]) * u.shape[1] * dim**2
        for part in chunks(len(bent), size):
            stress[bent[part]] = self._piola(rows[bent[part]], u[bent[part]])
        return stress

    def flux(self, rows: Ints, stress: Floats) -> Floats:
        """What a cell-wise stress puts against the gradients on the reference cell, in the mean."""
        geometry = self.geometry[rows]
        pull = self.physics.strain_map(geometry, stress.shape[2]) * geometry.volume[:, None, None]
        return cellwise(pull.transpose(0, 2, 1), stress)

    def weighted_gradient(self, cofactors: Floats, u: Floats, points: Floats) -> Floats:
        """∇u times the density, a polynomial: `(rows, columns, components * dim, points)`.

        Args:
            cofactors: `Maps.cofactors` at the points.
        """
        gradient = _gradients(u, points).reshape(len(u), -1, self.cells.dim, len(points))
        gradient = applied(points_last(cofactors).swapaxes(1, 2), gradient)
        return gradient.reshape(*u.shape[:2], -1, len(points))

    def weighted_strain(self, cofactors: Floats, u: Floats, points: Floats) -> Floats:
        """As `weighted_gradient`, for ε(u): `(rows, columns, strains, points)`."""
        basis = self.physics.strain_basis.reshape(self.physics.num_strains, -1)
        return basis @ self.weighted_gradient(cofactors, u, points)

    def weighted_stress(self, rows: Ints, cofactors: Floats, u: Floats, points: Floats) -> Floats:
        """Likewise for Hε(u)."""
        if self.material_degree(rows):
            return self.law(rows, points, self.weighted_strain(cofactors, u, points))
        law = self.cells.hooke[rows] @ self.physics.strain_basis.reshape(
            self.physics.num_strains, -1
        )
        return cellwise(law, self.weighted_gradient(cofactors, u, points))

    def _piola(self, rows: Ints, u: Floats) -> Floats:
        dim, maps, geometry = self.cells.dim, self.maps[rows], self.geometry[rows]
        points = polynomials.quadrature(dim, self.rule_degree)[0]
        cofactors, basis = maps.cofactors(maps.jacobian(points)), self.physics.gradient_basis
        basis = basis.reshape(len(basis), -1)
        tensor = basis[: self.physics.num_strains].T @ self.weighted_stress(
            rows, cofactors, u, points
        )
        pull = points_last(cofactors) / maps.density(points)[:, None, None]
        flux = applied(pull, tensor.reshape(len(rows), -1, dim, len(points)))
        flux = np.tensordot(
            flux, polynomials.projection(dim, self.degree, self.rule_degree), (3, 1)
        )
        piola = cellwise(geometry.jacobian / geometry.volume[:, None, None], flux)
        return basis @ piola.reshape(*u.shape[:2], len(basis), -1)


def _gradients(u: Floats, points: Floats) -> Floats:
    """On the reference cell, `(rows, columns, components, dim, points)`."""
    degree = polynomials.degree_of(points.shape[1] - 1, u.shape[-1])
    table = polynomials.lagrange_gradient(degree, points).transpose(2, 1, 0)
    return np.tensordot(u - u[..., :1], table, 1)
