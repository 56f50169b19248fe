"""A load that is not polynomial near a crack tip, as a polynomial and a bound on the rest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_ddgoal.enclosure import cubature
from dolfinx_ddgoal.enclosure.domains import Domain
from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.goals.gauges.weighting import Restriction
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.reader.loads import smooth
from dolfinx_ddgoal.reader.mesh.simplices import Simplices

# On the cells of a ring this leaves little but round-off.
_DEGREE = 9


def as_polynomials(
    simplices: Simplices, terms: Sequence[smooth.Term], cells: Lineage
) -> tuple[Load, Load]:
    """Some terms on these descendants of the simplices, and bounds at every point on the rest.

    Those are infinite for a formula that is not smooth.
    """
    count, degrees = len(cells.parent), (_DEGREE, 0)
    shapes = [(count, 2, (2,)), (count, 2, (2, 2)), (3 * count, 1, (2,))]
    values, gaps = (
        [np.zeros((rows, polynomials.count(dim, degree), *tail)) for rows, dim, tail in shapes]
        for degree in degrees
    )
    for term in terms:
        on_sides = term.kind == smooth.TRACTION
        target, rows, corners, sizes = smooth.inside(simplices, term.rows, on_sides, cells)
        if not len(target):
            continue
        dim, restricted = 2 - on_sides, Restriction(rows, corners)
        whole = np.broadcast_to(np.eye(dim + 1), corners.shape)
        for index, formula in term.formulas.items():
            formula = restricted.formula(formula)
            found = cubature.project([formula], np.arange(len(target)), whole, sizes, _DEGREE)
            nearest = Piecewise.of(Domain(dim, 2), np.ascontiguousarray(found.values[..., 0]))
            gap: Floats = np.full((len(target), 1), np.inf)
            if not found.failed.any():
                gap = cubature.magnitudes([formula + -nearest.formula], dim, sizes) + found.error
            entry: tuple[Any, ...] = target, slice(None), *index
            values[term.kind][entry] += nearest.values
            gaps[term.kind][entry] += gap

    def load(force: Floats, prestress: Floats, traction: Floats) -> Load:
        return Load(force, prestress, traction.reshape(count, 3, -1, 2), np.zeros((count, 0)))

    return load(*values), load(*gaps)
