"""From a finished run to its results. Collective."""

import numpy as np
from dolfinx import fem

from dolfinx_ddgoal.adaptivity.loop import Run
from dolfinx_ddgoal.adaptivity.progress import Progress
from dolfinx_ddgoal.core.arrays import ratio, sum_by
from dolfinx_ddgoal.core.options import Options
from dolfinx_ddgoal.core.parallel import total
from dolfinx_ddgoal.model import Model
from dolfinx_ddgoal.report.functions import OutputMesh
from dolfinx_ddgoal.report.results import Result


def results_of(
    model: Model, run: Run, options: Options, names: list[str], u: fem.Function | None
) -> dict[str, Result]:
    """Each goal's result by name. `u` receives the solution."""
    layout, certificate = run.layout, run.outcome.certificate
    cells, stress = layout.mesh.cells, certificate.stress
    is_users = not model.is_split and total(model.comm, len(cells) - len(model.cells)) == 0
    output = OutputMesh(model, layout.mesh, stress.mesh.cells, is_users=is_users)
    fields = certificate.u_D.transpose(1, 0, 3, 2)
    forward = model.pinned(cells, fields[0])
    if u is not None:
        model.write(cells, forward, u)
    tags, index = np.unique(layout.names, return_inverse=True)
    squares = total(
        model.comm, sum_by(index[cells.tag], certificate.cell_discretization, len(tags))
    )
    etas = [
        dict(zip(tags.tolist(), eta.tolist(), strict=True))
        for eta in np.sqrt(ratio(squares, squares.sum(axis=0))).T
    ]
    cell_errors = np.sqrt(certificate.cell_total.T)
    shared = {
        "num_dofs": run.num_dofs,
        "iterations": run.outcome.iterations,
        "forward_error": certificate.errors[0],
        "eta": etas[0],
        "options": options.as_json() | {"degree": layout.degree, "max_dofs": run.max_dofs},
        "description": model.description,
        "includes_round_off": True,
        "_law": output.stress_law,
        "u": output.displacement(forward, "u"),
        "cell_error": output.per_cell(cell_errors[0], "cell_error"),
        "subdomain": output.per_cell(layout.names[cells.tag], "subdomain"),
    }

    def result(name: str, goal: Progress) -> Result:
        column = goal.column
        property_1, property_2 = certificate.separated_intervals(column)
        return Result(
            name=name,
            lower=goal.lower,
            upper=goal.upper,
            fe_value=float(certificate.fe_value[column]),
            guaranteed=not goal.caveats,
            caveats=goal.caveats,
            converged=goal.converged,
            notes=(*model.notes, *goal.notes),
            adjoint_error=certificate.errors[column],
            I_HH1=float(certificate.I_HH1[column]),
            I_HH2=float(certificate.I_HH2[column]),
            property_1=property_1,
            property_2=property_2,
            adjoint_eta=etas[column],
            history=run.outcome.histories[column],
            steps=tuple(goal.steps),
            checks=certificate.checks(column),
            adjoint=output.displacement(fields[column], "adjoint"),
            adjoint_cell_error=output.per_cell(cell_errors[column], "adjoint_cell_error"),
            _stress=lambda adjoint: output.admissible_stress(stress, column if adjoint else 0),
            **shared,  # type: ignore[arg-type]
        )

    return {name: result(name, goal) for name, goal in zip(names, run.goals, strict=True)}
