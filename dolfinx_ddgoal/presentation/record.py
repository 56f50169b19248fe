"""What a result contains. The text and `result.json` are made from this alone."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from dolfinx import fem

from dolfinx_ddgoal.bounds.records import Checks, ErrorSplit, Iteration, Step


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record:
    """The numbers of one goal, the same on every rank.

    `lower` and `upper` intersect the intervals of all steps that have the last one's shape and
    gauges. The rest describes the last step.
    A goal with several adjoint problems shows the one that counts most. One with none shows zeros.

    Attributes:
        name: the goal's key in `solve_goals`; "goal" from `solve`.
        lower, upper: the interval.
        fe_value: the goal at the finite element solution `u`.
        guaranteed: whether the interval provably contains the exact value.
        caveats: why it does not, one sentence each.
        converged: whether the tolerance was met or, with none given, the solver's stopping rule.
        notes: advice, such as why the run stopped short. The guarantee stands.
        num_dofs: the unknowns of the last solve over all ranks, prescribed ones included.
        iterations: its interface iterations.
        forward_error, adjoint_error: the bounds on the two energy errors, and their sources.
        I_HH1, I_HH2: the paper's corrections of `fe_value`.
        property_1, property_2: the paper's two wider intervals, with separated errors.
        eta, adjoint_eta: by subdomain tag, the share of the discretisation error; squares sum to 1.
        checks: what the solve measured of its own fields.
        steps: one entry per mesh.
        history: the interface iterations, the start included.
        options: the options used, in plain Python types.
        description: what model was certified, as pairs of a label and a sentence.
        includes_round_off: whether the interval was widened by an estimate of round-off. It is
            false only in files of the first release.
        location: for a peak or a hot spot, where the computed stress is highest; otherwise `None`.
        shape_error: an estimate of how far the value for `shape` may lie outside the interval,
            which is for the last mesh. It is not a bound. `None` without `shape`.
        given_share: the share of the last step's width that is due to the errors of the Functions
            in `given`. `None` without `given`. `fe_value` and the errors in energy are for their
            computed values.
    """

    # Each field is a key of `result.json`. A new one needs a default, which older files get.
    name: str
    lower: float
    upper: float
    fe_value: float
    guaranteed: bool
    caveats: tuple[str, ...]
    converged: bool
    notes: tuple[str, ...]
    num_dofs: int
    iterations: int
    forward_error: ErrorSplit
    adjoint_error: ErrorSplit
    I_HH1: float
    I_HH2: float
    property_1: tuple[float, float]
    property_2: tuple[float, float]
    eta: Mapping[int, float]
    adjoint_eta: Mapping[int, float]
    checks: Checks
    steps: tuple[Step, ...]
    history: tuple[Iteration, ...]
    options: Mapping[str, Any]
    description: tuple[tuple[str, str], ...] = ()
    includes_round_off: bool = False
    location: tuple[float, ...] | None = None
    shape_error: float | None = None
    given_share: float | None = None

    @property
    def value(self) -> float:
        """The centre of the interval."""
        return 0.5 * (self.lower + self.upper)

    @property
    def half_width(self) -> float:
        """How far the exact value can be from `value`."""
        return 0.5 * (self.upper - self.lower)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RecordWithFields(Record):
    """The numbers, and dolfinx Functions on the mesh last used.

    That is your own mesh, unless it was refined or split into simplices.

    Attributes:
        u, adjoint: the continuous displacements.
        cell_error, adjoint_cell_error: DG0; their squares sum to `total` squared.
        subdomain: DG0, each cell's subdomain tag.
    """

    u: fem.Function
    adjoint: fem.Function
    cell_error: fem.Function
    adjoint_cell_error: fem.Function
    subdomain: fem.Function


def numbers_of(record: Record) -> dict[str, Any]:
    """The numbers by name, without the fields."""
    return {field.name: getattr(record, field.name) for field in fields(Record)}
