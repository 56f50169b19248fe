"""From a finished run to its results. Collective."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_ddgoal.adaptivity.loop import Run
from dolfinx_ddgoal.adaptivity.progress import Progress
from dolfinx_ddgoal.adaptivity.swamping import width_notes
from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.bounds.records import ErrorSplit
from dolfinx_ddgoal.bounds.stopping import Outcome
from dolfinx_ddgoal.given.outcome import GivenOutcome
from dolfinx_ddgoal.goals.thermal import ThermalNotes
from dolfinx_ddgoal.kernels.arrays import ratio, sum_by
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.presentation.functions import OutputMesh
from dolfinx_ddgoal.presentation.results import Result
from dolfinx_ddgoal.presentation.scene import Scene, Subject


def results_of(
    run: Run, options: Options, names: list[str], u: fem.Function | None
) -> list[dict[str, Result]]:
    """Each goal's result by name, for each load case. `u` receives the solution of the first."""
    assembly, found = _Assembly(run, options), []
    for case in range(run.model.num_cases):
        goals = run.goals[case * len(names) : (case + 1) * len(names)]
        found.append(assembly.of_case(case, dict(zip(names, goals, strict=True)), u))
        u = None
    for own in run.outcome.influences if isinstance(run.outcome, GivenOutcome) else ():
        own.error.write()
    return found


class _Assembly:
    """What the results of one run share."""

    def __init__(self, run: Run, options: Options) -> None:
        model, layout = run.model, run.layout
        self._run, self._options, self._cells = run, options, layout.mesh.cells
        is_refined = total(model.comm, len(self._cells) - len(model.frame.cells)) != 0
        is_users = not (model.is_split or is_refined or model.frame.skin)
        self._output = OutputMesh(model, layout.mesh, is_users=is_users)
        self._adjoints: dict[int, dict[str, Any]] = {}
        self._thermal = ThermalNotes(model)
        self._shared = {
            "num_dofs": run.num_dofs,
            "iterations": run.outcome.iterations,
            "options": options.as_json() | {"degree": layout.degree, "max_dofs": run.max_dofs},
            "includes_round_off": True,
            "subdomain": self._output.per_cell(layout.names[self._cells.tag], "subdomain"),
        }

    def of_case(
        self, case: int, goals: dict[str, Progress], u: fem.Function | None
    ) -> dict[str, Result]:
        model, output, outcome = self._run.model, self._output, self._run.outcome.of_case(case)
        certificate, mesh = outcome.certificate, outcome.certificate.stress.mesh
        forward = model.pinned(self._cells, certificate.u.transpose(0, 2, 1))
        if u is not None:
            model.write(self._cells, forward, u)
        material = mesh.integrals.material
        cells = replace(mesh.cells, hooke=material.hooke)
        scene = Scene(
            model, cells, output, forward, material.graded, certificate.factors, certificate.stress
        )
        shared = self._shared | {
            "forward_error": certificate.errors[0],
            "eta": self._eta(certificate, 0),
            "u": output.displacement(forward, "u"),
            "cell_error": output.per_cell(np.sqrt(certificate.cell_total[:, 0]), "cell_error"),
        }
        return {
            name: self._result(name, own, outcome, scene, shared) for name, own in goals.items()
        }

    def _result(
        self, name: str, goal: Progress, outcome: Outcome, scene: Scene, shared: dict[str, Any]
    ) -> Result:
        model, certificate, options = scene.model, outcome.certificate, self._options
        column, stress = goal.latest.adjoint_column or 0, certificate.stress
        own = np.eye(len(scene.factors))[column] * bool(column)
        case = [("case", text) for text in model.problem.loading.cases.values()][goal.case :][:1]

        def admissible_stress(adjoint: bool) -> fem.Function:
            return scene.output.admissible_stress(stress, own if adjoint else scene.factors)

        is_met = options.is_adaptive and goal.converged
        on_width = () if is_met else width_notes(self._run.layout, certificate, goal)
        thermal = self._thermal.of(goal.goal, goal.case)
        return Result(
            name=name,
            lower=goal.lower,
            upper=goal.upper,
            fe_value=goal.latest.fe_value,
            location=goal.latest.location,
            shape_error=goal.steps[-1].shape_error,
            given_share=goal.latest.given_share,
            guaranteed=not goal.caveats,
            caveats=goal.caveats,
            converged=goal.converged,
            notes=(*thermal, *model.notes, *goal.final_notes(options), *on_width),
            description=(*goal.goal.describe(goal.lower, goal.upper), *case, *model.description),
            steps=tuple(goal.steps),
            checks=certificate.checks(column),
            _stress=admissible_stress,
            _subject=Subject(scene, goal.goal, goal.columns),
            **_papers_figures(goal, outcome, column),
            **self._adjoint(certificate, column),
            **shared,
        )

    def _adjoint(self, certificate: Certificate, column: int) -> dict[str, Any]:
        """It is the same in every case. A goal with no adjoint problem shows one that is zero."""
        if column not in self._adjoints:
            scale, output = float(bool(column)), self._output
            field = scale * certificate.stress.fields.u_D[:, column].transpose(0, 2, 1)
            errors = scale * np.sqrt(certificate.cell_total[:, column])
            etas = self._eta(certificate, column)
            self._adjoints[column] = {
                "adjoint_error": certificate.errors[column] if column else ErrorSplit(*[0.0] * 4),
                "adjoint_eta": {tag: scale * eta for tag, eta in etas.items()},
                "adjoint": output.displacement(field, "adjoint"),
                "adjoint_cell_error": output.per_cell(errors, "adjoint_cell_error"),
            }
        return self._adjoints[column]

    def _eta(self, certificate: Certificate, column: int) -> dict[int, float]:
        tags, index = np.unique(self._run.layout.names, return_inverse=True)
        own = sum_by(index[self._cells.tag], certificate.cell_discretization[:, column], len(tags))
        squares = total(self._run.model.comm, own)
        etas = np.sqrt(ratio(squares, squares.sum()))
        return dict(zip(tags.tolist(), etas.tolist(), strict=True))


def _papers_figures(goal: Progress, outcome: Outcome, column: int) -> dict[str, Any]:
    """The corrections and the other intervals. A nonlinear goal has only its last interval."""
    certificate, history, last = outcome.certificate, outcome.history(column), goal.steps[-1]
    if goal.goal.is_linear:
        corrections = float(certificate.I_HH1[column]), float(certificate.I_HH2[column])
        intervals = certificate.separated_intervals(column)
    else:
        corrections = (last.value - last.fe_value,) * 2
        intervals = ((last.lower, last.upper),) * 2
    if not goal.goal.is_linear or isinstance(outcome, GivenOutcome):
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
