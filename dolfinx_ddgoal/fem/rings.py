"""The integrals of a body of revolution, whose cells are the sections of rings.

The solver and the stars see a plane problem with the material r H, and the hoop terms act on it
like springs. docs/theory/axisymmetry.md has the reasoning.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.fem.maps import points_last
from dolfinx_ddgoal.fem.moduli import Graded, Material, Moduli
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, chunks, largest
from dolfinx_ddgoal.kernels.small import applied, positive_inverse

# A cell is near the axis below this share of its mean radius. Estimates of round-off stop there.
_NEAREST = 0.1


class RingIntegrals(CellIntegrals):
    """`cells` and `moduli` are those of the plane problem, and the true material is kept apart.

    A *ring* strain or stress has the plane's components and, in elasticity, then the hoop one.

    Attributes:
        radius: `(cells, nodes)` r as a polynomial.
        hooke, graded, truncation: the true material, without the weight.
    """

    def __init__(self, cells: Cells, degree: int, moduli: Moduli | None = None) -> None:
        assert cells.axis is not None
        moduli = moduli or Moduli()
        self.axis, self.radius = cells.axis, cells.axis.nodal_radius(cells.x, cells.bend)
        self.hooke, self.graded, self.truncation = (
            cells.hooke,
            moduli.graded,
            cells.hooke_truncation,
        )
        self.mean_radius = self.radius @ polynomials.mass(2, 0, cells.order)[0]
        self._plane = plane = slice(cells.physics.num_strains)
        nodes = polynomials.nodes(2, cells.order + self.true_degree)
        every = np.arange(len(cells))
        hooke = (
            self._hooke_at(every, nodes)[..., plane, plane] * self.r(every, nodes)[..., None, None]
        )
        low = np.maximum(self.radius.min(axis=1) / self.mean_radius, _NEAREST)
        if self.graded is not None:
            low[self.graded.rows] *= self.graded.low
        weighted = Graded(2, every, hooke, np.zeros(len(cells)), low, 1 / low)
        cells = replace(
            cells,
            hooke=self.mean_radius[:, None, None] * cells.hooke[:, plane, plane],
            hooke_truncation=cells.hooke_truncation[:, :0],
            offset=self._offset(cells),
        )
        super().__init__(cells, degree, replace(moduli, graded=weighted))

    @property
    def has_hoop(self) -> bool:
        """Whether it is elasticity."""
        return not self.axis.is_scalar

    @property
    def true_degree(self) -> int:
        """That of the polynomials that stand for the true material."""
        return 0 if self.graded is None else self.graded.degree

    @cached_property
    def true_compliance(self) -> Floats:
        """The inverse of `hooke`."""
        return positive_inverse(self.hooke)

    @property
    def material(self) -> Material:
        """The true one."""
        return Material(self.hooke, self.true_compliance, self.graded, self.truncation)

    @cached_property
    def is_near(self) -> Bools:
        """`(cells,)` whether a vertex is on the axis, or nearly so for the cell's size."""
        return np.asarray(self.radius[:, :3].min(axis=1) < _NEAREST * self.mean_radius)

    def r(self, rows: Ints, points: Floats) -> Floats:
        """`(rows, points)`."""
        degree = polynomials.degree_of(2, self.radius.shape[1])
        return self.radius[rows] @ polynomials.lagrange(degree, points).T

    def ring_degree(self, u: Floats) -> int:
        """That of `ring_strain`."""
        return polynomials.degree_of(2, u.shape[-1]) + 2 * (self.cells.order - 1)

    def ring_strain(self, rows: Ints, u: Floats, points: Floats) -> Floats:
        """The strain times r and the density, a polynomial: `(rows, columns, strains, points)`."""
        maps = self.maps[rows]
        strain = self.weighted_strain(maps.cofactors(maps.jacobian(points)), u, points)
        strain *= self.r(rows, points)[:, None, None]
        if not self.has_hoop:
            return strain
        hoop = self._radial(u, points) * maps.density(points)[:, None]
        return np.concatenate([strain, hoop[:, :, None]], axis=2)

    def ring_law(self, rows: Ints, points: Floats, strain: Floats) -> Floats:
        """The true material, or its polynomial, times ring strains."""
        stress = self.hooke[rows, None] @ strain
        if self.graded is not None:
            own, index = self.graded.among(rows)
            stress[own] = self.graded.applied(index, points, strain[own])
        return stress

    def weighted_stress(self, rows: Ints, cofactors: Floats, u: Floats, points: Floats) -> Floats:
        """r times the stress in the plane, with the part that the hoop strain makes."""
        return self.ring_law(rows, points, self.ring_strain(rows, u, points))[:, :, self._plane]

    def coupling(self, u: Floats) -> Floats:
        """That part alone, as a cell-wise stress of all cells."""
        points = polynomials.quadrature(2, self.rule_degree)[0]
        onto = polynomials.projection(2, self.degree, self.rule_degree)
        stress: Floats = np.zeros((*u.shape[:2], self.stress_components, len(onto)))
        basis = self.physics.gradient_basis.reshape(-1, 2 * self.physics.components)
        for rows in self._chunks(u) if self.has_hoop else ():
            moduli = self._hooke_at(rows, points)[..., -1, :-1].swapaxes(1, 2)
            tensor = (basis[:3].T @ moduli)[:, None] * self._radial(u[rows], points)[:, :, None]
            maps, geometry = self.maps[rows], self.geometry[rows]
            pull = geometry.jacobian[:, None] @ maps.cofactors(maps.jacobian(points))
            pull /= geometry.volume[:, None, None, None]
            piola = applied(points_last(pull), tensor.reshape(len(rows), -1, 2, len(points)))
            stress[rows] = basis[: self.stress_components] @ piola.reshape(tensor.shape) @ onto.T
        return stress

    def hoop_force(self, u: Floats) -> Floats:
        """σ_θθ per unit straight area, on the displacement's degree: `(cells, columns, nodes)`."""
        points = polynomials.quadrature(2, self.rule_degree)[0]
        onto = polynomials.projection(2, self.degree, self.rule_degree)
        force = np.zeros((*u.shape[:2], len(onto)))
        for rows in self._chunks(u):
            stress = self.ring_law(rows, points, self.ring_strain(rows, u[rows], points))[:, :, -1]
            scale = self.r(rows, points) * self.geometry.volume[rows, None]
            force[rows] = stress / scale[:, None] @ onto.T
        return force

    def hoop_matrices(self, rows: Ints, degree: int) -> Floats:
        """The cells' stiffness less that of the plane problem, `(rows, dofs, dofs)`.

        A dof is node * 2 + component. The rule is that of `coupling` and `hoop_force`.
        """
        points, weights = polynomials.quadrature(2, self.rule_degree)
        shapes, radial = polynomials.lagrange(degree, points), self.axis.radial
        slopes, count = polynomials.lagrange_gradient(degree, points), shapes.shape[1]
        found: Floats = np.zeros((len(rows), count, 2, count, 2))
        for part in chunks(len(rows), 16 * shapes.size):
            own, maps = rows[part], self.maps[rows[part]]
            moduli = self._hooke_at(own, points)[..., -1, :]
            tensor = np.tensordot(moduli[..., :-1], self.physics.strain_basis, 1)
            flux = tensor @ maps.cofactors(maps.jacobian(points)).swapaxes(2, 3) @ slopes
            mixed = polynomials.apply(shapes.T * weights, flux).swapaxes(2, 3)
            found[part, :, radial] += mixed
            found[part, :, :, :, radial] += mixed.transpose(0, 2, 3, 1)
            hoop = moduli[..., -1] * weights * maps.density(points) / self.r(own, points)
            found[part, :, radial, :, radial] += shapes.T * hoop[:, None] @ shapes
        return found.reshape(len(rows), 2 * count, 2 * count)

    def gross_hoop(self, u: Floats) -> tuple[Floats, Floats]:
        """Each cell's stiffness against u_r, and `(cells, columns)` the size of the hoop forces."""
        size = np.linalg.norm(self.hooke, axis=(1, 2)) * self.geometry.volume * self.has_hoop
        slope = (
            largest(u - u[..., :1]) * np.linalg.norm(self.geometry.inverse, axis=(1, 2))[:, None]
        )
        hoop = largest(u[:, :, [self.axis.radial * self.has_hoop]]) / self.mean_radius[:, None]
        return size / self.mean_radius, size[:, None] * (slope + hoop)

    def flexibility(self, comm: MPI.Comm) -> float:
        """With the widening of a thin ring. Collective."""
        softness = np.einsum("cii->c", self.true_compliance) * self.radius.max(axis=1)
        softness = comm.allreduce(float(softness.max(initial=0.0)), MPI.MAX)
        ring = np.sqrt(softness / comm.allreduce(float(self.geometry.volume.sum())))
        return super().flexibility(comm) + float(ring) * self.has_hoop

    def _radial(self, u: Floats, points: Floats) -> Floats:
        table = polynomials.lagrange(polynomials.degree_of(2, u.shape[-1]), points)
        return u[:, :, self.axis.radial] @ table.T

    def _hooke_at(self, rows: Ints, points: Floats) -> Floats:
        """`(rows, points, strains, strains)`."""
        hooke = np.repeat(self.hooke[rows, None], len(points), axis=1)
        if self.graded is not None:
            own, index = self.graded.among(rows)
            table = polynomials.lagrange(self.graded.degree, points)
            hooke[own] = polynomials.apply(table, self.graded.hooke[index])
        return hooke

    def _chunks(self, u: Floats) -> Iterator[Ints]:
        size = len(polynomials.quadrature(2, self.rule_degree)[1]) * 4 * max(4, u.shape[1])
        return (np.arange(part.start, part.stop) for part in chunks(len(u), size))

    def _offset(self, cells: Cells) -> Floats:
        """`Cells.offset`, with how far the nodes that count as on the axis are from it."""
        nodes = cells.places(slice(None), polynomials.nodes(2, cells.order))
        moved = np.abs(nodes[..., self.axis.radial] + self.axis.shift) * (self.radius == 0)
        offset = moved.max(axis=1) * np.abs(Geometry.of(cells.x).inverse).sum(axis=(1, 2))
        return offset if cells.offset is None else offset + cells.offset
