"""σ̂ in a body of revolution. docs/theory/axisymmetry.md has the reasoning. Nothing communicates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.axis import sides_on_axis
from dolfinx_ddgoal.fem.maps import points_last
from dolfinx_ddgoal.fem.rings import RingIntegrals
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks
from dolfinx_ddgoal.kernels.compiled import cellwise
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stress_space import split
from dolfinx_ddgoal.recovery.stress_space.at_axis import (
    RingStress,
    solve_at_axis,
    vanishing_at_axis,
)
from dolfinx_ddgoal.recovery.stress_space.cell_problems import Recovered, StrictStress
from dolfinx_ddgoal.recovery.stress_space.mapped_balance import by_part
from dolfinx_ddgoal.recovery.stress_space.sources import Moments
from dolfinx_ddgoal.solvers.fields import Fields

# How many degrees more than its sources a stress has at the axis, on straight and curved cells.
_EXTRA_DEGREE = 1, 2


@dataclass(frozen=True)
class RevolvedStress(AdmissibleStress):
    """The plane problem's σ̂ is r times the stress in the plane, but for the cells at the axis."""

    @classmethod
    def of(cls, mesh: GluedMesh, fields: Fields, recovered: Recovered) -> "RevolvedStress":
        """The hoop stress follows the correction as in plane strain, but keeps its resultants."""
        rings, hoop = mesh.integrals, fields.hoop
        assert isinstance(rings, RingIntegrals) and isinstance(recovered, StrictStress)
        assert hoop is not None
        if hoop.stress is None:
            return cls(mesh, fields, recovered)
        degree, order = rings.degree, mesh.cells.order
        change, mass = np.zeros(hoop.stress.shape), polynomials.mass(2, degree, degree)
        onto = np.linalg.solve(mass, split.from_nodal(2, degree, recovered.degree)).T
        for part in mesh.chunks(recovered.degree):
            share = rings.hooke[part, None, -1, :-1] @ mesh.compliance[part]
            own = cellwise(share, recovered.correction(part))[:, :, 0] @ onto
            height = rings.maps.local[part, :, 1 - rings.axis.radial]
            height = polynomials.elevate(height, 2, degree) if order < degree else height
            modes = np.stack([np.ones(height.shape), height / np.ptp(height, 1)[:, None]], axis=1)
            gram = modes @ mass @ modes.swapaxes(1, 2)
            change[part] = own - own @ mass @ modes.swapaxes(1, 2) @ np.linalg.solve(gram, modes)
        loads = replace(hoop, stress=change).loads(slice(None))
        sources = recovered.sources + mesh.moments.of_loads(mesh.geometry, loads, slice(None))
        fields = replace(fields, hoop=replace(hoop, stress=hoop.stress + change))
        return cls(mesh, fields, replace(recovered, sources=sources))

    @property
    def rings(self) -> RingIntegrals:
        """The mesh's integrals."""
        assert isinstance(self.mesh.integrals, RingIntegrals)
        return self.mesh.integrals

    def batches(self) -> list[Ints]:
        """All cells, a few of one kind at a time."""
        rings, is_curved = self.rings, self.mesh.cells.is_curved
        is_near, near = rings.is_near, np.flatnonzero(rings.is_near)
        found = self.curved_chunks(np.flatnonzero(is_curved & ~is_near))
        for part in self.mesh.chunks(self.recovered.degree):
            found.append(part.start + np.flatnonzero(~(is_curved | is_near)[part]))
        kinds = sides_on_axis(rings.radius[is_near]) @ [2, 4, 6] + is_curved[is_near]
        for own in (near[kinds == kind] for kind in np.unique(kinds)):
            found += [own[part] for part in chunks(len(own), self.mesh.moments.degree**4, 2**13)]
        return [rows for rows in found if len(rows)]

    def chosen(self, rows: Ints) -> Floats:
        """Those tractions, made to vanish at the axis."""
        sources = super().chosen(rows)
        if self.rings.is_near[rows].any():
            tractions = self.mesh.moments.on_facets(sources)
            order = self.mesh.cells.order
            tractions[:] = vanishing_at_axis(tractions, self.rings.radius[rows], order)
        return sources

    def external(self, rows: Ints, moments: Moments) -> Floats:
        """The sources that σ̂ balances on some cells, with its hoop stress."""
        sources = self.mesh.applied(replace(self.fields, hoop=None), rows, moments)
        sources[..., moments.of_lower(self.mesh.moments.degree)] += self.chosen(rows)
        return sources

    def on_rings(self, rows: Ints) -> RingStress:
        """σ̂ on one of the `batches`, or on a part of one."""
        mesh, is_curved = self.mesh, bool(self.mesh.cells.is_curved[rows[0]])
        if self.rings.is_near[rows[0]]:
            # On curved cells, a spring's traction has a higher degree than the other sources.
            finer = [own.loads[0].degrees[2] * is_curved for own in self.fields.support_forces]
            moments, u = Moments(2, max([mesh.moments.degree, *finer])), self.fields.u_D[rows]
            degree = max(mesh.moments.degree + _EXTRA_DEGREE[is_curved], moments.degree)
            return solve_at_axis(self.rings, rows, moments, degree, self.external(rows, moments), u)
        assert self.fields.hoop is not None
        geometry, hoop = mesh.geometry[rows], self.fields.hoop.stress
        if hoop is not None:
            hoop = hoop[rows] @ split.from_nodal(2, self.rings.degree, self.rings.degree)
            hoop *= geometry.volume[:, None, None]
        if is_curved:
            mapped = self.on_curved(rows)
            return RingStress(mapped.tau, hoop, mapped.leftover, mapped.defect)
        pull = mesh.cells.physics.push(geometry.inverse) * geometry.volume[:, None, None]
        return RingStress(cellwise(pull, self[slice(rows[0], rows[-1] + 1)][rows - rows[0]]), hoop)

    def ring_degree(self, own: RingStress) -> int:
        """That of `ring_values`."""
        order = self.mesh.cells.order
        degree = polynomials.degree_of(2, own.tau.shape[-1] // 3)
        if own.hoop is None:
            return degree + order - 1
        return max(
            degree + 2 * order - 2, polynomials.degree_of(2, own.hoop.shape[-1] // 3) + order
        )

    def ring_values(self, rows: Ints, own: RingStress, points: Floats) -> Floats:
        """σ̂ times r and the density at points of each part: `(rows, columns, strains, points)`."""
        inside = split.in_parts(points)
        jacobian = points_last(self.rings.maps[rows].jacobian(inside))
        stress = self.mesh.cells.physics.pushed(jacobian, split.values_at(own.tau, points))
        if own.hoop is None:
            return stress
        hoop = split.values_at(own.hoop, points) * self.rings.r(rows, inside)[:, None]
        return np.concatenate([stress, hoop[:, :, None]], axis=2)

    def interpolated(self, degree: int) -> Iterator[tuple[Ints, Floats]]:
        """All cells, with the true stress, projected from points that keep clear of the axis."""
        points = polynomials.quadrature(2, 2 * degree)[0]
        inside, onto = split.in_parts(points), polynomials.projection(2, degree, 2 * degree)
        for rows in self.batches():
            weight = self.rings.r(rows, inside) * self.rings.maps[rows].density(inside)
            values = self.ring_values(rows, self.on_rings(rows), points) / weight[:, None, None]
            yield rows, np.moveaxis(by_part(values, onto.T), 3, 1)
