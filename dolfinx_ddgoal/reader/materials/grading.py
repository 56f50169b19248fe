"""Reads the material of the cells in which it varies, and proves that it is positive there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from dolfinx_ddgoal.enclosure import cubature, degrees
from dolfinx_ddgoal.enclosure.domains import Domain, anywhere
from dolfinx_ddgoal.enclosure.matrices import Matrix, Spectrum, combination, constant
from dolfinx_ddgoal.enclosure.nonlinear import NEARLY_CONSTANT
from dolfinx_ddgoal.enclosure.patches import Patches
from dolfinx_ddgoal.enclosure.piecewise import Formula, Piecewise
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.reader.materials import tensors
from dolfinx_ddgoal.reader.materials.tensors import Pairs, Tensor
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Symbol

# A modulus below this share of its value at the centre of the cell is taken for zero.
_SOFTEST = 1e-12
# A patch is halved until the bound on its least modulus is this share of the least that was seen.
_SHARP = 0.9
# The most halvings for the contrast of a sliver, which needs no sharp bound.
_SLIVER_DEPTH = 6


@dataclass(frozen=True)
class Grading(Tensor):
    """H = `root` `matrix` `root`ᵀ on some simplices.

    The matrix is near the identity, so that a soft mode is not lost beside a stiff one.

    Attributes:
        root: `(rows, strains, strains)` the Cholesky factor of H at each centre.
        truncation: `(rows,)` a bound on the norm of the unsymmetric part that was left out of H.
    """

    root: Floats
    truncation: Floats


def varying(part: Part) -> Bools:
    """The cells of a part in which a factor is more than round-off away from a constant."""
    found = np.zeros(len(part.rows), dtype=bool)
    if any(factor.degree or factor.doubts for factor in part.factors.values()):
        size = np.zeros(len(part.rows))
        for factor in part.factors.values():
            size = np.maximum(size, degrees.largest(factor.values))
        for factor in part.factors.values():
            found |= degrees.largest(factor.values - factor.values[:, :1]) > NEARLY_CONSTANT * size
            found |= anywhere(factor.doubts)
    return found


def at_centres(part: Part, is_graded: Bools) -> Part:
    """The part with a constant in each graded cell: its value at the centre."""
    graded = is_graded[part.rows]
    if not graded.any():
        return part
    factors = {}
    for symbols, factor in part.factors.items():
        dim = factor.domain.dim
        patches = Patches(dim, np.arange(len(part.rows)))
        centre = patches.values(factor.formula, polynomials.nodes(dim, 0), {})
        values = np.where(graded[:, None], centre, factor.values[:, :1])
        truncation = np.where(graded, 0.0, factor.spread)
        factors[symbols] = Piecewise.of(factor.domain, values, truncation=truncation)
    return replace(part, factors=factors)


def read_gradings(
    simplices: Simplices,
    parts: Sequence[Part],
    is_graded: Bools,
    hooke: Floats,
    physics: Physics,
    tolerance: float,
    hint: str,
) -> list[Grading]:
    """The material of the graded cells.

    Args:
        hooke: of all cells, at their centres.
        tolerance: the asymmetry that is round-off, as a share of the largest modulus.
        hint: ends the message for a modulus that is not positive.
    """
    domain, found = Domain(simplices.dim, simplices.dim), []
    for rows, pairs in _summed(parts, is_graded, physics):
        measure = simplices.geometry.volume[rows]
        skew, unseen = _asymmetry(pairs, physics, measure)
        root = np.linalg.cholesky(hooke[rows])
        matrix = _on_strains(pairs, physics, domain).congruent(np.linalg.inv(root))
        spectrum = matrix.spectrum(np.arange(len(rows)), _is_decided, must_be_positive=True)
        if (bad := spectrum.low - spectrum.truncation <= _SOFTEST).any():
            verb = "is not" if spectrum.seen[bad.argmax()] <= _SOFTEST else "cannot be shown to be"
            raise UnsupportedError(
                f"The material {verb} positive definite all over the cell near "
                f"{simplices.near(rows[bad.argmax()])}: a modulus reaches zero, or comes too near "
                "it. Check the formula, or whether an interpolated Function overshoots." + hint
            )
        # Entries that are equal in truth may differ by their truncation.
        slack = tolerance * spectrum.high + spectrum.truncation
        if (bad := skew > len(pairs) * slack * np.abs(hooke[rows]).max(axis=(1, 2))).any():
            raise UnsupportedError(
                "The form `a` is non-symmetric, or acts on rotations, in part of the cell near "
                f"{simplices.near(rows[bad.argmax()])}. Use a symmetric material tensor, and "
                "write the form with sym(grad(u))."
            )
        found.append(Grading(rows, matrix, root, skew + unseen))
    return found


def relative_range(
    parts: Sequence[Part], among: Bools, hooke: Floats, physics: Physics
) -> tuple[Floats, Floats]:
    """Bounds on the parts' material over `hooke`, in some cells. A zero says that none is known."""
    low, high = np.zeros(len(among)), np.full(len(among), np.inf)
    if not all(factor.is_smooth for part in parts for factor in part.factors.values()):
        return low, high
    for rows, pairs in _summed(parts, among, physics):
        to_unit = np.linalg.inv(np.linalg.cholesky(hooke[rows]))
        matrix = _on_strains(pairs, physics, Domain(physics.dim, physics.dim)).congruent(to_unit)
        found = matrix.spectrum(np.arange(len(rows)), is_sharp, deepest=_SLIVER_DEPTH)
        skew = np.add(*_asymmetry(pairs, physics, np.ones(len(rows))))
        skew *= np.sum(to_unit**2, axis=(1, 2))
        low[rows] = np.fmax(found.low - found.truncation - skew, 0.0)
        high[rows] = found.high + found.truncation + skew
    return low, high


def is_sharp(found: Spectrum) -> Bools:
    """Whether the bound on the least modulus is near the least that was seen."""
    return found.low >= _SHARP * found.seen


def _summed(parts: Sequence[Part], among: Bools, physics: Physics) -> Iterator[tuple[Ints, Pairs]]:
    domain, (width, dim) = Domain(physics.dim, physics.dim), physics.strain_basis.shape[1:]

    def index(symbol: Symbol) -> int | None:
        return symbol.component * dim + symbol.axes[0] if symbol.component < width else None

    return tensors.summed(parts, among, index, lambda part: constant(domain, part.weights))


def _is_decided(found: Spectrum) -> Bools:
    return (found.low - found.truncation > _SOFTEST) | (found.seen <= _SOFTEST)


def _on_strains(pairs: Pairs, physics: Physics, domain: Domain) -> Matrix:
    """The symmetric part of the tensor, restricted to strains."""
    flat = physics.strain_basis.reshape(physics.num_strains, -1)
    entries = {}
    for e, f in combinations_with_replacement(range(len(flat)), 2):
        weights = (np.outer(flat[e], flat[f]) + np.outer(flat[f], flat[e])) / 2
        entry = combination(domain, [(weights[pair][None], own) for pair, own in pairs.items()])
        if entry is not None:
            entries[e, f] = entry
    return Matrix(domain, len(flat), entries)


def _asymmetry(pairs: Pairs, physics: Physics, measure: Floats) -> tuple[Floats, Floats]:
    """A bound on the norm of what `_on_strains` leaves out, and what truncation may add to it."""
    width, dim = physics.strain_basis.shape[1:]
    swapped = np.arange(width * dim).reshape(-1, dim).T.ravel().tolist()
    gaps: list[Formula] = []
    for (i, j), own in pairs.items():
        for mirror in {(j, i), (swapped[i], j), (i, swapped[j])} - {(i, j)}:
            if mirror not in pairs or mirror > (i, j):
                gaps.append(own + -pairs[mirror] if mirror in pairs else own)
    unseen = sum((gap.terms[()].margin for gap in gaps if () in gap.terms), np.zeros(1))
    return cubature.magnitudes(gaps, physics.dim, measure).sum(axis=1), unseen
