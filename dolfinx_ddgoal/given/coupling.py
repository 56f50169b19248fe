"""How one given Function enters a model: its thermal stresses, and its part in each goal."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from operator import add
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem.axis import material_physics
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.given import terms
from dolfinx_ddgoal.goals.gauges.balls import SurfaceGauge
from dolfinx_ddgoal.goals.gauges.reading import ON_TRACTION, InGauge
from dolfinx_ddgoal.goals.gauges.weighting import Entities, Weighting
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.mesh.lineage import Lineage, restrict
from dolfinx_ddgoal.parallel.failures import checked, together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads import functionals
from dolfinx_ddgoal.reader.loads.loading import ByLoad
from dolfinx_ddgoal.reader.loads.truncation import FORCE, Truncations
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.model import Problem
from dolfinx_ddgoal.reader.ufl import forms, revolved
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Factors, Symbol, Unknown

_IN_A_LOAD = (
    "{0} has the given Function {1!r} in a term that is no thermal stress. Its error is bounded "
    "only where it multiplies a strain of the test function over cells, as in "
    "`beta * (T - T0) * ufl.div(v) * dx`. Write a force −β ∇T, with its tractions, in that way."
)
_IN_A_GOAL = (
    "{0} multiplies the given Function {1!r} by the solution. That is bounded only as in the work "
    "of a thermal stress: T times a strain, in a form over cells."
)
_IN_A_STRESS = (
    "{0} has the given Function {1!r} in its moduli, or has its gradient. It may only add a term "
    "to the stress, as in `sigma(u) - beta * (T - T0) * I`."
)


class Coupling:
    """The load has the term b(T, v), and a goal g(T) + c(T, u). Everything is collective.

    Construction refuses the terms whose error cannot be bounded.

    Attributes:
        in_loads: by load, the tensor B of b(T, v) = ∫ T B : ε(v), for the loads that have one.
        in_goals: by column, that of c likewise.
    """

    def __init__(
        self, problem: Problem, simplices: Simplices, functions: Sequence[fem.Function], index: int
    ) -> None:
        self._problem, self._simplices, self._functions = problem, simplices, functions
        self._index, self._T, self._space = index, functions[index], forms.trial_space(problem.a)
        physics = Physics(simplices.dim, min(self._space.dofmap.index_map_bs, simplices.dim))
        self._physics = material_physics(physics, simplices.axis)
        self.in_loads: dict[int, terms.Factor] = {}
        self.in_goals: dict[int, terms.Factor] = {}
        loading = problem.loading
        for load, (L, subject) in enumerate(zip(loading.forms, loading.subjects, strict=True)):
            if stress := self._stress(L, subject, _IN_A_LOAD):
                self.in_loads[load] = stress
        for column, goal in enumerate(problem.goals, 1):
            subject = problem.names[column - 1]
            if stress := self._stress(problem.goal_forms[column - 1], subject, _IN_A_GOAL):
                if isinstance(goal, InGauge):
                    raise UnsupportedError(self._refusal(_IN_A_STRESS, subject))
                self.in_goals[column] = stress

    def in_pointwise(self, entries: Sequence[Any], region: Any, subject: str) -> terms.Factor:
        """The vector by which the Function adds to some scalars in a region."""
        found, refusal = [], self._refusal(_IN_A_STRESS, subject)
        if region is None or region.ufl_domain() is None:
            region = (ufl.dx if region is None else region).reconstruct(domain=self._space.mesh)
        for entry in entries:
            parts = self._parts(ufl.as_ufl(entry) * region, subject)
            found.append(terms.initial_stress(self._simplices, parts, self._index, refusal))
        return terms.Factor(
            np.hstack([own.typical for own in found]),
            np.hstack([own.spread for own in found]),
            np.sum([own.in_slivers for own in found], axis=0),
        )

    def functional(
        self,
        column: int,
        factors: Floats,
        adjoint: Floats,
        forward: Floats,
        weights: Mapping[Any, Any],
        in_gauges: Lineage | None,
    ) -> functionals.Functional:
        """φ -> b(φ, adjoint) + g(φ) + c(φ, forward): what a change of T adds to one goal.

        Args:
            factors: `(loads,)` those of the load case.
            adjoint, forward: `(simplices, nodes, components)`.
            weights, in_gauges: `Model.weights`, and where the simplices lie in their cells.
        """
        problem, T = self._problem, self._T
        goal, subject = problem.goals[column - 1], problem.names[column - 1]
        z, u = ufl.Coefficient(self._space), ufl.Coefficient(self._space)
        axis = self._simplices.axis and replace(self._simplices.axis, is_scalar=True)
        fields = {z.count(): adjoint, u.count(): forward}
        simplices = replace(self._simplices, fields=fields, axis=axis)
        used = {k: float(factors[k]) for k in self.in_loads if factors[k]}
        loads = problem.loading.forms
        linear = [
            terms.linear_part(T, loads[k], subject, dict.fromkeys(loads[k].arguments(), z), factor)
            for k, factor in used.items()
        ]
        if isinstance(goal, ByLoad):
            for load, place in problem.loading.among(goal.loads, subject).items():
                linear.append(terms.linear_part(T, goal.parts[place], subject, {}, factors[load]))
        form = problem.goal_forms[column - 1]
        known = dict.fromkeys(forms.arguments_of(form, subject), u) | {
            view: u[view.function_space.component()[0]] if view.function_space.component() else u
            for view in self._views(form, subject)
        }
        own = terms.linear_part(T, form, subject, known)
        truncations = Truncations(simplices, may_cancel=True)
        parts: list[Part] = []
        if isinstance(goal, InGauge):
            assert in_gauges is not None
            weighting = _weighting(simplices, goal, weights, in_gauges)
            parts += _weighted(weighting, own, subject, truncations)
            for load, factor in used.items() if weighting.entities.on_sides else ():
                on_traction, error = (factor * x for x in weights[goal, ON_TRACTION])
                parts += self._traction(weighting, load, on_traction, abs(error), truncations)
        else:
            linear.append(own)
        integrals = [pair for form in linear for pair in forms.lowered(form, subject)]
        parts += revolved.read_functional(simplices, integrals, subject, {}, True)
        inner = any(integral.integral_type() == "interior_facet" for integral, _ in integrals)
        subject = f"the part of {T.name!r} in {subject}"
        return functionals.of_parts(simplices, parts, truncations, subject, 1, False, inner)

    def _traction(
        self,
        weighting: Weighting,
        load: int,
        on_traction: Floats,
        error: float,
        truncations: Truncations,
    ) -> list[Part]:
        """`on_traction` · ∫ w φ B n ds: a surface gauge takes Hε n from the load's prestress."""
        simplices, sides = self._simplices, weighting.entities
        normals: Floats = np.zeros((0, 1, simplices.dim))
        if len(sides.rows):
            pieces = simplices.pieces[sides.cell]
            normals = pieces.normals(sides.facet, pieces.maps.cofactor_degree)
            normals /= simplices.sizes(sides.rows, True)[:, None, None]
        lost = self.in_loads[load].size[sides.cell] * weighting.values.max(axis=1)
        lost *= error * np.linalg.norm(normals, axis=2).max(axis=1)
        truncations.add(FORCE, True, sides.rows, lost * sides.radius.max(axis=1))

        def along(axis: int, factors: Factors) -> Factors:
            column = [
                factor * Piecewise.of(factor.domain, on_traction[None, [v.component]])
                for (v,), factor in factors.items()
                if v.axes == (axis,)
            ]
            return {(Symbol(0, 0, (), ""),): reduce(add, column)} if column else {}

        found = []
        with together(simplices.comm):
            for whole, axis in product(self.in_loads[load].parts, range(simplices.dim)):
                if len(sides.inside(whole.rows, False)[0]):
                    part = weighting.applied(whole.with_factors(partial(along, axis)), truncations)
                    own = normals[np.searchsorted(sides.rows, part.rows), :, axis]
                    factors = {s: f * Piecewise.of(f.domain, own) for s, f in part.factors.items()}
                    # The normal has the true area already.
                    found.append(replace(part, factors=factors, is_curved=False))
        return found

    def _views(self, form: Any, subject: str) -> list[fem.Function]:
        """The Functions that stand for the solution in a form."""
        if not isinstance(form, ufl.Form) or forms.arguments_of(form, subject):
            return []
        comm = checked(self._space.mesh.comm)
        return functionals.views_of(self._problem.u, form.coefficients(), comm)

    def _solution(self, form: Any, subject: str) -> dict[int, Unknown]:
        views = self._views(form, subject)
        return {f.count(): Unknown(0, sum(f.function_space.component())) for f in views}

    def _parts(self, form: Any, subject: str) -> list[Part]:
        solution = self._solution(form, subject)
        return terms.linear_parts(self._simplices, self._functions, form, subject, solution)

    def _stress(self, form: Any, subject: str, refusal: str) -> terms.Factor | None:
        simplices, refusal = self._simplices, self._refusal(refusal, subject)
        if not terms.has_product(simplices, self._parts(form, subject), self._index, refusal):
            return None
        solution = self._solution(form, subject)
        return terms.thermal_stress(
            simplices, self._T, form, subject, solution, self._physics, refusal
        )

    def _refusal(self, text: str, subject: str) -> str:
        return f"{text.format(messages.capital(subject), self._T.name)} {terms.AS_DATA}"


def _weighting(
    simplices: Simplices, goal: InGauge, weights: Mapping[Any, Any], lineage: Lineage
) -> Weighting:
    """A gauge's weight on descendants of the cells on which it was fixed."""
    weight, on_sides = weights[goal.gauge], isinstance(goal.gauge, SurfaceGauge)
    if on_sides:
        among = np.zeros((lineage.parent.max(initial=-1) + 1, simplices.dim + 1), dtype=bool)
        among.ravel()[weight.rows] = True
        rows, coarse, corners = lineage.sides(among)
    else:
        rows = np.flatnonzero(np.isin(lineage.parent, weight.rows))
        coarse, corners = lineage.parent[rows], lineage.corners[rows]
    values = restrict(weight.values[np.searchsorted(weight.rows, coarse)], corners)
    whole = Lineage.identity(len(simplices), simplices.dim)
    return Weighting(Entities(simplices, simplices, whole, rows, on_sides), values)


def _weighted(
    weighting: Weighting, form: ufl.Form, subject: str, truncations: Truncations
) -> list[Part]:
    parts = weighting.read(form, subject, None)
    with together(weighting.entities.fine.comm):
        return [weighting.applied(part, truncations) for part in parts]
