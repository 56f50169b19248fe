"""Two-sided bounds on the mean length of a vector field over the volume V where it is longest.

That mean is the least, over t, of t + (1/V) ∫ max(|y| − t, 0). On a simplex with density w, the
integrand max(|w y| − t w, 0) is convex in the polynomials (w y, w). So its mean is at most the mean
over their Bernstein coefficients, and at least its value at their means. Simplices are halved
where the two differ most.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cache
from itertools import combinations
from math import comb

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein, bernstein_basis
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, ratio
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.shares import largest_share

# The share of the gap between the bounds whose simplices a round halves, and the most rounds.
_FRACTION, _MOST_ROUNDS = 0.8, 100
# Halving stops once the coefficients on all ranks have doubled, and grown by this many numbers.
_MOST_NUMBERS = 2**21
_BINS = 256


@dataclass(frozen=True)
class Patches:
    """A field y on some simplices, scaled so that the mean of coefficients is an integral.

    Attributes:
        field: `(patches, nodes, entries)` the Bernstein coefficients of w y.
        density: `(patches, nodes)` those of w.
        lengths: `(patches, nodes)` the length of each coefficient of `field`.
        integral: `(patches,)` the length of the integral of y.
        least, greatest: `(patches,)` bounds on |y|.
    """

    field: Floats
    density: Floats
    lengths: Floats
    integral: Floats
    least: Floats
    greatest: Floats

    @classmethod
    def from_nodal(cls, field: Floats, density: Floats, dim: int) -> "Patches":
        """From the nodal values of w y and w."""
        return cls.of(bernstein(field, dim), bernstein(density, dim))

    @classmethod
    def of(cls, field: Floats, density: Floats) -> "Patches":
        """From their Bernstein coefficients."""
        mean, lengths = field.mean(axis=1), np.sqrt(np.einsum("pne,pne->pn", field, field))
        integral = np.linalg.norm(mean, axis=1)
        along = np.einsum("pne,pe->pn", field, ratio(mean, integral[:, None]))
        is_positive = density.min(axis=1) > 0
        least = np.where(is_positive, ratio(along, density).min(axis=1).clip(0), 0.0)
        greatest = np.where(is_positive, ratio(lengths, density).max(axis=1), np.inf)
        return cls(field, density, lengths, integral, least, greatest)

    @classmethod
    def joined(cls, parts: Sequence["Patches"]) -> "Patches":
        """All of some patches of one degree."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.field)

    def __getitem__(self, index: Bools) -> "Patches":
        return Patches(*(getattr(self, f.name)[index] for f in fields(self)))

    @property
    def volume(self) -> Floats:
        """`(patches,)`."""
        return self.density.mean(axis=1)

    def excess(self, level: float) -> Floats:
        """A bound on each patch's ∫ max(|y| − level, 0)."""
        return np.maximum(self.lengths - level * self.density, 0.0).mean(axis=1)

    def halved(self, marked: Bools, dim: int) -> "Patches":
        """With the marked patches cut across the edge along which y changes most."""
        if not marked.any():
            return self
        edges, halves = _halving(dim, polynomials.degree_of(dim, self.field.shape[1]))
        field, density = self.field[marked], self.density[marked]
        mean = field.mean(axis=1) / density.mean(axis=1)[:, None]
        both = np.dstack([field, density])
        steps = np.diff(field[:, edges] - density[:, edges, None] * mean[:, None, None], axis=2)
        edge, parts = np.einsum("pkne,pkne->pk", steps, steps).argmax(axis=1), [self[~marked]]
        for k in np.unique(edge):
            for table in halves[k]:
                half = table @ both[edge == k] / 2
                parts.append(Patches.of(half[..., :-1], half[..., -1]))
        return Patches.joined(parts)


def top_mean(
    comm: MPI.Comm, groups: Sequence[Patches], dim: int, volume: float, gap: float, rtol: float
) -> tuple[float, float]:
    """Bounds on the mean of |y| over the `volume` where it is largest. Collective.

    Args:
        groups: this rank's patches, by degree. There may be none.
        gap, rtol: halving goes on until the bounds are within either, or the patches too many.
    """

    def joined(arrays: Sequence[Floats]) -> Floats:
        return np.concatenate([np.zeros(0), *arrays])

    lower, upper = 0.0, np.inf
    floor, most = 0.0, 2 * comm.allreduce(sum(g.field.size for g in groups)) + _MOST_NUMBERS
    for _ in range(_MOST_ROUNDS):
        # What lies below the floor adds nothing to the integral at any level above it.
        sizes = joined([g.volume for g in groups])
        floor = max(floor, _level(comm, joined([g.least for g in groups]), sizes, volume)[0])
        groups = [g[g.greatest >= floor] for g in groups]
        sizes, integrals = joined([g.volume for g in groups]), joined([g.integral for g in groups])
        means = integrals / sizes
        low, high = _level(comm, means, sizes, volume)
        level, is_above = max(low, floor), means > high
        excess = joined([g.excess(level) for g in groups])
        sums = [excess.sum(), (integrals - low * sizes)[is_above].sum()]
        over, under, numbers = total(comm, [*sums, sum(g.field.size for g in groups)])
        lower, upper = max(lower, low + under / volume), min(upper, level + over / volume)
        if not upper - lower > max(gap, rtol * lower) or numbers > most:
            break
        gaps = excess - np.maximum(integrals - level * sizes, 0.0)
        marked = largest_share(comm, gaps.clip(0), _FRACTION)
        if not comm.allreduce(bool(marked.any()), MPI.LOR):
            break
        marks = np.split(marked, np.cumsum([len(g) for g in groups], dtype=int))
        groups = [g.halved(own, dim) for g, own in zip(groups, marks, strict=False)]
    return float(min(lower, upper)), float(max(lower, upper))


def _level(comm: MPI.Comm, values: Floats, sizes: Floats, volume: float) -> tuple[float, float]:
    """Close `low` and `high`: `volume` or more is at `low` or above, and less is above `high`.

    If the sizes add up to less, `low` is zero.
    """
    order = np.argsort(values)
    ascending = values[order]
    above = np.concatenate([np.cumsum(sizes[order][::-1])[::-1], [0.0]])
    low, high = 0.0, 2 * comm.allreduce(float(values.max(initial=0.0)), MPI.MAX)
    for _ in range(8 if high > 0 else 0):
        levels = np.linspace(low, high, _BINS)
        covered = total(comm, above[np.searchsorted(ascending, levels)])
        last = min(max(int(np.sum(covered >= volume)), 1), _BINS - 1)
        low, high = float(levels[last - 1]), float(levels[last])
    return low, high


@cache
def _halving(dim: int, degree: int) -> tuple[Ints, list[list[Floats]]]:
    """For each edge, the coefficients along it, and its two halves.

    A half is de Casteljau's matrix, from a simplex's coefficients to those of the half.
    """
    powers, unit = bernstein_basis(dim, degree)[0], np.eye(dim + 1, dtype=int)
    index = {tuple(power): k for k, power in enumerate(powers)}

    def half(kept: int, moved: int) -> Floats:
        table = np.zeros((len(powers),) * 2)
        for row, power in enumerate(powers):
            for k in range(power[moved] + 1):
                column = index[tuple(power + k * (unit[kept] - unit[moved]))]
                table[row, column] = comb(power[moved], k) / 2 ** power[moved]
        return table

    pairs = list(combinations(range(dim + 1), 2))
    along = [[k * unit[i] + (degree - k) * unit[j] for k in range(degree + 1)] for i, j in pairs]
    edges = np.array([[index[tuple(power)] for power in edge] for edge in along])
    return edges, [[half(i, j), half(j, i)] for i, j in pairs]
