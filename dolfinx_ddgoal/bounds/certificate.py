"""The errors in constitutive relation, and the intervals that follow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_ddgoal.bounds.checks import Defects
from dolfinx_ddgoal.bounds.records import Checks, ErrorSplit
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress


def factored(fields: Floats, factors: Floats) -> Floats:
    """The sum of `(cells, columns, ...)` over the columns, with these factors."""
    used = np.flatnonzero(factors)
    if len(used) == 1 and factors[used[0]] == 1:
        return fields[:, used[0]]
    return np.tensordot(fields[:, used], factors[used], (1, 0))


@dataclass(frozen=True)
class Improved:
    """The same bound for a better displacement than u_D.

    Attributes:
        cell_total: as in `Certificate`.
        errors: `(columns,)` their norms.
        correction: `(columns,)` what takes the place of I_HH2.
        allowance: `(columns,)` all that the half-width has beyond ½ e ẽ.
    """

    cell_total: Floats
    errors: Floats
    correction: Floats
    allowance: Floats


@dataclass(frozen=True)
class Certificate:
    """What one set of fields proves. Column 0 is the forward problem, the others its adjoints.

    With several loads, column 0 is one load case. Only `stress` keeps the loads apart.

    Attributes:
        cell_total: `(cells, columns)` (e_K + δ_K)², where e_K is ‖σ̂ − σ_D‖ on the cell.
        cell_discretization: ‖σ̂ − σ_N‖² likewise.
        errors: one per column.
        fe_value, I_HH1, I_HH2: `(columns,)`, for the goal of each column.
        allowance: `(columns,)` what the remainders leave unknown of each goal's centre.
        size: `(columns,)` the energy norm of σ̂.
        round_off: `(columns,)` what rounding and the defects add to each goal's half-width.
        delta: `(columns,)` √Σ δ_K², the norm of the stress that would make σ̂ admissible.
        error_round_off, error_truncation: `(columns,)` what those two may add to each error.
        doubts: for each column, why the estimates of round-off are not to be trusted.
        factors: `(columns,)` what each column of `stress` counts in the forward problem.
        improved: a second bound, if the problem has goals and σ̂ is strictly admissible.
    """

    stress: AdmissibleStress
    cell_total: Floats
    cell_discretization: Floats
    errors: tuple[ErrorSplit, ...]
    fe_value: Floats
    I_HH1: Floats
    I_HH2: Floats
    allowance: Floats
    size: Floats
    defects: Defects
    round_off: Floats
    delta: Floats
    error_round_off: Floats
    error_truncation: Floats
    doubts: tuple[tuple[str, ...], ...]
    factors: Floats
    improved: Improved | None = None

    @property
    def load_factors(self) -> Floats:
        """`(loads,)` those of this case."""
        return self.factors[self.stress.mesh.cells.columns.loads]

    @cached_property
    def u(self) -> Floats:
        """The continuous displacement of this case, `(cells, components, nodes)`."""
        return factored(self.stress.fields.u_D, self.factors)

    @cached_property
    def u_D(self) -> Floats:
        """That and the adjoints, `(cells, columns, components, nodes)`."""
        apart = self.stress.fields.u_D
        return np.concatenate([self.u[:, None], apart[:, 1:]], axis=1)

    def interval(self, column: int) -> tuple[float, float]:
        """|I − goal(u_D) − I_HH2| ≤ ½ e ẽ, the allowance and round-off; or `improved`'s like."""
        radius = self.errors[0].total * self.errors[column].total / 2
        lower, upper = self._around(column, self.I_HH2, radius)
        if (own := self.improved) is not None:
            centre = float(self.fe_value[column] + own.correction[column])
            radius = float(own.errors[0] * own.errors[column] / 2 + own.allowance[column])
            if 2 * radius < upper - lower:
                return centre - radius, centre + radius
        return lower, upper

    def for_marking(self) -> "Certificate":
        """With the errors that set the widths of the intervals."""
        if (own := self.improved) is None:
            return self
        pairs = zip(self.errors, own.errors.tolist(), strict=True)
        errors = tuple(replace(split, total=norm) for split, norm in pairs)
        return replace(self, cell_total=own.cell_total, errors=errors)

    def separated_intervals(self, column: int) -> tuple[tuple[float, float], tuple[float, float]]:
        """The intervals of the paper's Properties 1 and 2."""
        e, adjoint = (
            max(s.total, s.solver + s.discretization + s.interface + s.remainder)
            for s in (self.errors[0], self.errors[column])
        )
        return self._around(column, self.I_HH1, e * adjoint), self._around(
            column, self.I_HH2, e * adjoint / 2
        )

    def checks(self, column: int) -> Checks:
        """The defects of the two problems behind a goal."""
        return self.defects.of_goal(column)

    def failed_checks(self, column: int) -> tuple[str, ...]:
        """Why a goal's interval is not guaranteed."""
        return self.defects.caveats(column) + self.doubts[column]

    def _around(self, column: int, correction: Floats, radius: float) -> tuple[float, float]:
        centre = float(self.fe_value[column] + correction[column])
        radius += float(self.allowance[column] + self.round_off[column])
        return centre - radius, centre + radius
