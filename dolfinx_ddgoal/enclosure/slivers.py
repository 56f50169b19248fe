"""What an integrand is in the slivers that thresholds cut off beside mesh lines.

A condition is decided for a whole simplex if it changes only in a sliver. To learn what that omits,
the integrand is evaluated again on such simplices, with each combination of the other outcomes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints

# The most thresholds in one simplex whose combinations are tried.
MAX_THRESHOLDS = 6
# What is truncated keeps the guarantee only up to this share of what is kept.
NEGLIGIBLE = 1e-4


class Outcomes:
    """Decides, on each of some simplices, the conditions that go both ways there.

    Args:
        size: the number of simplices.
        choice: bit k reverses the k-th such condition of each simplex. With zero, none is reversed.
        has_slivers: if not, a condition that goes both ways is in doubt, however thin one way is.

    Attributes:
        rows: the simplices that are being evaluated.
        count: `(size,)` how many such conditions each has met.
        share: `(size,)` a bound on the share of each in which all the reversed outcomes hold.
    """

    def __init__(self, size: int, choice: int = 0, has_slivers: bool = True) -> None:
        self.has_slivers = has_slivers
        self.rows: Ints = np.arange(size)
        self.count = np.zeros(size, dtype=np.int64)
        self.share = np.ones(size)
        self._choice = choice
        self._met: list[tuple[Floats, Bools]] = []

    @property
    def explores(self) -> bool:
        """Whether this is a look into slivers, which tries both ways of any open condition."""
        return self._choice > 0

    def reverses(self, polynomial: Floats, share: Floats) -> Bools:
        """Where to take a polynomial for negative, which it is on at most that share."""
        new = np.broadcast_to(share > 0, self.rows.shape).copy()
        reverse = np.zeros(len(new), dtype=bool)
        if self.explores and new.any():
            for earlier, was_reversed in self._met:
                if earlier.shape[1] == polynomial.shape[1]:
                    same = new & (earlier[self.rows] == polynomial).all(axis=1)
                    reverse |= same & was_reversed[self.rows]
                    new &= ~same
            reverse |= new & ((self._choice >> self.count[self.rows]) & 1 == 1)
            self.share[self.rows] = np.minimum(self.share[self.rows], np.where(reverse, share, 1))
            met = np.full((len(self.count), polynomial.shape[1]), np.nan)
            was_reversed = np.zeros(len(self.count), dtype=bool)
            met[self.rows] = np.where(new[:, None], polynomial, np.nan)
            was_reversed[self.rows] = reverse
            self._met.append((met, was_reversed))
        self.count[self.rows] += new
        return reverse


@dataclass(frozen=True)
class Slivers[Value]:
    """The entities of one integral that have slivers, ascending, and how to evaluate it there."""

    rows: Ints
    evaluate: Callable[[Outcomes], Value]


def contents[Value](
    integrals: Sequence[Slivers[Value]], rows: Ints
) -> Iterator[tuple[Floats, list[Value] | None]]:
    """Each combination of outcomes: its share of each of `rows`, and the value of each integral.

    Args:
        rows: those of all the integrals, ascending.

    The values are `None`, and the last, if the slivers cannot be told.
    """
    choice, most = 1, 1
    while choice < 2**most:
        outcomes, values = Outcomes(len(rows), choice), []
        try:
            for integral in integrals:
                outcomes.rows = np.searchsorted(rows, integral.rows)
                values.append(integral.evaluate(outcomes))
        except UnsupportedError:
            most = MAX_THRESHOLDS + 1  # Branches that never meet elsewhere exceed the degree limit.
        most = max(most, int(outcomes.count.max()))
        if most > MAX_THRESHOLDS:
            yield outcomes.share, None
            return
        # A simplex with fewer conditions has seen this combination before.
        yield np.where(choice >> outcomes.count == 0, outcomes.share, 0.0), values
        choice += 1
