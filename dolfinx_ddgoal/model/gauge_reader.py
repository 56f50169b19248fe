"""Adds the columns that are means in gauges to a model's cells."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dolfinx import fem

from dolfinx_ddgoal.core.cells import Cells
from dolfinx_ddgoal.model.integrands import loads
from dolfinx_ddgoal.model.integrands.smooth import Formulas
from dolfinx_ddgoal.model.integrands.weighting import GaugedFormulas, Weighting, as_simplices
from dolfinx_ddgoal.model.mesh.simplices import Simplices
from dolfinx_ddgoal.model.places import gauges
from dolfinx_ddgoal.model.places.gauges import Gauge, InGauge, Weight


def read_gauges(
    simplices: Simplices,
    space: fem.FunctionSpace,
    u: fem.Function | None,
    cells: Cells,
    goals: Mapping[int, InGauge],
    subjects: Sequence[str],
) -> tuple[Cells, dict[Gauge, Weight], dict[int, loads.Functional]]:
    """Refine around the gauges, fix their weights, and read their columns. Collective.

    Args:
        cells: the simplices, with a load of zero in each of these columns.
        goals: by column.
        subjects: what each column is called.
    """
    wanted = [goal.gauge for goal in goals.values()]
    cells, lineage, weights = gauges.refined_for(simplices.comm, cells, wanted, simplices.shift)
    fine, read = as_simplices(simplices, cells, lineage), {}
    for column, goal in goals.items():
        weighting = Weighting(simplices, fine, lineage, weights[goal.gauge])
        read[column] = loads.read_goal(
            simplices, space, goal.form, cells.num_components, u, subjects[column], weighting
        )
    columns = range(len(cells.loads))
    cells = replace(
        gauges.with_marks(cells, lineage),
        loads=tuple(read[k].load if k in read else cells.loads[k] for k in columns),
    )
    formulas = Formulas(fine, [read[k].terms if k in read else () for k in columns], subjects)
    if not formulas.is_empty:
        plain = cells.smooth or Formulas(simplices, [()] * len(columns), subjects)
        cells = replace(cells, smooth=GaugedFormulas(plain, formulas, [k in read for k in columns]))
    return cells, weights, read
