"""Carries an integrand from the simplices as read to a gauge's cells, and weights it there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddgoal.enclosure import degrees, rounding
from dolfinx_ddgoal.enclosure.domains import only
from dolfinx_ddgoal.enclosure.piecewise import Atom, Formula, Piecewise, total_truncation
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.axis import HOOP
from dolfinx_ddgoal.fem.cells import Cells, Projected
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.mesh.numbering import opened
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader.loads.functionals import Functional, of_parts
from dolfinx_ddgoal.reader.loads.smooth import Formulas
from dolfinx_ddgoal.reader.loads.truncation import PEAK_PRESTRESS, Truncations
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl import forms, revolved
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Unknown


def as_simplices(coarse: Simplices, cells: Cells, lineage: Lineage) -> Simplices:
    """Refined cells, to integrate on. No form can be evaluated on them. Collective."""
    parent, pieces = lineage.parent, coarse.pieces[lineage.parent]
    vertices = opened(coarse.comm, cells.vertices, cells.is_periodic)
    return replace(
        coarse,
        pieces=replace(pieces, x=cells.x, bend=pieces.bend if cells.bend is None else cells.bend),
        vertices=vertices,
        parent=coarse.parent[parent],
        parent_facet=np.full(cells.vertices.shape, -1),
        geometry=Geometry.of(cells.x),
        facets=Facets(coarse.comm, vertices),
        offset=coarse.offset[parent],
    )


@dataclass(frozen=True)
class Entities:
    """Some cells or boundary sides of `fine`, whose `lineage` leads to the simplices as read."""

    coarse: Simplices
    fine: Simplices
    lineage: Lineage
    rows: Ints
    on_sides: bool

    @property
    def cell(self) -> Ints:
        """The fine cell of each."""
        return self.rows // (self.fine.dim + 1) if self.on_sides else self.rows

    @property
    def facet(self) -> Ints:
        """The facet of each side."""
        return self.rows % (self.fine.dim + 1)

    @property
    def radius(self) -> Floats:
        """The weight r on each, as a polynomial, `(entities, nodes)`. Without an axis it is 1."""
        return self.fine.radius_on(self.rows, self.on_sides)

    def radius_at(self, points: Floats) -> Floats:
        """That at barycentric points of each, `(entities, points)`."""
        degree = polynomials.degree_of(points.shape[1] - 1, self.radius.shape[1])
        return self.radius @ polynomials.lagrange(degree, points).T

    def parents(self, on_sides: bool) -> tuple[Ints, Floats]:
        """The coarse simplex or side that holds each, and the barycentric vertices within it."""
        parent, corners = self.lineage.parent[self.cell], self.lineage.corners[self.cell]
        local = polynomials.facet_vertices(self.fine.dim)
        if self.on_sides:
            corners = np.take_along_axis(corners, local[self.facet, :, None], axis=1)
        if not on_sides:
            return parent, corners
        facet = corners.any(axis=1).argmin(axis=1)
        within = np.take_along_axis(corners, local[facet, None], axis=2)
        return parent * len(local) + facet, within

    def inside(self, rows: Ints, on_sides: bool) -> tuple[Ints, "Restriction"]:
        """Which of them lie in a batch of coarse simplices or sides, and the way there."""
        parent, corners = self.parents(on_sides)
        own = np.flatnonzero(np.isin(parent, rows))
        return own, Restriction(np.searchsorted(rows, parent[own]), corners[own])


@dataclass(frozen=True)
class Weighting:
    """A weight, with `values` at the nodes of some entities. An axis adds the factor r."""

    entities: Entities
    values: Floats

    def read(self, form: Any, subject: str, unknowns: Mapping[int, Unknown] | None) -> list[Part]:
        """A form over all cells or boundary facets, where the weight is not zero. Collective."""
        coarse, integrals = self.entities.coarse, forms.lowered(form, subject)
        on_sides = any(integral.integral_type() != "cell" for integral, _ in integrals)
        among = np.zeros(coarse.vertices.size if on_sides else len(coarse), dtype=bool)
        among[self.entities.parents(on_sides)[0]] = True
        return revolved.read_strains(coarse, integrals, subject, unknowns or {}, among)

    def functional(
        self, parts: list[Part], subject: str, num_components: int, is_affine: bool
    ) -> Functional:
        """The integral of such parts times the weight, on the fine cells. Collective."""
        fine = self.entities.fine
        truncations = Truncations(fine)
        with together(fine.comm):
            parts = [self.applied(part, truncations) for part in parts]
        return of_parts(fine, parts, truncations, subject, num_components, is_affine)

    def applied(self, part: Part, truncations: Truncations) -> Part:
        """A part times the weight. Its slivers go into `truncations`."""
        own, restricted = self.entities.inside(part.rows, part.kind != "cell")
        values, axis = self.values[own], self.entities.fine.axis
        if part.slivers is not None:
            self._drop_slivers(part, own, truncations)
        factors = {}
        for symbols, factor in part.factors.items():
            factor = restricted.piecewise(factor)
            factor *= Piecewise.of(factor.domain, values)
            if axis is not None and symbols and symbols[0].axes == (HOOP,):
                # The weight r cancels that of the hoop strain.
                symbols = (symbols[0]._replace(component=axis.radial, axes=(), side=""),)
            elif axis is not None:
                factor *= Piecewise.of(factor.domain, self.entities.radius[own])
            factors[symbols] = factor
        return replace(
            part,
            kind="exterior_facet" if self.entities.on_sides else "cell",
            rows=self.entities.rows[own],
            weights=part.weights[restricted.rows],
            factors=factors,
            slivers=None,
        )

    def _drop_slivers(self, part: Part, own: Ints, truncations: Truncations) -> None:
        """At worst, a coarse entity has all its slivers where the weight is highest."""
        entities, on_sides = self.entities, self.entities.on_sides
        coarse, rows = Truncations(entities.coarse), entities.rows[own]
        coarse.add_part(part)
        parent, cell = entities.parents(on_sides)[0][own], entities.parents(False)[0][own]
        weighted = np.bincount(parent, entities.fine.sizes(rows, on_sides))[parent]
        # A cell's slivers take no larger a share of a facet that they cross than of the cell.
        is_trace = on_sides and part.kind == "cell"
        crowding = entities.coarse.sizes(parent if is_trace else cell, is_trace) / weighted
        highest = degrees.bound(self.values[own], entities.fine.dim - on_sides).max(initial=0.0)
        highest *= entities.radius[own].max(initial=0.0)
        for column, lost in enumerate(highest * coarse.so_far[cell].T):
            truncations.add(
                column, on_sides, rows, lost * (1 if column == PEAK_PRESTRESS else crowding)
            )


class Restriction:
    """To the simplices or the facets with these barycentric corners, within `rows` of a batch."""

    def __init__(self, rows: Ints, corners: Floats) -> None:
        self.rows, self._corners = rows, corners
        # Like terms cancel only if they keep sharing their atoms.
        self._atoms: dict[Atom, Atom] = {}

    def piecewise(self, factor: Piecewise) -> Piecewise:
        """A factor there."""
        values, truncation = self._own(factor.values), self._own(factor.margin)
        domain = replace(factor.domain, dim=self._corners.shape[1] - 1)
        if factor.degree:
            truncation = truncation + rounding.tabulated(values, factor.domain.dim, values.shape[1])
            points = polynomials.nodes(domain.dim, factor.degree) @ self._corners
            table = polynomials.lagrange(factor.degree, points)
            values = values[:, :1] + np.einsum("rpn,rn->rp", table, values - values[:, :1])
        doubts = {name: self._own(where) for name, where in factor.doubts.items()}
        doubts = dict(only(doubts, np.ones(1, dtype=bool)))
        exact = self.formula(factor.exact) if doubts and factor.exact is not None else None
        return Piecewise(
            domain, values, factor.size, doubts, total_truncation(truncation), factor.is_cut, exact
        )

    def formula(self, formula: Formula) -> Formula:
        """A formula there."""
        return Formula(
            {
                tuple(sorted(map(self._atom, atoms), key=id)): self.piecewise(factor)
                for atoms, factor in formula.terms.items()
            }
        )

    def _atom(self, atom: Atom) -> Atom:
        if atom not in self._atoms:
            self._atoms[atom] = replace(atom, operand=self.formula(atom.operand))
        return self._atoms[atom]

    def _own(self, array: np.ndarray) -> np.ndarray:
        return array[self.rows if len(array) > 1 else np.zeros_like(self.rows)]


@dataclass(frozen=True)
class GaugedFormulas:
    """The `SmoothLoads` of a model in which some columns have their formulas on a gauge's cells."""

    plain: Formulas
    gauged: Formulas
    is_gauged: Sequence[bool]

    def only(self, columns: Sequence[int]) -> "GaugedFormulas":
        """Those of some columns. Collective."""
        is_gauged = [self.is_gauged[k] for k in columns]
        return GaugedFormulas(self.plain.only(columns), self.gauged.only(columns), is_gauged)

    def project(self, cells: Cells, degree: int) -> Projected:
        """The whole loads, for displacements of that degree. Collective."""
        seen = replace(cells, root=cells.gauge_root, within=cells.gauge_within)
        both = self.plain.project(cells, degree), self.gauged.project(seen, degree)
        chosen = [both[is_gauged] for is_gauged in self.is_gauged]
        return Projected(
            tuple(own.loads[column] for column, own in enumerate(chosen)),
            tuple(own.remainders[column] for column, own in enumerate(chosen)),
            tuple(own.caveats[column] for column, own in enumerate(chosen)),
        )
