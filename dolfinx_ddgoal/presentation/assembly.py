"""From a finished run to its results. Collective."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_ddgoal.adaptivity.loop import Run
from dolfinx_ddgoal.adaptivity.progress import Progress
from dolfinx_ddgoal.adaptivity.swamping import swamping_notes
from dolfinx_ddgoal.bounds.records import ErrorSplit
from dolfinx_ddgoal.bounds.stopping import Outcome
from dolfinx_ddgoal.kernels.arrays import ratio, sum_by
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.presentation.functions import OutputMesh
from dolfinx_ddgoal.presentation.results import Result
from dolfinx_ddgoal.presentation.scene import Scene, Subject
from dolfinx_ddgoal.reader import Model


def results_of(
    model: Model, run: Run, options: Options, names: list[str], u: fem.Function | None
) -> dict[str, Result]:
    """Each goal's result by name. `u` receives the solution."""
    layout, certificate = run.layout, run.outcome.certificate
    cells, stress = layout.mesh.cells, certificate.stress
    is_users = not model.is_split and total(model.comm, len(cells) - len(model.frame.cells)) == 0
    output = OutputMesh(model, layout.mesh, is_users=is_users)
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
    scene = Scene(model, stress.mesh.cells, output, forward, stress.mesh.integrals.moduli.graded)
    shared = {
        "num_dofs": run.num_dofs,
        "iterations": run.outcome.iterations,
        "forward_error": certificate.errors[0],
        "eta": etas[0],
        "options": options.as_json() | {"degree": layout.degree, "max_dofs": run.max_dofs},
        "includes_round_off": True,
        "u": output.displacement(forward, "u"),
        "cell_error": output.per_cell(cell_errors[0], "cell_error"),
        "subdomain": output.per_cell(layout.names[cells.tag], "subdomain"),
    }

    def result(name: str, goal: Progress) -> Result:
        # A goal with no adjoint problem shows one that is zero.
        column = goal.latest.adjoint_column or 0
        scale = 1.0 if column else 0.0

        def admissible_stress(adjoint: bool) -> fem.Function:
            function = output.admissible_stress(stress, column if adjoint else 0)
            function.x.array[:] *= scale if adjoint else 1.0
            return function

        is_met = options.is_adaptive and goal.converged
        swamping = () if is_met else swamping_notes(layout, certificate, goal)
        return Result(
            name=name,
            lower=goal.lower,
            upper=goal.upper,
            fe_value=goal.latest.fe_value,
            location=goal.latest.location,
            guaranteed=not goal.caveats,
            caveats=goal.caveats,
            converged=goal.converged,
            notes=(*model.notes, *goal.latest.notes, *goal.notes, *swamping),
            description=(*goal.goal.describe(goal.lower, goal.upper), *model.description),
            adjoint_error=certificate.errors[column] if column else ErrorSplit(0.0, 0.0, 0.0, 0.0),
            adjoint_eta={tag: scale * eta for tag, eta in etas[column].items()},
            steps=tuple(goal.steps),
            checks=certificate.checks(column),
            adjoint=output.displacement(scale * fields[column], "adjoint"),
            adjoint_cell_error=output.per_cell(scale * cell_errors[column], "adjoint_cell_error"),
            _stress=admissible_stress,
            _subject=Subject(scene, goal.goal, goal.columns),
            **_papers_figures(goal, run.outcome, column),
            **shared,  # type: ignore[arg-type]
        )

    return {name: result(name, goal) for name, goal in zip(names, run.goals, strict=True)}


def _papers_figures(goal: Progress, outcome: Outcome, column: int) -> dict[str, Any]:
    """The corrections and the other intervals. A nonlinear goal has only its last interval."""
    certificate, history, last = outcome.certificate, outcome.history(column), goal.steps[-1]
    if goal.goal.is_linear:
        corrections = float(certificate.I_HH1[column]), float(certificate.I_HH2[column])
        intervals = certificate.separated_intervals(column)
    else:
        corrections = (last.value - last.fe_value,) * 2
        intervals = ((last.lower, last.upper),) * 2
        history = (
            *(replace(entry, lower=None, upper=None) for entry in history[:-1]),
            replace(history[-1], lower=last.lower, upper=last.upper),
        )
    if not column:
        history = tuple(
            replace(entry, adjoint_solver=0.0, adjoint_discretization=None) for entry in history
        )
    names = "I_HH1", "I_HH2", "property_1", "property_2", "history"
    return dict(zip(names, (*corrections, *intervals, history), strict=True))
