"""Adds the errors of the given Functions to a solve that took their values as exact.

docs/theory/heat.md derives the terms. Everything here is collective.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.bounds.stopping import Outcome
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.given.coupling import Coupling
from dolfinx_ddgoal.given.error import GivenError, Work, energy_error, softest
from dolfinx_ddgoal.given.problems import GivenProblems, as_read, as_solved
from dolfinx_ddgoal.goals.protocol import Enclosure, Goal, PlacedGoal
from dolfinx_ddgoal.kernels.arrays import Floats, ratio
from dolfinx_ddgoal.mesh.lineage import Lineage, restrict
from dolfinx_ddgoal.parallel.exchanges import Route
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.reader.model import simplices_of
from dolfinx_ddgoal.runtime.timing import stage

# The keys of the norms of θ: by a load's thermal stress, by a goal's, and by a peak's own term.
_LOAD, _GOAL, _POINTWISE = range(3)


@dataclass(frozen=True)
class _Shifted(Certificate):
    """Each interval of `frozen` moves by `shift`, and widens by `margin`: `(columns,)` each."""

    frozen: Any = None
    shift: Any = None
    margin: Any = None

    def interval(self, column: int) -> tuple[float, float]:
        return self._moved(self.frozen.interval(column), column)

    def separated_intervals(self, column: int) -> tuple[tuple[float, float], tuple[float, float]]:
        first, second = self.frozen.separated_intervals(column)
        return self._moved(first, column), self._moved(second, column)

    def _moved(self, ends: tuple[float, float], column: int) -> tuple[float, float]:
        shift, margin = float(self.shift[column]), float(self.margin[column])
        return ends[0] + shift - margin, ends[1] + shift + margin


@dataclass(frozen=True)
class Influence:
    """What one given Function does to the goals.

    Attributes:
        keys: by case and column, the key of the functional in `error.works`, if there is one.
        cells: the solid's, whose `root` is the simplex that each is in `error.model`.
    """

    error: GivenError
    keys: dict[tuple[int, int], Hashable]
    cells: Cells

    def work(self, case: int, column: int) -> Work | None:
        """The part that is linear in θ, and known but for the given problem's own error."""
        return self.error.works.get(self.keys.get((case, column)))

    def norm(self, *key: Hashable) -> float:
        """One of the norms of θ, or zero if the model has no such term."""
        return self.error.norms.get(key, 0.0)

    def in_energy(self, factors: Floats) -> float:
        """How far θ may move the displacement, for the loads' factors."""
        return sum(abs(factor) * self.norm(_LOAD, k) for k, factor in enumerate(factors.tolist()))

    def on_solid(self, values: Floats) -> Floats:
        """Values on the given problem's cells, in the order of the solid's."""
        simplices = self.error.model.simplices
        return as_solved(simplices, self.cells, as_read(simplices, self.error.cells, values))

    def shares(self, column: int) -> Floats:
        """`(cells,)` of the squared error of a column of the given problem."""
        return self.on_solid(_shares(self.error.outcome.certificate, column))


@dataclass(frozen=True)
class GivenOutcome(Outcome):
    """A solve whose certificates, from `of_case`, are for the exact given Functions."""

    influences: tuple[Influence, ...] = ()
    columns: tuple[frozenset[int], ...] = ()

    def of_case(self, case: int) -> "GivenOutcome":
        """The same solve, with the certificate of one load case."""
        frozen = self.superposition.certificate(self.superposition.cases.factors[case])
        shift, margin, rounding = np.zeros((3, len(frozen.errors)))
        shared = tuple(c for own in self.influences for c in own.error.caveats)
        doubts = [own + shared for own in frozen.doubts]
        for column in range(len(margin)):
            if column not in self.columns[case]:
                margin[column] = np.inf
                continue
            for own in self.influences:
                margin[column] += sum(self._products(own, frozen, column))
                if work := own.work(case, column):
                    shift[column] += work.centre
                    margin[column] += work.radius
                    rounding[column] += work.round_off
                    doubts[column] += work.caveats
        changes: dict[str, Any] = {
            "round_off": frozen.round_off + rounding,
            "doubts": tuple(doubts),
        }
        certificate = _Shifted(
            **_fields(frozen) | changes, frozen=frozen, shift=shift, margin=margin
        )
        return replace(self, certificate=certificate, case=case)

    def completed(self, goal: Goal, found: Enclosure) -> tuple[Enclosure, Floats]:
        """A goal's enclosure with `given_share`, and `(cells,)` the indicators for that share."""
        certificate = self.certificate
        indicators, share = np.zeros(len(certificate.cell_total)), 0.0
        if goal.pointwise is not None:
            assert found.sensitivity is not None
            to_energy, to_norm = found.sensitivity
            margins = [
                to_energy * own.in_energy(certificate.load_factors)
                + to_norm * own.norm(_POINTWISE, id(goal))
                for own in self.influences
            ]
            whole = (found.upper - found.lower) / 2 + sum(margins)
            for own, margin in zip(self.influences, margins, strict=True):
                share += margin / (whole or 1.0)
                indicators += margin / (whole or 1.0) * own.shares(0)
            lower, upper = max(found.lower - sum(margins), 0.0), found.upper + sum(margins)
            found = replace(found, lower=lower, upper=upper)
        for own, column, slope in self.slopes(found):
            work = own.work(self.case, column)
            with_adjoint, with_forward = self._products(own, certificate, column)
            scale = slope / ((found.upper - found.lower) / 2 or 1.0)
            radius = work.radius if work else 0.0
            share += scale * (radius + with_adjoint + with_forward)
            indicators += scale * (
                (radius + with_adjoint + with_forward) * own.shares(0)
                + radius * own.shares(work.column if work else 0)
                + with_adjoint * _shares(certificate, column)
                + with_forward * _shares(certificate, 0)
            )
        return replace(found, given_share=min(share, 1.0)), indicators

    def slopes(self, found: Enclosure) -> Iterator[tuple[Influence, int, float]]:
        """For each given Function and each column of a goal, the goal's slope along the column."""
        for column in (j for j in found.weights if j):
            width = float(np.ptp(self.certificate.interval(column)))
            slope = found.weights[column] * (found.upper - found.lower) / width if width else 1.0
            yield from ((own, column, slope) for own in self.influences)

    def _products(self, own: Influence, frozen: Certificate, column: int) -> tuple[float, float]:
        """Bounds on b(θ, z − z_D) and on c(θ, u − u_D)."""
        moved = sum(other.in_energy(frozen.load_factors) for other in self.influences)
        return (
            own.in_energy(frozen.load_factors) * energy_error(frozen, column),
            own.norm(_GOAL, column) * (energy_error(frozen, 0) + moved),
        )


def with_given(
    outcome: Outcome,
    model: Model,
    placed: Sequence[PlacedGoal],
    layout: Layout,
    checkpoint: Callable[[], None] = lambda: None,
) -> Outcome:
    """Certify the given problems, if there are any, on the cells of the solid's solve."""
    if not isinstance(given := model.problem.given, GivenProblems):
        return outcome
    for own in placed:
        if not own.columns and own.goal.pointwise is None:
            raise UnsupportedError(
                f"The goal {type(own.goal).__name__} has no linear parts, so the error of a given "
                "Function cannot be carried into it. Leave out `given=`."
            )
    columns = [
        frozenset(j for own in placed if own.case == case for j in own.columns)
        for case in range(model.num_cases)
    ]
    with stage("read"):
        solid = _Solid(outcome, model, layout.mesh.cells)
    influences = tuple(
        solid.influence(given, index, placed, columns, layout.degree, checkpoint)
        for index in range(len(given.problems))
    )
    solves = [outcome, *(own.error.outcome for own in influences)]
    ends: dict[str, Any] = {
        "converged": all(own.converged for own in solves),
        "is_stalled": any(own.is_stalled for own in solves),
    }
    return GivenOutcome(**_fields(outcome) | ends, influences=influences, columns=tuple(columns))


class _Solid:
    """The solid's fields on its cells as simplices, on which the given problems are read."""

    def __init__(self, outcome: Outcome, model: Model, cells: Cells) -> None:
        self._model, certificate = model, outcome.certificate
        route = Route(model.comm, cells.origin[:, 0])
        home = cells.map(route.forward)
        self._simplices = simplices_of(model.frame, model.in_frame(home))
        self._cells = replace(cells, root=route.backward(np.arange(len(home))))
        self._u_D = route.forward(certificate.stress.fields.u_D).swapaxes(2, 3)
        self._compliance = route.forward(softest(certificate))
        assert home.root is not None and home.within is not None
        self._as_read, self._in_gauges = Lineage(home.root, home.within), None
        if home.gauge_root is not None and home.gauge_within is not None:
            self._in_gauges = Lineage(home.gauge_root, home.gauge_within)

    def influence(
        self,
        given: GivenProblems,
        index: int,
        placed: Sequence[PlacedGoal],
        columns: Sequence[frozenset[int]],
        degree: int,
        checkpoint: Callable[[], None],
    ) -> Influence:
        model, problem = self._model, given.problems[index]
        with stage("read"):
            values = {
                count: restrict(own[self._as_read.parent], self._as_read.corners)
                for count, own in model.simplices.fields.items()
            }
            simplices = replace(self._simplices, fields=values)
            coupling = Coupling(model.problem, simplices, given.functions, index)
            keys, functionals = self._functionals(coupling, columns)
            weights = self._weights(coupling, placed)
        own = values[problem.T.count()]
        error = GivenError(problem, self._simplices, degree, own, functionals, weights, checkpoint)
        return Influence(error, keys, self._cells)

    def _functionals(
        self, coupling: Coupling, columns: Sequence[frozenset[int]]
    ) -> tuple[dict[tuple[int, int], Hashable], dict[Hashable, Any]]:
        """Cases that have the same thermal loads share them."""
        model, u_D = self._model, self._u_D
        keys: dict[tuple[int, int], Hashable] = {}
        found: dict[Hashable, Any] = {}
        for case, factors in enumerate(model.cases.factors):
            forward = np.tensordot(u_D[:, model.cells.columns.loads], factors, (1, 0))
            for column in sorted(columns[case]):
                used = factors if column in coupling.in_goals else factors[[*coupling.in_loads]]
                key = keys[case, column] = column, *used.tolist()
                if key not in found:
                    found[key] = coupling.functional(
                        column, factors, u_D[:, column], forward, model.weights, self._in_gauges
                    )
        return keys, found

    def _weights(
        self, coupling: Coupling, placed: Sequence[PlacedGoal]
    ) -> dict[Hashable, tuple[Floats, Floats]]:
        physics = self._model.cells.material_physics
        found: dict[Hashable, tuple[Floats, Floats]] = {
            (kind, k): stress.in_energy(physics, self._compliance)
            for kind, stresses in ((_LOAD, coupling.in_loads), (_GOAL, coupling.in_goals))
            for k, stress in stresses.items()
        }
        for key, goal in {id(own.goal): own.goal for own in placed}.items():
            if goal.pointwise is not None:
                term = coupling.in_pointwise(*goal.pointwise, "the stress of the peak")
                found[_POINTWISE, key] = term.size**2, term.in_slivers
        return found


def _shares(certificate: Certificate, column: int) -> Floats:
    return ratio(certificate.cell_total[:, column], np.array(certificate.errors[column].total ** 2))


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}
