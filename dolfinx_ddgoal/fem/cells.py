"""A problem as plain arrays with one row per simplex, so that cells move and split freely."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.axis import Axis, material_physics
from dolfinx_ddgoal.fem.columns import Columns
from dolfinx_ddgoal.fem.directions import Directions
from dolfinx_ddgoal.fem.moduli import Moduli
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.kernels.compiled import stacked
from dolfinx_ddgoal.parallel.exchanges import Route


@dataclass(frozen=True)
class Load:
    """The functional v -> ∫ force·v dx + ∫ prestress:∇v dx + Σ_cells ∫ traction·v ds.

    Each array holds polynomials by their nodal values (see `polynomials`), and has its own degree,
    the same on every rank. A part that is absent is a zero of degree 0.

    Attributes:
        force: `(cells, nodes, components)`.
        prestress: `(cells, nodes, components, dim)`, not necessarily symmetric.
        traction: `(cells, dim + 1, facet nodes, components)`, per unit area. An inner facet carries
            the sum of what its two cells hold.
        truncation: `(cells, 4)` bounds on what the reader left out of the user's functional, or
            `(cells, 0)` if it left nothing on any rank. They are the mean force, tractions
            included; the mean prestress; the largest prestress; and the mean constant part. Means
            are per unit volume, so that a cell's children inherit them as they are.
        has_slivers: whether what is truncated may lie in a small part of its cell, on any rank.
            If not, it is a bound all over the cell, plus one all over each of its sides.
    """

    force: Floats
    prestress: Floats
    traction: Floats
    truncation: Floats
    has_slivers: bool = True

    @property
    def degrees(self) -> tuple[int, int, int]:
        """The degrees of the force, the prestress and the traction."""
        dim = self.prestress.shape[-1]
        return (
            polynomials.degree_of(dim, self.force.shape[1]),
            polynomials.degree_of(dim, self.prestress.shape[1]),
            polynomials.degree_of(dim - 1, self.traction.shape[2]),
        )

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Load":
        """The load with `function` applied to each array."""
        force, prestress, traction = map(function, (self.force, self.prestress, self.traction))
        return Load(force, prestress, traction, function(self.truncation), self.has_slivers)


@dataclass(frozen=True)
class Projected:
    """Loads as polynomials on some cells, and what these leave out.

    Attributes:
        remainders: for each load, bounds on the root mean square of what each component lacks,
            as a load of degree 0. That of a force or a traction does no work on a polynomial of
            the degree asked for. That of a prestress does none on such a polynomial's gradient.
        caveats: for each load, where that could not be proved.
    """

    loads: tuple[Load, ...]
    remainders: tuple[Load, ...]
    caveats: tuple[tuple[str, ...], ...]


class SmoothLoads(Protocol):
    """The parts of the loads that `Cells.loads` lacks, which are projected anew on each mesh."""

    def only(self, columns: Sequence[int]) -> "SmoothLoads":
        """Those of some columns. Collective."""

    def project(self, cells: "Cells", degree: int) -> Projected:
        """The whole loads, for displacements of that degree. Collective."""


class VaryingModuli(Protocol):
    """The materials that vary inside a cell, and the springs."""

    def project(self, cells: "Cells", degree: int) -> tuple["Cells", Moduli]:
        """The cells with their mean materials, and the rest, for that degree. Collective."""


@dataclass(frozen=True)
class Cells:
    """This rank's simplices. Each cell is on exactly one rank, and a rank may have none.

    Attributes:
        vertices: `(cells, dim + 1)` global vertex numbers, int64, ascending along each row so that
            neighbours parametrise their common facet alike. They need not be contiguous.
        x: `(cells, dim + 1, dim)` coordinates. A vertex has the same bits in all its cells,
            unless periodic facets lie between them.
        hooke: `(cells, strains, strains)`, symmetric positive definite, in `strain_basis`. Where
            the material varies, it is a typical value.
        hooke_truncation: `(cells, 2)` how far the user's material may be from that, or `(cells, 0)`
            if no rank has any: the mean of max(r, 1/r) − 1 for the ratio r of the two in
            slivers, and a bound on the norm of their difference elsewhere.
        fixed: `(cells, dim + 1, components)`, true where a facet's component is prescribed. Both
            cells of an inner facet agree.
        prescribed: `(cells, dim + 1, facet nodes, components)`, the values there, zero elsewhere.
        loads: the `num_loads` loads and the goals' functionals, in the order of `columns`.
        origin: `(cells, 2)`, the rank and the local index of the user's cell that holds this one.
        tag: `(cells,)` the subdomain, int64.
        body: `(cells,)` the number of the facet-connected body, int64.
        guess: `(cells, nodes, columns, components)`, continuous fields to start iterating from.
        offset: `(cells,)` how far the user's map may be from the cell's, relative, if anywhere.
        bend: `(cells, nodes, dim)`, a continuous polynomial that takes each point of the straight
            simplex `x` to its place in the curved cell. `None` on all ranks if no cell is curved.
            Loads are then per unit volume and area of the straight simplices.
        smooth: the loads on curved cells, and those that are not polynomial.
        varying, is_graded: the moduli that are projected on each mesh, and `(cells,)` where the
            material is one of them.
        to_image: `(cells, dim + 1, dim)` the translation from each periodic side to the same facet
            in its other cell, and zero on other sides. `None` on all ranks if none is periodic.
        sliding, directions: `(cells, dim + 1, slots)` which of the directions each side cannot move
            in, then zeros. `None` on all ranks if no side slides.
        axis: that of a body of revolution. The loads and springs then have the weight r in them,
            and `hooke` does not. It acts on the strains of `material_physics`.
        root, within: the simplex as read that holds this one, on the rank of `origin`;
            and `(cells, dim + 1, dim + 1)` the barycentric vertices within it.
        gauge_root, gauge_within: likewise for the cells on which the goals' weights were fixed.
    """

    vertices: Ints
    x: Floats
    hooke: Floats
    hooke_truncation: Floats
    fixed: Bools
    prescribed: Floats
    loads: tuple[Load, ...]
    origin: Ints
    tag: Ints
    body: Ints
    num_loads: int = 1
    guess: Floats | None = None
    offset: Floats | None = None
    bend: Floats | None = None
    smooth: SmoothLoads | None = None
    varying: VaryingModuli | None = None
    is_graded: Bools | None = None
    to_image: Floats | None = None
    sliding: Ints | None = None
    directions: Directions | None = None
    axis: Axis | None = None
    root: Ints | None = None
    within: Floats | None = None
    gauge_root: Ints | None = None
    gauge_within: Floats | None = None

    def __len__(self) -> int:
        return len(self.vertices)

    def __getitem__(self, index: slice | np.ndarray) -> "Cells":
        return self.map(lambda array: array[index])

    @property
    def dim(self) -> int:
        """2 or 3."""
        return self.x.shape[-1]

    @property
    def columns(self) -> Columns:
        """Which of `loads` are what."""
        return Columns(self.num_loads, len(self.loads))

    @property
    def num_components(self) -> int:
        """1 for diffusion, `dim` for elasticity."""
        return self.fixed.shape[-1]

    @property
    def order(self) -> int:
        """The degree of the cells' maps."""
        return 1 if self.bend is None else polynomials.degree_of(self.dim, self.bend.shape[1])

    @property
    def is_curved(self) -> Bools:
        """`(cells,)`."""
        return np.zeros(len(self), dtype=bool) if self.bend is None else self.bend.any(axis=(1, 2))

    @property
    def is_periodic(self) -> Bools:
        """`(cells, dim + 1)`."""
        if self.to_image is None:
            return np.zeros(self.vertices.shape, dtype=bool)
        return self.to_image.any(axis=2)

    @property
    def is_sliding(self) -> Bools:
        """`(cells, dim + 1)`."""
        if self.sliding is None:
            return np.zeros(self.vertices.shape, dtype=bool)
        return self.sliding.any(axis=2)

    @property
    def is_supported(self) -> Bools:
        """`(cells, dim + 1)` the sides that slide or have a fixed component."""
        return self.fixed.any(axis=2) | self.is_sliding

    def roller_axes(self, cell: Ints, facet: Ints) -> Floats:
        """The one constant direction that each side cannot move in, or zero if it has no such."""
        axes, count = 1.0 * self.fixed[cell, facet], self.fixed[cell, facet].sum(axis=1)
        if self.sliding is not None and self.directions is not None:
            numbers = self.sliding[cell, facet]
            axes, count = axes + self.directions.axes[numbers[:, 0]], count + (numbers > 0).sum(1)
        return axes * (count == 1)[:, None]

    def places(self, rows: Ints | slice, points: Floats, centre: Floats | float = 0.0) -> Floats:
        """Where barycentric points lie: `(rows, points, dim)`, less `centre`, `(rows, 1, dim)`.

        The points are `(points, dim + 1)`, or `(rows, points, dim + 1)`.
        """
        # Subtracting first keeps the digits of a tiny cell far from the origin.
        x = self.x[rows] - centre
        places = stacked(points, x) if points.shape[:-2] == (len(x),) else points @ x
        if self.bend is not None:
            places += polynomials.lagrange(self.order, points) @ self.bend[rows]
        return places

    def on_facets(self, cell: Ints, facet: Ints) -> Floats:
        """The nodes that define the shape of some facets, `(facets, facet nodes, dim)`."""
        points = polynomials.on_facets(polynomials.nodes(self.dim - 1, self.order))
        return self.places(cell, points[facet])

    @property
    def physics(self) -> Physics:
        """What the components mean."""
        return Physics(self.dim, self.num_components)

    @property
    def material_physics(self) -> Physics:
        """That whose strains the material acts on."""
        return material_physics(self.physics, self.axis)

    @property
    def stiffness(self) -> Floats:
        """One modulus per cell, for weights and scales."""
        return np.einsum("cii->c", self.hooke) / self.hooke.shape[-1]

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Cells":
        """The cells with `function` applied to each array."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays: dict[str, Any] = {
            name: function(value) for name, value in values.items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays, loads=tuple(load.map(function) for load in self.loads))

    def arrays(self) -> list[np.ndarray]:
        """Every array, in a fixed order."""
        found: list[np.ndarray] = []

        def note(array: np.ndarray) -> np.ndarray:
            found.append(array)
            return array

        self.map(note)
        return found

    def moved(self, comm: MPI.Comm, destination: Ints) -> "Cells":
        """Send each cell to a rank. Collective."""
        if not comm.allreduce(bool(np.any(destination != comm.rank)), MPI.LOR):
            return self
        return self.map(Route(comm, destination).forward)


@dataclass(frozen=True)
class FreeBody:
    """A body that its supports leave free to move. Every load does no work on these motions.

    Attributes:
        number: its value in `Cells.body`.
        centre, radius: the frame of `modes`.
        modes: `(rigid modes, free)`; `rigid_modes((x - centre) / radius) @ modes` are the motions.
    """

    number: int
    centre: Floats
    radius: float
    modes: Floats
