"""What a solve returns. Every number is the same on every rank."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

from dolfinx import fem

from dolfinx_ddgoal.bounds.records import Checks, ErrorSplit, Iteration, Step
from dolfinx_ddgoal.report import files, plots, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """An interval for one goal, and how it came about.

    `lower` and `upper` intersect the intervals of all steps. The rest describes the last step.

    Attributes:
        name: the goal's key in `solve_goals`; "goal" from `solve`.
        lower, upper: the interval.
        fe_value: the goal at the finite element solution `u`.
        guaranteed: whether the interval provably holds the exact value.
        caveats: why it does not, one sentence each.
        converged: whether the tolerance was met or, with none given, the solver's stopping rule.
        notes: advice, such as why the run stopped short. The guarantee stands.
        num_dofs, iterations: the size of the last solve, and its interface iterations.
        forward_error, adjoint_error: the bounds on the two energy errors, and their sources.
        I_HH1, I_HH2: the paper's corrections of `fe_value`.
        property_1, property_2: the paper's two wider intervals, with separated errors.
        eta, adjoint_eta: by subdomain tag, the share of the discretisation error; squares sum to 1.
        history: the interface iterations, the start included.
        steps: one entry per mesh.
        checks: what the solve measured of its own fields.
        options: the options used, as JSON can hold them.
        u, adjoint: the continuous displacements, on the mesh last used.
        cell_error, adjoint_cell_error: on that mesh, DG0; their squares sum to `total` squared.
        subdomain: on that mesh, DG0, each cell's subdomain tag.
    """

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
    history: tuple[Iteration, ...]
    steps: tuple[Step, ...]
    checks: Checks
    options: Mapping[str, Any]
    u: fem.Function
    adjoint: fem.Function
    cell_error: fem.Function
    adjoint_cell_error: fem.Function
    subdomain: fem.Function
    _stress: Callable[[bool], fem.Function]

    @property
    def value(self) -> float:
        """The centre of the interval."""
        return 0.5 * (self.lower + self.upper)

    @property
    def half_width(self) -> float:
        """How far the exact value can be from `value`."""
        return 0.5 * (self.upper - self.lower)

    def admissible_stress(self, *, adjoint: bool = False) -> fem.Function:
        """The stress σ̂ with ∫σ̂:ε(v) = L(v) for every v that vanishes on the supports. Collective.

        Args:
            adjoint: give the stress that balances the goal instead.

        Returns:
            A discontinuous tensor (for diffusion, a vector) on the barycentric split of the mesh
            last used.
        """
        return self._stress(adjoint)

    def plot(self) -> "Figure":
        """Draw the steps, the iterations, the subdomains' shares and the error map. Collective."""
        return plots.plot(self)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write `result.json` and the fields for ParaView into a folder. Collective."""
        files.save(self, folder)

    def __str__(self) -> str:
        return text.summary(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return text.html(self)
