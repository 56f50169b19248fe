"""The results that users get: the numbers alone, and the numbers with their fields."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

from dolfinx import fem

from dolfinx_ddgoal.errors import DDGoalError
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.presentation import text
from dolfinx_ddgoal.presentation.io import files
from dolfinx_ddgoal.presentation.plots import panels
from dolfinx_ddgoal.presentation.record import Record, RecordWithFields, numbers_of
from dolfinx_ddgoal.presentation.report import content
from dolfinx_ddgoal.presentation.report.findings import ONLY_CASE
from dolfinx_ddgoal.presentation.report.verdict import Limits
from dolfinx_ddgoal.presentation.scene import Subject, subject_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class NoFieldsError(DDGoalError, AttributeError):
    """Numbers were asked for a field. It is an `AttributeError`, so that `hasattr` works."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultNumbers(Record):
    """A result without its fields, from `load` or from a pickle. Nothing here is collective.

    `Record` describes the members.
    """

    def plot(self) -> "Figure":
        """Draw the steps, the iterations and the subdomains' shares.

        A `Result` adds the error map, which makes the call collective.

        Example:
            figure = result.plot()
        """
        return panels.plot(self)

    def __str__(self) -> str:
        return text.summary(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return text.html(self)

    if not TYPE_CHECKING:  # a type checker would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name in _NEED_FIELDS:
                raise NoFieldsError(
                    f"`{name}` needs the fields, and a loaded or unpickled result has only the "
                    "numbers. Use the Result that `solve` returned, or open the saved fields, "
                    "result_fields/fields.pvd, with ParaView or VTK."
                )
            return object.__getattribute__(self, name)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ResultNumbers, RecordWithFields):
    """An interval for one goal, how it came about, and the fields on the mesh last used.

    `Record` and `RecordWithFields` describe the members. Pickling keeps the numbers, as a
    `ResultNumbers`, and is not collective.
    """

    _stress: Callable[[bool], fem.Function]
    _subject: Subject | None = None

    def admissible_stress(self, *, adjoint: bool = False) -> fem.Function:
        """The stress σ̂ with ∫σ̂:ε(v) = L(v) for every v that vanishes on the supports. Collective.

        Args:
            adjoint: give the stress that balances the goal instead.

        Returns:
            A discontinuous tensor (for diffusion, a vector) on the barycentric split of the mesh
            last used.

        Example:
            print(result.admissible_stress().ufl_shape)
        """
        with together(self.u.function_space.mesh.comm):
            return self._stress(adjoint)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write `result.json` and the fields for ParaView into a folder. Collective.

        Example:
            result.save("plate")
        """
        with together(self.u.function_space.mesh.comm):
            files.save(self, subject_of(self).scene.output_stress(), folder)

    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str | None = None,
        units: str | None = None,
        limits: Limits | None = None,
    ) -> None:
        """Write one HTML file for a reviewer, as `dolfinx_ddgoal.report` does. Collective.

        The key in `limits` is the result's `name`, which is "goal" from `solve`.

        Example:
            result.report("report.html", title="Plate", units="N, mm", limits={"goal": 2})
        """
        write_report({ONLY_CASE: {self.name: self}}, path, title, units, limits)

    def __reduce__(self) -> tuple[Any, ...]:
        # The fields are spread over the ranks, and dolfinx cannot pickle them.
        return object.__new__, (ResultNumbers,), numbers_of(self)

    def __copy__(self) -> Self:
        # Without this, `copy.copy` would follow `__reduce__` and drop the fields.
        return replace(self)


def write_report(
    cases: Mapping[str, Mapping[str, Result]], path: Any, title: Any, units: Any, limits: Any
) -> None:
    """The report on some results of one run, under the names that `cases` has. Collective."""
    subjects = [subject_of(result) for own in cases.values() for result in own.values()]
    with together(subjects[0].scene.comm):
        named = {
            case: {name: replace(result, name=name) for name, result in own.items()}
            for case, own in cases.items()
        }
        content.write(named, path, title, units, limits)


_NEED_FIELDS = {"admissible_stress", "report", "save"} | (
    {field.name for field in fields(RecordWithFields)} - {field.name for field in fields(Record)}
)
