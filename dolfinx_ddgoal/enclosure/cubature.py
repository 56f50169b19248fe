"""Projects formulas on polynomials, to round-off, with a proof that nothing was missed.

A Gauss rule is trusted on a patch only if the enclosure there shows the formula to be within
round-off of a polynomial that the rule integrates exactly. Other patches are halved.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cache
from itertools import permutations, product
from typing import Any

import numpy as np

from dolfinx_ddgoal.enclosure import degrees
from dolfinx_ddgoal.enclosure.patches import Patches
from dolfinx_ddgoal.enclosure.piecewise import Formula
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints, chunks, sum_by

# The degrees of the Taylor polynomials that are tried, by the dimension of the simplex.
TAYLOR_DEGREES = {
    1: np.array([0, 1, 2, 4, 6, 10, 16, 24, 36]),
    2: np.array([0, 1, 2, 4, 6, 8, 12, 16, 22, 30]),
    3: np.array([0, 1, 2, 4, 6, 8, 10, 14, 18, 22]),
}
# Halving ends at this depth, or with this many more patches than simplices to each.
_DEEPEST, _SPARE_PATCHES, _PATCHES_EACH = 16, 60_000, 64
# The halvings spent on the proof of a sign.
_SIGN_DEPTH = 5


@dataclass(frozen=True)
class Projection:
    """The last axis runs over the formulas.

    Attributes:
        values: `(simplices, nodes, formulas)` the nearest polynomials.
        remainder: `(simplices, formulas)` a bound on the root mean square of what they leave out.
        error: `(simplices, formulas)` a bound on the mean of what the rules did not see.
        failed: `(simplices,)` true where no bound was found, and the figures are estimates.
        is_rough: `(simplices,)` true where the error may be more than round-off.
    """

    values: Floats
    remainder: Floats
    error: Floats
    failed: Bools
    is_rough: Bools


@dataclass(frozen=True)
class Accepted:
    """Patches, each with the degree of a Taylor polynomial that stands for all formulas.

    Either all are whole simplices, or none is.

    Attributes:
        constant: `(patches, formulas)` values that stand for the formulas instead.
    """

    owner: Ints
    corners: Floats
    share: Floats
    taylor: Ints
    size: Floats
    error: Floats
    half_error: Floats
    tail: Floats
    failed: Bools
    constant: Floats | None = None

    def __getitem__(self, rows: Bools) -> "Accepted":
        arrays = (getattr(self, field.name) for field in fields(self))
        return Accepted(*(array[rows] for array in arrays if array is not None))


type Cover = Callable[[Sequence[Formula], int, Ints, Floats | None, Floats], Iterator[Accepted]]


def unresolved(formulas: Sequence[Formula], dim: int, measure: Floats) -> Bools:
    """The simplices of a batch, given their sizes, on which `project` would fail."""
    failed = np.zeros(len(measure), dtype=bool)
    for patches in _cover(formulas, dim, np.arange(len(measure)), None, measure):
        failed[patches.owner[patches.failed]] = True
    return failed


def peaks(formula: Formula, dim: int, measure: Floats) -> Floats:
    """A bound on a formula's magnitude on each simplex of a batch, given their sizes."""
    found = np.zeros(len(measure))
    for patches in _cover([formula], dim, np.arange(len(measure)), None, measure):
        np.maximum.at(found, patches.owner, patches.size)
    return found


def magnitudes(formulas: Sequence[Formula], dim: int, measure: Floats) -> Floats:
    """As `peaks`, `(simplices, formulas)`, but at round-off for formulas whose terms cancel.

    They are those of the formulas as stored, without their truncation.
    A polynomial is nowhere above its root mean square times the dimension of its space.
    """
    found = np.zeros((len(measure), len(formulas)))
    for k, formula in enumerate(formulas):
        terms = {atoms: f for atoms, f in formula.terms.items() if f.values.any()}
        if set(terms) <= {()}:
            found[:, k] = degrees.bound(terms[()].values, dim) if terms else 0.0
            continue
        formula = Formula(terms)
        for patches in _cover([formula], dim, np.arange(len(measure)), None, measure):
            bound = np.full(len(patches.owner), np.inf)
            for taylor in np.unique(patches.taylor).tolist():
                points, weights = polynomials.quadrature(dim, 2 * taylor)
                alike = np.flatnonzero((patches.taylor == taylor) & ~patches.failed)
                for part in chunks(len(alike), len(points), 2**18):
                    some = alike[part]
                    own = Patches(dim, patches.owner[some], patches.corners[some])
                    mean = np.sqrt(own.values(formula, points, {}) ** 2 @ weights)
                    tail = patches.tail[some, 0]
                    bound[some] = polynomials.count(dim, taylor) * (mean + tail) + tail
            np.maximum.at(found[:, k], patches.owner, np.minimum(bound, patches.size))
    return found


def signed_values(formula: Formula, dim: int, among: Bools) -> Floats:
    """Its value at the centre of these simplices where it is proved to keep its sign, or zero."""
    found, owner = np.zeros(len(among)), np.flatnonzero(among)
    corners = np.broadcast_to(np.eye(dim + 1), (len(owner), dim + 1, dim + 1))
    for depth in range(_SIGN_DEPTH + 1):
        if not len(owner):
            break
        patches = Patches(dim, owner, corners if depth else None)
        ball, ends = patches.ball(formula), patches.range(formula)
        has_sign = ((ends.low > 0) | (ends.high < 0)) & patches.is_defined(formula)
        if depth == 0:
            found[owner] = ball.centre
        found[owner[np.sign(ball.centre) != np.sign(found[owner])]] = 0.0
        remainder = ~has_sign & (found[owner] != 0)
        if depth == _SIGN_DEPTH or np.count_nonzero(remainder) * 2**dim > _SPARE_PATCHES:
            found[owner[remainder]] = 0.0
            break
        corners = (halves(dim) @ corners[remainder, None]).reshape(-1, dim + 1, dim + 1)
        owner = np.repeat(owner[remainder], 2**dim)
    return found


def project(
    formulas: Sequence[Formula],
    rows: Ints,
    corners: Floats,
    measure: Floats,
    degree: int,
    cover: Cover | None = None,
) -> Projection:
    """Project on simplices with these barycentric corners and sizes, within rows of the batch."""
    dim, count = corners.shape[-1] - 1, len(rows)
    nodes = polynomials.nodes(dim, degree)
    mass = polynomials.mass(dim, degree, degree)
    within = None if np.all(corners == np.eye(dim + 1)) else corners
    values = np.zeros((count, len(nodes), len(formulas)))
    squares, error = np.zeros((2, count, len(formulas)))
    failed, pieces = np.zeros(count, dtype=bool), []
    for patches in (cover or _cover)(formulas, dim, rows, within, measure):
        owner, share = patches.owner, patches.share[:, None]
        is_whole = np.all(patches.corners[0] == np.eye(dim + 1))
        own = None if is_whole and within is None else patches.corners @ corners[owner]
        if patches.constant is None:
            nodal, remainder = _by_rules(formulas, dim, rows[owner], own, patches.taylor, degree)
            squares += sum_by(owner, share * (remainder + 2 * patches.half_error) ** 2, count)
        else:
            nodal = np.repeat(patches.constant[:, None], len(nodes), axis=1)
            squares += sum_by(owner, is_whole * patches.error**2, count)
        error += sum_by(owner, share * patches.error, count)
        failed[owner[patches.failed]] = True
        if is_whole:
            values[owner] = nodal
            continue
        table = polynomials.lagrange(degree, nodes @ patches.corners)
        moments = share[..., None] * table.transpose(0, 2, 1) @ (mass @ nodal)
        values += np.linalg.inv(mass) @ sum_by(owner, moments, count)
        pieces.append((patches, table, nodal))
    for patches, table, nodal in pieces:
        gap = nodal - table @ values[patches.owner]
        # What the rule or the constant did not see need not be orthogonal to the gap.
        mean_square = (np.sqrt(np.abs(np.sum(gap * (mass @ gap), axis=1))) + patches.error) ** 2
        squares += sum_by(patches.owner, patches.share[:, None] * mean_square, count)
    return Projection(values, np.sqrt(np.abs(squares)), error, failed, np.full(count, bool(cover)))


def _cover(
    formulas: Sequence[Formula], dim: int, rows: Ints, within: Floats | None, measure: Floats
) -> Iterator[Accepted]:
    """Patches that tile the simplices, level by level."""
    tried = TAYLOR_DEGREES[dim]
    owner, share, mass = np.arange(len(rows)), 1.0, 0.0
    corners = np.broadcast_to(np.eye(dim + 1), (len(rows), dim + 1, dim + 1))
    for depth in range(_DEEPEST + 1):
        own = None if depth == 0 else corners
        own = own if within is None else corners @ within[owner]
        centre, size, truncation, tails, half_tails = _enclose(formulas, dim, rows[owner], own)
        # Round-off is that of the patch's own values, or of the mean over all simplices.
        weighted = share * measure[owner] * np.nan_to_num(centre, posinf=0.0)
        floor = (mass + weighted.sum()) / measure.sum()
        with np.errstate(invalid="ignore"):
            meets = tails.max(axis=1) <= EPS * np.maximum(size, floor)[:, None]
        meets &= np.isfinite(size + truncation.sum(axis=1))[:, None]
        done = meets.any(axis=1)
        most = _SPARE_PATCHES + _PATCHES_EACH * len(rows)
        is_last = depth == _DEEPEST or np.count_nonzero(~done) * 2**dim > most
        taken = np.flatnonzero(done | is_last)
        level = np.where(done, meets.argmax(axis=1), 3)[taken]
        bounds = truncation[taken] + 2 * tails[taken, :, level], half_tails[taken, :, level]
        error, half_error = (np.where(done[taken, None], bound, 0.0) for bound in bounds)
        if len(taken):
            yield Accepted(
                owner[taken],
                corners[taken],
                np.full(len(taken), share),
                tried[level],
                size[taken],
                error,
                half_error,
                tails[taken, :, level],
                ~done[taken],
            )
        if is_last or done.all():
            return
        mass += weighted[done].sum()
        corners = (halves(dim) @ corners[~done, None]).reshape(-1, dim + 1, dim + 1)
        owner, share = np.repeat(owner[~done], 2**dim), share / 2**dim


def _enclose(
    formulas: Sequence[Formula], dim: int, rows: Ints, corners: Floats | None
) -> list[Floats]:
    """`enclose`, on a few patches at a time."""
    parts = list(chunks(len(rows), 1, 2**11)) or [slice(0)]
    found = [
        enclose(formulas, Patches(dim, rows[part], None if corners is None else corners[part]))
        for part in parts
    ]
    return [np.concatenate(arrays) for arrays in zip(*found, strict=True)]


def enclose(
    formulas: Sequence[Formula], patches: Patches
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Over all formulas, the largest value at each centre and on each patch; then by formula its
    truncation, and its tails at each Taylor degree and at the degree that its rule can square."""
    tried = TAYLOR_DEGREES[patches.dim]
    centre, size = np.zeros((2, len(patches)))
    truncation = np.empty((len(patches), len(formulas)))
    tails = np.empty((len(patches), len(formulas), 2 * len(tried)))
    orders = np.concatenate([tried, _squarable(tried)])
    for k, formula in enumerate(formulas if len(patches) else ()):
        ball = patches.ball(formula)
        with np.errstate(all="ignore"):
            tails[:, k] = ball.tails(orders)
        if formula.degree is not None:
            tails[:, k, orders >= formula.degree] = 0.0
        truncation[:, k] = ball.truncation
        centre, size = np.fmax(centre, np.abs(ball.centre)), np.maximum(size, ball.size)
    return centre, size, truncation, tails[..., : len(tried)], tails[..., len(tried) :]


def _squarable(taylor: Ints) -> Ints:
    """The degree whose square the rule for a Taylor degree integrates: all of a low one."""
    return np.maximum(np.minimum(taylor, 8), (taylor + 1) // 2)


def _by_rules(
    formulas: Sequence[Formula],
    dim: int,
    rows: Ints,
    corners: Floats | None,
    taylor: Ints,
    degree: int,
) -> tuple[Floats, Floats]:
    """The projections on the patches, and the norms that the rules give to the remainders."""
    nodal = np.empty((len(rows), polynomials.count(dim, degree), len(formulas)))
    remainder = np.empty((len(rows), len(formulas)))
    for own in np.unique(taylor).tolist():
        rule = max(own + degree, 2 * degree, 2 * int(_squarable(own)))
        points, weights = polynomials.quadrature(dim, rule)
        onto = polynomials.projection(dim, degree, rule).T
        back = polynomials.lagrange(degree, points).T
        alike = np.flatnonzero(taylor == own)
        for part in chunks(len(alike), max(len(points), 256), 2**18):
            some = alike[part]
            patches = Patches(dim, rows[some], None if corners is None else corners[some])
            known: dict[Any, Floats] = {}
            for k, formula in enumerate(formulas):
                values = np.nan_to_num(patches.values(formula, points, known), posinf=0, neginf=0)
                nodal[some, :, k] = projected = values @ onto
                remainder[some, k] = np.sqrt((values - projected @ back) ** 2 @ weights)
    return nodal, remainder


@cache
def halves(dim: int) -> Floats:
    """Freudenthal's 2ᵈ children of a simplex, `(children, vertices, barycentric coordinates)`."""
    children = []
    for start, order in product(product(range(2), repeat=dim), permutations(range(dim))):
        path = (start + np.vstack([np.zeros(dim), np.eye(dim)[list(order)]]).cumsum(axis=0)) / 2
        if np.all(np.diff(path.mean(axis=0)) < 0):
            children.append(-np.diff(path, axis=1, prepend=1.0, append=0.0))
    return np.array(children)
