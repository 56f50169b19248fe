"""Symmetric matrices of formulas, and proofs of where their eigenvalues lie."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, combinations_with_replacement
from operator import add

import numpy as np

from dolfinx_ddgoal.enclosure import cubature
from dolfinx_ddgoal.enclosure.domains import Domain
from dolfinx_ddgoal.enclosure.patches import Patches
from dolfinx_ddgoal.enclosure.piecewise import Atom, Formula, Piecewise
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, chunks, ratio

# Entries are interpolated at their own degree up to the first, and otherwise at the second.
_HIGHEST_EXACT, _INTERPOLATED = 6, 2
_DEEPEST, _SPARE_PATCHES, _PATCHES_EACH, _FOR_THE_SIGN = 24, 30_000, 64, 8
# An eigenvalue within this share of the largest is zero, as far as round-off can tell.
_ZERO = 1e-14
# With one below this share, the proof of the sign turns from halving to the invariants.
_SINGULAR = 1e-4
# If they leave a negative part above this share, it turns back.
_LOOSE = 1e-9


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues on each of some simplices.

    Attributes:
        low, high: bounds on all of them.
        seen: the least that a sample showed.
        truncation: how far the user's matrix may be from the one that was bounded.
    """

    low: Floats
    high: Floats
    seen: Floats
    truncation: Floats


@dataclass(frozen=True)
class Matrix:
    """On each simplex of a batch. `entries` has the upper triangle, without its zeros."""

    domain: Domain
    size: int
    entries: dict[tuple[int, int], Formula]

    @property
    def degree(self) -> int | None:
        """Its degree if it is a polynomial."""
        degrees = [formula.degree for formula in self.entries.values()]
        return None if None in degrees else max((n or 0 for n in degrees), default=0)

    def __getitem__(self, index: tuple[int, int]) -> Formula:
        return self.entries.get((min(index), max(index))) or constant(self.domain, np.zeros(1))

    def on(self, rows: Ints) -> "Matrix":
        """The same on some of the simplices."""
        return Matrix(self.domain, self.size, {k: f.on(rows) for k, f in self.entries.items()})

    def congruent(self, frame: Floats) -> "Matrix":
        """A M Aᵀ, for `(simplices, size, size)`."""
        entries = {}
        for i, j in combinations_with_replacement(range(self.size), 2):
            weights = [
                (frame[:, i, a] * frame[:, j, b] + (a != b) * frame[:, i, b] * frame[:, j, a], own)
                for (a, b), own in self.entries.items()
            ]
            if (entry := combination(self.domain, weights)) is not None:
                entries[i, j] = entry
        return Matrix(self.domain, self.size, entries)

    def dense(self, values: Floats) -> Floats:
        """From `(..., entries)` to `(..., size, size)`."""
        full = np.zeros((*values.shape[:-1], self.size, self.size))
        for k, (i, j) in enumerate(self.entries):
            full[..., i, j] = full[..., j, i] = values[..., k]
        return full

    def at(self, patches: Patches, points: Floats) -> Floats:
        """`(patches, points, size, size)`."""
        known: dict = {}
        values = [patches.values(formula, points, known) for formula in self.entries.values()]
        return self.dense(np.stack(values, axis=-1))

    def spectrum(
        self,
        rows: Ints,
        is_sharp: Callable[[Spectrum], Bools],
        corners: Floats | None = None,
        frame: Floats | None = None,
        deepest: int = _DEEPEST,
        must_be_positive: bool = False,
    ) -> Spectrum:
        """Halve patches until their bounds are sharp enough, or there are too many.

        Args:
            rows, corners: simplices within those of the batch, as for `Patches`.
            frame: `(rows, size, size)`; the eigenvalues are then those of A M Aᵀ.
            must_be_positive: whether to spend more patches on the sign, since failing refuses it.
        """
        dim, count = self.domain.dim, len(rows)
        owner = np.arange(count)
        own: Floats = np.broadcast_to(np.eye(dim + 1), (count, dim + 1, dim + 1))
        own = own if corners is None else corners
        least = np.full((4, count), np.inf)
        for depth in range(deepest + 1):
            figures = np.empty((4, len(owner)))
            for part in chunks(len(owner), 1, 2**11):
                within = None if depth == 0 and corners is None else own[part]
                turn = None if frame is None else frame[owner[part]]
                figures[:, part] = self._bounds(Patches(dim, rows[owner[part]], within), turn)
            rest = ~is_sharp(Spectrum(*figures))
            most = (_SPARE_PATCHES + _PATCHES_EACH * count) / 2**dim
            if rest.sum() > most:
                # A sign matters more than a sharp bound.
                rest &= ~(figures[0] > figures[3])
                most *= _FOR_THE_SIGN if must_be_positive else 1
            if depth == deepest or rest.sum() > most:
                rest[:] = False
            for kept, found in zip(least, figures * [[1], [-1], [1], [-1]], strict=True):
                np.minimum.at(kept, owner[~rest], found[~rest])
            if not rest.any():
                break
            own = (cubature.halves(dim) @ own[rest, None]).reshape(-1, dim + 1, dim + 1)
            owner = np.repeat(owner[rest], 2**dim)
        return Spectrum(*(least * [[1], [-1], [1], [-1]]))

    def _bounds(self, patches: Patches, frame: Floats | None) -> Floats:
        """An interpolant is a convex mix of its Bernstein coefficients, and is near the matrix."""
        dim, degree = self.domain.dim, self.degree
        is_exact = degree is not None and degree <= _HIGHEST_EXACT
        degree = degree if degree is not None and is_exact else _INTERPOLATED
        values = self.at(patches, polynomials.nodes(dim, degree))
        balls = [patches.ball(formula) for formula in self.entries.values()]
        gap = np.zeros(len(values))
        with np.errstate(all="ignore"):
            truncation = _norm(self.dense(np.column_stack([ball.truncation for ball in balls])))
            if not is_exact:
                tails = np.column_stack(
                    [patches.tail(own, degree) for own in self.entries.values()]
                )
                table = bernstein(np.eye(values.shape[1])[None], dim)[0]
                gap = (1 + np.abs(table).sum(axis=1).max()) * _norm(self.dense(tails))
            if frame is not None:
                values = frame[:, None] @ values @ frame[:, None].swapaxes(2, 3)
                growth = np.abs(frame @ frame.swapaxes(1, 2)).sum(axis=2).max(axis=1)
                gap, truncation = gap * growth, truncation * growth
            is_known = np.isfinite(values).all(axis=(1, 2, 3)) & np.isfinite(gap + truncation)
        values[~is_known] = 0.0
        gap = np.where(is_known, gap, np.inf)
        low, high = _extremes(bernstein(values, dim))
        seen = np.where(is_known, _extremes(values)[0], np.inf)
        return np.array([low - gap, high + gap, seen, np.where(is_known, truncation, np.inf)])


def constant(domain: Domain, values: Floats) -> Formula:
    """A number on each simplex."""
    return Formula({(): Piecewise.of(domain, values[:, None])})


def combination(domain: Domain, terms: Iterable[tuple[Floats, Formula]]) -> Formula | None:
    """A sum of formulas, each times a number on each simplex. `None` if all those are zero."""
    kept = [constant(domain, weight) * formula for weight, formula in terms if weight.any()]
    return reduce(add, kept) if kept else None


def negative_part(matrix: Matrix, measure: Floats) -> tuple[Floats, Spectrum]:
    """A bound on how far below zero the eigenvalues go on each simplex, given the sizes.

    Bernstein coefficients cannot show that a turning matrix of low rank, such as n ⊗ n, is
    semi-definite. The coefficients of its characteristic polynomial can.
    """
    rows = np.arange(len(measure))
    if (slack := _by_terms(matrix, measure)) is not None:
        return slack, matrix.spectrum(rows, _sign_is_known, deepest=0)
    if matrix.size == 1:
        found = matrix.spectrum(rows, _sign_is_known)
        return np.maximum(-found.low, 0.0), found
    found = matrix.spectrum(rows, _is_known_or_singular)
    slack = np.maximum(-found.low, 0.0)
    if not len(rows := np.flatnonzero(~_sign_is_known(found))):
        return slack, found
    slack[rows] = np.minimum(slack[rows], _by_invariants(matrix.on(rows), measure[rows]))
    # The invariants say little where the whole matrix fades to zero.
    level = max(
        cubature.peaks(f, matrix.domain.dim, measure).max() for f in matrix.entries.values()
    )
    if len(rows := np.flatnonzero(~(slack <= _LOOSE * level))):
        closer = matrix.spectrum(rows, _sign_is_known)
        slack[rows] = np.fmin(slack[rows], np.maximum(-closer.low, 0.0))
        found.seen[rows] = np.minimum(found.seen[rows], closer.seen)
    return slack, found


def _by_terms(matrix: Matrix, measure: Floats) -> Floats | None:
    """The bound if it sums semi-definite polynomials times functions that are never negative.

    Halving is slow to show that of a function that fades away, such as a Gaussian.
    """
    terms: dict[tuple[Atom, ...], dict[tuple[int, int], Formula]] = {}
    for index, formula in matrix.entries.items():
        for atoms, factor in formula.terms.items():
            if not factor.vanishes.all():
                terms.setdefault(atoms, {})[index] = Formula({(): factor})
    odd = [atom for atoms in terms for atom in atoms if atoms.count(atom) % 2]
    if not any(terms) or not all(atom.function.is_never_negative for atom in odd):
        return None
    slack = np.zeros(len(measure))
    for atoms, entries in terms.items():
        own, found = negative_part(Matrix(matrix.domain, matrix.size, entries), measure)
        if not np.all(own <= 1e2 * _ZERO * np.abs(found.high).max()):
            return None
        if own.any():
            weighted = Formula({atoms: Piecewise.of(matrix.domain, own[:, None])})
            slack += cubature.peaks(weighted, matrix.domain.dim, measure)
    return slack


def _sign_is_known(found: Spectrum) -> Bools:
    zero = np.where(np.isfinite(found.high), _ZERO * np.abs(found.high) + found.truncation, 0.0)
    return (found.low >= np.minimum(found.seen, 0.0) - zero) | (found.seen < -1e3 * zero)


def _is_known_or_singular(found: Spectrum) -> Bools:
    """Halving decides for a definite matrix, and never for a singular one."""
    is_resolved = found.low > -found.high / 2
    return _sign_is_known(found) | is_resolved & (found.seen <= _SINGULAR * found.high)


def _by_invariants(k: Matrix, measure: Floats) -> Floats:
    domain, span, rows = k.domain, range(k.size), np.arange(len(measure))

    def spectrum(formula: Formula, deepest: int = _DEEPEST) -> Spectrum:
        def is_sharp(found: Spectrum) -> Bools:
            return np.where(found.seen > 0, found.low >= found.seen / 2, _sign_is_known(found))

        return Matrix(domain, 1, {(0, 0): formula}).spectrum(rows, is_sharp, deepest=deepest)

    def minor(i: int, j: int, a: int, b: int) -> Formula:
        return k[i, a] * k[j, b] + -(k[i, b] * k[j, a])

    # With rank one every minor vanishes. Together they bound the product of any two eigenvalues.
    trace = spectrum(reduce(add, [k[i, i] for i in span]))
    pairs = list(combinations(span, 2))
    minors = [minor(*one, *other) for one, other in combinations_with_replacement(pairs, 2)]
    product = np.sqrt(2 * np.sum(cubature.magnitudes(minors, domain.dim, measure) ** 2, axis=1))
    # So an eigenvalue −s has s (trace + s) ≤ (size − 1) product.
    slack = _largest_root([trace.low, -(k.size - 1) * product])
    if np.all(slack <= 1e2 * _ZERO * trace.high):
        return slack
    invariants = [reduce(add, [minor(*pair, *pair) for pair in pairs])]
    if k.size == 3:
        turns = [(0, 1, 2), (1, 2, 0), (2, 0, 1)]
        invariants.append(reduce(add, [k[0, a] * minor(1, 2, b, c) for a, b, c in turns]))
    lows = [
        np.maximum(spectrum(own, 3).low, -cubature.magnitudes([own], domain.dim, measure)[:, 0])
        for own in invariants
    ]
    return np.minimum(slack, _largest_root([trace.low, *lows]))


def _largest_root(coefficients: list[Floats]) -> Floats:
    """A bound on every s ≥ 0 with sⁿ + c₁ sⁿ⁻¹ + … + cₙ ≤ 0.

    Beyond it, each negative term is outweighed by its share of a positive one of higher order.
    """
    terms = [np.ones(len(coefficients[0])), *coefficients]
    share, bound = len(coefficients), np.zeros(len(terms[0]))
    for j, own in enumerate(terms[1:], 1):
        need = share * np.maximum(-own, 0.0)
        ends = [
            np.where(terms[i] > 0, ratio(need, np.abs(terms[i])) ** (1 / (j - i)), np.inf)
            for i in range(j)
        ]
        bound = np.maximum(bound, np.min(ends, axis=0))
    return bound


def _extremes(matrices: Floats) -> tuple[Floats, Floats]:
    """Bounds on the eigenvalues of each row of `(rows, nodes, size, size)`."""
    diagonal = np.einsum("rnii->rni", matrices)
    radius = np.abs(matrices * (1 - np.eye(matrices.shape[-1]))).sum(axis=3)
    low, high = (diagonal - radius).min(axis=(1, 2)), (diagonal + radius).max(axis=(1, 2))
    # Gershgorin's discs are sharp, and far cheaper, for a matrix that is nearly diagonal.
    rows = np.flatnonzero(radius.max(axis=(1, 2)) > 1e-6 * np.maximum(low, 0.0))
    values = np.linalg.eigvalsh(matrices[rows])
    low[rows], high[rows] = values.min(axis=(1, 2)), values.max(axis=(1, 2))
    return low, high


def _norm(matrices: Floats) -> Floats:
    return np.sqrt(np.sum(matrices**2, axis=(-2, -1)))
