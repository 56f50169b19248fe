"""Batches of simplices, and the doubts that say where a value on them is only approximate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import limits, polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Floats

# The degree of the polynomials that stand in for other data, by the dimension of the mesh.
APPROXIMATION_DEGREE = {2: 4, 3: 3}

HIGH_DEGREE = "a polynomial of high degree on curved cells"

# For each term that was approximated, the simplices on which that matters.
type Doubts = Mapping[str, Bools]


@dataclass(frozen=True)
class Domain:
    """Simplices of dimension `dim`, the cells or the facets of a mesh of dimension `mesh_dim`."""

    dim: int
    mesh_dim: int
    is_curved: bool = False

    @property
    def max_degree(self) -> int:
        """The highest degree accepted."""
        return limits.MAX_LOAD_DEGREE[self.mesh_dim]

    @property
    def samples(self) -> tuple[Floats, Floats]:
        """Interior points, and the matrix from values there to the nearest polynomial."""
        degree = APPROXIMATION_DEGREE[self.mesh_dim]
        rule = 2 * degree + 2
        points = polynomials.quadrature(self.dim, rule)[0]
        return points, polynomials.projection(self.dim, degree, rule)

    def check(self, degree: float) -> None:
        """Refuse a degree beyond the limit."""
        if degree > self.max_degree:
            raise UnsupportedError(
                f"A term is a polynomial of degree {degree:g}, and the limit in {self.mesh_dim}D "
                f"is {self.max_degree}. Interpolate it into a Function of lower degree."
            )


def merged(*doubts: Doubts) -> Doubts:
    """The union of doubts."""
    union: dict[str, Bools] = {}
    for doubt in doubts:
        for name, where in doubt.items():
            union[name] = union[name] | where if name in union else where
    return union


def only(doubts: Doubts, where: Bools) -> Doubts:
    """The doubts that remain on some of the simplices."""
    return {name: kept for name, mask in doubts.items() if (kept := mask & where).any()}


def anywhere(doubts: Doubts) -> Bools:
    """The simplices on which anything is in doubt."""
    return reduce(np.logical_or, doubts.values(), np.zeros(1, dtype=bool))
