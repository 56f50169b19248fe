"""What the load, the springs and the material are on some boundary sides of a gauge's cells.

A gauge's weight is a polynomial on each side, so it sees only the nearest ones of its degree.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.enclosure import kinks
from dolfinx_ddgoal.enclosure.domains import Domain
from dolfinx_ddgoal.enclosure.piecewise import Formula, Piecewise
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.goals.gauges.weighting import Entities
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints
from dolfinx_ddgoal.reader.loads import pullback, smooth
from dolfinx_ddgoal.reader.loads.truncation import FORCE, PRESTRESS
from dolfinx_ddgoal.reader.materials.tensors import Tensor
from dolfinx_ddgoal.reader.materials.varying import VaryingTerms
from dolfinx_ddgoal.reader.ufl.forms import Part

# By dimension: the degree of a surface gauge's weight on each side, and the power of its bump. The
# adjoint's traction jumps where the weight kinks, and only the plane can afford to resolve that.
DEGREE = {2: 1, 3: 3}


@dataclass(frozen=True)
class Traces:
    """Values at the nodes of each side, per unit straight area. Errors bound their means.

    Attributes:
        stretch: `(sides, nodes)` the true area, with the weight r if there is an axis.
        hooke: `(sides, nodes, strains, strains)` the material times the true area.
        traction: `(loads, sides, nodes, components)` t + s n, for the traction t and prestress s.
        gross: `(loads, sides)` the size of the terms that were added to get it.
        has_spring: `(sides,)`.
    """

    stretch: Floats
    hooke: Floats
    hooke_error: Floats
    traction: Floats
    traction_error: Floats
    gross: Floats
    has_spring: Bools

    @classmethod
    def of(cls, sides: Entities, cells: Cells) -> "Traces":
        """On some sides of the fine `cells`."""
        stretch: Floats = np.zeros(
            (len(sides.rows), polynomials.count(cells.dim - 1, DEGREE[cells.dim]))
        )
        if len(sides.rows):
            stretch = _nearest(
                sides, np.arange(len(stretch)), [_stretch(sides, np.arange(len(stretch)))]
            )[0]
            stretch = stretch[..., 0]
        has_spring = np.zeros(len(stretch), dtype=bool)
        for term in springs_of(cells):
            own, restricted = sides.inside(term.rows, True)
            for formula in term.matrix.entries.values():
                for factor in formula.terms.values():
                    acts = np.broadcast_to(~factor.vanishes, len(term.rows))
                    has_spring[own] |= acts[restricted.rows]
        loads = [_load(sides, cells, load) for load in cells.columns.loads]
        traction, error, gross = map(np.array, zip(*loads, strict=True))
        return cls(stretch, *_material(sides, cells, stretch), traction, error, gross, has_spring)


def springs_of(cells: Cells) -> list[Tensor]:
    """This rank's springs on the sides as read."""
    return cells.varying.spring_terms.on_sides if isinstance(cells.varying, VaryingTerms) else []


def truncated(sides: Entities, cells: Cells, column: int) -> Floats:
    """Bounds on what the reader left out of a column's load, the material and the springs.

    Returns:
        `(3, sides)` integrals over the coarse side that holds each, where they may lie anywhere.
    """
    cell, (coarse_cell, _), (coarse_side, _) = sides.cell, sides.parents(False), sides.parents(True)
    volume, area = sides.coarse.sizes(coarse_cell, False), sides.coarse.sizes(coarse_side, True)
    lost = np.zeros((3, len(cell)))
    if (own := cells.loads[column].truncation[cell]).shape[1]:
        lost[0] = own[:, FORCE] * volume + own[:, PRESTRESS] * area
    if cells.hooke_truncation.shape[1]:
        lost[1] = cells.hooke_truncation[cell, 0] * area * _norm(cells.hooke[cell])
        lost[1] *= sides.radius.max(initial=0.0)
    if isinstance(cells.varying, VaryingTerms):
        lost[2] = cells.varying.spring_terms.truncation[coarse_cell] * volume
    return lost


def _norm(matrices: Floats) -> Floats:
    return np.linalg.norm(matrices, axis=(-2, -1))


def _stretch(sides: Entities, own: Ints) -> Formula:
    rows = sides.rows[own]
    is_curved = bool(sides.fine.pieces.bend[rows // (sides.fine.dim + 1)].any())
    part = Part("exterior_facet", rows, np.ones(len(rows)), {}, False, None, is_curved)
    stretch = pullback.stretch(sides.fine, part)
    if sides.fine.axis is None:
        return stretch
    return stretch * Piecewise.of(Domain(1, 2), sides.radius[own]).formula


def _nearest(sides: Entities, own: Ints, formulas: Sequence[Formula]) -> tuple[Floats, Floats]:
    """`(own, nodes, formulas)` the nearest polynomials, and `(own,)` their errors' sum."""
    dim, sizes = sides.fine.dim, sides.fine.sizes(sides.rows[own], True)
    whole = np.broadcast_to(np.eye(dim), (len(own), dim, dim))
    found = kinks.project(formulas, np.arange(len(own)), whole, sizes, DEGREE[dim])
    return found.values, np.where(found.failed, np.inf, found.error.sum(axis=1))


def _material(sides: Entities, cells: Cells, stretch: Floats) -> tuple[Floats, Floats]:
    hooke = stretch[:, :, None, None] * cells.hooke[sides.cell, None]
    error = np.zeros(len(hooke))
    if cells.hooke_truncation.shape[1]:
        error += cells.hooke_truncation[sides.cell, 1] * np.abs(stretch).max(axis=1, initial=0.0)
    for term in cells.varying.gradings if isinstance(cells.varying, VaryingTerms) else ():
        own, restricted = sides.inside(term.rows, False)
        if len(own):
            scale, root = _stretch(sides, own), term.root[restricted.rows, None]
            formulas = [restricted.formula(f) * scale for f in term.matrix.entries.values()]
            values, lost = _nearest(sides, own, formulas)
            hooke[own] = root @ term.matrix.dense(values) @ root.swapaxes(2, 3)
            error[own] += 2 * lost * _norm(root[:, 0]) ** 2
    return hooke, error


def _load(sides: Entities, cells: Cells, column: int) -> tuple[Floats, Floats, Floats]:
    dim, load, cell, facet = cells.dim, cells.loads[column], sides.cell, sides.facet
    normals = sides.fine.geometry[cell].normals[np.arange(len(cell)), facet]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def nearest(values: Floats, degree: int) -> Floats:
        masses = (polynomials.mass(dim - 1, DEGREE[dim], own) for own in (DEGREE[dim], degree))
        return polynomials.apply(np.linalg.solve(*masses), values)

    degree = max(1, load.degrees[1])
    prestress = polynomials.elevate(load.prestress[cell], dim, degree)
    prestress = prestress[
        np.arange(len(cell))[:, None], polynomials.facet_nodes(dim, degree)[facet]
    ]
    terms = [
        nearest(load.traction[cell, facet], load.degrees[2]),
        nearest(np.einsum("snai,si->sna", prestress, normals), degree),
    ]
    error = np.zeros(len(cell))
    for term in cells.smooth.terms[column] if isinstance(cells.smooth, smooth.Formulas) else ():
        own, restricted = sides.inside(term.rows, term.kind == smooth.TRACTION)
        if term.kind == smooth.FORCE or not len(own):
            continue
        values, lost = _nearest(sides, own, [*map(restricted.formula, term.formulas.values())])
        terms.append(np.zeros(terms[0].shape))
        for k, (component, *axis) in enumerate(term.formulas):
            terms[-1][own, :, component] += values[..., k] * (normals[own][:, axis] if axis else 1)
        error[own] += lost
    gross = np.abs(terms).sum(axis=(0, 3)).max(axis=1)
    gross += np.abs(prestress).max(axis=(1, 2, 3))
    return np.sum(terms, axis=0), error + 16 * EPS * gross, gross
