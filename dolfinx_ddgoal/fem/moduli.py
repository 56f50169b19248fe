"""Materials that vary inside a cell, and springs, as polynomials on one mesh.

A *spring* is a term ∫ u·k v of the bilinear form: a Robin condition, a foundation or a mass.
docs/theory/coefficients.md derives the bounds that these figures enter.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.geometry import FREE_MODE_TOLERANCE, Geometry
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, ratio


@dataclass(frozen=True)
class Graded:
    """The cells whose material H varies. `Cells.hooke` has its mean H₀ on each.

    Attributes:
        rows: those cells, ascending.
        hooke: `(rows, nodes, strains, strains)` the polynomial nearest to H.
        remainder: `(rows,)` a bound on the root mean square of what that omits, relative to H₀.
        low, high: `(rows,)` with low H₀ ≤ H ≤ high H₀ all over the cell.
    """

    dim: int
    rows: Ints
    hooke: Floats
    remainder: Floats
    low: Floats
    high: Floats

    @property
    def degree(self) -> int:
        """That of `hooke`."""
        return polynomials.degree_of(self.dim, self.hooke.shape[1])

    def among(self, rows: Ints) -> tuple[Ints, Ints]:
        """Where in `rows` the graded cells are, and where each of those is in these arrays."""
        own = np.flatnonzero(np.isin(rows, self.rows))
        return own, np.searchsorted(self.rows, rows[own])

    def applied(self, index: Ints, points: Floats, strain: Floats) -> Floats:
        """The polynomial times `(index, columns, strains, points)`."""
        hooke = polynomials.apply(polynomials.lagrange(self.degree, points), self.hooke[index])
        return (hooke @ strain.transpose(0, 3, 2, 1)).transpose(0, 3, 2, 1)


@dataclass(frozen=True)
class Material:
    """`Cells.hooke` with its inverse, where it varies, and `Cells.hooke_truncation`."""

    hooke: Floats
    compliance: Floats
    graded: Graded | None
    truncation: Floats


@dataclass(frozen=True)
class Springs:
    """The springs on cells, or those on sides. They are per unit size of the straight simplices.

    Attributes:
        dim: of those entities.
        cell, facet: each entity's; `facet` is `None` for cells.
        k: `(entities, nodes, components, components)` the polynomial nearest to the true one.
        remainder: `(entities, components, components)` bounds on the root mean square left out.
    """

    dim: int
    cell: Ints
    facet: Ints | None
    k: Floats
    remainder: Floats

    @property
    def degree(self) -> int:
        """That of `k`."""
        return polynomials.degree_of(self.dim, self.k.shape[1])

    def measure(self, geometry: Geometry) -> Floats:
        """The size of each entity, given the geometry of all cells."""
        if self.facet is None:
            return geometry.volume[self.cell]
        return geometry[self.cell].areas[np.arange(len(self.cell)), self.facet]

    def nodes(self, degree: int) -> Ints:
        """Where each entity's nodes of some degree stand in its cell, `(entities, nodes)`."""
        if self.facet is not None:
            return polynomials.facet_nodes(self.dim + 1, degree)[self.facet]
        count = polynomials.count(self.dim, degree)
        return np.broadcast_to(np.arange(count), (len(self.cell), count))

    def trace(self, field: Floats, part: slice, slack: Floats | None = None) -> Floats:
        """A cell-wise field on some entities, `(entities, nodes, components, columns)`.

        Args:
            slack: polynomials of no higher degree, one for each side, that are added on sides.
        """
        degree = polynomials.degree_of(self.dim + (self.facet is not None), field.shape[-1])
        found = field[self.cell[part, None], :, :, self.nodes(degree)[part]].swapaxes(2, 3)
        if slack is None or self.facet is None:
            return found
        return found + polynomials.elevate(slack[part], self.dim, degree)

    def at(self, points: Floats, part: slice | Ints) -> Floats:
        """`k` at points of some entities, `(entities, points, components, components)`."""
        return polynomials.apply(polynomials.lagrange(self.degree, points), self.k[part])


@dataclass(frozen=True)
class Moduli:
    """What the bilinear form has beyond a constant material. Every rank has the same parts.

    Attributes:
        spring_truncation: `(cells,)` the integral, over a cell and its sides, of a bound on how far
            the user's springs are from positive semi-definite ones with these projections.
        reach: the largest rigid displacement of unit energy in a body that springs support.
    """

    graded: Graded | None = None
    springs: tuple[Springs, ...] = ()
    spring_truncation: Floats | None = None
    reach: float = 0.0
    caveats: tuple[str, ...] = ()


def resisted(gram: Floats, gross: Floats, whole: Floats) -> tuple[Floats, Bools]:
    """A basis of some motions, `(..., modes, modes)`, and which of its columns springs resist.

    Args:
        gram: the motions' products in the springs.
        gross: `(..., modes)` its diagonal if no term cancelled, which sets its round-off.
        whole: the same if the springs acted in every direction. A normal that is off by a mesher's
            round-off resists a tangential motion by far less than the share taken of it here.
    """
    scale = ratio(np.ones(1), np.sqrt(gross + 1e-8 * whole))
    values, vectors = np.linalg.eigh(gram * scale[..., None] * scale[..., None, :])
    scale = np.where(scale > 0, scale, 1.0)
    return vectors * scale[..., None], values > FREE_MODE_TOLERANCE
