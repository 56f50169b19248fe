"""Solve, bound, mark and refine, until every goal's interval is as narrow as asked."""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_ddgoal.adaptivity.budget import Budget, Stopped
from dolfinx_ddgoal.adaptivity.progress import Progress
from dolfinx_ddgoal.adaptivity.refinement import refined_layout
from dolfinx_ddgoal.bounds.records import Step
from dolfinx_ddgoal.bounds.stopping import Outcome, solve_and_certify
from dolfinx_ddgoal.core.arrays import Floats
from dolfinx_ddgoal.core.options import Options
from dolfinx_ddgoal.core.timing import stage
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.model import Model
from dolfinx_ddgoal.recovery import flux_free

DEFAULT_MAX_DOFS = {2: 1_000_000, 3: 500_000}
# The share of the error that a step refines, and the least that a last, short step does.
_FRACTION, _LEAST_FRACTION = 0.6, 0.25


class Run:
    """The steps so far, and the last mesh that was solved on. Everything is collective.

    Args:
        report: called after each step, with its index and one `Step` per goal.
    """

    def __init__(
        self,
        model: Model,
        options: Options,
        budget: Budget,
        report: Callable[[int, Sequence[Step]], None],
    ) -> None:
        self._model, self._options, self._budget, self._report = model, options, budget, report
        self.goals = [Progress(column) for column in range(1, len(model.cells.loads))]
        self.max_dofs = int(options.max_dofs or DEFAULT_MAX_DOFS[model.cells.dim])
        self.is_refined = bool(any((options.refine or {}).values()))
        with stage("decompose"):
            layout = Layout.first(model.comm, model.cells, model.degree, options)
            subdomains = Subdomains(layout, model.free_bodies)
        self._accept(layout, subdomains, solve_and_certify(subdomains, options, model.constants))

    def finish(self) -> None:
        """Refine to the tolerance, if there is one."""
        options = self._options
        if not options.is_adaptive:
            self._announce()
            for goal in self.goals:
                goal.settle(self.outcome)
            return
        self._budget.catch_interrupts()
        try:
            is_last = False
            while True:
                for goal in self.goals:
                    goal.judge(options)
                self._announce()
                if not any(goal.is_open for goal in self.goals):
                    return
                self._budget.check()
                is_last = self._step(is_last)
        except Stopped as stop:
            for goal in self.goals:
                goal.give_up(options, str(stop))

    def _announce(self) -> None:
        self._report(len(self.goals[0].steps) - 1, [goal.steps[-1] for goal in self.goals])

    def _step(self, was_last: bool) -> bool:
        """Solve on the next mesh. Returns whether `max_dofs` cut its refinement short."""
        model, certificate = self._model, self.outcome.certificate
        excess = np.array([g.excess(self._options) if g.is_open else 0.0 for g in self.goals])
        # Refining a share θ of the error narrows the interval by at least about θ / 2.
        fraction = float(np.clip(2 * (1 - 1 / excess.max()), _LEAST_FRACTION, _FRACTION))
        weights = np.where(excess > 0, 1 + np.log(np.clip(excess, 1.0, 1e6)), 0.0)
        dofs_per_cell = self.num_dofs / model.comm.allreduce(len(self.layout.mesh.cells))
        for attempt in range(0 if was_last else 3):
            with stage("refine"):
                layout = refined_layout(self.layout, certificate, weights, fraction / 2**attempt)
            if layout is None:
                raise Stopped(
                    "The tolerance is below round-off: the cells that hold the error are too "
                    "small to be halved in double precision."
                )
            if dofs_per_cell * model.comm.allreduce(len(layout.mesh.cells)) > 1.2 * self.max_dofs:
                continue
            with stage("decompose"):
                subdomains = Subdomains(layout, model.free_bodies)
            if subdomains.num_dofs > self.max_dofs:
                continue
            self._budget.check()
            expected: Floats = np.array([split.total for split in certificate.errors]) / 2
            outcome = solve_and_certify(
                subdomains, self._options, model.constants, self._budget.check, expected
            )
            for goal in self.goals:
                if not goal.caveats and (failed := outcome.certificate.failed_checks(goal.column)):
                    raise Stopped(f"The next mesh was set aside. {failed[0]}")
            self._accept(layout, subdomains, outcome)
            self.is_refined = True
            return attempt > 0
        raise Stopped(f"A finer mesh would exceed max_dofs={self.max_dofs}. Raise it to go on.")

    def _accept(self, layout: Layout, subdomains: Subdomains, outcome: Outcome) -> None:
        self.layout: Layout = layout
        self.outcome: Outcome = outcome
        self.num_dofs: int = subdomains.num_dofs
        certificate, seconds = outcome.certificate, self._budget.elapsed
        for goal in self.goals:
            column = goal.column
            step = Step(
                subdomains.num_dofs,
                len(layout.names),
                outcome.iterations,
                *certificate.interval(column),
                float(certificate.fe_value[column]),
                seconds,
            )
            caveats = caveats_of(self._model, self._options, outcome, column)
            goal.add(step, caveats, float(certificate.round_off[column]))


def caveats_of(model: Model, options: Options, outcome: Outcome, column: int) -> tuple[str, ...]:
    """Why the bound for a column is not guaranteed; empty if it is."""
    read = model.caveats[0] + (model.caveats[column] if column else ())
    if options.recovery == "flux_free":
        return (*read, flux_free.CAVEAT)
    return read + outcome.certificate.failed_checks(column)
