"""Algorithm 1 of the paper: iterate until the solver's error is small beside the mesh's."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.bounds.records import Iteration
from dolfinx_ddgoal.bounds.superposition import Superposition
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.fem.columns import Cases
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.recovery.recoverer import Recoverer
from dolfinx_ddgoal.runtime.timing import stage
from dolfinx_ddgoal.solvers.fields import Fields, admissible_fields
from dolfinx_ddgoal.solvers.interface.bdd import BDD
from dolfinx_ddgoal.solvers.interface.feti import FETI
from dolfinx_ddgoal.solvers.interface.setup import interface_solver
from dolfinx_ddgoal.solvers.local.problems import LocalProblems

# On a mesh this fine, the solver's error starts far above the mesh's, and estimating the latter
# that early would cost as much as several iterations.
_FINE_MESH_DOFS = 50_000
# On curved cells a second estimate costs more than iterating this much further.
_CURVED_MARGIN = 8


@dataclass(frozen=True)
class Outcome:
    """The solve on one mesh.

    Attributes:
        certificate: for the first load alone, until `of_case` chooses.
        solver_errors: `(iterations + 1, columns)`.
        bounds: by iteration, `(cases, columns, 4)` the last four figures of an `Iteration`.
        converged: whether the stopping rule was met.
        is_stalled: whether it was round-off that kept the solver from meeting it.
    """

    certificate: Certificate
    superposition: Superposition
    solver_errors: Floats
    bounds: dict[int, Floats]
    converged: bool
    is_stalled: bool
    case: int = 0

    @property
    def iterations(self) -> int:
        """How many were made."""
        return len(self.solver_errors) - 1

    def of_case(self, case: int) -> "Outcome":
        """The same solve, with the certificate of one load case. Collective."""
        factors = self.superposition.cases.factors[case]
        return replace(self, certificate=self.superposition.certificate(factors), case=case)

    def with_cases(self) -> Certificate:
        """For marking cells: the errors of all columns, and then those of each case. Collective."""
        first, totals, parts, errors = self.certificate.for_marking(), [], [], []
        for case in range(len(self.superposition.cases.factors)):
            own = self.of_case(case).certificate.for_marking()
            totals.append(own.cell_total[:, 0].copy())
            parts.append(own.cell_discretization[:, 0].copy())
            errors.append(own.errors[0])
        return replace(
            first,
            cell_total=np.column_stack([first.cell_total, *totals]),
            cell_discretization=np.column_stack([first.cell_discretization, *parts]),
            errors=(*first.errors, *errors),
        )

    def history(self, column: int) -> tuple[Iteration, ...]:
        """A column's iterations beside the forward problem's."""
        forward = self.solver_errors @ np.abs(self.certificate.factors)
        own = self.solver_errors[:, column] if column else forward
        bounds = {i: table[self.case, column].tolist() for i, table in self.bounds.items()}
        pairs = enumerate(zip(forward.tolist(), own.tolist(), strict=True))
        return tuple(Iteration(*errors, *bounds.get(i, ())) for i, errors in pairs)


def solve_and_certify(
    subdomains: Subdomains,
    options: Options,
    cases: Cases,
    checkpoint: Callable[[], None] = lambda: None,
    expected: Floats | None = None,
) -> Outcome:
    """Iterate and bound. Collective.

    Args:
        checkpoint: called by all ranks together, now and then. It may raise to abandon the solve.
        expected: `(columns,)` a guess of the mesh's error, which saves the first estimate.
    """
    with interface_solver(subdomains, options) as solver:
        cg, bounds = solver.cg, {}
        with stage("recover"):
            recoverer = Recoverer(subdomains, options, checkpoint)
        by_rule = options.solver_rtol is None
        # The iterations aim at the goal, and may end once they are within `slack` of it.
        goal, slack = (options.solver_rtol or 0.0) * cg.error, 1.0

        margin = options.beta * (1 if recoverer.mesh.cells.bend is None else _CURVED_MARGIN)

        def aim_at(mesh_error: Floats) -> None:
            nonlocal goal, slack
            if by_rule:
                goal, slack = mesh_error / (options.alpha * margin), margin

        def must_iterate(slack: float) -> bool:
            return cg.is_above(slack * goal) and cg.iterations < options.max_iterations

        def is_premature(forecast: Floats) -> bool:
            aim_at(forecast + fields.interface_error)
            if options.bound_every_iteration:
                return False
            if not must_iterate(slack):
                # The stars need the memory, and seldom call for more iterations.
                solver.local.factors.release()
            return must_iterate(slack)

        aim_at(_first_guess(solver.local, cg.error) if expected is None else expected)
        while True:
            with stage("iterate"):
                while must_iterate(1.0) and (
                    not options.bound_every_iteration or cg.iterations in bounds
                ):
                    checkpoint()
                    cg.step()
                fields = admissible_fields(solver, recoverer.mesh.cut)
                if cg.iterations < options.max_iterations and _restarted(solver, fields):
                    continue
            with stage("recover"):
                stress = recoverer(fields, is_premature)
            if stress is None:
                continue
            with stage("bound"):
                superposition = Superposition(subdomains, stress.fields, stress, cases)
                certificate = superposition.certificate()
            bounds[cg.iterations] = np.array(
                [_figures(superposition.certificate(factors)) for factors in cases.factors]
            )
            aim_at(
                np.array([e.discretization + e.interface + e.remainder for e in certificate.errors])
            )
            if not must_iterate(slack):
                break

        is_misled = cg.is_misled(fields.solver_error) & _solver_dominates(certificate)
        is_stalled = bool(np.any(is_misled | cg.is_stalled & (cg.error > slack * goal)))
        converged = not (is_stalled or cg.is_above(slack * goal))
        history = np.array(cg.history)
        return Outcome(certificate, superposition, history, bounds, converged, is_stalled)


def _figures(certificate: Certificate) -> list[tuple[float, ...]]:
    forward, errors = certificate.errors[0].discretization, enumerate(certificate.errors)
    return [(forward, own.discretization, *certificate.interval(j)) for j, own in errors]


def _restarted(solver: BDD | FETI, fields: Fields) -> bool:
    """Restart BDD if round-off in a stiff or slender part has misled its iterations."""
    if not (isinstance(solver, BDD) and solver.needs_restart(fields.solver_error)):
        return False
    if solver.local.subdomains.interface.sharing.size == 0:
        return False
    solver.restart(fields.unbalanced, fields.solver_error)
    return True


def _solver_dominates(certificate: Certificate) -> Bools:
    """For each column, whether the solver's error sets a width that is above round-off."""
    errors = certificate.errors
    is_wide = errors[0].total * np.array([e.total for e in errors]) / 2 > certificate.round_off
    is_wide[0] = is_wide[1:].any()
    return is_wide & [e.solver > e.discretization + e.interface + e.remainder for e in errors]


def _first_guess(local: LocalProblems, solver_error: Floats) -> Floats:
    """The mesh's error before any estimate. Infinity asks for one at iteration zero."""
    if local.subdomains.num_dofs < _FINE_MESH_DOFS:
        return np.full(len(solver_error), np.inf)
    return solver_error / 10
