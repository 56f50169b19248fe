"""Lays a ring of cells around a crack tip, and puts the stress intensity's load on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure import cubature
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem.cells import Cells, Projected, SmoothLoads
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.goals.fracture.discs import Disc
from dolfinx_ddgoal.goals.fracture.dual_field import DualField, Polar
from dolfinx_ddgoal.goals.fracture.load_work import (
    bounded_work,
    gradient_of,
    load_work,
    truncated_work,
)
from dolfinx_ddgoal.goals.fracture.smooth_loads import as_polynomials
from dolfinx_ddgoal.goals.fracture.tips import Complexes, Tip
from dolfinx_ddgoal.goals.gauges.weighting import GaugedFormulas, as_simplices
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, Ints
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.mesh.proximity import Nearby
from dolfinx_ddgoal.mesh.refinement import refine
from dolfinx_ddgoal.parallel.exchanges import Route, total
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads import smooth
from dolfinx_ddgoal.reader.loads.truncation import FORCE, PEAK_PRESTRESS, PRESTRESS
from dolfinx_ddgoal.reader.model import Model

# As shares of the disc's radius: where the weight starts to fall, where it is zero, and the size of
# the cells. So it is 1 on the cells at the tip, and 0 on those that leave the disc.
INNER, OUTER, CELL_SIZE = 0.4, 0.74, 0.25
# A misfit acts alike on each scale of distance from the tip, down to that of round-off.
_SCALES = -np.log(EPS)


def with_ring(model: Model, column: int, tip: Tip, disc: Disc, mode: int) -> Model:
    """The model with finer cells, whose empty column now holds K of that mode. Collective."""
    cells, lineage, rows = _refined(model.comm, model.cells, tip, disc.radius)
    assert cells.root is not None and cells.within is not None
    centre = np.array([tip.place.real, tip.place.imag])
    arms = cells.x[rows] - centre
    # These operations are correctly rounded, so a vertex gets the same weight in all its cells.
    distance = np.sqrt(arms[..., 0] * arms[..., 0] + arms[..., 1] * arms[..., 1])
    q = np.clip((OUTER - distance / disc.radius) / (OUTER - INNER), 0, 1)
    q *= 2 if tip.half else 1
    z, geometry = tip.seen(cells.x[rows]), Geometry.of(cells.x[rows])
    dual, truncation = DualField.of(disc, tip.ahead, mode), np.zeros((len(cells), 4))

    terms, is_enclosed, slope = [], True, gradient_of(q, geometry)
    if (ring := np.ptp(q, axis=1) > 0).any():
        terms = _terms(rows[ring], z[ring], slope[ring], disc, dual)
        truncation[rows[ring]] = _truncation(terms, geometry.volume[ring], _SCALES * disc.misfit)
    by_load = np.zeros((2, cells.num_loads))
    for k, own in enumerate(cells.columns.loads if len(rows) else ()):
        load = cells.loads[own].map(lambda array: array[rows])
        work, errors, failed = load_work(load, geometry, z, q, dual)
        bounds = q.max(), np.abs(slope).max()
        if disc.has_formulas and (formulas_of_load := smooth_terms(cells.smooth, own)):
            within = Lineage(cells.root[rows], cells.within[rows])
            nearest, gaps = as_polynomials(model.simplices, formulas_of_load, within)
            more, lost, has_failed = load_work(nearest, geometry, z, q, dual)
            errors += lost + bounded_work(gaps, geometry, disc.radius, *bounds, dual)
            work, failed = work + more, failed | has_failed
        if load.truncation.any():
            # What was truncated may lie anywhere in the simplex as it was read.
            roots, first = np.unique(cells.root[rows], return_index=True)
            x = model.simplices.pieces.x[roots] - centre
            errors[first] += truncated_work(
                load.map(itemgetter(first)), x, disc.radius, *bounds, dual
            )
        by_load[:, k], is_enclosed = (work, errors.sum()), is_enclosed and not failed.any()

    subject = f"the stress intensity at {tip.named()}"
    if disc.has_formulas and model.comm.allreduce(not np.isfinite(by_load).all(), MPI.LOR):
        raise UnsupportedError(
            f"{messages.capital(subject)} cannot be certified: a load that reaches the tip is not "
            f"smooth within {disc.radius:.4g} of it. Interpolate it into a Function."
        )
    caveat = f"{messages.capital(subject)} cannot be enclosed: the cells there are too thin."
    loads, works, caveats = list(cells.loads), list(model.by_load), list(model.caveats)
    loads[column] = replace(loads[column], truncation=truncation)
    works[column - 1] = total(model.comm, by_load)
    caveats[column] += messages.agreed(model.comm, [] if is_enclosed else [caveat])
    fine = as_simplices(model.simplices, cells, Lineage(cells.root, cells.within))
    formulas = smooth.Formulas(fine, [terms], [subject])
    whole = Lineage.identity(len(cells), 2)
    cells = replace(
        cells,
        loads=tuple(loads),
        smooth=RingFormulas(model.comm, column, formulas, cells.smooth, lineage),
        gauge_root=whole.parent,
        gauge_within=whole.corners.copy(),
    )
    return replace(model, cells=cells, by_load=tuple(works), caveats=tuple(caveats))


@dataclass(frozen=True)
class RingFormulas:
    """The `SmoothLoads` of a model in which one column has its formulas on a ring's cells.

    Attributes:
        others: those of the model before.
        lineage: from the ring's cells, which `Cells.gauge_root` now names, to those it named then.
    """

    comm: MPI.Comm
    column: int
    own: SmoothLoads
    others: SmoothLoads | None
    lineage: Lineage

    def only(self, columns: Sequence[int]) -> "RingFormulas":
        """Those of some columns, with the ring's among them. Collective."""
        others = self.others and self.others.only(columns)
        return replace(self, column=columns.index(self.column), others=others)

    def project(self, cells: Cells, degree: int) -> Projected:
        """The whole loads, for displacements of that degree. Collective."""
        root, within = cells.gauge_root, cells.gauge_within
        assert root is not None and within is not None
        alone = replace(cells, root=root, within=within, loads=(cells.loads[self.column],))
        own = self.own.project(alone, degree)
        if self.others is None:
            count = len(cells.loads)
            others = Projected(
                cells.loads, (own.remainders[0].map(np.zeros_like),) * count, ((),) * count
            )
        else:
            route = Route(self.comm, cells.origin[:, 0])
            asked = route.forward(root)
            root = route.backward(self.lineage.parent[asked])
            within = within @ route.backward(self.lineage.corners[asked])
            others = self.others.project(
                replace(cells, gauge_root=root, gauge_within=within), degree
            )

        def merged[T](old: tuple[T, ...], new: tuple[T, ...]) -> tuple[T, ...]:
            return old[: self.column] + new + old[self.column + 1 :]

        return replace(
            others,
            loads=merged(others.loads, own.loads),
            remainders=merged(others.remainders, own.remainders),
            caveats=merged(others.caveats, own.caveats),
        )


def smooth_terms(loads: SmoothLoads | None, column: int) -> Sequence[smooth.Term]:
    """This rank's formulas of one load, on the simplices as read."""
    while isinstance(loads, RingFormulas):
        loads = loads.others
    loads = loads.plain if isinstance(loads, GaugedFormulas) else loads
    assert isinstance(loads, smooth.Formulas | None)
    return () if loads is None else loads.terms[column]


def _refined(comm: MPI.Comm, cells: Cells, tip: Tip, radius: float) -> tuple[Cells, Lineage, Ints]:
    """Small enough cells, their lineage to those of the gauges, and the rows around the tip."""
    centre = np.array([tip.place.real, tip.place.imag])
    if cells.gauge_root is None:
        whole = Lineage.identity(len(cells), 2)
        cells = replace(cells, gauge_root=whole.parent, gauge_within=whole.corners.copy())
    while True:
        straight = np.flatnonzero(~cells.is_curved)
        plain = replace(cells, bend=None)[straight]
        near = Nearby.of(plain, centre, (1 + 1e-3) * OUTER * radius)
        marked = np.zeros(len(cells), dtype=bool)
        marked[straight[near.rows]] = near.diameter > CELL_SIZE * radius
        if not comm.allreduce(bool(marked.any()), MPI.LOR):
            assert cells.gauge_root is not None and cells.gauge_within is not None
            return cells, Lineage(cells.gauge_root, cells.gauge_within), straight[near.rows]
        cells = refine(comm, cells, marked)[0]


def _terms(
    rows: Ints, z: Complexes, slope: Complexes, disc: Disc, dual: DualField
) -> list[smooth.Term]:
    """The force τ∇q and the prestress −H sym(w ⊗ ∇q), given ∇q as `slope`."""
    polar, conjugate = Polar(z, z.mean(axis=1)), np.conj(slope)
    # The real part of a vector times 1 is its x component, and times −i its y component.
    force: dict[tuple[int, ...], smooth.Formula] = {
        (axis,): polar.real(
            (part * slope, dual.mean_stress),
            (part * 2 * disc.shear * conjugate, dual.by_conjugate),
        )
        for axis, part in enumerate((1, -1j))
    }
    mean, deviator = -disc.bulk * conjugate, -disc.shear * slope
    shear = polar.real((-1j * deviator, dual.w))
    prestress: dict[tuple[int, ...], smooth.Formula] = {
        (0, 0): polar.real((mean + deviator, dual.w)),
        (1, 1): polar.real((mean - deviator, dual.w)),
        (0, 1): shear,
        (1, 0): shear,
    }
    return [smooth.Term(smooth.FORCE, rows, force), smooth.Term(smooth.PRESTRESS, rows, prestress)]


def _truncation(terms: list[smooth.Term], volume: Floats, share: float) -> Floats:
    """`Load.truncation` on the ring, for that share of the terms."""
    force, prestress = (
        sum(cubature.peaks(formula, 2, volume) for formula in term.formulas.values())
        for term in terms
    )
    truncation = np.zeros((len(volume), 4))
    truncation[:, FORCE] = share * force
    truncation[:, PRESTRESS] = share * prestress
    # As for any prestress that is not polynomial, the computed stress need not show its peak.
    truncation[:, PEAK_PRESTRESS] = prestress
    return truncation
