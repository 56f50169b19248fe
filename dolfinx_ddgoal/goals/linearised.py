"""The membrane and bending stress along a line through a wall."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.goals.arguments import as_point, checked_radius
from dolfinx_ddgoal.goals.gauges.rods import Rod
from dolfinx_ddgoal.goals.invariants import entries_of, von_mises_of
from dolfinx_ddgoal.goals.protocol import Enclosure, Goal, Stress
from dolfinx_ddgoal.reader import Model, messages


def linearised_stress(
    stress: Any,
    start: Sequence[float],
    end: Sequence[float],
    radius: float,
    *,
    bending: bool = True,
    out_of_plane: Any = None,
) -> Goal:
    """The von Mises value of the membrane plus bending stress, at the worse end of a line.

    Each component is fitted by a linear function in a rod around the line, which the mesh need not
    know. So the value is finite at a sharp corner too. `Result.location` is the worse end.

    Args:
        stress, out_of_plane: as for `von_mises`.
        start, end: on the two faces of a wall. The line between them must stay in the body.
        radius: that of the rod, such as a tenth of its length.
        bending: if false, take the membrane stress, which is the fit at the middle of the line.

    Raises:
        InputError: here, or from `solve` if the line leaves the body.

    Example:
        goal = ddg.goals.linearised_stress(sigma(v), (50, 0), (50, 50), 10, out_of_plane=0)
        print(ddg.solve(a, L, goal, bcs=bcs))
    """
    first, last, radius = as_point(start), as_point(end), checked_radius(radius)
    if first is None or last is None or len(first) != len(last):
        raise InputError(
            f"The line is from {start!r} to {end!r}. Pass two points with 2 or 3 coordinates each, "
            "such as (0, 0) and (0, 1)."
        )
    if not isinstance(bending, bool | np.bool_):
        raise InputError(f"bending={bending!r} is not valid. Pass True or False.")
    rod = Rod(tuple(first.tolist()), radius, tuple(last.tolist()), 0.5)
    if not radius <= rod.length < 1e150:
        raise InputError(
            f"The line has the length {rod.length:.6g}, and the radius is {radius:.6g}. Let it run "
            "from one face of the wall to the other, and use a radius of about a tenth of that."
        )
    rods = [replace(rod, at=at) for at in ((0.0, 1.0) if bending else (0.5,))]
    entries = entries_of(stress, out_of_plane)
    return LinearisedStress(rod, tuple(von_mises_of(entries, own) for own in rods))


@dataclass(frozen=True, eq=False, repr=False)
class LinearisedStress(Goal):
    """What `linearised_stress` returns.

    Attributes:
        readings: the von Mises value of the fit at the two ends, or at the middle.
    """

    rod: Rod
    readings: tuple[Goal, ...]
    _sentence: str = ""
    _gdim: int = 0

    def __repr__(self) -> str:
        return f"<the linearised stress in {self.rod}>"

    @property
    def stress_read(self) -> Stress | None:
        """The user's own."""
        return self.readings[0].stress_read

    def columns(self) -> tuple[Any, ...]:
        """Those of each reading in turn."""
        return tuple(column for own in self.readings for column in own.columns())

    def prepare(self, model: Model, columns: range) -> tuple[Model, Goal]:
        """The reader has refined the mesh, and fixed the weights."""
        if model.cells.physics.is_scalar:
            raise InputError(
                "A linearised stress is that of a displacement. For a scalar unknown, use "
                "`ddg.goals.mean` with `ddg.goals.near`."
            )
        readings = tuple(goal.prepare(model, own)[1] for goal, own in self._placed(columns))
        sentence = model.weights[self.columns()[0].gauge].sentence
        return model, replace(self, readings=readings, _sentence=sentence, _gdim=len(model.shift))

    def enclose(self, certificate: Certificate, columns: range) -> Enclosure:
        """The larger of two values lies between the larger lower and the larger upper end."""
        found = [goal.enclose(certificate, own) for goal, own in self._placed(columns)]
        if len(found) == 1:
            return found[0]
        lower, upper = np.max([(own.lower, own.upper) for own in found], axis=0).tolist()
        worse = int(np.argmax([own.lower + own.upper for own in found]))
        # An end that is surely the lower one needs no refinement.
        shares = np.array([max(own.upper - lower, 0.0) for own in found])
        shares = shares / shares.sum() if shares.any() else np.eye(2)[worse]
        weights = {
            column: share * weight
            for own, share in zip(found, shares.tolist(), strict=True)
            for column, weight in own.weights.items()
            if share
        }
        return replace(
            found[worse],
            lower=lower,
            upper=upper,
            fe_value=max(own.fe_value for own in found),
            weights=weights | {0: 1.0},
            location=(*self.rod.points[worse], 0.0)[: self._gdim],
        )

    def describe(self, lower: float, upper: float) -> tuple[tuple[str, str], ...]:
        """What was fitted, and where the fit was read."""
        what = "the membrane plus bending stress, which is the fit at the worse end of the line"
        if len(self.readings) == 1:
            middle = messages.point(np.mean(self.rod.points, axis=0))
            what = f"the membrane stress, which is the fit at the middle of the line, {middle}"
        return (("goal", f"the von Mises value of {what}. {self._sentence}"),)

    def _placed(self, columns: range) -> Iterator[tuple[Goal, range]]:
        each = len(columns) // len(self.readings)
        for k, goal in enumerate(self.readings):
            yield goal, columns[k * each : (k + 1) * each]
