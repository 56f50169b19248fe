"""Projects bounded formulas that kink, jump or branch in a simplex. See docs/theory/kinks.md.

A patch that a switch crosses is cut along two planes, between which the switch is proved to lie.
On either side the formula is analytic again. In the strip, only its range is known.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from dolfinx_ddgoal.enclosure import cubature
from dolfinx_ddgoal.enclosure.balls import RAMP
from dolfinx_ddgoal.enclosure.patches import Patches
from dolfinx_ddgoal.enclosure.piecewise import Formula
from dolfinx_ddgoal.enclosure.slivers import NEGLIGIBLE
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints, chunks

# Halving aims at this share of the formula's integral, by the dimension of the simplex.
_AIM = {1: 1e-15, 2: 1e-10, 3: 1e-10}
# It ends after this many patches, and some for each that it began with,
_SPARE_PATCHES, _PATCHES_EACH = 2000, 8
# or after this many times more if the error would cost the guarantee.
_PERSISTENCE = {1: 20, 2: 20, 3: 4}
_MOST_ROUNDS, _MOST_TO_CUT, _TINY = 48, 400_000, 1e-7


def project(
    formulas: Sequence[Formula], rows: Ints, corners: Floats, measure: Floats, degree: int
) -> cubature.Projection:
    """As `cubature.project`. It fails only where a formula cannot be shown to be bounded."""
    if any(formula.switches for formula in formulas):
        return cubature.project(formulas, rows, corners, measure, degree, _cover)
    found = cubature.project(formulas, rows, corners, measure, degree)
    if len(left := np.flatnonzero(found.failed)):
        rest = cubature.project(formulas, rows[left], corners[left], measure[left], degree, _cover)
        for field in fields(found):
            getattr(found, field.name)[left] = getattr(rest, field.name)
    return found


def peaks(formulas: Sequence[Formula], dim: int, measure: Floats) -> Floats:
    """A bound on the formulas on each simplex of a batch, or infinity if none is found."""
    found = np.zeros(len(measure))
    tiling = _Tiling(formulas, dim, np.arange(len(measure)), None, measure)
    for patches in tiling.bounded():
        np.maximum.at(found, patches.owner, np.where(patches.failed, np.inf, patches.size))
    return found


def _cover(
    formulas: Sequence[Formula], dim: int, rows: Ints, within: Floats | None, measure: Floats
) -> Iterator[cubature.Accepted]:
    return _Tiling(formulas, dim, rows, within, measure).accurate()


@dataclass(frozen=True)
class _Tiles:
    """Patches, with all that is known of the formulas on them. Each array has a row for each.

    Attributes:
        owner, corners, share: the simplex, the barycentric vertices in it, and the share of it.
        sides: by switch, the sign of its operand, or zero if that is open.
        planes, slack: by switch, the vertex values of an affine function, and how far the operand
            may be from it. The slack is infinite if the switch is decided or cannot be cut.
        is_strip: whether it lies between the two planes of a cut.
        typical, size: the magnitude of the formulas at the centre, and a bound on it.
        truncation, tails, half_tails: by formula, as `cubature.enclose` gives them.
        middle, spread: by formula, the middle of its range and half the width.
    """

    owner: Ints
    corners: Floats
    share: Floats
    sides: Ints
    is_strip: Bools
    planes: Floats
    slack: Floats
    typical: Floats
    size: Floats
    truncation: Floats
    tails: Floats
    half_tails: Floats
    middle: Floats
    spread: Floats

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, rows: Bools) -> "_Tiles":
        return _Tiles(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, *all_tiles: "_Tiles") -> "_Tiles":
        return cls(*(np.concatenate([getattr(t, f.name) for t in all_tiles]) for f in fields(cls)))

    @property
    def by_rules(self) -> Floats:
        """What the rule for each Taylor degree may miss, `(patches, degrees)`."""
        errors = (self.truncation[..., None] + 2 * self.tails).max(axis=1)
        return np.where(np.isfinite(errors), errors, np.inf)

    @property
    def strips(self) -> Floats:
        """By switch, the width of its strip over that of the patch; 1 if no cut is of use."""
        with np.errstate(all="ignore"):
            width = np.fmin(2 * self.slack / np.ptp(self.planes, axis=2), 1.0)
        is_needed = ~self.is_strip & np.isinf(self.by_rules[:, -1])
        return np.where(is_needed[:, None], width, 1.0)


class _Tiling:
    """Halves the patches with the largest errors, and cuts those that switches cross."""

    def __init__(
        self,
        formulas: Sequence[Formula],
        dim: int,
        rows: Ints,
        within: Floats | None,
        measure: Floats,
    ) -> None:
        self._formulas, self._dim, self._rows, self._within = formulas, dim, rows, within
        self._measure = measure
        self._switches = list(dict.fromkeys(atom for f in formulas for atom in f.switches))
        self._finished: list[_Tiles] = []
        self._finished_mass = 0.0
        count = len(rows)
        self._open = self._assessed(
            np.arange(count),
            np.broadcast_to(np.eye(dim + 1), (count, dim + 1, dim + 1)),
            np.ones(count),
            np.zeros((count, len(self._switches)), dtype=np.int8),
            np.zeros(count, dtype=bool),
        )
        self._budget = _SPARE_PATCHES + _PATCHES_EACH * len(self._open)

    def bounded(self) -> Iterator[cubature.Accepted]:
        """Patches on which the formulas are bounded, however loosely."""
        self._halve_worst(np.inf)
        return self._accepted()

    def accurate(self) -> Iterator[cubature.Accepted]:
        """Patches on which the integrals are as accurate as the budget allows."""
        # A cut decides one switch, and may lay bare another.
        for _ in range(len(self._switches) + 1):
            self._halve_worst(_AIM[self._dim])
            if len(self._open) > _MOST_TO_CUT or not self._cut():
                break
        return self._accepted()

    def _weights(self, tiles: _Tiles) -> Floats:
        return tiles.share * self._measure[tiles.owner]

    @property
    def _mass(self) -> float:
        """An estimate of the integral of the magnitude."""
        return self._finished_mass + float(self._weights(self._open) @ self._open.typical)

    def _errors(self) -> Floats:
        """Those of the open patches' integrals. For one that will be cut, this is a forecast."""
        tiles = self._open
        # A kink is small in its strip, and a jump is not.
        powers = [1 + (atom.function is RAMP) for atom in self._switches]
        left = np.min(tiles.strips**powers, axis=1, initial=1.0)
        by_range = tiles.spread.max(axis=1) * np.maximum(left, EPS)
        return self._weights(tiles) * np.minimum(tiles.by_rules[:, -1], by_range)

    def _halve_worst(self, aim: float) -> None:
        budget, spent = self._budget, 0
        for _ in range(_MOST_ROUNDS):
            tiles, errors, mass = self._open, self._errors(), self._mass
            fixed, errors = errors[tiles.is_strip].sum(), np.where(tiles.is_strip, 0.0, errors)
            worst = np.isinf(errors)
            finite = errors[~worst]
            if aim < np.inf and finite.sum() > max(aim * mass, float(fixed) / 2):
                worst |= errors >= finite.mean() / 2
            spent += int(worst.sum()) * 2**self._dim
            is_urgent = errors.sum() > NEGLIGIBLE / 10 * mass
            if not worst.any() or spent > budget * (_PERSISTENCE[self._dim] if is_urgent else 1):
                return
            halved, count = tiles[worst], 2**self._dim
            corners = cubature.halves(self._dim) @ halved.corners[:, None]
            each = partial(np.repeat, repeats=count, axis=0)
            children = self._assessed(
                each(halved.owner),
                corners.reshape(-1, *corners.shape[2:]),
                each(halved.share / count),
                each(halved.sides),
                each(halved.is_strip),
            )
            self._open = _Tiles.joined(tiles[~worst], children)

    def _cut(self) -> bool:
        """Cut each patch along the switch with the thinnest strip, and say if there was any."""
        crossed = self._open.strips.min(axis=1, initial=1.0) < 1
        if not crossed.any():
            return False
        tiles = self._open[crossed]
        own = np.arange(len(tiles)), tiles.strips.argmin(axis=1)
        # A little wider, so that the cut decides other switches on the same operand too.
        plane = tiles.planes[own]
        slack = 1.001 * tiles.slack[own] + 16 * EPS * np.abs(plane).max(axis=1)
        parent, corners, share, side = slabs(plane, slack)
        values = np.einsum("pvw,psw->psv", corners, tiles.planes[parent])
        sides = tiles.sides[parent]
        sides[values.min(axis=2) > tiles.slack[parent]] = 1
        sides[values.max(axis=2) < -tiles.slack[parent]] = -1
        sides[np.arange(len(parent)), own[1][parent]] = side
        corners, share = corners @ tiles.corners[parent], share * tiles.share[parent]
        pieces = self._assessed(tiles.owner[parent], corners, share, sides, side == 0)
        self._open = _Tiles.joined(self._open[~crossed], pieces)
        return True

    def _assessed(
        self, owner: Ints, corners: Floats, share: Floats, sides: Ints, is_strip: Bools
    ) -> _Tiles:
        """The new patches that are still open. Those at round-off are finished."""
        found = []
        for part in chunks(len(owner), 1, 2**11):
            own = corners[part]
            if self._within is not None:
                own = own @ self._within[owner[part]]
            given = dict(zip(self._switches, sides[part].T, strict=True))
            patches = Patches(self._dim, self._rows[owner[part]], own, given)
            place = owner[part], corners[part], share[part]
            found.append(self._described(patches, *place, is_strip[part]))
        tiles = _Tiles.joined(*found)
        done = tiles.tails[..., -1].max(axis=1) <= EPS * tiles.size
        done &= np.isfinite(tiles.by_rules[:, -1])
        self._finished.append(finished := tiles[done])
        self._finished_mass += float(self._weights(finished) @ finished.typical)
        return tiles[~done]

    def _described(
        self, patches: Patches, owner: Ints, corners: Floats, share: Floats, is_strip: Bools
    ) -> _Tiles:
        shape = len(owner), len(self._switches)
        sides, slack = np.zeros(shape, dtype=np.int8), np.full(shape, np.inf)
        planes = np.zeros((*shape, self._dim + 1))
        for k, atom in enumerate(self._switches):
            sides[:, k] = patches.side(atom)
            if not sides[:, k].all():
                planes[:, k], gap = patches.plane(atom.operand)
                slack[:, k] = np.where(sides[:, k] == 0, gap, np.inf)
        centre, _, truncation, tails, half_tails = cubature.enclose(self._formulas, patches)
        ranges = [patches.range(formula) for formula in self._formulas]
        low, high = np.array([(own.low, own.high) for own in ranges]).transpose(1, 2, 0)
        with np.errstate(all="ignore"):
            is_bounded = np.isfinite(high - low)
            middle = np.where(is_bounded, (low + high) / 2, 0.0)
            spread = np.where(is_bounded, (high - low) / 2, np.inf)
        typical, size = np.nan_to_num(centre, posinf=0.0), (np.abs(middle) + spread).max(axis=1)
        place = owner, corners, share, sides, is_strip
        analytic = truncation, tails, half_tails
        return _Tiles(*place, planes, slack, typical, size, *analytic, middle, spread)

    def _accepted(self) -> Iterator[cubature.Accepted]:
        """Each patch with the cheapest rule that adds little to the error, or with its range."""
        least = np.minimum(self._open.by_rules[:, -1], self._open.spread.max(axis=1))
        unavoidable = np.nan_to_num(least, posinf=0.0) @ self._weights(self._open)
        tiles = _Tiles.joined(self._open, *self._finished)
        by_rules, by_range = tiles.by_rules, tiles.spread.max(axis=1)
        with np.errstate(all="ignore"):
            allowed = np.fmax(
                EPS * tiles.size, unavoidable / (16 * len(tiles) * self._weights(tiles))
            )
        meets = tiles.tails.max(axis=1) <= allowed[:, None]
        meets[:, -1] = True
        is_ruled = by_rules[:, -1] < by_range
        failed = ~is_ruled & np.isinf(by_range)
        level = np.where(is_ruled, meets.argmax(axis=1), 3)
        tail, half_tail = (
            t[np.arange(len(tiles)), :, level] for t in (tiles.tails, tiles.half_tails)
        )
        error = np.where(is_ruled[:, None], tiles.truncation + 2 * tail, tiles.spread)
        accepted = cubature.Accepted(
            tiles.owner,
            tiles.corners,
            tiles.share,
            cubature.TAYLOR_DEGREES[self._dim][level],
            tiles.size,
            np.where(failed[:, None], 0.0, error),
            np.where(is_ruled[:, None], half_tail, 0.0),
            tail,
            failed,
        )
        # An estimate does without a tiny patch at a pole, where rounding decides the values.
        is_sampled = is_ruled | failed & (tiles.share > _TINY)
        is_whole = (tiles.corners == np.eye(self._dim + 1)).all(axis=(1, 2))
        for alike in is_whole, ~is_whole:
            if (ruled := alike & is_sampled).any():
                yield accepted[ruled]
            if (ranged := alike & ~ruled).any():
                yield replace(accepted[ranged], constant=tiles.middle[ranged])


def slabs(plane: Floats, slack: Floats) -> tuple[Ints, Floats, Floats, Ints]:
    """Cut simplices where an affine function, given at their vertices, is plus or minus `slack`.

    Returns:
        For each piece its simplex, its barycentric vertices, its share, and its side: 1 above both
        cuts, −1 below both, and 0 between them.
    """
    count, vertices = plane.shape
    whole = np.broadcast_to(np.eye(vertices), (count, vertices, vertices))
    parent, corners, share, is_above = _split(plane - slack[:, None], whole)
    above = parent[is_above], corners[is_above], share[is_above], np.ones(is_above.sum(), int)
    parent, corners, share = parent[~is_above], corners[~is_above], share[~is_above]
    values = np.einsum("pvw,pw->pv", corners, (plane + slack[:, None])[parent])
    piece, corners, part, is_between = _split(values, corners)
    rest = parent[piece], corners, part * share[piece], is_between - 1
    found: list[Any] = [np.concatenate(both) for both in zip(above, rest, strict=True)]
    return found[0], found[1], found[2], found[3]


def _split(values: Floats, corners: Floats) -> tuple[Ints, Floats, Floats, Bools]:
    """Split each edge at the zero of an affine function. The last says where that is positive."""
    parent, share = np.arange(len(values)), np.ones(len(values))
    for i, j in combinations(range(values.shape[1]), 2):
        cut = np.flatnonzero(np.sign(values[:, i]) * np.sign(values[:, j]) < 0)
        near, far = (
            values[cut, a] / (values[cut, a] - values[cut, b]) for a, b in ((i, j), (j, i))
        )
        point = far[:, None] * corners[cut, i] + near[:, None] * corners[cut, j]
        new = len(parent) + np.arange(len(cut))
        twice = np.append(np.arange(len(parent)), cut)
        parent, share, values, corners = parent[twice], share[twice], values[twice], corners[twice]
        for rows, moved, part in (cut, j, near), (new, i, far):
            corners[rows, moved], values[rows, moved] = point, 0.0
            share[rows] *= part
    return parent, corners, share, values.max(axis=1) > 0
