"""Reads the terms of the bilinear form without derivatives: Robin, foundation and mass terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from operator import attrgetter

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure import cubature, slivers
from dolfinx_ddgoal.enclosure.domains import Domain
from dolfinx_ddgoal.enclosure.matrices import Matrix, combination, negative_part
from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader.loads import pullback
from dolfinx_ddgoal.reader.loads.truncation import FORCE, Truncations
from dolfinx_ddgoal.reader.materials import tensors
from dolfinx_ddgoal.reader.materials.hooke import ASYMMETRY, OUT_OF_PLANE
from dolfinx_ddgoal.reader.materials.material import is_spring
from dolfinx_ddgoal.reader.materials.tensors import Tensor
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Factors
from dolfinx_ddgoal.reader.ufl.sides import check_sides

_WHAT = "The coefficient of a Robin, foundation or mass term"
# A negative part that a sample shows is refused above the first share of the coefficient. One
# that merely cannot be ruled out is taken for round-off up to the second.
_NEGATIVE, _UNPROVED = 1e-14, 1e-6
_NARROW = (
    "A Robin, foundation or mass term has a feature that is too narrow for the mesh to show, and "
    "that is not negligible. The interval leaves it out. For a guarantee, let mesh lines and tags "
    "bound the term."
)


@dataclass(frozen=True)
class SpringTerms:
    """This rank's springs, per unit size of the straight simplices.

    Attributes:
        truncation: `(simplices,)` a bound on what was truncated from them, per unit volume.
    """

    on_cells: list[Tensor]
    on_sides: list[Tensor]
    truncation: Floats
    caveats: tuple[str, ...]

    def acts_on_sides(self, shape: tuple[int, ...]) -> Bools:
        """`(simplices, dim + 1, components)`."""
        found = np.zeros(shape, dtype=bool)
        for term in self.on_sides:
            for (i, j), formula in term.matrix.entries.items():
                for factor in formula.terms.values() if i == j else ():
                    found.reshape(-1, shape[2])[term.rows, i] |= ~factor.vanishes
        return found


def read_springs(simplices: Simplices, parts: Sequence[Part], width: int) -> SpringTerms:
    """The springs among the parts of the bilinear form. Those lack the weight r. Collective."""
    comm, dim = simplices.comm, simplices.dim
    truncations, kept = Truncations(simplices), 0.0
    found: dict[int, list[Tensor]] = {dim: [], dim - 1: []}
    with together(comm):
        parts = [_springs_of(part, width) for part in parts]
        for part in parts:
            truncations.add_part(_at_widest(simplices, part))
            way_out = "Interpolate it into a Function, or let mesh lines and tags bound it."
            tensors.check_enclosed(simplices, part, _WHAT, way_out)
        for own, terms in found.items():
            chosen = [part for part in parts if (part.kind == "cell") == (own == dim)]
            for term, size in _tensors(simplices, chosen, Domain(own, dim), width, truncations):
                terms.append(term)
                kept += size
    if comm.allreduce(any(part.two_sided and part.factors for part in parts), MPI.LOR):
        for column in range(width):
            both = [
                _column(_at_widest(simplices, part), column) for part in parts if part.two_sided
            ]
            check_sides(simplices, both, "The form `a`", truncations)
    truncation = truncations.so_far[:, FORCE].copy()
    truncation[truncations.so_far[:, FORCE + 1 :].any(axis=1)] = np.inf
    lost, kept = total(comm, [simplices.geometry.volume @ truncation, kept])
    if lost <= slivers.NEGLIGIBLE * kept:
        return SpringTerms(found[dim], found[dim - 1], truncation, ())
    return SpringTerms(found[dim], found[dim - 1], np.zeros(len(truncation)), (_NARROW,))


def _springs_of(part: Part, width: int) -> Part:
    def pick(factors: Factors) -> Factors:
        """On cells the material takes the other terms. On facets they are unbounded."""
        kept = {}
        for symbols, factor in factors.items():
            if is_spring(symbols) and all(symbol.component >= width for symbol in symbols):
                continue
            if is_spring(symbols) or part.kind != "cell":
                kept[tuple(sorted(symbols, key=lambda symbol: -len(symbol.axes)))] = factor
        return kept

    factors = pick(part.factors)
    if any(symbol.component >= width for symbols in factors for symbol in symbols):
        raise UnsupportedError(OUT_OF_PLANE.format("the form `a` couples the others to"))
    return part.with_factors(pick)


def _radius(simplices: Simplices, rows: Ints, on_sides: bool) -> tuple[Floats, Floats]:
    """The weight r on some entities, and a bound on it."""
    radius = simplices.radius_on(rows, on_sides)
    return radius, bernstein(radius, simplices.dim - on_sides).max(axis=1)


def _at_widest(simplices: Simplices, part: Part) -> Part:
    """A part with at least its weight r, for what is truncated of it."""
    if simplices.axis is None:
        return part
    return replace(
        part, weights=part.weights * _radius(simplices, part.rows, part.kind != "cell")[1]
    )


def _column(part: Part, column: int) -> Part:
    """A spring under a unit displacement, as a load."""
    factors = {s[:1]: factor for s, factor in part.factors.items() if s[1].component == column}
    return replace(part, factors=factors)


def _tensors(
    simplices: Simplices, parts: list[Part], domain: Domain, width: int, truncations: Truncations
) -> Iterator[tuple[Tensor, float]]:
    """The springs on cells or on sides, each with a bound on its integral."""
    on_sides = domain.dim < simplices.dim
    per_cell = simplices.dim + 1 if on_sides else 1
    among = np.ones(len(simplices) * per_cell, dtype=bool)
    index = attrgetter("component")
    for rows, pairs in tensors.summed(parts, among, index, partial(pullback.stretch, simplices)):
        measure, entries = simplices.sizes(rows, on_sides), {}
        gaps = []
        for i, j in combinations_with_replacement(range(width), 2):
            both = [pairs[pair] for pair in {(i, j), (j, i)} if pair in pairs]
            if both:
                share = np.full(1, 1.0 if i == j else 0.5)
                entries[i, j] = combination(domain, [(share, own) for own in both]) or both[0]
            if both and i != j:
                gaps.append(both[0] + -both[1] if len(both) == 2 else both[0])
        matrix = Matrix(domain, width, entries)
        asymmetry = cubature.magnitudes(gaps, domain.dim, measure).sum(axis=1)
        slack, spectrum = negative_part(matrix, measure)
        size = np.sum([cubature.peaks(f, domain.dim, measure) for f in entries.values()], axis=0)
        # Where a formula fades away, its round-off is that of its values nearby.
        level = np.maximum(size, size @ measure / measure.sum())
        faults = {
            "is not symmetric": asymmetry > ASYMMETRY * level + width * spectrum.truncation,
            "is negative": spectrum.seen < -_NEGATIVE * level - spectrum.truncation,
            "cannot be shown not to be negative": ~(slack <= _UNPROVED * level),
        }
        for fault, bad in faults.items():
            if bad.any():
                raise UnsupportedError(
                    f"{_WHAT} {fault} near {simplices.near(rows[bad.argmax()] // per_cell)}. It "
                    "must be symmetric and positive semi-definite. With a negative one, as in "
                    "Helmholtz's equation or a forced vibration, there is no energy to bound the "
                    "error with. Check its sign."
                )
        lost = slack + asymmetry
        if simplices.axis is not None:
            # The sign is easier to prove before the weight makes the whole matrix fade.
            radius, widest = _radius(simplices, rows, on_sides)
            weight, lost, size = Piecewise.of(domain, radius).formula, lost * widest, size * widest
            matrix = Matrix(domain, width, {key: own * weight for key, own in entries.items()})
        truncations.add(FORCE, on_sides, rows, lost)
        yield Tensor(rows, matrix), float(size @ measure)
