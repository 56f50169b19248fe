"""Solve, bound, mark and refine, until every goal's interval is as narrow as asked."""

import copy
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, repeat

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.adaptivity.budget import Budget, Stopped, reason_to_stop
from dolfinx_ddgoal.adaptivity.marking import HOT_SPOT_YIELD, USUAL_YIELD, share_to_refine
from dolfinx_ddgoal.adaptivity.outlook import Outlook, outlook
from dolfinx_ddgoal.adaptivity.progress import Progress
from dolfinx_ddgoal.adaptivity.raising import should_raise
from dolfinx_ddgoal.adaptivity.reading import Reading
from dolfinx_ddgoal.adaptivity.refinement import raised_layout, refined_layout, started_master
from dolfinx_ddgoal.adaptivity.shape_error import cell_shares, gaps_of, shares_through_given
from dolfinx_ddgoal.adaptivity.swamping import is_hopeless
from dolfinx_ddgoal.bounds.records import Step
from dolfinx_ddgoal.bounds.stopping import Outcome, solve_and_certify
from dolfinx_ddgoal.decomposition.degree import first_degree, least_degree
from dolfinx_ddgoal.decomposition.footprint import Forecast, set_aside, shortage
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.given.outcome import GivenOutcome, with_given
from dolfinx_ddgoal.goals.protocol import Goal, PlacedGoal
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.recovery import flux_free
from dolfinx_ddgoal.runtime import interrupts
from dolfinx_ddgoal.runtime.memory import is_out_of_memory
from dolfinx_ddgoal.runtime.timing import stage

DEFAULT_MAX_DOFS = {2: 1_000_000, 3: 1_500_000}
# Of the memory of a solve, what is kept back during the next one, to build a result with.
_RESULT_SHARE = 0.25
# The time of a smaller step is mostly that of compiling, and says nothing of the next one.
_FEWEST_TIMED_DOFS = 5000


@dataclass(frozen=True)
class _State:
    """A run after a step. One assignment replaces it, so no exception can leave half a step.

    Attributes:
        moved: the goals for the next step, if some have asked to move.
        cut_short_by: the note on the budget, if one allowed this step only in part.
        last_yield: by what share it narrowed the interval, over the share that it refined.
    """

    reading: Reading
    layout: Layout
    outcome: Outcome
    num_dofs: int
    goals: list[Progress]
    moved: list[Goal] | None
    cut_short_by: str | None = None
    last_yield: float = USUAL_YIELD


class Run:
    """The steps so far, and the last mesh that was solved on. Everything is collective.

    Args:
        report: called after each step, with its index, one `Step` per goal, and any new warning.
    """

    def __init__(
        self,
        model: Model,
        placed: Sequence[PlacedGoal],
        options: Options,
        budget: Budget,
        report: Callable[[int, Sequence[Step], str | None], None],
    ) -> None:
        self._comm, self._options, self._budget, self._report = model.comm, options, budget, report
        self.max_dofs = int(options.max_dofs or DEFAULT_MAX_DOFS[model.cells.dim])
        self._forecast, self._has_warned = Forecast(), False
        self._outlook: Outlook | None = None
        has_hot_spot = not all(own.goal.has_place for own in placed)
        reading = Reading(model, placed).with_places(options)
        layout, subdomains, outcome = self._first_solve(reading.model, has_hot_spot)
        outcome = with_given(outcome, reading.model, reading.placed, layout)
        goals = [Progress(own.goal, own.columns, own.case) for own in reading.placed]
        state = self._after(goals, reading, layout, subdomains, outcome)
        self._state = replace(state, last_yield=HOT_SPOT_YIELD) if has_hot_spot else state

    @property
    def model(self) -> Model:
        """As it was last read."""
        return self._state.reading.model

    @property
    def goals(self) -> list[Progress]:
        """Each goal's steps and interval, for each load case in turn."""
        return self._state.goals

    @property
    def layout(self) -> Layout:
        """The last mesh."""
        return self._state.layout

    @property
    def outcome(self) -> Outcome:
        """The solve on it."""
        return self._state.outcome

    @property
    def num_dofs(self) -> int:
        """Its size."""
        return self._state.num_dofs

    def finish(self) -> None:
        """Refine to the tolerance, if there is one, or until something stops the run."""
        try:
            self._refine()
        finally:
            if (skin := self.model.frame.skin) is not None:
                skin.ruler.surface.close()

    def _refine(self) -> None:
        comm, options = self._comm, self._options
        if options.is_adaptive:
            self._budget.catch_interrupts()
        reason = None
        while reason is None:
            try:
                with together(comm), interrupts.allowed():
                    self._announce()
                    is_open = self._state.moved or any(goal.is_open for goal in self.goals)
                    if not (options.is_adaptive and is_open):
                        return
                    self._budget.check()
                    state = self._budget.within(self._step)
            except BaseException as error:
                if (reason := reason_to_stop(error)) is None:
                    raise
                # The result needs the memory that the abandoned step holds.
                traceback.clear_frames(error.__traceback__)
            else:
                self._state = state
        # Ranks may have stopped for different reasons, but give the same notes.
        reason = comm.bcast(f"{reason} {self._outlook.cost}" if self._outlook else reason)
        if options.is_adaptive:
            for goal, own in zip(self.goals, self._state.reading.placed, strict=True):
                # One that has yet to move is not done, however narrow its interval is.
                if self._state.moved and not any(own.given is new for new in self._state.moved):
                    goal.is_open, goal.converged = True, False
                goal.give_up(reason)

    def _first_solve(self, model: Model, has_hot_spot: bool) -> tuple[Layout, Subdomains, Outcome]:
        """If a degree that the run chose does not fit after all, the user's gets its turn."""
        options = self._options
        with stage("decompose"):
            degree = model.degree
            if has_hot_spot:
                degree = first_degree(model.comm, model.cells, degree, options, has_hot_spot)
            layout = Layout.first(model.comm, model.cells, degree, options)
        if options.chooses_degree and layout.degree > least_degree(
            model.cells, model.degree, options
        ):
            try:
                with together(model.comm):
                    return self._from_scratch(model, layout)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
            with stage("decompose"):
                options = replace(options, degree=model.degree)
                layout = Layout.first(model.comm, model.cells, model.degree, options)
        return self._from_scratch(model, layout)

    def _from_scratch(self, model: Model, layout: Layout) -> tuple[Layout, Subdomains, Outcome]:
        with self._forecast.learning_from(layout.least_bytes):
            with stage("decompose"):
                subdomains = Subdomains(layout, model.free_bodies)
            outcome = solve_and_certify(subdomains, self._options, model.cases)
        return layout, subdomains, outcome

    def _announce(self) -> None:
        goals, warning = self.goals, None
        self._outlook = outlook(goals, self.layout, self._options, self.max_dofs, self._forecast)
        if self._outlook and not self._has_warned and (warning := self._outlook.warning):
            self._has_warned = True
        self._report(len(goals[0].steps) - 1, [goal.steps[-1] for goal in goals], warning)

    def _step(self) -> _State:
        """Solve on the next mesh, or on a smaller one if that would exceed a budget."""
        if self._state.cut_short_by is not None:
            raise Stopped(self._state.cut_short_by)
        if is_hopeless(self.layout, self.outcome.certificate):
            raise Stopped("The mesh was not refined, since distorted cells swamp the bound.")
        if lateness := self._lateness(self.layout):
            raise Stopped(lateness)
        if self._state.moved:
            return self._with_moved(self._state.moved)
        model, certificate = self.model, self.outcome.with_cases()
        excess = np.array([g.excess(self._options) if g.is_open else 0.0 for g in self.goals])
        fraction = share_to_refine(excess.max(), self._state.last_yield)
        urgency = np.where(excess > 0, 1 + np.log(np.clip(excess, 1.0, 1e6)), 0.0)
        weights, of_interval = np.zeros(len(certificate.errors)), excess.copy()
        of_shape, of_given = np.zeros((2, len(certificate.cell_total)))
        for k, (goal, factor) in enumerate(zip(self.goals, urgency, strict=True)):
            if goal.shape_shares is not None and goal.shape_error:
                whole = goal.steps[-1].half_width + goal.shape_error
                of_shape += factor * sum(goal.latest.weights.values()) * goal.shape_shares / whole
                factor *= 1 - goal.shape_error / whole
                of_interval[k] *= 1 - goal.shape_error / whole
            if goal.given_shares is not None:
                of_given += factor * goal.given_shares
                factor *= 1 - (goal.latest.given_share or 0.0)
            for column, weight in goal.latest.weights.items():
                weights[column or goal.case - model.num_cases] += factor * weight
        # A half-width is a product of two errors, or for a goal with no adjoint problem, one error.
        in_energy = max(
            x ** (0.5 if g.columns else 1) for x, g in zip(of_interval, self.goals, strict=True)
        )
        if should_raise(self.layout, certificate, weights, in_energy) and (state := self._raised()):
            return state
        too_many = f"A finer mesh would exceed max_dofs={self.max_dofs}. Raise it to go on."
        dofs_per_cell = self.num_dofs / model.comm.allreduce(len(self.layout.mesh.cells))
        obstacle = None
        for attempt in range(3):
            with stage("refine"):
                share = fraction / 2**attempt
                finer = refined_layout(
                    self.layout, certificate, weights, share, of_shape + of_given
                )
            if finer is None:
                raise Stopped(
                    "The tolerance is below round-off: the cells that have the error are too "
                    "small to be halved in double precision."
                )
            reading, layout = self._laid_out(*finer)
            if dofs_per_cell * model.comm.allreduce(len(layout.mesh.cells)) > 1.2 * self.max_dofs:
                obstacle = too_many
            elif lack := shortage(model.comm, self._forecast(layout.least_bytes), "about"):
                obstacle = f"A finer mesh would not fit. {lack} Give the job more to go on."
            elif lateness := self._lateness(layout):
                obstacle = lateness
            elif (state := self._solved_on(reading, layout)) is None:
                obstacle = too_many
            else:
                steps = state.goals[int(excess.argmax())].steps[-2:]
                before, after = (step.half_width + (step.shape_error or 0.0) for step in steps)
                found = (1 - after / before if before else 0.0) / share
                return replace(state, cut_short_by=obstacle, last_yield=found)
        raise Stopped(obstacle)

    def _with_moved(self, goals: list[Goal]) -> _State:
        """Solve for other goals, on the same mesh as far as they allow."""
        cells = started_master(self.layout, self.outcome.certificate)
        reading, layout = self._laid_out(self.layout, cells, goals)
        if (state := self._solved_on(reading, layout)) is None:
            raise Stopped(
                f"The goal has a better place, but the mesh for it would exceed "
                f"max_dofs={self.max_dofs}. Raise it to go on."
            )
        return state

    def _raised(self) -> _State | None:
        """Solve with the next degree. None if that would exceed a budget."""
        degree, model = self.layout.degree, self.model
        if self.num_dofs * (1 + 1 / degree) ** model.cells.dim > self.max_dofs:
            return None
        with stage("refine"):
            higher = raised_layout(self.layout, self.outcome.certificate)
        reading, layout = self._laid_out(*higher)
        if shortage(model.comm, self._forecast(layout.least_bytes), "about"):
            return None
        return None if self._lateness(layout) else self._solved_on(reading, layout)

    def _lateness(self, layout: Layout) -> str | None:
        """A note if a step on that layout would end too late, at the pace of the last one."""
        if self._options.time_limit is None or self.num_dofs < _FEWEST_TIMED_DOFS:
            return None
        *_, begun, ended = 0.0, *(step.seconds for step in self.goals[0].steps)
        new, old = total(self._comm, [layout.least_bytes, self.layout.least_bytes], MPI.MAX)
        return self._budget.lateness((ended - begun) * new / old)

    def _laid_out(
        self, layout: Layout, cells: Cells | None, goals: list[Goal] | None = None
    ) -> tuple[Reading, Layout]:
        """The layout with new cells, on which the model is read again if they or the goals move."""
        reading = self._state.reading
        if cells is None:
            return reading, layout
        if goals or self.model.follows_shape or self.model.problem.given:
            goals = goals or [own.given for own in reading.placed]
            try:
                with together(self._comm):
                    reading = reading.again(self.model.in_frame(cells), goals, layout.degree)
            except (InputError, UnsupportedError) as error:
                raise Stopped(f"The model cannot be read on the next mesh. {error}") from None
            cells = reading.model.cells
        with stage("refine"):
            return reading, layout.rebalanced(cells)

    def _solved_on(self, reading: Reading, layout: Layout) -> _State | None:
        """None if the mesh has more than `max_dofs`."""
        model, errors = reading.model, self.outcome.certificate.errors
        expected = None if self._state.moved else np.array([split.total for split in errors]) / 2
        with (
            set_aside(_RESULT_SHARE * self.layout.least_bytes),
            self._forecast.learning_from(layout.least_bytes),
        ):
            with stage("decompose"):
                subdomains = Subdomains(layout, model.free_bodies)
            if subdomains.num_dofs > self.max_dofs:
                return None
            self._budget.check()
            outcome = solve_and_certify(
                subdomains, self._options, model.cases, self._budget.check, expected
            )
            outcome = with_given(outcome, model, reading.placed, layout, self._budget.check)
        for goal, (own, of_case) in zip(self.goals, by_case(outcome, reading.placed), strict=True):
            for column in own.columns or [0]:
                if not goal.caveats and (failed := of_case.certificate.failed_checks(column)):
                    raise Stopped(f"The next mesh was set aside. {failed[0]}")
        goals = copy.deepcopy(self.goals)
        if reading is not self._state.reading:
            # The shape may be new, and every gauge has a new weight, so no goal is the same.
            goals = [goal.restarted(own) for goal, own in zip(goals, reading.placed, strict=True)]
        return self._after(goals, reading, layout, subdomains, outcome)

    def _after(
        self,
        goals: list[Progress],
        reading: Reading,
        layout: Layout,
        subdomains: Subdomains,
        outcome: Outcome,
    ) -> _State:
        """The state with one more step, which is added to `goals`."""
        seconds, per_case = self._budget.elapsed, len(goals) // reading.model.num_cases
        model = reading.model
        gaps = None if model.frame.skin is None else gaps_of(model, layout.mesh.cells)
        for goal, of_case in by_case(outcome, goals):
            found, shape_error = goal.goal.enclose(of_case.certificate, goal.columns), None
            if isinstance(of_case, GivenOutcome):
                found, goal.given_shares = of_case.completed(goal.goal, found)
            if gaps is not None:
                goal.shape_shares = cell_shares(model, gaps, of_case.certificate, goal.goal, found)
                goal.shape_shares += shares_through_given(model, of_case, found)
                shape_error = self._comm.allreduce(float(goal.shape_shares.sum()))
            step = Step(
                subdomains.num_dofs,
                len(layout.names),
                outcome.iterations,
                found.lower,
                found.upper,
                found.fe_value,
                seconds,
                shape_error,
            )
            caveats = [
                caveat
                for column in goal.columns or [0]
                for caveat in caveats_of(reading.model, self._options, of_case, column)
            ]
            goal.add(step, tuple(dict.fromkeys([*caveats, *found.caveats])), found)
        for k, goal in enumerate(goals):
            if self._options.is_adaptive:
                goal.judge(self._options, goals[k % per_case :: per_case])
            else:
                goal.settle(outcome)
        u_D = outcome.certificate.stress.fields.u_D
        moved = reading.moved(layout.mesh.cells, u_D) if self._options.is_adaptive else None
        # Enclosing and moving the goals may take as long as the solve.
        seconds = self._budget.elapsed
        for goal in goals:
            goal.steps[-1] = replace(goal.steps[-1], seconds=seconds)
        return _State(reading, layout, outcome, subdomains.num_dofs, goals, moved)


def by_case[T: (Progress, PlacedGoal)](
    outcome: Outcome, goals: Sequence[T]
) -> Iterator[tuple[T, Outcome]]:
    """Each goal with the outcome of its load case. Only one case is held at a time."""
    for case, own in groupby(goals, lambda goal: goal.case):
        yield from zip(own, repeat(outcome.of_case(case)))


def caveats_of(model: Model, options: Options, outcome: Outcome, column: int) -> tuple[str, ...]:
    """Why the bound for a column is not guaranteed; empty if it is."""
    used = [*np.flatnonzero(outcome.certificate.factors), *([column] if column else [])]
    read = tuple(dict.fromkeys(sum((model.caveats[own] for own in used), model.common_caveats)))
    if options.recovery == "flux_free":
        return (*read, flux_free.CAVEAT)
    return read + outcome.certificate.failed_checks(column)
