"""Goals that refine the cells before they can be read, as a gauge does."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from dolfinx import fem

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.reader.loads.functionals import Functional
from dolfinx_ddgoal.reader.mesh.simplices import Simplices


class LateGoal(ABC):
    """A form that is read after the model, together with the others of its kind."""

    form: Any

    @property
    @abstractmethod
    def balls(self) -> list[tuple[tuple[float, ...], float]]:
        """The centres and the radii of the places where it may read on the surface."""

    @staticmethod
    @abstractmethod
    def read_all(
        simplices: Simplices,
        space: fem.FunctionSpace,
        u: fem.Function | None,
        cells: Cells,
        goals: Mapping[int, Any],
        subjects: Sequence[str],
    ) -> tuple[Cells, Mapping[Hashable, Any], dict[int, Functional]]:
        """Refine the cells, and read the goals on them. Collective.

        Args:
            cells: the simplices, with a load of zero in each of these columns.
            goals: by column.
            subjects: what each column is called.

        Returns:
            The cells with those loads, `Model.weights`, and each column's functional.
        """
