"""Carries an integrand from the simplices as read to a gauge's cells, and weights it there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddgoal.enclosure import degrees
from dolfinx_ddgoal.enclosure.domains import only
from dolfinx_ddgoal.enclosure.piecewise import Atom, Formula, Piecewise, total_truncation
from dolfinx_ddgoal.fem.cells import Cells, Projected, SmoothLoads
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.goals.gauges.balls import Weight
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints
from dolfinx_ddgoal.mesh.refinement import Lineage, restrict
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.reader.loads.truncation import PEAK_PRESTRESS, Truncations
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part


def as_simplices(coarse: Simplices, cells: Cells, lineage: Lineage) -> Simplices:
    """Refined cells, to integrate on. No form can be evaluated on them. Collective."""
    parent, pieces = lineage.parent, coarse.pieces[lineage.parent]
    return replace(
        coarse,
        pieces=replace(pieces, x=cells.x, bend=pieces.bend if cells.bend is None else cells.bend),
        vertices=cells.vertices,
        parent=coarse.parent[parent],
        parent_facet=np.full(cells.vertices.shape, -1),
        geometry=Geometry.of(cells.x),
        facets=Facets(coarse.comm, cells.vertices),
        offset=coarse.offset[parent],
    )


@dataclass(frozen=True)
class Weighting:
    """A weight on `fine`, whose `lineage` leads to the simplices as read, `coarse`."""

    coarse: Simplices
    fine: Simplices
    lineage: Lineage
    weight: Weight

    @property
    def holders(self) -> Bools:
        """The coarse simplices in which the weight is not zero."""
        parents = self.lineage.parent[self.weight.rows]
        return np.bincount(parents, minlength=len(self.coarse)) > 0

    def applied(self, part: Part, truncations: Truncations) -> Part:
        """A part on some `holders`, times the weight. Its slivers go into `truncations`."""
        inside = np.isin(self.lineage.parent[self.weight.rows], part.rows)
        rows, values = self.weight.rows[inside], self.weight.values[inside]
        parent = self.lineage.parent[rows]
        if part.slivers is not None:
            self._drop_slivers(part, rows, float(values.max()), truncations)
        within = np.searchsorted(part.rows, parent)
        restricted = _Restriction(within, self.lineage.corners[rows])
        factors = {
            symbols: restricted.piecewise(factor) * Piecewise.of(factor.domain, values)
            for symbols, factor in part.factors.items()
        }
        return replace(part, rows=rows, weights=part.weights[within], factors=factors, slivers=None)

    def _drop_slivers(
        self, part: Part, rows: Ints, highest: float, truncations: Truncations
    ) -> None:
        """At worst, a coarse simplex has all its slivers where the weight is highest."""
        coarse, parent = Truncations(self.coarse), self.lineage.parent[rows]
        coarse.add_part(part)
        weighted = np.bincount(parent, self.fine.geometry.volume[rows])[parent]
        crowding = self.coarse.geometry.volume[parent] / weighted
        for column, truncation in enumerate(highest * coarse.so_far[parent].T):
            truncations.add(
                column, False, rows, truncation * (1 if column == PEAK_PRESTRESS else crowding)
            )


class _Restriction:
    """To the simplices with these barycentric corners, within these rows of a batch."""

    def __init__(self, rows: Ints, corners: Floats) -> None:
        self._rows, self._corners = rows, corners
        # Like terms cancel only if they keep sharing their atoms.
        self._atoms: dict[Atom, Atom] = {}

    def piecewise(self, factor: Piecewise) -> Piecewise:
        values, truncation = self._own(factor.values), self._own(factor.margin)
        if factor.degree:
            # The values were rounded relative to the largest on the whole simplex.
            truncation = truncation + 4 * EPS * degrees.largest(values)
            values = values[:, :1] + restrict(values - values[:, :1], self._corners)
        doubts = {name: self._own(where) for name, where in factor.doubts.items()}
        doubts = dict(only(doubts, np.ones(1, dtype=bool)))
        exact = self._formula(factor.exact) if doubts and factor.exact is not None else None
        return Piecewise(
            factor.domain, values, factor.size, doubts, total_truncation(truncation), exact=exact
        )

    def _formula(self, formula: Formula) -> Formula:
        return Formula(
            {
                tuple(sorted(map(self._atom, atoms), key=id)): self.piecewise(factor)
                for atoms, factor in formula.terms.items()
            }
        )

    def _atom(self, atom: Atom) -> Atom:
        if atom not in self._atoms:
            self._atoms[atom] = replace(atom, operand=self._formula(atom.operand))
        return self._atoms[atom]

    def _own(self, array: np.ndarray) -> np.ndarray:
        return array[self._rows if len(array) > 1 else np.zeros_like(self._rows)]


@dataclass(frozen=True)
class GaugedFormulas:
    """The `SmoothLoads` of a model in which some columns have their formulas on a gauge's cells."""

    plain: SmoothLoads
    gauged: SmoothLoads
    is_gauged: Sequence[bool]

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
