"""The errors in constitutive relation, the intervals that follow, and the checks behind them."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.bounds import continuity
from dolfinx_ddgoal.bounds.checks import Defects, prestress_norms, tolerances
from dolfinx_ddgoal.bounds.products import cell_products
from dolfinx_ddgoal.bounds.records import Checks, ErrorSplit
from dolfinx_ddgoal.bounds.round_off import RoundOff
from dolfinx_ddgoal.bounds.truncation import truncation_effect
from dolfinx_ddgoal.bounds.work import load_work
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.kernels.arrays import Floats, pairwise_sum, ratio
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress, EquilibriumCheck
from dolfinx_ddgoal.solvers.fields import Fields


@dataclass(frozen=True)
class Certificate:
    """What one set of fields proves. Column 0 is the forward problem, the others its adjoints.

    Attributes:
        u_D: the continuous displacements, `(cells, columns, components, nodes)`.
        cell_total: `(cells, columns)` (e_K + δ_K)², where e_K is ‖σ̂ − σ_D‖ on the cell.
        cell_discretization: ‖σ̂ − σ_N‖² likewise.
        errors: one per column.
        fe_value, I_HH1, I_HH2: `(columns,)`, for the goal of each column.
        allowance: `(columns,)` what the remainders leave unknown of each goal's centre.
        size: `(columns,)` the energy norm of σ̂.
        round_off: `(columns,)` what rounding and the defects add to each goal's half-width.
        delta: `(columns,)` √Σ δ_K², the norm of the stress that would make σ̂ admissible.
        error_round_off: `(columns,)` how much larger rounding may have made each error.
        doubts: for each column, why the estimates of round-off are not to be trusted.
    """

    u_D: Floats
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
    doubts: tuple[tuple[str, ...], ...]

    def interval(self, column: int) -> tuple[float, float]:
        """|I − goal(u_D) − I_HH2| ≤ ½ e ẽ, the allowance and round-off."""
        radius = self.errors[0].total * self.errors[column].total / 2
        return self._around(column, self.I_HH2, radius)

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


def certify(
    subdomains: Subdomains, fields: Fields, stress: AdmissibleStress, constants: tuple[float, ...]
) -> Certificate:
    """Integrate the errors, and check the fields. Collective.

    Args:
        constants: the constant part of each goal.
    """
    mesh, u_D = stress.mesh, fields.u_D
    check = EquilibriumCheck(mesh, fields, stress.recovered.degree)
    products, remainders = cell_products(stress, check)
    delta, own = remainders.delta, np.sqrt(products[:, 0])
    cell_total = (own + delta) ** 2 if delta.any() else products[:, 0].copy()
    unknown = np.sum(delta[:, :1] * (own + delta) + own[:, :1] * delta, axis=0) / 2
    # The load on every field; each goal on the forward field, and on its own adjoint.
    work = np.zeros((3, len(mesh.cells.loads)))
    work[:] = load_work(mesh.cells.loads[0], mesh.geometry, u_D)
    for column, load in enumerate(mesh.cells.loads[1:], 1):
        work[1:, column] = load_work(load, mesh.geometry, u_D[:, [0, column]])
    sums = [cell_total.sum(axis=0), pairwise_sum(products), work, unknown + remainders.quadrature]
    reduced = total(mesh.comm, np.vstack(sums))
    e, integrated, discretization, size = np.sqrt(reduced[:4])
    cross, forward_work, own_work, mutual, own_energy = reduced[4:9]
    of_load, of_goal, on_adjoint, allowance = reduced[9:]

    # The stresses must also do the loads' work on the adjoint displacements, which are test
    # functions. That sees small defects that add up, and spans the cut interfaces.
    I_HH1, reach = of_load - mutual, size + e + prestress_norms(mesh)
    missing = np.maximum(
        ratio(np.abs(forward_work - I_HH1), reach[0] * reach),
        ratio(np.abs(own_work - (on_adjoint - own_energy)), reach**2),
    )
    missing[0] = 0.0
    unbalanced, equilibrium = check.defects()
    if not stress.recovered.is_strict:
        # This stress was never meant to balance the load, and its interval is only an estimate.
        unbalanced = np.zeros_like(unbalanced)
    gaps = continuity.jumps(subdomains, mesh, u_D)
    rounding = RoundOff(mesh, fields, gaps, unbalanced, e)
    constant = np.array([0.0, *constants])
    sigma_D = fields.sigma_D[:, :, : mesh.cells.physics.num_strains]
    truncation = truncation_effect(mesh.comm, mesh.integrals, u_D, sigma_D, e)
    remainder = np.maximum(e - integrated, 0.0) * mesh.comm.allreduce(bool(delta.any()), MPI.LOR)
    sources = fields.solver_error, discretization, fields.interface_error, remainder
    splits = zip(e, *sources, strict=True)
    return Certificate(
        u_D=u_D,
        stress=stress,
        cell_total=cell_total,
        cell_discretization=products[:, 1].copy(),
        errors=tuple(ErrorSplit(*map(float, parts)) for parts in splits),
        fe_value=of_goal + constant,
        I_HH1=I_HH1,
        I_HH2=I_HH1 + cross / 2,
        allowance=allowance,
        size=size,
        defects=Defects(
            equilibrium,
            missing,
            continuity.relative(mesh.comm, gaps, u_D),
            *tolerances(mesh, fields, size),
        ),
        round_off=rounding.widening(e, np.abs(constant)) + truncation,
        delta=np.sqrt(total(mesh.comm, np.sum(delta**2, axis=0))),
        error_round_off=rounding.of_error,
        doubts=tuple(
            own + subdomains.caveats[0] + subdomains.caveats[j] * (j > 0)
            for j, own in enumerate(rounding.doubts)
        ),
    )
