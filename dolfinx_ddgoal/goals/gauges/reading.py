"""Adds the columns that are means in gauges to a model's cells."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.goals.gauges import balls, patches, rods
from dolfinx_ddgoal.goals.gauges.balls import Gauge, SurfaceGauge, Weight
from dolfinx_ddgoal.goals.gauges.surface import Rosette
from dolfinx_ddgoal.goals.gauges.weighting import Entities, GaugedFormulas, Weighting, as_simplices
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.reader.loads import functionals
from dolfinx_ddgoal.reader.loads.late import LateGoal
from dolfinx_ddgoal.reader.loads.smooth import Formulas
from dolfinx_ddgoal.reader.mesh.simplices import Simplices

# With a column in a surface gauge, the key in `Model.weights` of the factor of ∫ w Hε n ds in it,
# and of that factor's error.
ON_TRACTION = "on traction"


@dataclass(frozen=True, eq=False)
class InGauge(LateGoal):
    """A form over all cells or boundary facets, to be multiplied by a gauge's weight.

    Attributes:
        parts: how many columns, from this one on, are the parts of one vector. A surface gauge may
            replace those by fewer, and then says how in `Model.weights[self]`.
        along: the direction that the vector is expected to have.
    """

    form: Any
    gauge: Gauge
    parts: int = 1
    along: Floats | None = None

    @property
    def balls(self) -> list[tuple[tuple[float, ...], float]]:
        """Those around the gauge's points."""
        return [(point, self.gauge.radius) for point in self.gauge.points]

    @staticmethod
    def read_all(
        simplices: Simplices,
        space: fem.FunctionSpace,
        u: fem.Function | None,
        cells: Cells,
        goals: Mapping[int, "InGauge"],
        subjects: Sequence[str],
    ) -> tuple[Cells, Mapping[Hashable, Any], dict[int, functionals.Functional]]:
        """Refine around the gauges, fix their weights, and read their columns. Collective."""
        wanted = [goal.gauge for goal in goals.values()]
        cells, lineage, centres = balls.refined_for(simplices, cells, wanted)
        fine, width = as_simplices(simplices, cells, lineage), cells.num_components
        weights: dict[Hashable, Any] = {}
        read: dict[int, functionals.Functional] = {}
        for gauge, centre in centres.items():
            everything = Entities(simplices, fine, lineage, np.zeros(0, dtype=np.int64), False)
            weights[gauge], weighting = _weighting(everything, cells, gauge, centre)
            is_surface = isinstance(gauge, SurfaceGauge)
            rosette = Rosette(weighting, weights[gauge], cells) if is_surface else None
            readings = {}
            for column in (k for k, goal in goals.items() if goal.gauge == gauge):
                form, subject = goals[column].form, subjects[column]
                unknowns = functionals.unknowns_of(space, form, u, subject, simplices.fields)
                parts, is_affine = weighting.read(form, subject, unknowns), unknowns is not None
                if rosette is None:
                    read[column] = weighting.functional(parts, subject, width, is_affine)
                else:
                    readings[column] = rosette.read(parts, subject, is_affine)
                    read[column] = rosette.functional(readings[column])
                    own, area = readings[column], np.linalg.norm(weights[gauge].normal)
                    weights[goals[column], ON_TRACTION] = (
                        own.on_traction / area,
                        own.traction_error / area,
                    )
            # A given Function's error reaches every part, so none follows from the others.
            for first in () if simplices.fields else readings:
                vector = [readings[first + k] for k in range(goals[first].parts)]
                if rosette and len(vector) > 1 and not any(own.has_values for own in vector):
                    found, weights[goals[first]] = rosette.independent(vector, goals[first].along)
                    read.update(enumerate(found, first))
        columns = range(len(cells.loads))
        cells = replace(
            balls.with_marks(cells, lineage),
            loads=tuple(read[k].load if k in read else cells.loads[k] for k in columns),
        )
        formulas = Formulas(fine, [read[k].terms if k in read else () for k in columns], subjects)
        if not formulas.is_empty:
            plain = cells.smooth or Formulas(simplices, [()] * len(columns), subjects)
            assert isinstance(plain, Formulas)
            cells = replace(
                cells, smooth=GaugedFormulas(plain, formulas, [k in read for k in columns])
            )
        return cells, weights, read


def without(model: Model, columns: range) -> Model:
    """The model less the columns that a surface gauge had no use for. Collective."""
    cells = model.cells
    kept, smooth = [k for k in range(len(cells.loads)) if k not in columns], cells.smooth
    cells = replace(
        cells,
        loads=tuple(cells.loads[k] for k in kept),
        smooth=smooth and smooth.only(kept),
        guess=None if cells.guess is None else cells.guess[:, :, kept],
    )
    constants = tuple(own for k, own in enumerate(model.constants, 1) if k not in columns)
    caveats = tuple(own for k, own in enumerate(model.caveats) if k not in columns)
    by_load = tuple(own for k, own in enumerate(model.by_load, 1) if k not in columns)
    return replace(model, cells=cells, constants=constants, by_load=by_load, caveats=caveats)


def _weighting(
    mesh: Entities, cells: Cells, gauge: Gauge, centre: Floats
) -> tuple[Weight, Weighting]:
    """A gauge's weight on the fine cells of `mesh`. Collective."""
    if isinstance(gauge, SurfaceGauge):
        is_outer = ~mesh.coarse.facets.inner
        rows, near = balls.boundary_near(cells, mesh.lineage, is_outer, centre, gauge.radius)
        mesh = replace(mesh, rows=rows, on_sides=True)
        weight: Weight = patches.weight(mesh, cells, gauge, centre, near)
    elif isinstance(gauge, rods.Rod):
        weight = rods.weight(mesh.fine.comm, cells, gauge, centre)
    else:
        weight = balls.weight(mesh.fine.comm, cells, gauge, centre)
    return weight, Weighting(replace(mesh, rows=weight.rows), weight.values)
