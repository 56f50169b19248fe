"""Adds the columns that are means in gauges to a model's cells."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dolfinx import fem

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.goals.gauges import balls
from dolfinx_ddgoal.goals.gauges.balls import Gauge
from dolfinx_ddgoal.goals.gauges.weighting import GaugedFormulas, Weighting, as_simplices
from dolfinx_ddgoal.reader.loads import functionals
from dolfinx_ddgoal.reader.loads.late import LateGoal
from dolfinx_ddgoal.reader.loads.smooth import Formulas
from dolfinx_ddgoal.reader.mesh.simplices import Simplices


@dataclass(frozen=True, eq=False)
class InGauge(LateGoal):
    """A form over all cells, whose integrand is to be multiplied by a gauge's weight."""

    form: Any
    gauge: Gauge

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
        cells, lineage, weights = balls.refined_for(simplices.comm, cells, wanted, simplices.shift)
        fine, read = as_simplices(simplices, cells, lineage), {}
        for column, goal in goals.items():
            weighting = Weighting(simplices, fine, lineage, weights[goal.gauge])
            read[column] = functionals.read_goal(
                simplices, space, goal.form, cells.num_components, u, subjects[column], weighting
            )
        columns = range(len(cells.loads))
        cells = replace(
            balls.with_marks(cells, lineage),
            loads=tuple(read[k].load if k in read else cells.loads[k] for k in columns),
        )
        formulas = Formulas(fine, [read[k].terms if k in read else () for k in columns], subjects)
        if not formulas.is_empty:
            plain = cells.smooth or Formulas(simplices, [()] * len(columns), subjects)
            cells = replace(
                cells, smooth=GaugedFormulas(plain, formulas, [k in read for k in columns])
            )
        return cells, dict(weights.items()), read
