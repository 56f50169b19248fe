"""A model with its goals, which a run reads again when they move. Everything is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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


def columns_of(goals: Sequence[Goal]) -> tuple[list[Any], list[str]]:
    """The functionals of all the goals, and what messages call each."""
    names = goal_names(len(goals))
    pairs = [(own, name) for goal, name in zip(goals, names, strict=True) for own in goal.columns()]
    return [own for own, _ in pairs], [name for _, name in pairs]


def prepared(model: Model, goals: Sequence[Goal]) -> tuple[Model, list[PlacedGoal]]:
    """The model that a run starts from, and the goals prepared for it."""
    placed, columns = [], range(1)
    with stage("read"):
        for goal in goals:
            columns = range(columns.stop, columns.stop + len(goal.columns()))
            before = len(model.cells.loads)
            model, own = goal.prepare(model, columns)
            columns = columns[: len(columns) - (before - len(model.cells.loads))]
            placed.append(PlacedGoal(own, columns, goal))
    return model, placed


@dataclass(frozen=True)
class Reading:
    """A model, and the goals prepared for it."""

    model: Model
    placed: Sequence[PlacedGoal]

    def moved(self, cells: Cells, u: Floats) -> list[Goal] | None:
        """All the goals, if this displacement moves any."""
        found = [own.goal.moved(self.model, cells, u) for own in self.placed]
        if all(goal is None for goal in found):
            return None
        return [goal or own.given for goal, own in zip(found, self.placed, strict=True)]

    def again(self, cells: Cells, goals: Sequence[Goal]) -> "Reading":
        """These goals on cells as `read_again` takes them."""
        functionals, names = columns_of(goals)
        if cells.guess is not None:
            cells = replace(cells, guess=self._guess(cells.guess, goals))
        problem = replace(self.model.problem, goals=functionals, names=names)
        with stage("read"):
            model = read_again(problem, self.model.frame, cells)
        return Reading(*prepared(model, goals))

    def with_places(self, options: Options) -> "Reading":
        """The same, after a solve without bounds if some goal needs one to find its place."""
        if all(own.goal.has_place for own in self.placed):
            return self
        model = self.model
        with stage("decompose"):
            layout = Layout.first(model.comm, model.cells, model.degree, options, is_bounded=False)
            parts = Subdomains(layout, model.free_bodies)
        with interface_solver(parts, options) as solver, stage("iterate"):
            target = _SEARCH_RTOL * solver.cg.error
            while solver.cg.is_above(target) and solver.cg.iterations < _SEARCH_ITERATIONS:
                solver.cg.step()
            u = parts.space.values(continuous_displacement(solver))[:, 0].transpose(0, 2, 1)
        goals = self.moved(layout.mesh.cells, u)
        return self if goals is None else self.again(model.in_frame(model.cells), goals)

    def _guess(self, before: Floats, goals: Sequence[Goal]) -> Floats:
        """The adjoints of new goals start from zero."""
        blocks = [before[:, :, :1]]
        for goal, own in zip(goals, self.placed, strict=True):
            fresh = np.zeros_like(blocks[0]).repeat(len(goal.columns()), axis=2)
            if goal is own.given:
                fresh[:, :, : len(own.columns)] = before[:, :, own.columns]
            blocks.append(fresh)
        return np.concatenate(blocks, axis=2)
