"""A model with its goals, which a run reads again when they move. Everything is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddgoal.bounds.certificate import factored
from dolfinx_ddgoal.decomposition.degree import first_degree
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.goals.protocol import Goal, PlacedGoal
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.reader.model import Model, goal_names, read_again
from dolfinx_ddgoal.runtime.timing import stage
from dolfinx_ddgoal.solvers.fields import continuous_displacement
from dolfinx_ddgoal.solvers.interface.setup import interface_solver

# The solve that only finds places lowers the residual by this factor, within so many iterations.
_SEARCH_RTOL, _SEARCH_ITERATIONS = 1e-4, 100


def columns_of(goals: Sequence[Goal], num_cases: int = 1) -> tuple[list[Any], list[str]]:
    """The functionals of all the goals, and what messages call each.

    Args:
        goals: those of each case in turn. One that several cases have takes its columns once.
    """
    names = goal_names(len(goals) // num_cases) * num_cases
    distinct = {id(goal): (goal, name) for goal, name in zip(goals, names, strict=True)}
    pairs = [(own, name) for goal, name in distinct.values() for own in goal.columns()]
    return [own for own, _ in pairs], [name for _, name in pairs]


def prepared(model: Model, goals: Sequence[Goal]) -> tuple[Model, list[PlacedGoal]]:
    """The model that a run starts from, and the goals of each case prepared for it."""
    placed, columns = {}, range(1)
    with stage("read"):
        for key, goal in {id(goal): goal for goal in goals}.items():
            columns = range(columns.stop, columns.stop + len(goal.columns()))
            before = len(model.cells.loads)
            model, own = goal.prepare(model, columns)
            columns = columns[: len(columns) - (before - len(model.cells.loads))]
            placed[key] = PlacedGoal(own, columns, goal)
    per_case = len(goals) // model.num_cases
    return model, [replace(placed[id(goal)], case=k // per_case) for k, goal in enumerate(goals)]


@dataclass(frozen=True)
class Reading:
    """A model, and the goals prepared for it."""

    model: Model
    placed: Sequence[PlacedGoal]

    def moved(self, cells: Cells, u_D: Floats) -> list[Goal] | None:
        """All the goals, if the displacements `(cells, columns, components, nodes)` move any."""
        goals, per_case = (
            [own.given for own in self.placed],
            len(self.placed) // self.model.num_cases,
        )
        for case, factors in enumerate(self.model.cases.factors):
            factors = np.bincount(cells.columns.loads, factors, u_D.shape[1])
            u = factored(u_D, factors).transpose(0, 2, 1)
            for k in range(case * per_case, (case + 1) * per_case):
                if (goal := self.placed[k].goal.moved(self.model, cells, u)) is not None:
                    others = [own for own in goals[k % per_case :: per_case] if own is not goals[k]]
                    goals[k] = next((own for own in others if own.serves_for(goal)), goal)
        is_same = all(goal is own.given for goal, own in zip(goals, self.placed, strict=True))
        return None if is_same else goals

    def again(self, cells: Cells, goals: Sequence[Goal], degree: int) -> "Reading":
        """These goals on cells, and for a degree, as `read_again` takes them."""
        functionals, names = columns_of(goals, self.model.num_cases)
        if cells.guess is not None:
            cells = replace(cells, guess=self._guess(cells.guess, goals))
        problem = replace(self.model.problem, goals=functionals, names=names)
        with stage("read"):
            model = read_again(problem, self.model.frame, cells, degree)
        return Reading(*prepared(model, goals))

    def with_places(self, options: Options) -> "Reading":
        """The same, after a solve without bounds if some goal needs one to find its place."""
        if all(own.goal.has_place for own in self.placed):
            return self
        model = self.model
        with stage("decompose"):
            degree = first_degree(model.comm, model.cells, model.degree, options, has_hot_spot=True)
            layout = Layout.first(model.comm, model.cells, degree, options, is_bounded=False)
            parts = Subdomains(layout, model.free_bodies)
        with interface_solver(parts, options) as solver, stage("iterate"):
            target = _SEARCH_RTOL * solver.cg.error
            while solver.cg.is_above(target) and solver.cg.iterations < _SEARCH_ITERATIONS:
                solver.cg.step()
            u_D = parts.space.values(continuous_displacement(solver))
        goals = self.moved(layout.mesh.cells, u_D)
        return (
            self if goals is None else self.again(model.in_frame(model.cells), goals, layout.degree)
        )

    def _guess(self, before: Floats, goals: Sequence[Goal]) -> Floats:
        """The adjoints of new goals start from zero."""
        blocks, known = [before[:, :, :1]], {id(own.given): own.columns for own in self.placed}
        for key, goal in {id(goal): goal for goal in goals}.items():
            fresh = np.zeros_like(blocks[0]).repeat(len(goal.columns()), axis=2)
            if key in known:
                fresh[:, :, : len(known[key])] = before[:, :, known[key]]
            blocks.append(fresh)
        return np.concatenate([*blocks, before[:, :, self.model.cells.columns.loads[1:]]], axis=2)
