"""The errors in constitutive relation, the intervals that follow, and the checks behind them."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.bounds.continuity import continuity_defect
from dolfinx_ddgoal.bounds.records import Checks, ErrorSplit
from dolfinx_ddgoal.bounds.tolerance import tolerance
from dolfinx_ddgoal.core.arrays import EPS, Floats, ratio
from dolfinx_ddgoal.core.compiled import cellwise
from dolfinx_ddgoal.core.parallel import total
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress, EquilibriumCheck
from dolfinx_ddgoal.solvers.fields import Fields


@dataclass(frozen=True)
class Certificate:
    """What one set of fields proves. Column 0 is the forward problem, the others its adjoints.

    Attributes:
        u_D: the continuous displacements, `(cells, columns, components, nodes)`.
        cell_total: `(cells, columns)` ‖σ̂ − σ_D‖² on each cell, in the H⁻¹ norm.
        cell_discretization: ‖σ̂ − σ_N‖² likewise.
        errors: one per column.
        fe_value, I_HH1, I_HH2: `(columns,)`, for the goal of each column.
        size: `(columns,)` the energy norm of σ̂.
        equilibrium, continuity: `(columns,)` the relative defects.
        tolerance: `(columns,)` round-off for them.
    """

    u_D: Floats
    stress: AdmissibleStress
    cell_total: Floats
    cell_discretization: Floats
    errors: tuple[ErrorSplit, ...]
    fe_value: Floats
    I_HH1: Floats
    I_HH2: Floats
    size: Floats
    equilibrium: Floats
    continuity: Floats
    tolerance: Floats
    round_off: Floats

    def interval(self, column: int) -> tuple[float, float]:
        """|I − goal(u_D) − I_HH2| ≤ ½ e ẽ."""
        radius = self.errors[0].total * self.errors[column].total / 2
        return self._around(column, self.I_HH2, radius)

    def separated_intervals(self, column: int) -> tuple[tuple[float, float], tuple[float, float]]:
        """The intervals of the paper's Properties 1 and 2."""
        e, adjoint = (
            s.solver + s.discretization + s.interface for s in (self.errors[0], self.errors[column])
        )
        return self._around(column, self.I_HH1, e * adjoint), self._around(
            column, self.I_HH2, e * adjoint / 2
        )

    def checks(self, column: int) -> Checks:
        """The defects of the two problems behind a goal."""
        both = [0, column]
        figures = self.equilibrium, self.continuity, self.tolerance
        return Checks(*(float(figure[both].max()) for figure in figures))

    def failed_checks(self, column: int) -> tuple[str, ...]:
        """A caveat for each defect above round-off, or not a number."""
        checks = self.checks(column)
        defects = {
            "stress is out of equilibrium": checks.equilibrium,
            "displacement is discontinuous": checks.continuity,
        }
        return tuple(
            f"The {what} by {defect:.1e}, relative, and round-off explains only "
            f"{checks.tolerance:.1e}. Extreme stiffness contrasts, ν within 1e-8 of ½, nearly flat "
            "cells and inexact local solvers do this."
            for what, defect in defects.items()
            if not defect <= checks.tolerance
        )

    def _around(self, column: int, correction: Floats, radius: float) -> tuple[float, float]:
        centre = float(self.fe_value[column] + correction[column])
        return centre - radius, centre + radius


def certify(
    subdomains: Subdomains, fields: Fields, stress: AdmissibleStress, constants: tuple[float, ...]
) -> Certificate:
    """Integrate the errors exactly, and check the fields. Collective.

    Args:
        constants: the constant part of each goal.
    """
    mesh, degree = stress.mesh, stress.recovered.degree
    columns = len(mesh.cells.loads)
    cell_total, cell_discretization = np.empty((2, len(mesh.cells), columns))
    # With d = σ̂ − σ_D, in the H⁻¹ product: (d₀, d), (σ̂, σ̂), (d₀, σ_D) and (d, σ_D).
    sums = np.zeros((4, columns))
    check = EquilibriumCheck(mesh, fields, degree)
    for part in mesh.chunks(degree):
        compliance = mesh.compliance[part] * mesh.geometry.volume[part, None, None]
        tau = stress.recovered.correction(part)
        cell_discretization[part] = _products(tau, cellwise(compliance, tau))
        d = tau + stress.on_split(fields.sigma_N[part] - fields.sigma_D[part])
        strain, sigma_D = cellwise(compliance, d), stress.on_split(fields.sigma_D[part])
        cell_total[part] = _products(d, strain)
        sigma = sigma_D + d
        sums[0] += _products(strain[:, :1], d).sum(axis=0)
        sums[1] += _products(sigma, cellwise(compliance, sigma)).sum(axis=0)
        sums[2] += _products(strain[:, :1], sigma_D).sum(axis=0)
        sums[3] += _products(strain, sigma_D).sum(axis=0)
        check.add(part, sigma)
    cell_total, cell_discretization = np.abs(cell_total), np.abs(cell_discretization)
    squares = [cell_total.sum(axis=0), cell_discretization.sum(axis=0), *check.squares()]
    reduced = total(mesh.comm, np.vstack([sums, squares]))
    cross, forward_work, own_work = reduced[[0, 2, 3]]
    size, e, discretization, defect, scale = np.sqrt(np.abs(reduced[[1, 4, 5, 6, 7]]))

    # The stresses must also do the loads' work on the adjoint displacements, which are test
    # functions. That sees small defects that add up, and spans the cut interfaces.
    I_HH1, reach = fields.residual_work[0], size + e
    missing = np.maximum(
        ratio(np.abs(forward_work - I_HH1), reach[0] * reach),
        ratio(np.abs(own_work - fields.residual_work.diagonal()), reach**2),
    )
    missing[0] = 0.0
    splits = zip(e, fields.solver_error, discretization, fields.interface_error, strict=True)
    return Certificate(
        u_D=fields.u_D,
        stress=stress,
        cell_total=cell_total,
        cell_discretization=cell_discretization,
        errors=tuple(ErrorSplit(*map(float, parts)) for parts in splits),
        fe_value=fields.load_work[:, 0] + np.array([0.0, *constants]),
        I_HH1=I_HH1,
        I_HH2=I_HH1 + cross / 2,
        size=size,
        equilibrium=np.maximum(ratio(defect, scale), missing),
        continuity=continuity_defect(subdomains, mesh, fields.u_D),
        tolerance=tolerance(mesh, fields, size),
        round_off=100 * EPS * (size[0] * size + np.abs(fields.load_work[:, 0])),
    )


def _products(left: Floats, right: Floats) -> Floats:
    return np.einsum("cken,cken->ck", left, right)
