"""The part of an initial stress that is not polynomial, projected anew on each mesh."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddgoal.enclosure import kinks
from dolfinx_ddgoal.enclosure.piecewise import Formula
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.reader.loads.smooth import inside
from dolfinx_ddgoal.reader.mesh.simplices import Simplices


@dataclass(frozen=True)
class SmoothInitial:
    """A sum of vectors, each times a formula on some of the simplices as read.

    Attributes:
        terms: the rows and the formulas.
        vectors: `(terms, entries)`.
    """

    simplices: Simplices
    terms: list[tuple[Ints, Formula]]
    vectors: Floats

    def mapped(self, matrix: Floats) -> "SmoothInitial":
        """With other entries."""
        return replace(self, vectors=self.vectors @ matrix.T)

    def on(self, cells: Lineage, degree: int) -> tuple[Floats, Floats]:
        """The nearest polynomials on some descendants, `(cells, nodes, entries)`.

        Also `(cells,)` a bound on the root mean square of what they leave out, over the straight
        simplices. It is infinite where none was found.
        """
        count, nodes = len(cells.parent), polynomials.count(self.simplices.dim, degree)
        values, remainder = np.zeros((count, nodes, self.vectors.shape[1])), np.zeros(count)
        for (rows, formula), vector in zip(self.terms, self.vectors, strict=True):
            target, roots, corners, sizes = inside(self.simplices, rows, False, cells)
            if len(target) and vector.any():
                found = kinks.project([formula], roots, corners, sizes, degree)
                values[target] += found.values * vector
                left_out = np.where(found.failed, np.inf, (found.remainder + found.error)[:, 0])
                remainder[target] += left_out * np.linalg.norm(vector)
        return values, remainder
