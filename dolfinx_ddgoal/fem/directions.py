"""The directions in which sliding supports stop the motion, as polynomials in the position."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Floats, Ints, ratio

HIGHEST_DEGREE = 2


@cache
def powers(dim: int) -> Ints:
    """Those of the monomials, `(monomials, dim)`: first 1, then the coordinates in their order."""
    every = (p for p in product(range(HIGHEST_DEGREE + 1), repeat=dim) if sum(p) <= HIGHEST_DEGREE)
    return np.array(sorted(every, key=lambda p: (sum(p), p[::-1])))


@dataclass(frozen=True)
class Directions:
    """The same on every rank. Direction 0 is zero, and stands for no support.

    Attributes:
        centre: `(directions, dim)`, in the coordinates of `Cells.x`.
        coefficients: `(directions, monomials, dim)`, for the `powers` of x − centre.
        names: as in "along (0, 0, 1)".
    """

    centre: Floats
    coefficients: Floats
    names: tuple[str, ...]

    @property
    def degree(self) -> int:
        """The highest in x."""
        used = self.coefficients.any(axis=(0, 2))
        return int(powers(self.centre.shape[1])[used].sum(axis=1).max(initial=0))

    @property
    def axes(self) -> Floats:
        """`(directions, dim)` of unit length for the constant ones, and zero for the others."""
        constant = self.coefficients[:, 0] * ~self.coefficients[:, 1:].any(axis=(1, 2))[:, None]
        return ratio(constant, np.linalg.norm(constant, axis=1, keepdims=True))

    def at(self, numbers: Ints, arms: Floats) -> Floats:
        """Some directions at `(directions, points, dim)`, each seen from its own centre."""
        monomials = np.prod(arms[:, :, None] ** powers(arms.shape[-1]), axis=-1)
        return monomials @ self.coefficients[numbers]
