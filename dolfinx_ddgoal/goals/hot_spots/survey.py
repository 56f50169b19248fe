"""The computed stress at points all over the surface. No interval depends on it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from scipy.spatial import KDTree

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.axis import HOOP
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.goals.gauges.corners import widths
from dolfinx_ddgoal.goals.peak.stress_map import unknowns_in
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.mesh.singularities import NAMES, Singularities
from dolfinx_ddgoal.parallel.exchanges import Route, total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.reader.loads.functionals import check_term
from dolfinx_ddgoal.reader.mesh import measures
from dolfinx_ddgoal.reader.ufl import forms, revolved

SUBJECT = "the stress of the hot spot"
# Each facet is sampled at the nodes of this degree, by the dimension. They include its rim.
_DEGREE = {2: 8, 3: 4}
# The search keeps one of the user's cells clear of a singular ridge, or this share of the part.
_CLEARANCE = 0.05
# A ridge stands for so many points along it.
_ALONG = np.linspace(0, 1, 17)[:, None, None]


@dataclass(frozen=True)
class Samples:
    """Points on the surface.

    Attributes:
        x, normal: `(points, dim)` in the cells' coordinates, and the unit normal.
        u: `(points, dim)` the displacement.
        deviator: `(points, 5)` whose length is the von Mises stress.
        is_free: whether the traction is known there.
        roller: `(points, components)` as in `Cells.roller_axes`.
        is_wanted: whether it is on the facets to search.
        room, kind: the distance from the nearest singular ridge, and its index in `NAMES`.
        is_clear: whether that is far enough.
    """

    x: Floats
    normal: Floats
    u: Floats
    deviator: Floats
    is_free: Bools
    roller: Floats
    is_wanted: Bools
    room: Floats
    kind: Ints
    is_clear: Bools

    def __getitem__(self, index: Any) -> "Samples":
        return Samples(*(getattr(self, own.name)[index] for own in fields(self)))

    @property
    def value(self) -> Floats:
        """The von Mises stress."""
        return np.linalg.norm(self.deviator, axis=-1)

    @property
    def is_eligible(self) -> Bools:
        """Whether a hot spot may lie there."""
        return self.is_wanted & self.is_free & self.is_clear

    def gathered(self, comm: MPI.Comm) -> "Samples":
        """Those of all ranks. Collective."""
        every = comm.allgather(self)
        return Samples(*(np.concatenate([getattr(s, f.name) for s in every]) for f in fields(self)))

    def highest(self, comm: MPI.Comm, among: Bools) -> "Samples | None":
        """The one of the highest stress on any rank. Collective."""
        own = self[among]
        found = own[np.argsort(-own.value)[:1]].gathered(comm)
        return found[found.value.argmax()] if len(found.x) else None


class Survey:
    """Samples a stress on any descendants of a model's cells. All its methods are collective.

    Args:
        parts: the deviator's, as UFL scalars or numbers.
        on: the boundary facets to search; `None` for all.
        clearance: the least distance to keep from singular ridges.

    Attributes:
        extent: the size of the whole part.
        per_facet: how many samples a facet has.
    """

    def __init__(
        self, model: Model, parts: Sequence[Any], on: ufl.Measure | None, clearance: float
    ) -> None:
        simplices, cells, msh = model.simplices, model.cells, model.space.mesh
        self.comm, self._is_outer = model.comm, ~simplices.facets.inner
        self._is_wanted = self._is_outer
        if on is not None:
            self._is_wanted = measures.weights(simplices, on, "the hot spot") > 0
        self._nodes = polynomials.nodes(cells.dim - 1, _DEGREE[cells.dim])
        self.per_facet = len(self._nodes)

        parts = [ufl.as_ufl(own) for own in parts]
        unknowns = unknowns_in(self.comm, model.space, parts, model.solution)
        self._parts, among = [], self._is_outer.any(axis=1)
        for own in parts:
            integrals = [] if own == 0 else forms.lowered(own * ufl.dx(domain=msh), SUBJECT)
            self._parts.append(
                revolved.read_strains(simplices, integrals, SUBJECT, unknowns, among)
            )
        width = cells.material_physics.strain_basis.shape[1]
        with together(self.comm):
            for symbols in {s for own in self._parts for part in own for s in part.factors}:
                check_term("cell", symbols, SUBJECT.capitalize(), width, True)

        x = cells.x.reshape(-1, cells.dim)
        box = [-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
        self.extent = float(total(self.comm, box, MPI.MAX).sum(axis=0).max())
        ridges = Singularities.of(self.comm, cells, for_gauges=True)
        sharp = ridges.kind < len(NAMES)
        size = widths(model, ridges.side[sharp] // (cells.dim + 1))
        own = ridges.ends[sharp], ridges.kind[sharp], size.clip(0, _CLEARANCE * self.extent)
        ends, self._kind, size = map(np.concatenate, zip(*self.comm.allgather(own), strict=True))
        self._clearance = size.clip(clearance)
        self._ridges = KDTree(
            (ends[:, 0] * _ALONG + ends[:, 1] * (1 - _ALONG)).reshape(-1, cells.dim)
        )

    def samples(self, cells: Cells, u: Floats) -> Samples:
        """This rank's, for the displacement `(cells, nodes, components)`."""
        assert cells.root is not None and cells.within is not None
        dim, route = cells.dim, Route(self.comm, cells.origin[:, 0])
        roots, lineage = route.forward(cells.root), Lineage(np.arange(len(cells)), cells.within)
        sides, coarse, _ = lineage.sides(route.backward(self._is_outer[roots]))
        is_surface = ~cells.is_periodic.ravel()[sides]
        sides, coarse = sides[is_surface], coarse[is_surface]
        is_wanted = route.backward(self._is_wanted[roots]).ravel()[coarse]
        cell, facet = np.divmod(sides, dim + 1)
        points = polynomials.on_facets(self._nodes)

        shape, degree = (len(cell), self.per_facet), polynomials.degree_of(dim, u.shape[1])
        x, normal = np.zeros((2, *shape, dim))
        jet = np.zeros((*shape, cells.num_components, 1 + dim))
        for k in np.unique(facet):
            own, rows = facet == k, cell[facet == k]
            maps = Maps.of(cells.x[rows], None if cells.bend is None else cells.bend[rows])
            inverse = np.linalg.inv(maps.jacobian(points[k]))
            normal[own] = inverse.sum(axis=2) if k == 0 else -inverse[:, :, k - 1]
            x[own] = cells.places(rows, points[k])
            table = polynomials.lagrange_gradient(degree, points[k])
            jet[own, :, :, 0] = polynomials.lagrange(degree, points[k]) @ u[rows]
            jet[own, :, :, 1:] = polynomials.apply(table, u[rows]).swapaxes(2, 3) @ inverse
        normal /= np.linalg.norm(normal, axis=2, keepdims=True)
        if cells.axis is not None and not cells.axis.is_scalar:
            hoop = cells.axis.hoop_strain(x, jet[..., 0], jet[..., 1:])
            jet = np.pad(jet, [(0, 0), (0, 0), (0, 1), (0, 1)])
            jet[..., HOOP, 1 + HOOP] = hoop

        route = Route(self.comm, cells.origin[cell, 0])
        asked = map(route.forward, (cells.root[cell], points[facet] @ cells.within[cell], jet))
        deviator = route.backward(self._deviator(*asked)).reshape(-1, len(self._parts))
        x, normal = x.reshape(-1, dim), normal.reshape(-1, dim)
        room, kind, clearance = np.full(len(x), np.inf), np.zeros(len(x), dtype=np.int64), 0.0
        if len(self._kind):
            room, nearest = self._ridges.query(x)
            kind, clearance = (own[nearest % len(own)] for own in (self._kind, self._clearance))
        is_free, is_wanted = (
            own.repeat(self.per_facet) for own in (~cells.is_supported[cell, facet], is_wanted)
        )
        roller = cells.roller_axes(cell, facet).repeat(self.per_facet, axis=0)
        u = jet[..., :dim, 0].reshape(-1, dim)
        return Samples(
            x, normal, u, deviator, is_free, roller, is_wanted, room, kind, room >= clearance
        )

    def _deviator(self, roots: Ints, points: Floats, jet: Floats) -> Floats:
        """At barycentric points of the simplices as read, from u and its gradient there."""
        found = np.zeros((*points.shape[:2], len(self._parts)))
        for k, part in ((k, part) for k, own in enumerate(self._parts) for part in own):
            own = np.flatnonzero(np.isin(roots, part.rows))
            rows = np.searchsorted(part.rows, roots[own])
            for symbols, factor in part.factors.items():
                term = factor.values[rows if len(factor.values) > 1 else 0 * rows]
                if factor.degree:
                    table = polynomials.lagrange(factor.degree, points[own])
                    term = np.einsum("spn,sn->sp", table, term)
                for symbol in symbols:
                    term = term * jet[own, :, symbol.component, sum(1 + i for i in symbol.axes)]
                found[own, :, k] += term
        return np.nan_to_num(found)
