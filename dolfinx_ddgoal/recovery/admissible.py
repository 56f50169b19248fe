"""σ̂ itself, and how far it is from equilibrium."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.maps import points_last
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks, ratio
from dolfinx_ddgoal.kernels.compiled import cellwise
from dolfinx_ddgoal.mesh.distortion import model_geometry
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stress_space import split
from dolfinx_ddgoal.recovery.stress_space.cell_problems import Recovered, StrictStress
from dolfinx_ddgoal.recovery.stress_space.mapped import MappedProblems, MappedStress
from dolfinx_ddgoal.recovery.stress_space.reference import body_on_split
from dolfinx_ddgoal.recovery.stress_space.sources import Moments
from dolfinx_ddgoal.solvers.fields import Fields

# How many degrees more than the tractions a stress has on curved cells. The plane can afford two.
_EXTRA_DEGREE = {2: 2, 3: 1}
# Cells of no more `Maps.waviness` than this are first tried with none.
_NEARLY_STRAIGHT = 5e-3


@dataclass(frozen=True)
class AdmissibleStress:
    """σ̂ = σ_N + τ on straight cells, and `on_curved` on the others.

    Stresses on the split are `(cells, columns, strains, coefficients)`.
    """

    mesh: GluedMesh
    fields: Fields
    recovered: Recovered

    @property
    def base_degree(self) -> int:
        """The degree of τ on most curved cells, which need more than straight ones."""
        return max(self.mesh.moments.degree, self.mesh.degree + _EXTRA_DEGREE[self.mesh.cells.dim])

    @cached_property
    def degrees(self) -> Ints:
        """`(cells,)` that of τ on each curved cell. The certificate raises some."""
        degrees, rows = np.zeros(len(self.mesh.cells), dtype=np.int64), self.mesh.integrals.curved
        if len(rows):
            is_gentle = self.mesh.integrals.maps[rows].waviness <= _NEARLY_STRAIGHT
            degrees[rows] = np.where(is_gentle, self.mesh.moments.degree, self.base_degree)
        return degrees

    def curved_chunks(self, rows: Ints | None = None) -> list[Ints]:
        """The curved cells, or these among them, a few of one degree at a time."""
        cells, found = self.mesh.cells, []
        rows = self.mesh.integrals.curved if rows is None else np.sort(rows)
        for degree in np.unique(self.degrees[rows]).tolist():
            own = rows[self.degrees[rows] == degree]
            size = (degree + cells.order) ** cells.dim * cells.dim**3 * len(cells.loads)
            found += [own[part] for part in chunks(len(own), size, 2**20)]
        return found

    def chosen(self, rows: Ints) -> Floats:
        """The sources of the tractions that the recovery adds to the loads of some cells."""
        mesh, moments = self.mesh, self.mesh.moments
        assert isinstance(self.recovered, StrictStress)
        sources = self.recovered.sources[rows] - mesh.applied(self.fields, rows, moments)
        sources += moments.of_stress(
            mesh.geometry[rows], self.fields.sigma_N[rows], mesh.cells.physics
        )
        sources[..., : moments.in_body] = 0.0
        return sources

    def on_curved(self, rows: Ints) -> MappedStress:
        """σ̂ on one of the `curved_chunks`, or on a part of one."""
        (own_degree,) = np.unique(self.degrees[rows]).tolist()
        mesh, geometry, dim = self.mesh, self.mesh.geometry[rows], self.mesh.cells.dim
        degree = max(load.degrees[1] for load in mesh.cells.loads)
        prestress = [
            polynomials.elevate(load.prestress[rows], dim, degree) for load in mesh.cells.loads
        ]
        pull = geometry.inverse * geometry.volume[:, None, None]
        flux = pull[:, None, None] @ np.array(prestress).transpose(1, 0, 3, 4, 2)
        sources = mesh.applied(self.fields, rows, mesh.moments) - mesh.moments.of_flux(flux)
        inverse = model_geometry(dim).jacobian[0] @ mesh.integrals.nearest_affine.inverse[rows]
        finer = [
            np.array([load.traction[rows] for load in forces.loads]).transpose(1, 0, 4, 2, 3)
            * geometry.areas[:, None, None, :, None]
            for forces in self.fields.support_forces
            if forces.loads[0].degrees[2] > mesh.moments.degree
        ]
        return MappedProblems(mesh, rows, own_degree, finer).solve(
            sources + self.chosen(rows),
            flux,
            self.fields.u_D[rows],
            mesh.cells.physics.on_forces(inverse),
        )

    def on_split(self, stress: Floats) -> Floats:
        """A cell-wise stress in the basis of τ, projected if its degree is higher."""
        dim = self.mesh.cells.dim
        given = polynomials.degree_of(dim, stress.shape[-1])
        stress = stress[:, :, : self.mesh.cells.physics.num_strains]
        return np.tensordot(stress, split.from_nodal(dim, given, self.recovered.degree), 1)

    def __getitem__(self, part: slice) -> Floats:
        return self.recovered.correction(part) + self.on_split(self.fields.sigma_N[part])

    def values_on_curved(self, rows: Ints, points: Floats) -> Floats:
        """σ̂ at the same points of each part of the split: `(rows, points, columns, strains)`."""
        maps = self.mesh.integrals.maps[rows]
        inside = split.in_parts(points)
        tau = split.values_at(self.on_curved(rows).tau, points)
        stress = self.mesh.cells.physics.pushed(points_last(maps.jacobian(inside)), tau)
        return np.moveaxis(stress / maps.density(inside)[:, None, None], 3, 1)

    def interpolated(self, degree: int) -> Iterator[tuple[Ints, Floats]]:
        """The cells in which σ̂ is no polynomial, with its values at the nodes of a degree."""
        for rows in self.curved_chunks():
            yield rows, self.values_on_curved(rows, polynomials.nodes(self.mesh.cells.dim, degree))


class EquilibriumCheck:
    """Holds a stress against the loads: divergence, inner jumps and every facet's traction.

    It starts from the final coefficients, and reuses nothing that the recovery solved for. Feed it
    every cell through `add`, and then call `defects` on all ranks.
    """

    def __init__(self, mesh: GluedMesh, fields: Fields, degree: int) -> None:
        cells = mesh.cells
        self._mesh, self._fields, self._moments = mesh, fields, Moments(cells.dim, degree)
        self._terms = split.equilibrium(cells.dim, degree)
        self._table = self._terms.stacked
        columns = len(cells.loads)
        shape = (len(cells), cells.dim + 1, columns, cells.num_components, self._moments.per_facet)
        self._tractions = np.empty(shape)
        # Takes the square of a force on a cell to the integral of a squared stress.
        self._weight = mesh.geometry.volume / mesh.geometry.areas.max(axis=1) ** 2
        self._inside, self._scale = np.empty((len(cells), columns)), np.zeros(columns)

    def add(self, part: slice, stress: Floats) -> None:
        """Check σ̂ on some cells."""
        mesh, moments, geometry = self._mesh, self._moments, self._mesh.geometry[part]
        width, dim = mesh.cells.num_components, mesh.cells.dim
        pull = mesh.cells.physics.strain_map(geometry) * geometry.volume[:, None, None]
        pulled = cellwise(pull.transpose(0, 2, 1), stress)
        terms = np.tensordot(pulled.reshape(*stress.shape[:2], width, dim, -1), self._table, 2)
        ends = np.cumsum([self._terms.divergence.shape[2], self._terms.outflow.shape[2]])
        divergence, outflow, jumps = np.split(terms, ends, axis=3)

        sources = mesh.applied(self._fields, part, moments)
        weight = self._weight[part]
        self._scale += weight @ (_squares(sources) + _squares(outflow))
        for forces in self._fields.support_forces:
            # A stiff spring's force nearly cancels its load.
            self._scale += weight @ _squares(moments.of_loads(geometry, forces.loads, part))
        self._scale += geometry.volume @ _squares(self._fields.sigma_D[part])
        body = body_on_split(dim, moments.degree - 1)
        divergence += np.tensordot(sources[..., : moments.in_body], body, 1)
        self._inside[part] = _squares(divergence) + _squares(jumps)
        sources[..., moments.in_body :] -= outflow
        self._tractions[part] = moments.on_facets(sources)

    def replace(self, rows: Ints, chosen: Floats, defect: Floats) -> None:
        """Put the figures of curved cells in place. What τ misses there is bounded, not checked."""
        self._tractions[rows], self._inside[rows] = -self._moments.on_facets(chosen), defect

    def defects(self) -> tuple[Floats, Floats]:
        """The force left over on each cell, `(cells, columns)`, and their norm, relative."""
        mismatch = self._tractions
        self._mesh.facets.sum_across(mismatch, 1.0 - self._mesh.cells.fixed)
        squares = self._inside + np.einsum("cfkam,cfkam->ck", mismatch, mismatch)
        norms = np.sqrt(total(self._mesh.comm, [self._weight @ squares, self._scale]))
        return np.sqrt(squares), ratio(*norms)


def _squares(values: Floats) -> Floats:
    return np.einsum("ckam,ckam->ck", values, values)
