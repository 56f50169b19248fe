"""What a run asks of a goal. A plain form is the simplest case."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.goals.gauges.balls import Gauge
from dolfinx_ddgoal.goals.peak.stress_map import StressMap
from dolfinx_ddgoal.goals.wording import words_for
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.reader.loads.late import LateGoal


@dataclass(frozen=True, kw_only=True)
class Enclosure:
    """What one certificate proves of one goal. It is the same on every rank.

    Attributes:
        lower, upper: the interval, round-off included.
        fe_value: the goal at the finite element solution.
        round_off: the part of the half-width that no refinement removes.
        weights: by column of the certificate, how much its error counts in the half-width.
            Column 0, the forward problem, has weight 1, and the others share another 1.
        caveats: why the interval is not guaranteed, beyond the caveats of the goal's columns.
        notes: advice that leaves the guarantee standing. The result shows the last mesh's.
        location: the point that the goal found, in the user's coordinates.
        sensitivity: for a goal that is `pointwise`, how far it moves with a change of unit energy
            in the displacement, and with one of unit L² norm in the vector's other terms.
        given_share: the share of the width that is due to the given Functions, if there are any.
    """

    lower: float
    upper: float
    fe_value: float
    round_off: float
    weights: Mapping[int, float]
    caveats: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    location: tuple[float, ...] | None = None
    sensitivity: tuple[float, float] | None = None
    given_share: float | None = None

    @property
    def adjoint_column(self) -> int | None:
        """The adjoint problem that counts most, if the goal has any."""
        return max((j for j in self.weights if j), key=self.weights.__getitem__, default=None)


@dataclass(frozen=True)
class Stress:
    """The user's stress in a goal, for the notes on its thermal part.

    Attributes:
        entries: xx, yy, zz, xy, xz and yz, or one component.
        region: cells, a gauge, or `None` for the whole part.
        is_deviator: whether a pressure leaves the goal as it is.
    """

    entries: Sequence[Any]
    region: Any
    is_deviator: bool


class Goal(ABC):
    """A frozen object that `solve` takes in place of a form. Its methods are collective."""

    @property
    def is_linear(self) -> bool:
        """Whether the goal is its one column, so that the paper's figures are the goal's own."""
        return False

    @property
    def stress_map(self) -> StressMap | None:
        """The stress that the prepared goal searches, if any, for the pictures."""
        return None

    @property
    def pointwise(self) -> tuple[list[Any], Any] | None:
        """For a goal that is a seminorm of a vector field, the vector's entries and its region."""
        return None

    @property
    def stress_read(self) -> Stress | None:
        """The stress that the goal reads, if it is known to read one."""
        return None

    @property
    def has_place(self) -> bool:
        """If not, `moved` must give it one, from a first solve that is not certified."""
        return True

    def for_tolerance(self, rtol: float) -> "Goal":
        """The goal, not yet prepared, for a run with that tolerance."""
        return self

    def moved(self, model: Model, cells: Cells, u: Floats) -> "Goal | None":
        """A goal, not yet prepared, to take the place of this prepared one. None keeps it.

        A run with a tolerance asks after each step. For a new goal it reads the model again on
        the same mesh, and starts the intersections afresh. So a goal must come to rest.

        Args:
            cells: those solved on, which descend from `model.cells`.
            u: `(cells, nodes, components)` the displacement.
        """
        return None

    def serves_for(self, other: "Goal") -> bool:
        """Whether it will do in place of one that `moved` gave for another load case."""
        return False

    def columns(self) -> tuple[Any, ...]:
        """The linear functionals that need an adjoint problem, as `read_model` takes them."""
        return ()

    def prepare(self, model: Model, columns: range) -> tuple[Model, "Goal"]:
        """The model that the run starts from, and the goal with what it has read from it.

        Args:
            columns: where `self.columns()` are in the model, and in each certificate. The goal may
                take the last of them out of the model.
        """
        return model, self

    @abstractmethod
    def enclose(self, certificate: Certificate, columns: range) -> Enclosure:
        """The interval that the solve on one mesh proves."""

    def describe(self, lower: float, upper: float) -> tuple[tuple[str, str], ...]:
        """Labelled sentences that say what was certified, given the final interval."""
        return ()


class StressMark(fem.Constant):
    """The factor 1, by which a plain form says that it reads a stress."""

    stress: Stress


@dataclass(frozen=True, eq=False)
class LinearGoal(Goal):
    """A form that is linear or affine in the solution, and what it means if that is known."""

    form: Any
    words: str = field(default="", kw_only=True)

    @property
    def is_linear(self) -> bool:
        """It is."""
        return True

    @property
    def stress_read(self) -> Stress | None:
        """That which `mean_stress` has left on a Constant in the form."""
        form = self.form.form if isinstance(self.form, LateGoal) else self.form
        constants = form.constants() if isinstance(form, ufl.Form) else ()
        return next((own.stress for own in constants if isinstance(own, StressMark)), None)

    def columns(self) -> tuple[Any, ...]:
        """The form itself."""
        return (self.form,)

    def enclose(self, certificate: Certificate, columns: range) -> Enclosure:
        """The paper's interval."""
        (column,) = columns
        lower, upper = certificate.interval(column)
        return Enclosure(
            lower=lower,
            upper=upper,
            fe_value=float(certificate.fe_value[column]),
            round_off=float(certificate.round_off[column]),
            weights={0: 1.0, column: 1.0},
        )

    def prepare(self, model: Model, columns: range) -> tuple[Model, Goal]:
        """Only the model can tell that the form is a load."""
        return model, replace(self, words=words_for(self.form, model.problem.loading))

    def describe(self, lower: float, upper: float) -> tuple[tuple[str, str], ...]:
        """Nothing for a form of the user's own."""
        return (("goal", self.words),) if self.words else ()


@dataclass(frozen=True)
class PlacedGoal:
    """A prepared goal, its columns in the model, the goal as it was before, and its load case."""

    goal: Goal
    columns: range
    given: Goal
    case: int = 0


def as_goal(given: Any) -> Goal:
    """Anything that is not a goal object is left for the reader to accept or refuse."""
    if isinstance(given, Gauge):
        raise InputError(
            "A gauge is a region, not a goal. Say what to take the mean of, as in "
            "`ddg.goals.mean(expression, gauge)` or `ddg.goals.von_mises(sigma(v), gauge)`."
        )
    return given if isinstance(given, Goal) else LinearGoal(given)
