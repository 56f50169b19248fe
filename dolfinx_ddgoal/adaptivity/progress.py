"""One goal's interval over the meshes of a run."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dolfinx_ddgoal.bounds.records import Step
from dolfinx_ddgoal.bounds.stopping import Outcome
from dolfinx_ddgoal.errors import CertificationError
from dolfinx_ddgoal.goals.protocol import Enclosure, Goal, PlacedGoal
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.options import Options

_NEGLIGIBLE = (
    "The whole interval is below rtol times the goal's value in another load case, so it was not "
    "narrowed further."
)
_BELOW_ROUND_OFF = (
    "The tolerance is below round-off, which is about {:.1e} for this goal, so the run aimed at "
    "twice that. Ask for less, with atol if the goal is near zero."
)
# Once round-off is half of the width, no finer mesh can so much as halve the interval.
_NEAR_ROUND_OFF = 2


@dataclass
class Progress:
    """One goal over the steps. `lower` and `upper` intersect their intervals.

    Attributes:
        latest: what the last mesh proved.
        largest: a size that the goal is sure to reach in some load case.
        shape_shares: `(cells,)` the parts of the last step's `shape_error`, if it has one.
        given_shares: `(cells,)` the indicators for `latest.given_share`, if there is one.
    """

    goal: Goal
    columns: range
    case: int = 0
    latest: Enclosure = field(init=False)
    lower: float = -np.inf
    upper: float = np.inf
    round_off: float = 0.0
    steps: list[Step] = field(default_factory=list)
    caveats: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    converged: bool = False
    is_open: bool = True
    largest: float = 0.0
    shape_shares: Floats | None = None
    given_shares: Floats | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> "Progress":
        # The goal is frozen, and may hold a mesh.
        twin = copy.copy(self)
        twin.steps, twin.notes = list(self.steps), list(self.notes)
        return twin

    @property
    def shape_error(self) -> float:
        """That of the last step, or zero."""
        return self.steps[-1].shape_error or 0.0

    def restarted(self, placed: PlacedGoal) -> "Progress":
        """For a model that was read again, to which the intervals so far do not apply."""
        return Progress(placed.goal, placed.columns, placed.case, steps=list(self.steps))

    def add(self, step: Step, caveats: tuple[str, ...], enclosure: Enclosure) -> None:
        """Take in a step's interval."""
        if not np.isfinite([step.lower, step.upper]).all():
            raise CertificationError(
                "The solve gave numbers that are not finite. Check for moduli, loads or lengths "
                "near the limits of double precision, and for parts that are nearly free to move."
            )
        self.latest, self.round_off = enclosure, enclosure.round_off
        lower, upper = max(self.lower, step.lower), min(self.upper, step.upper)
        if caveats or self.caveats:
            # Intervals that are not strict need not overlap.
            lower, upper = step.lower, step.upper
        if not lower <= upper:
            raise CertificationError(
                f"The interval [{step.lower!r}, {step.upper!r}] of step {len(self.steps)} does not "
                f"meet [{self.lower!r}, {self.upper!r}] of the steps before. That is a fault in "
                "dolfinx_ddgoal: please report it with the model."
            )
        self.lower, self.upper, self.caveats = lower, upper, caveats
        self.steps.append(step)

    def judge(self, options: Options, cases: Sequence["Progress"]) -> None:
        """Decide whether the goal needs more refinement, given its progress in all load cases."""
        self.largest = max(max(own.lower, -own.upper, 0.0) for own in cases)
        self.converged = self._excess_as_asked(options) <= 1
        self.is_open = self.excess(options) > 1

    def excess(self, options: Options) -> float:
        """By what factor refinement is still to narrow the interval."""
        excess = self._excess_as_asked(options)
        if not self._is_below_round_off(options):
            return excess
        half_width = (self.upper - self.lower) / 2 + self.shape_error
        return min(excess, half_width / (_NEAR_ROUND_OFF * self.round_off))

    def _is_below_round_off(self, options: Options) -> bool:
        return options.tolerance(max(-self.lower, self.upper, self.largest)) < self.round_off

    def _excess_as_asked(self, options: Options) -> float:
        """The half-width and the shape error over the tolerance, unless another case dwarfs it."""
        negligible = (options.rtol or 0.0) * self.largest
        size = max(-self.lower, self.upper) + self.shape_error
        beside = size / negligible if negligible else np.inf
        return min(self._own_excess(options), beside)

    def _own_excess(self, options: Options) -> float:
        half_width = (self.upper - self.lower) / 2 + self.shape_error
        wanted = options.tolerance((self.lower + self.upper) / 2)
        return half_width / wanted if wanted > 0 else np.inf if half_width > 0 else 0.0

    def final_notes(self, options: Options) -> tuple[str, ...]:
        """All that the result says of this goal's run."""
        is_negligible = options.is_adaptive and self.converged and self._own_excess(options) > 1
        notes = [*self.notes, *[_NEGLIGIBLE] * is_negligible]
        if options.is_adaptive and not self.converged and self._is_below_round_off(options):
            notes.insert(0, _BELOW_ROUND_OFF.format(self.round_off))
        return (*self.latest.notes, *notes)

    def give_up(self, reason: str) -> None:
        """Note why an open goal stays so."""
        if self.is_open:
            self.notes.append(reason)

    def settle(self, outcome: Outcome) -> None:
        """End a run without a tolerance."""
        self.converged = outcome.converged
        if outcome.is_stalled:
            self.notes.append(
                f"Round-off stalled the solver after {outcome.iterations} iterations, which widens "
                'the interval. Try method="bdd" if you chose FETI, or more subdomains.'
            )
        elif not self.converged:
            self.notes.append("The solver stopped at max_iterations, which widens the interval.")
        if self.upper - self.lower < 4 * self.round_off:
            self.notes.append(
                "The error bound is narrower than round-off, which is about "
                f"{self.round_off:.1e} for this goal and makes up most of the half-width."
            )
