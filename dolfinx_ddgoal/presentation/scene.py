"""What a result keeps of its run, to draw and save the model and the stress on demand."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, Load
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.fem.moduli import Graded, Moduli
from dolfinx_ddgoal.goals.gauges.balls import Gauge
from dolfinx_ddgoal.goals.gauges.reading import InGauge
from dolfinx_ddgoal.goals.peak.stress_map import StressMap
from dolfinx_ddgoal.goals.protocol import Goal
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.presentation.functions import OutputMesh
from dolfinx_ddgoal.presentation.hoop import ring_prestress
from dolfinx_ddgoal.presentation.io import nodal
from dolfinx_ddgoal.presentation.plots.shapes import Shapes, Surface
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress


@dataclass(frozen=True, eq=False)
class Scene:
    """One load case of a run. The results of all its goals share it.

    Attributes:
        cells: the mesh last used, with its whole loads.
        output: that mesh in dolfinx.
        u: `(cells, nodes, components)` the solution on it.
        factors: `(columns,)` what each counts in the load.
        stress: the admissible stress of every column.
    """

    model: Model
    cells: Cells
    output: OutputMesh
    u: Floats
    graded: Graded | None
    factors: Floats
    stress: AdmissibleStress

    @property
    def axis_names(self) -> list[str]:
        """Those of the coordinates."""
        radial = None if self.cells.axis is None else self.cells.axis.radial
        return [name + ", the radius" * (k == radial) for k, name in enumerate("xyz")]

    @property
    def comm(self) -> MPI.Comm:
        """That of the user's mesh."""
        return self.model.comm

    def skin(self) -> tuple[Shapes, Surface]:
        """What shows the mesh last used: this rank's triangles, and all on rank 0. Collective."""
        vertices = self.output.vertices
        skin = Shapes.skin(self.cells, Facets(self.comm, vertices))
        return skin, Surface.of(self.comm, skin, vertices, self.model.shift)

    @cached_property
    def loads(self) -> tuple[Load, ...]:
        """The whole loads and the goals' columns, on the cells as read. Collective."""
        cells = self.model.cells
        return cells.loads if cells.smooth is None else cells.smooth.project(cells, 2).loads

    @cached_property
    def load(self) -> Load:
        """The load of this case, on the cells as read. Collective."""
        return _factored(self.loads, self.factors)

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

    def von_mises(self, shapes: Shapes, points: Floats, own: StressMap | None) -> Floats:
        """The von Mises value of the computed stress, or its length, `(shapes, points)`.

        Collective. With a peak's `own` stress, it is NaN outside that peak's region.
        """
        cells = self.cells
        own = None if own is None else own.on(self.comm, cells)
        initial = -self._prestress if own is None else own.initial
        inside = True if own is None else own.inside[shapes.rows]
        values = np.full((len(shapes.rows), len(points)), np.nan)
        for corners in np.unique(shapes.corners, axis=0):
            at = points @ np.eye(cells.dim + 1)[corners]
            chosen = np.flatnonzero((shapes.corners == corners).all(axis=1) & inside)
            for part in chunks(len(chosen), 9 * len(points)):
                vector = self._stress(shapes.rows[chosen[part]], at, own, initial)
                if own is None:
                    values[chosen[part]] = nodal.equivalent(self._in_3d(vector))
                else:
                    values[chosen[part]] = np.linalg.norm(vector, axis=2)
        return values

    def output_stress(self) -> Floats:
        """The computed stress, interpolated on the owned cells of `output.msh`. Collective.

        It is `(cells, nodes, 3, 3)`, or `(cells, nodes, 1, 3)` for diffusion.
        """
        cells = self.cells
        order = self.output.msh.ufl_domain().ufl_coordinate_element().degree
        degree = max(order, polynomials.degree_of(cells.dim, self.u.shape[1]))
        nodes, rows = polynomials.nodes(cells.dim, degree), np.arange(len(cells))
        vector = np.empty((len(cells), len(nodes), cells.material_physics.num_strains))
        initial = -self._prestress
        for part in chunks(len(cells), 9 * len(nodes)):
            vector[part] = self._stress(rows[part], nodes, None, initial)
        return self._in_3d(self.output.rearranged(vector))

    def _in_3d(self, vector: Floats) -> Floats:
        """A stress in the strain basis as a tensor, or a flux as a row. A plane's z terms are 0."""
        physics = self.cells.material_physics
        basis, missing = physics.strain_basis, 3 - physics.strain_basis.shape[2]
        padding = [(0, 0), (0, 0 if physics.is_scalar else missing), (0, missing)]
        return np.tensordot(vector, np.pad(basis, padding), 1)

    def _stress(self, rows: Ints, points: Floats, own: StressMap | None, initial: Floats) -> Floats:
        """H ε(u), or a peak's own stress, plus `initial`: `(rows, points, components)`."""
        cells, strain = self.cells, self._strain(rows, points)
        slope = (cells.hooke if own is None else own.slope)[rows]
        if self.graded is not None:
            # There a peak's map acts on the stress.
            varies, index = self.graded.among(rows)
            law = self.graded.applied(index, points, strain[varies, None].swapaxes(2, 3))
            strain[varies] = law[:, 0].swapaxes(1, 2)
            if own is None:
                slope[varies] = np.eye(slope.shape[1])
        table = polynomials.lagrange(polynomials.degree_of(cells.dim, initial.shape[1]), points)
        return strain @ slope.swapaxes(1, 2) + table @ initial[rows]

    @cached_property
    def _prestress(self) -> Floats:
        """The load's, in the strain basis, interpolated on the bent cells. Collective."""
        if self.cells.axis is not None:
            return ring_prestress(self.model, self.cells, self.factors[self.cells.columns.loads])
        cells, load = self.cells, _factored(self.cells.loads, self.factors)
        prestress = load.prestress
        if cells.bend is not None and prestress.any():
            maps, straight = Maps.of(cells.x, cells.bend), Geometry.of(cells.x)
            nodes = polynomials.nodes(cells.dim, load.degrees[1])
            gradient = maps.jacobian(nodes) @ straight.inverse[:, None]
            stretch = maps.density(nodes) / straight.volume[:, None]
            prestress = prestress @ gradient.swapaxes(2, 3) / stretch[..., None, None]
        return np.tensordot(prestress, cells.physics.strain_basis, ((2, 3), (1, 2)))

    def _strain(self, rows: Ints, points: Floats) -> Floats:
        cells = self.cells
        maps = Maps.of(cells.x[rows], None if cells.bend is None else cells.bend[rows])
        inverse = maps.cofactors(maps.jacobian(points)) / maps.density(points)[..., None, None]
        degree = polynomials.degree_of(cells.dim, self.u.shape[1])
        slopes = polynomials.apply(polynomials.lagrange_gradient(degree, points), self.u[rows])
        gradient = slopes.swapaxes(2, 3) @ inverse
        strain = np.tensordot(gradient, cells.physics.strain_basis, ((2, 3), (1, 2)))
        if cells.axis is None or cells.axis.is_scalar:
            return strain
        values = polynomials.lagrange(degree, points) @ self.u[rows]
        return np.dstack(
            [strain, cells.axis.hoop_strain(cells.places(rows, points), values, gradient)]
        )


def _factored(loads: tuple[Load, ...], factors: Floats) -> Load:
    """Their sum, without its truncation."""
    used, dim = np.flatnonzero(factors).tolist() or [0], loads[0].prestress.shape[-1]
    degrees = np.max([loads[k].degrees for k in used], axis=0).tolist()

    def summed(name: str, dim: int, degree: int, axis: int) -> Floats:
        parts = [polynomials.elevate(getattr(loads[k], name), dim, degree, axis) for k in used]
        return np.tensordot(factors[used], parts, 1)

    names = "force", "prestress", "traction"
    force, prestress, traction = map(summed, names, (dim, dim, dim - 1), degrees, (1, 1, 2))
    return Load(force, prestress, traction, np.zeros((len(force), 0)))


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


def subject_of(result: object) -> Subject:
    """What a result has kept of its run."""
    if (subject := getattr(result, "_subject", None)) is None:
        raise InputError(
            f"A {type(result).__name__} has no model to show. Pass a Result as `solve` returned "
            "it: a loaded or unpickled one has only the numbers."
        )
    return subject
