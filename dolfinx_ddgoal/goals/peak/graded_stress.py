"""In a graded material, reads a user's stress as a constant map of the stress of the law."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_ddgoal.enclosure import cubature
from dolfinx_ddgoal.enclosure.domains import only
from dolfinx_ddgoal.enclosure.matrices import combination
from dolfinx_ddgoal.enclosure.patches import Patches
from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.reader.materials.grading import Grading
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Symbol

# What a constant map may miss, as a share of the moduli.
_PROPORTIONAL = 1e-9


def in_stresses(
    simplices: Simplices, part: Part, gradings: Sequence[Grading], physics: Physics
) -> tuple[Part, Floats]:
    """The part with constant factors of Hε in graded cells, and a bound on what those miss."""
    dim, count, lost = simplices.dim, len(part.rows), np.zeros(len(part.rows))
    width = physics.strain_basis.shape[1]
    slopes = {
        (symbols[0].component, *symbols[0].axes): factor
        for symbols, factor in part.factors.items()
        if symbols and len(symbols[0].axes) == 1 and symbols[0].component < width
    }
    gradings = [own for own in gradings if np.isin(own.rows, part.rows).any()]
    if not gradings or not slopes or not all(factor.is_smooth for factor in slopes.values()):
        return part, lost
    basis, is_graded = physics.strain_basis, np.zeros(count, dtype=bool)
    constants = np.zeros((count, *basis.shape[1:]))
    for grading in gradings:
        _, mine, theirs = np.intersect1d(part.rows, grading.rows, return_indices=True)
        matrix, root = grading.matrix.on(theirs), grading.root[theirs]
        formulas = {key: factor.formula.on(mine) for key, factor in slopes.items()}
        patches, centre = Patches(dim, np.arange(len(mine))), np.zeros(constants[mine].shape)
        for key, formula in formulas.items():
            centre[:, *key] = patches.values(formula, polynomials.nodes(dim, 0), {})[:, 0]
        # With H = L M Lᵀ and M = I at the centre, the map is that of the centre: R = slope H⁻¹.
        on_root = np.linalg.solve(root, np.tensordot(centre, basis, ((1, 2), (1, 2)))[..., None])
        of_stress = np.linalg.solve(root.swapaxes(1, 2), on_root)[..., 0]
        gaps, to_gradient = [], np.tensordot(root, basis, (1, 0))
        for key in np.ndindex(basis.shape[1:]):
            terms = [
                (-on_root[:, e, 0] * to_gradient[:, f, *key], matrix[e, f])
                for e, f in np.ndindex(root.shape[1:])
            ]
            terms += [(np.ones(1), formulas[key])] if key in formulas else []
            if (gap := combination(matrix.domain, terms)) is not None:
                gaps.append(gap)
        measure = simplices.geometry.volume[part.rows[mine]]
        lost[mine] = cubature.magnitudes(gaps, dim, measure).sum(axis=1)
        size = sum(cubature.peaks(formula, dim, measure) for formula in formulas.values())
        if (bad := ~(lost[mine] <= _PROPORTIONAL * size)).any():
            raise UnsupportedError(
                f"The material varies inside the cell near "
                f"{simplices.near(part.rows[mine[bad.argmax()]])}, and the stress of the peak is "
                "not a fixed combination of the components of its stress there. Write it with the "
                "law of `a`, and `out_of_plane` with a constant Poisson's ratio, or use a gauge."
            )
        constants[mine], is_graded[mine] = np.tensordot(of_stress, basis, 1), True

    factors, argument = dict(part.factors), next(s for s in part.factors if s)[0].argument
    domain = next(iter(slopes.values())).domain
    for key in np.ndindex(basis.shape[1:]):
        symbols = (Symbol(argument, key[0], key[1:], "+"),)
        old = factors.get(symbols) or Piecewise.of(domain, np.zeros((1, 1)))
        values = np.where(is_graded[:, None], constants[:, *key, None], old.values)
        factors[symbols] = Piecewise.of(domain, values, only(old.doubts, ~is_graded))
    return replace(part, factors=factors), lost
