"""What a result keeps of its run, to draw the model and the stress on demand."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, Load
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.fem.moduli import Graded, Moduli
from dolfinx_ddgoal.goals.gauges.balls import Gauge
from dolfinx_ddgoal.goals.gauges.reading import InGauge
from dolfinx_ddgoal.goals.peak.stress_map import StressMap
from dolfinx_ddgoal.goals.protocol import Goal
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks
from dolfinx_ddgoal.presentation.functions import true_prestress
from dolfinx_ddgoal.presentation.io import nodal
from dolfinx_ddgoal.presentation.plots.shapes import Shapes
from dolfinx_ddgoal.reader import Model


@dataclass(frozen=True, eq=False)
class Scene:
    """A run. The results of all its goals share it.

    Attributes:
        cells, vertices: the mesh last used, with its whole loads, and its global vertex numbers.
        u: `(cells, nodes, components)` the solution on it.
    """

    model: Model
    cells: Cells
    vertices: Ints
    u: Floats
    graded: Graded | None

    @property
    def comm(self) -> MPI.Comm:
        """That of the user's mesh."""
        return self.model.comm

    @cached_property
    def loads(self) -> tuple[Load, ...]:
        """The whole load and the goals' columns, on the cells as read. Collective."""
        cells = self.model.cells
        return cells.loads if cells.smooth is None else cells.smooth.project(cells, 2).loads

    @cached_property
    def moduli(self) -> tuple[Cells, Moduli]:
        """The cells as read with their mean materials, and the rest of `a`. Collective."""
        cells = self.model.cells
        return (cells, Moduli()) if cells.varying is None else cells.varying.project(cells, 2)

    def stiffness(self, shapes: Shapes, points: Floats) -> Floats:
        """The material's mean eigenvalue on cells as read, `(shapes, points)`. Collective."""
        cells, moduli = self.moduli
        values = np.repeat(cells.stiffness[shapes.rows, None], len(points), axis=1)
        if (graded := moduli.graded) is not None:
            own, index = graded.among(shapes.rows)
            table = polynomials.lagrange(graded.degree, shapes.in_cells(points)[own])
            found = np.einsum("spn,snii->sp", table, graded.hooke[index]) / cells.hooke.shape[1]
            # A projection overshoots a steep material.
            values[own] = found.clip(
                *(values[own] * f[index, None] for f in (graded.low, graded.high))
            )
        return values

    def stress(self, shapes: Shapes, points: Floats, own: StressMap | None) -> Floats:
        """The von Mises value of the computed stress, or its length, `(shapes, points)`.

        Collective. With a peak's `own` stress, it is NaN outside that peak's region.
        """
        cells, physics = self.cells, self.cells.physics
        if own is None:
            initial = -np.tensordot(true_prestress(cells), physics.strain_basis, ((2, 3), (1, 2)))
            slope, inside = cells.hooke, np.ones(len(cells), dtype=bool)
        else:
            own = own.on(self.comm, cells)
            slope, initial, inside = own.slope, own.initial, own.inside
        values = np.full((len(shapes.rows), len(points)), np.nan)
        for corners in np.unique(shapes.corners, axis=0):
            at = points @ np.eye(cells.dim + 1)[corners]
            table = polynomials.lagrange(polynomials.degree_of(cells.dim, initial.shape[1]), at)
            chosen = np.flatnonzero((shapes.corners == corners).all(axis=1) & inside[shapes.rows])
            for part in chunks(len(chosen), 9 * len(points)):
                rows = shapes.rows[chosen[part]]
                strain, factor = self._strain(rows, at), slope[rows]
                if self.graded is not None:
                    # There a peak's map acts on the stress.
                    varies, index = self.graded.among(rows)
                    law = self.graded.applied(index, at, strain[varies, None].swapaxes(2, 3))
                    strain[varies] = law[:, 0].swapaxes(1, 2)
                    if own is None:
                        factor[varies] = np.eye(physics.num_strains)
                vector = strain @ factor.swapaxes(1, 2) + table @ initial[rows]
                if own is None and not physics.is_scalar:
                    tensor = np.tensordot(vector, physics.strain_basis, 1)
                    padding = [(0, 0)] * 2 + [(0, 3 - cells.dim)] * 2
                    values[chosen[part]] = nodal.equivalent(np.pad(tensor, padding))
                else:
                    values[chosen[part]] = np.linalg.norm(vector, axis=2)
        return values

    def _strain(self, rows: Ints, points: Floats) -> Floats:
        cells = self.cells
        maps = Maps.of(cells.x[rows], None if cells.bend is None else cells.bend[rows])
        inverse = maps.cofactors(maps.jacobian(points)) / maps.density(points)[..., None, None]
        degree = polynomials.degree_of(cells.dim, self.u.shape[1])
        slopes = polynomials.apply(polynomials.lagrange_gradient(degree, points), self.u[rows])
        return np.tensordot(
            slopes.swapaxes(2, 3) @ inverse, cells.physics.strain_basis, ((2, 3), (1, 2))
        )


@dataclass(frozen=True, eq=False)
class Subject:
    """One goal in its scene.

    Attributes:
        columns: where its functionals are in `scene.loads`.
    """

    scene: Scene
    goal: Goal
    columns: range

    @property
    def gauges(self) -> list[Gauge]:
        """The gauges that the goal reads."""
        found = (own.gauge for own in self.goal.columns() if isinstance(own, InGauge))
        return list(dict.fromkeys(found))
