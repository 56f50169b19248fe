"""How far the material in a cell's slivers may be from the one that was read."""

from dataclasses import replace

import numpy as np

from dolfinx_ddgoal.enclosure import slivers
from dolfinx_ddgoal.enclosure.piecewise import Atom
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.reader.materials import grading
from dolfinx_ddgoal.reader.materials.hooke import asymmetry_norm, gradient_tensor, variation
from dolfinx_ddgoal.reader.ufl import forms
from dolfinx_ddgoal.reader.ufl.forms import Part


def contrast_in_slivers(parts: list[Part], rows: Ints, hooke: Floats, physics: Physics) -> Floats:
    """The mean of max(r, 1/r) − 1 on some cells, where r is the true stiffness over that kept.

    It is infinite where a sliver's material is not positive definite all over its cell.
    """

    def among(part: Part, chosen: Ints) -> Part:
        within, known = np.flatnonzero(np.isin(part.rows, chosen)), dict[Atom, Atom]()
        factors = {symbols: factor.on(within, known) for symbols, factor in part.factors.items()}
        place = np.searchsorted(rows, part.rows[within])
        return replace(part, rows=place, weights=part.weights[within], factors=factors)

    cut = [(part, part.slivers) for part in parts if part.slivers is not None]
    kept = [among(part, rows) for part in parts]
    unchanged = [
        own if part.slivers is None else among(part, np.setdiff1d(rows, part.slivers.rows))
        for part, own in zip(parts, kept, strict=True)
    ]
    least, most = _relative_range(kept, np.ones(len(rows), dtype=bool), hooke, physics)
    mean = np.zeros(len(rows))
    for share, values in slivers.contents([own for _, own in cut], rows):
        if values is None:
            return np.full(len(rows), np.inf)
        changed, is_material = [], np.ones(len(rows), dtype=bool)
        for (part, own), factors in zip(cut, map(forms.present, values), strict=True):
            place = np.searchsorted(rows, own.rows)
            weights = part.weights[np.searchsorted(part.rows, own.rows)]
            stiffness = {s: f for s, f in factors.items() if [len(one.axes) for one in s] == [1, 1]}
            for symbols in factors.keys() - stiffness.keys():
                is_material[place] &= factors[symbols].vanishes
            changed.append(replace(part, rows=place, weights=weights, factors=stiffness))
        low, high = _relative_range(unchanged + changed, share > 0, hooke, physics)
        with np.errstate(all="ignore"):
            contrast = np.maximum(high / least, most / low) - 1
            contrast = np.where(is_material & (low > 0) & (least > 0), contrast, np.inf)
            mean += np.where(share > 0, share * contrast, 0.0)
    return mean


def _relative_range(
    parts: list[Part], among: Bools, hooke: Floats, physics: Physics
) -> tuple[Floats, Floats]:
    """As `grading.relative_range`, with a short way for cells whose material is constant."""
    basis, to_unit = physics.strain_basis, np.linalg.inv(np.linalg.cholesky(hooke))
    parts = [part for part in parts if len(part.rows)]
    flat, varies = basis.reshape(len(basis), -1), among & False
    tensor = gradient_tensor(parts, slice(0, len(hooke)), *basis.shape[1:])
    with np.errstate(all="ignore"):
        for part in parts:
            varies[part.rows] |= grading.varying(part)
        spread = variation(parts, len(hooke)) + asymmetry_norm(tensor, basis)
        spread *= np.sum(to_unit**2, axis=(1, 2))
        relative = to_unit @ flat @ np.moveaxis(tensor, 2, 0) @ flat.T @ to_unit.swapaxes(1, 2)
        finite = np.isfinite(relative).all(axis=(1, 2))
        ratios = np.linalg.eigvalsh(np.where(finite[:, None, None], relative, 0.0))
        found = np.array([ratios[:, 0] - spread, ratios[:, -1] + spread])
        if (wanted := varies & among & finite).any():
            graded = grading.relative_range(parts, wanted, hooke, physics)
            found[:, wanted] = np.array(graded)[:, wanted]
    return found[0], found[1]
