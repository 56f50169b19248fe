"""The sides that slide, with their directions as polynomials. See docs/theory/sliding.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.moduli import Springs
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, ratio

# The solver ties each node by a spring this much stiffer than the cell. The bound pays for the gap
# that is left, at about the square of the reciprocal. A stiffer one would cost digits.
PENALTY = 1e5
# Unit directions that differ by less than this are taken for one.
PARALLEL = 1e-11


@dataclass(frozen=True)
class SlidingSides:
    """This rank's. A side has one *slot* for each of its supports, and zeros in the other slots.

    Attributes:
        cell, facet: `(sides,)`.
        directions: `(sides, nodes, slots, dim)`, scaled to a mean square of one at the nodes.
        is_free: `(sides, dim)` the components that no `DirichletBC` fixes there.
        area: `(sides,)` of the straight facet.
        stiffness: `(sides,)` the cell's modulus over its height.
    """

    cell: Ints
    facet: Ints
    directions: Floats
    is_free: np.ndarray
    area: Floats
    stiffness: Floats

    @classmethod
    def of(cls, cells: Cells) -> "SlidingSides | None":
        """Or `None` on all ranks, if no side slides."""
        if cells.sliding is None or (table := cells.directions) is None:
            return None
        cell, facet = np.nonzero(cells.sliding.any(axis=2))
        nodes = polynomials.nodes(cells.dim - 1, table.degree * cells.order)
        points = polynomials.on_facets(nodes)[facet]
        slots = [
            table.at(own, cells.places(cell, points, table.centre[own, None]))
            for own in cells.sliding[cell, facet].T
        ]
        directions = np.stack(slots, axis=2)
        size = np.sqrt(np.sum(directions**2, axis=3).mean(axis=1))
        geometry = Geometry.of(cells.x[cell])
        area = geometry.areas[np.arange(len(cell)), facet]
        stiffness = cells.stiffness[cell] * area / (cells.dim * geometry.volume)
        directions = ratio(directions, size[:, None, :, None])
        return cls(cell, facet, directions, ~cells.fixed[cell, facet], area, stiffness)

    @property
    def dim(self) -> int:
        """That of a facet."""
        return self.directions.shape[3] - 1

    @property
    def degree(self) -> int:
        """That of `directions`, the same on every rank."""
        return polynomials.degree_of(self.dim, self.directions.shape[1])

    @property
    def is_turning(self) -> np.ndarray:
        """`(sides,)` whether a direction varies along the side."""
        return np.ptp(self.directions, axis=1).any(axis=(1, 2))

    def at(self, points: Floats) -> Floats:
        """The directions at points of the facets, `(sides, points, slots, dim)`."""
        return polynomials.apply(polynomials.lagrange(self.degree, points), self.directions)

    def as_springs(self) -> Springs:
        """Springs that resist the same rigid motions."""
        m = self.at(polynomials.nodes(self.dim, 2 * self.degree))
        k = self.stiffness[:, None, None, None] * (m.swapaxes(2, 3) @ m)
        return Springs(self.dim, self.cell, self.facet, k, np.zeros((len(k), *k.shape[2:])))

    @cached_property
    def frames(self) -> "Frames":
        """How the free components can undo a gap on each side."""
        rows = self.directions * self.is_free[:, None, None]
        mean = np.tensordot(rows, polynomials.mass(self.dim, 0, self.degree)[0], (1, 0))
        left, sizes, right = np.linalg.svd(mean, full_matrices=False)
        kept = ratio(1.0 * (sizes > PARALLEL), sizes)
        inverse = right.swapaxes(1, 2) * kept[:, None] @ left.swapaxes(1, 2)
        inverse *= self.is_free[:, :, None]
        unreached = np.eye(mean.shape[1]) - mean @ inverse
        return Frames(inverse, unreached, (rows - mean[:, None]) @ inverse[:, None], self.dim)


@dataclass(frozen=True)
class Frames:
    """With C(x) a side's directions as rows, less the fixed components, and C₀ their mean.

    Attributes:
        inverse: `(sides, dim, slots)` A, the pseudo-inverse of C₀.
        unreached: `(sides, slots, slots)` I − C₀A, which is zero if the rows are independent.
        variation: `(sides, nodes, slots, slots)` Δ = (C − C₀) A.
    """

    inverse: Floats
    unreached: Floats
    variation: Floats
    dim: int

    @cached_property
    def turning(self) -> Floats:
        """η, a bound on the norm of Δ, `(sides,)`. The bound needs it below one."""
        return np.linalg.norm(bernstein(self.variation, self.dim), axis=(2, 3)).max(axis=1)
