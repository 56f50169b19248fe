"""Turns an integral on curved cells, or of data that are not polynomial, into `Term`s.

A term is per unit volume or area of the straight simplices, so it takes in the cells' maps.
"""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from operator import add

import numpy as np

from dolfinx_ddgoal.enclosure import balls, calculus, cubature, degrees, kinks
from dolfinx_ddgoal.enclosure.domains import Domain
from dolfinx_ddgoal.enclosure.piecewise import Atom, Formula, Piecewise
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.axis import touches
from dolfinx_ddgoal.kernels.arrays import EPS, Floats
from dolfinx_ddgoal.reader.loads.smooth import FORCE, PRESTRESS, TRACTION, Term
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part


@dataclass(frozen=True)
class PulledBack:
    """One part of a load.

    Attributes:
        constant, error: the integral of the term without the unknown, and `(rows,)` a bound on the
            mean of what that misses.
    """

    terms: list[Term]
    constant: float
    error: Floats


def obstacle(simplices: Simplices, part: Part, is_scalar: bool) -> str | None:
    """Why a part's factors cannot be enclosed, as the end of a sentence; `None` if they can."""
    doubted = [factor for factor in part.factors.values() if factor.doubts]
    if any(factor.exact is None for factor in doubted):
        return ""
    if not doubted:
        return None
    formulas = [factor.formula for factor in doubted]
    bounds = kinks.peaks(formulas, doubted[0].domain.dim, _sizes(simplices, part))
    if (failed := np.isinf(bounds)).any():
        cell = part.rows[failed.argmax()] // (1 if part.kind == "cell" else simplices.dim + 1)
        return f", which is singular or too steep near {simplices.near(int(cell))}"
    if not is_scalar and any(own.jumps for own in _skew_parts(_gradient_factors(part)).values()):
        return ", in a factor of grad(v) that is not symmetric, unlike one of sym(grad(v))"
    if any(own.jumps for own in _gradient_factors(_at_axis(simplices, part)).values()):
        return ", in a factor of grad(v) that jumps inside a cell at the axis"
    return None


def pulled_back(simplices: Simplices, part: Part, is_scalar: bool) -> PulledBack:
    """The terms of a part whose factors all have formulas."""
    on_cells, scale = part.kind == "cell", stretch(simplices, part)
    forces: dict[tuple[int, ...], Formula] = {
        (symbols[0].component,): factor.formula * scale
        for symbols, factor in part.factors.items()
        if symbols and not symbols[0].axes
    }
    terms = [Term(FORCE if on_cells else TRACTION, part.rows, forces)] if forces else []
    near, far = _at_axis(simplices, part), _at_axis(simplices, part, False)
    if gradients := _gradient_factors(far):
        terms += _prestress(simplices, far, gradients, is_scalar)
    if gradients := _gradient_factors(near):
        # There the energy bounds the remainders of forces and tractions, but not of a prestress.
        whole = [(key, 1.0, formula) for key, formula in gradients.items()]
        terms += _by_parts(simplices, near, whole, _pull(simplices, near))
    if () not in part.factors:
        return PulledBack(terms, 0.0, np.zeros(len(part.rows)))
    means, error = mean_values(simplices, part, part.factors[()].formula * scale)
    return PulledBack(terms, float(np.sum(means * _sizes(simplices, part))), error)


def measure_of(simplices: Simplices, part: Part) -> float:
    """This rank's part of the volume or the area of a part's entities, with their weights."""
    means = mean_values(simplices, part, stretch(simplices, part))[0]
    return float(np.sum(means * _sizes(simplices, part)))


def mean_values(simplices: Simplices, part: Part, formula: Formula) -> tuple[Floats, Floats]:
    """The mean of a formula over each of a part's straight entities, and a bound on its error."""
    found = projection(simplices, part, formula, 0)
    return found.values[:, 0, 0], np.where(found.failed, np.inf, found.error[:, 0])


def projection(
    simplices: Simplices, part: Part, formula: Formula, degree: int
) -> cubature.Projection:
    """The polynomials nearest to a formula on a part's straight entities."""
    count, vertices = len(part.rows), simplices.dim + (part.kind == "cell")
    whole = np.broadcast_to(np.eye(vertices), (count, vertices, vertices))
    return kinks.project([formula], np.arange(count), whole, _sizes(simplices, part), degree)


def peak_prestress(simplices: Simplices, part: Part) -> Floats:
    """A bound on the factors of gradients that are not polynomial, on each of a part's cells."""
    found = np.zeros(len(part.rows))
    for symbols, factor in part.factors.items():
        if factor.doubts and symbols and symbols[0].axes:
            formula, sizes = factor.formula, _sizes(simplices, part)
            own = None if formula.switches else cubature.peaks(formula, simplices.dim, sizes)
            if own is None or not np.isfinite(own).all():
                own = kinks.peaks([formula], simplices.dim, sizes)
            found += own
    return part.weights * found


def _sizes(simplices: Simplices, part: Part) -> Floats:
    return simplices.sizes(part.rows, part.kind != "cell")


def _polynomial(dim: int, mesh_dim: int, values: Floats) -> Formula:
    return Formula({(): Piecewise.of(Domain(dim, mesh_dim), np.ascontiguousarray(values))})


def stretch(simplices: Simplices, part: Part) -> Formula:
    """The true volume or area over the straight one, times the weight of each entity."""
    dim, on_cells = simplices.dim, part.kind == "cell"
    weights = _polynomial(dim - (not on_cells), dim, part.weights[:, None])
    if not part.is_curved:
        return weights
    if on_cells:
        density = simplices.pieces[part.rows].maps.nodal_density
        return weights * _polynomial(dim, dim, density / _sizes(simplices, part)[:, None])
    cell, facet = np.divmod(part.rows, dim + 1)
    pieces = simplices.pieces[cell]
    bent = pieces.facet(facet).is_curved
    if not bent.any():
        return weights
    normals = pieces.normals(facet, 2 * pieces.maps.cofactor_degree)
    squares = np.sum(normals**2, axis=2) / _sizes(simplices, part)[:, None] ** 2
    root = _polynomial(dim - 1, dim, squares).mapped(balls.ELEMENTARY[np.sqrt])
    return (weights * root).only(bent) + weights.only(~bent)


def _gradient_factors(part: Part) -> dict[tuple[int, int], Formula]:
    return {
        (symbols[0].component, symbols[0].axes[0]): factor.formula
        for symbols, factor in part.factors.items()
        if symbols and symbols[0].axes
    }


def _skew_parts(gradients: dict[tuple[int, int], Formula]) -> dict[tuple[int, int], Formula]:
    """The factor of ∂ⱼvᵢ less that of ∂ᵢvⱼ, for i < j, where that is more than round-off."""
    found = {}
    for i, j in combinations(range(3), 2):
        both = [gradients[i, j]] if (i, j) in gradients else []
        both += [-gradients[j, i]] if (j, i) in gradients else []
        terms = {}
        for atoms, factor in (reduce(add, both).terms if both else {}).items():
            sizes = sum(degrees.largest(f.terms[atoms].values) for f in both if atoms in f.terms)
            if np.any(degrees.largest(factor.values) > 8 * EPS * sizes):
                terms[atoms] = factor
        if terms:
            found[i, j] = Formula(terms)
    return found


def _prestress(
    simplices: Simplices, part: Part, gradients: dict[tuple[int, int], Formula], is_scalar: bool
) -> list[Term]:
    """The first Piola form of the symmetric part. The skew part becomes forces and tractions."""
    dim, pull = simplices.dim, _pull(simplices, part)
    piola: dict[tuple[int, ...], list[Formula]] = {}
    for (a, i), formula in gradients.items():
        for row, column, share in [(a, i, 1.0)] if is_scalar else [(a, i, 0.5), (i, a, 0.5)]:
            for j in np.flatnonzero(pull[:, :, :, column].any(axis=(0, 1))).tolist():
                factor = _polynomial(dim, dim, share * pull[:, :, j, column])
                piola.setdefault((row, j), []).append(formula * factor)
    terms = [Term(PRESTRESS, part.rows, {key: reduce(add, own) for key, own in piola.items()})]
    if is_scalar or not (skew := _skew_parts(gradients)):
        return terms

    halves = [((a, b), 0.5, own) for (a, b), own in skew.items()]
    halves += [((b, a), -0.5, own) for (a, b), own in skew.items()]
    return [*terms, *_by_parts(simplices, part, halves, pull)]


def _at_axis(simplices: Simplices, part: Part, is_near: bool = True) -> Part:
    """A part on its cells that touch an axis, or on the others."""
    if simplices.axis is None or part.kind != "cell":
        return replace(part, factors={}) if is_near else part
    rows, known = (
        np.flatnonzero(touches(simplices.nodal_radius[part.rows]) == is_near),
        dict[Atom, Atom](),
    )
    factors = {s: f.on(rows, known) for s, f in part.factors.items() if len(rows)}
    return replace(part, rows=part.rows[rows], weights=part.weights[rows], factors=factors)


def _pull(simplices: Simplices, part: Part) -> Floats:
    """What takes a stress to its first Piola form, times the weight of each cell."""
    dim, geometry = simplices.dim, simplices.geometry[part.rows]
    pull = np.broadcast_to(np.eye(dim), (len(part.rows), 1, dim, dim))
    if part.is_curved:
        maps = simplices.pieces[part.rows].maps
        cofactors = maps.cofactors(maps.jacobian(polynomials.nodes(dim, maps.cofactor_degree)))
        pull = geometry.jacobian[:, None] @ cofactors / geometry.volume[:, None, None, None]
    return pull * part.weights[:, None, None, None]


def _by_parts(
    simplices: Simplices,
    part: Part,
    entries: list[tuple[tuple[int, int], float, Formula]],
    pull: Floats,
) -> list[Term]:
    """Shares of a prestress's entries as minus their divergence, and tractions on all sides."""
    dim, geometry = simplices.dim, simplices.geometry[part.rows]
    normals = (geometry.normals / geometry.areas[..., None]).reshape(-1, 1, dim)
    forces: dict[tuple[int, ...], list[Formula]] = {}
    tractions: dict[tuple[int, ...], list[Formula]] = {}
    for (row, column), share, formula in entries:
        for j in np.flatnonzero(pull[:, :, :, column].any(axis=(0, 1))).tolist():
            own = formula * _polynomial(dim, dim, share * pull[:, :, j, column])
            slope = calculus.derivative(own, geometry.inverse[:, :, j])
            forces.setdefault((row,), []).append(-slope)
            on_sides = calculus.trace(own, len(part.rows))
            tractions.setdefault((row,), []).append(
                on_sides * _polynomial(dim - 1, dim, normals[..., j])
            )
    sides = (part.rows[:, None] * (dim + 1) + np.arange(dim + 1)).ravel()
    return [
        Term(kind, rows, {key: reduce(add, own) for key, own in found.items()})
        for kind, rows, found in ((FORCE, part.rows, forces), (TRACTION, sides, tractions))
    ]


def skew_truncation(simplices: Simplices, part: Part) -> Floats:
    """A bound on the mean truncation of a prestress that integration by parts loses."""
    found = np.zeros(len(part.rows))
    for formula in _skew_parts(_gradient_factors(part)).values():
        if formula.degree is None:
            found += projection(simplices, part, formula, 0).error[:, 0]
    near = _at_axis(simplices, part)
    for formula in _gradient_factors(near).values():
        found[np.isin(part.rows, near.rows)] += projection(simplices, near, formula, 0).error[:, 0]
    return part.weights * found
