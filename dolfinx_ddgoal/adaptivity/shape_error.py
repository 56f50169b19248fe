"""Estimates what the gap between the cells and the true shape does to a goal. It is no bound.

docs/theory/shape.md derives the terms. Everything here is collective.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.bounds.stopping import Outcome
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, Load
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.fem.rings import RingIntegrals
from dolfinx_ddgoal.given.outcome import GivenOutcome
from dolfinx_ddgoal.goals.peak.goal import PeakStress
from dolfinx_ddgoal.goals.protocol import Enclosure, Goal, LinearGoal
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, chunks, ratio
from dolfinx_ddgoal.parallel.exchanges import Route, total
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.reader.loads import functionals
from dolfinx_ddgoal.reader.shape.matching import HELD
from dolfinx_ddgoal.reader.shape.skin import INSIDE
from dolfinx_ddgoal.reader.ufl import forms, revolved

# A facet counts in a peak by this power of its stress over the peak's.
_HOTNESS = 4


@dataclass(frozen=True)
class Gaps:
    """Some sides that are off the true shape. All are the same facet of their cells.

    Attributes:
        width: `(sides,)` the largest distance.
        growth: the size of the relative change in area, on the way to the shape.
    """

    facet: int
    cell: Ints
    is_inner: Bools
    width: Floats
    growth: Floats


def gaps_of(model: Model, cells: Cells) -> list[Gaps]:
    """Those of some descendants of the model's cells, in batches."""
    skin, dim, order = model.frame.skin, cells.dim, 2 * max(2, cells.order)
    assert skin is not None
    if not skin.is_curved:
        return []
    cells, nodes = model.in_frame(cells), polynomials.on_facets(polynomials.nodes(dim - 1, order))
    labels = skin.labels_at(cells, nodes.reshape(-1, dim + 1)).reshape(-1, *nodes.shape[:2])
    centres = (1 - np.eye(dim + 1)) / dim
    # A flat face has a gap too, where its rim is curved.
    cell, facet = np.nonzero(
        (labels > HELD).any(axis=2) & (skin.labels_at(cells, centres) > INSIDE)
    )
    moves = skin.gaps(cells, np.repeat(cell, nodes.shape[1]), nodes[facet].reshape(-1, dim + 1))
    moves = moves.reshape(len(cell), nodes.shape[1], dim)
    places = cells.places(cell, nodes[facet], cells.x[cell, :1])
    width = np.linalg.norm(moves, axis=2).max(axis=1)
    growth = np.abs(_areas(places + moves) / _areas(places) - 1)
    is_inner = skin.is_seam(cells, cell, facet)
    found = []
    for own in range(dim + 1):
        rows = np.flatnonzero((facet == own) & (width > skin.ruler.round_off))
        for part in (rows[chunk] for chunk in chunks(len(rows), 1, 2**11)):
            found.append(Gaps(own, cell[part], is_inner[part], width[part], growth[part]))
    return found


def cell_shares(
    model: Model, gaps: list[Gaps], certificate: Certificate, goal: Goal, found: Enclosure
) -> Floats:
    """Each cell's part of the estimate, for one load case and one goal."""
    mesh, u_D = certificate.stress.mesh, certificate.stress.fields.u_D
    integrals, shares = mesh.integrals, np.zeros(len(mesh.cells))
    forward = _Field(integrals, u_D, certificate.factors)
    if not (columns := [column for column in found.weights if column]):
        return _without_adjoint(gaps, certificate, forward, goal, abs(found.fe_value))
    constants = model.cases.constants + certificate.load_factors @ model.cases.by_load
    form_of = dict(zip(columns, goal.columns(), strict=False))
    for column in columns:
        # A column's share of the half-width, over its own width, is the goal's slope along it.
        width = float(np.ptp(certificate.interval(column)))
        slope = found.weights[column] * (found.upper - found.lower) / width if width else 1.0
        adjoint = _Field(integrals, u_D, np.eye(u_D.shape[1])[column])
        # A mean is divided by its region's size, and a reaction's constant is a part of the load.
        value = np.abs(certificate.fe_value[column] - [0.0, constants[column]]).max()
        in_cells, on_sides = _data_terms(model, mesh.cells, form_of.get(column))
        of_goal = ratio(value, total(mesh.comm, adjoint.size))
        of_load = ratio(abs(constants[column]), total(mesh.comm, forward.size))
        for own in gaps:
            u, z = forward.on(own), adjoint.on(own)
            change = _first_order(own, u, z) + of_goal * z.change + of_load * u.change
            change += (own.width * in_cells[own.cell] + own.growth * on_sides[own.cell])[:, None]
            shares[own.cell] += slope * np.sum(change * u.areas, axis=1)
    return shares


def shares_through_given(model: Model, outcome: Outcome, found: Enclosure) -> Floats:
    """Likewise for what the gap does to the given Functions, and they to the goal."""
    shares, linear = np.zeros(len(outcome.certificate.cell_total)), LinearGoal(None)
    if not isinstance(outcome, GivenOutcome):
        return shares
    slopes = list(outcome.slopes(found))
    for given in outcome.influences:
        own, certificate = given.error.model, given.error.outcome.certificate
        own = replace(own, frame=replace(own.frame, skin=model.frame.skin))
        goals = [(1.0, found)] if found.adjoint_column is None else []
        for influence, column, slope in slopes:
            if influence is given and (work := given.work(outcome.case, column)):
                goals += [(slope, linear.enclose(certificate, range(work.column, work.column + 1)))]
        gaps = gaps_of(own, given.error.cells)
        for slope, enclosure in goals:
            shares += slope * given.on_solid(cell_shares(own, gaps, certificate, linear, enclosure))
    return shares


def _data_terms(model: Model, cells: Cells, form: Any) -> Floats:
    """`(2, cells)` the sizes of a goal's terms without the solution, in cells and on sides."""
    simplices, subject = model.simplices, "the goal"
    if not (model.follows_shape and isinstance(form, ufl.Form)) or form.arguments():
        return np.zeros((2, len(cells)))
    unknowns = functionals.unknowns_of(model.space, form, model.solution, subject, simplices.fields)
    integrals, sizes = forms.lowered(form, subject), np.zeros((len(simplices), 2))
    for part in revolved.read_functional(simplices, integrals, subject, unknowns or {}, True):
        if (factor := part.factors.get(())) is not None:
            on_sides = part.kind != "cell"
            rows = part.rows // (simplices.dim + 1) if on_sides else part.rows
            size = part.weights * np.abs(factor.values).max(axis=1)
            np.add.at(sizes[:, int(on_sides)], rows, size)
    assert cells.root is not None
    route = Route(model.comm, cells.origin[:, 0])
    return route.backward(sizes[route.forward(cells.root)]).T


@dataclass(frozen=True)
class _Trace:
    """A field and its load at the quadrature points of some sides, `(sides, points, ...)`.

    Attributes:
        areas: the weights.
        stress: Hε less the prestress, `(..., components, dim)` as `gradient` is.
        pull: k u, of the springs in the cell.
        flux: the size of the force that passes through the side.
        push, push_slope: that of its part that no cell beyond takes up, and of that one's gradient.
        change: how much of the load's size the gap adds or takes, per unit area.
        hoop: `(2, sides, points)` the hoop strain, and r times the hoop stress; or zeros.
    """

    areas: Floats
    value: Floats
    gradient: Floats
    force: Floats
    prestress: Floats
    stress: Floats
    pull: Floats
    flux: Floats
    push: Floats
    push_slope: Floats
    change: Floats
    hoop: Floats


class _Field:
    """A factored sum of the columns."""

    def __init__(self, integrals: CellIntegrals, u_D: Floats, factors: Floats) -> None:
        self.integrals, self._u_D, self._factors = integrals, u_D, factors
        cells = integrals.cells
        self._loads = [(own, cells.loads[k]) for k, own in enumerate(factors) if own]
        self._is_held = cells.is_supported
        for springs in integrals.moduli.springs:
            if springs.facet is not None:
                self._is_held[springs.cell, springs.facet] = True

    @property
    def size(self) -> float:
        """This rank's part of the integrals of the sizes of the load's terms."""
        geometry = self.integrals.geometry

        def of(load: Load) -> float:
            inside = _norm(load.force).mean(axis=1) + _norm(load.prestress, 2).mean(axis=1)
            on_sides = _norm(load.traction).mean(axis=2) * geometry.areas
            return float(inside @ geometry.volume + on_sides.sum())

        return sum(abs(factor) * of(load) for factor, load in self._loads)

    def on(self, gaps: Gaps) -> _Trace:
        """Not collective."""
        integrals, rows, facet = self.integrals, gaps.cell, gaps.facet
        dim, basis = integrals.cells.dim, integrals.physics.strain_basis
        on_facet, weights = polynomials.quadrature(dim - 1, 2 * integrals.degree)
        points, maps = polynomials.on_facets(on_facet)[facet], integrals.maps[rows]
        straight, jacobian, density = (
            integrals.geometry[rows],
            maps.jacobian(points),
            maps.density(points),
        )
        cofactors = maps.cofactors(jacobian)
        normal = -dim * np.vstack([-np.ones(dim), np.eye(dim)])[facet] @ cofactors
        area = _norm(normal)

        def at(values: Floats, where: Floats = points) -> Floats:
            degree = polynomials.degree_of(where.shape[1] - 1, values.shape[1])
            return polynomials.apply(polynomials.lagrange(degree, where), values)

        u = np.tensordot(self._u_D[rows], self._factors, (1, 0))
        gradient = (
            integrals.weighted_gradient(cofactors, u[:, None], points) / density[:, None, None]
        )
        stress = integrals.weighted_stress(rows, cofactors, u[:, None], points)[:, 0]
        stress /= density[:, None]
        gradient = gradient[:, 0].swapaxes(1, 2).reshape(*area.shape, *basis.shape[1:])

        # The loads are per unit size of the straight simplices.
        force, piola = np.zeros(gradient.shape[:3]), np.zeros(gradient.shape)
        is_loaded = self._is_held[rows, facet] | gaps.is_inner
        traction = np.zeros(force.shape)
        for factor, load in self._loads:
            force += factor * at(load.force[rows])
            piola += factor * at(load.prestress[rows])
            traction += factor * at(load.traction[rows, facet], on_facet)
        value, pull = at(u.swapaxes(1, 2)), np.zeros(force.shape)
        for springs in integrals.moduli.springs:
            if springs.facet is None:
                _, own, theirs = np.intersect1d(rows, springs.cell, return_indices=True)
                pull[own] += (springs.at(points, theirs) @ value[own, ..., None])[..., 0]
        scale = (straight.volume[:, None] / density)[..., None]
        force *= scale
        prestress = scale[..., None] * piola @ (jacobian @ straight.inverse[:, None]).swapaxes(2, 3)
        traction *= (straight.areas[:, facet, None] / area)[..., None]
        stress = np.tensordot(stress, basis, (1, 0)) - prestress
        passing = (stress @ normal[..., None])[..., 0] / area[..., None]
        flux = np.where(is_loaded[:, None, None], passing, traction)
        places = integrals.cells.places(rows, points)
        push = np.where(gaps.is_inner[:, None, None], traction, flux)
        slope = _norm(np.ptp(push, axis=1)) / _norm(np.ptp(places, axis=1))
        change = gaps.width[:, None] * (_norm(force) + _norm(prestress, 2))
        change += gaps.growth[:, None] * _norm(traction)
        fields = value, gradient, force, prestress, stress, scale * pull
        hoop, widening = np.zeros((2, *area.shape)), np.zeros(area.shape)
        if isinstance(integrals, RingIntegrals):
            r, strain = integrals.r(rows, points), integrals.ring_strain(rows, u[:, None], points)
            widening = np.abs(normal[..., integrals.axis.radial]) / (area * r)
            if integrals.has_hoop:
                hoop[:] = strain[:, 0, -1] / r, integrals.ring_law(rows, points, strain)[:, 0, -1]
        sizes = _norm(flux), _norm(push), slope[:, None] + widening * _norm(flux)
        return _Trace(area * weights, *fields, *sizes, change, hoop / density)


def _first_order(gaps: Gaps, u: _Trace, z: _Trace) -> Floats:
    """The sizes of the terms of the shape derivative, per unit area."""
    inside = np.sum((u.force - u.pull) * z.value + z.force * u.value, axis=2)
    inside += np.sum(z.prestress * u.gradient - u.stress * z.gradient, axis=(2, 3))
    inside -= u.hoop[1] * z.hoop[0]
    moved, grown = np.abs(inside), np.zeros(inside.shape)
    for own, other in (u, z), (z, u):
        moved += own.flux * _norm(other.gradient, 2) + own.push_slope * _norm(other.value)
        grown += own.push * _norm(other.value)
    return gaps.width[:, None] * moved + gaps.growth[:, None] * grown


def _without_adjoint(
    gaps: list[Gaps], certificate: Certificate, forward: _Field, goal: Goal, value: float
) -> Floats:
    """The relative change of the energy, and for a peak that of the stress under hot facets."""
    mesh, energy = certificate.stress.mesh, certificate.size[0] ** 2
    cells, shares, peak = mesh.cells, np.zeros(len(mesh.cells)), None
    if isinstance(goal, PeakStress) and goal.stress_map is not None:
        peak = goal.stress_map.on(mesh.comm, cells)
        weight = np.ones(len(cells)) if cells.axis is None else cells.axis.radius(cells.x).mean(1)
        volume = goal.share * total(mesh.comm, mesh.geometry.volume * weight @ peak.inside)
    for own in gaps:
        u = forward.on(own)
        change = value * ratio(_first_order(own, u, u), energy)
        if peak is not None:
            basis, material = cells.physics.strain_basis, mesh.integrals.material
            strain = np.tensordot(u.gradient, basis, ((2, 3), (1, 2)))
            strain = np.dstack([strain, u.hoop[0]])[..., : peak.slope.shape[2]]
            if material.graded is not None:
                rows = material.graded.among(own.cell)[0]
                strain[rows] = strain[rows] @ material.hooke[own.cell[rows]]
            initial = peak.initial[own.cell].mean(axis=1, keepdims=True)
            stress = _norm(strain @ peak.slope[own.cell].swapaxes(1, 2) + initial)
            hotness = np.minimum(1, ratio(stress, np.array(value))) ** _HOTNESS
            change += 2 * (own.width * weight[own.cell])[:, None] * stress * hotness / volume
        shares[own.cell] += np.sum(change * u.areas, axis=1)
    return shares


def _areas(places: Floats) -> Floats:
    """Those of facets with these nodes, up to a common factor."""
    dim = places.shape[2] - 1
    order = polynomials.degree_of(dim, places.shape[1])
    points, weights = polynomials.quadrature(dim, 2 * order)
    tangents = polynomials.apply(polynomials.lagrange_gradient(order, points), places)
    return np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))) @ weights


def _norm(values: Floats, axes: int = 1) -> Floats:
    return np.sqrt(np.sum(values**2, axis=tuple(range(-axes, 0))))
