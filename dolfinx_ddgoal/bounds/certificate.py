"""The errors in constitutive relation, the intervals that follow, and the checks behind them."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.bounds import continuity
from dolfinx_ddgoal.bounds.checks import Defects, tolerances
from dolfinx_ddgoal.bounds.noise import noise_effect
from dolfinx_ddgoal.bounds.records import Checks, ErrorSplit
from dolfinx_ddgoal.bounds.round_off import RoundOff
from dolfinx_ddgoal.bounds.work import load_work
from dolfinx_ddgoal.core.arrays import Floats, pairwise_sum, ratio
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
        round_off: `(columns,)` what rounding and the defects add to each goal's half-width.
        doubts: for each column, why that is not to be trusted.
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
    defects: Defects
    round_off: Floats
    doubts: tuple[tuple[str, ...], ...]

    def interval(self, column: int) -> tuple[float, float]:
        """|I − goal(u_D) − I_HH2| ≤ ½ e ẽ, and round-off."""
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

    @property
    def tolerance(self) -> Floats:
        """For each column's equilibrium."""
        return self.defects.tolerance

    def checks(self, column: int) -> Checks:
        """The defects of the two problems behind a goal."""
        return self.defects.of_goal(column)

    def failed_checks(self, column: int) -> tuple[str, ...]:
        """Why a goal's interval is not guaranteed."""
        return self.defects.caveats(column) + self.doubts[column]

    def _around(self, column: int, correction: Floats, radius: float) -> tuple[float, float]:
        centre = float(self.fe_value[column] + correction[column])
        radius += float(self.round_off[column])
        return centre - radius, centre + radius


def certify(
    subdomains: Subdomains, fields: Fields, stress: AdmissibleStress, constants: tuple[float, ...]
) -> Certificate:
    """Integrate the errors exactly, and check the fields. Collective.

    Args:
        constants: the constant part of each goal.
    """
    mesh, degree, u_D = stress.mesh, stress.recovered.degree, fields.u_D
    check = EquilibriumCheck(mesh, fields, degree)
    products = np.empty((len(mesh.cells), 8, len(mesh.cells.loads)))
    for part in mesh.chunks(degree):
        compliance = mesh.compliance[part] * mesh.geometry.volume[part, None, None]
        tau = stress.recovered.correction(part)
        d = tau + stress.on_split(fields.sigma_N[part] - fields.sigma_D[part])
        sigma_D = stress.on_split(fields.sigma_D[part])
        strain, strain_D = cellwise(compliance, d), cellwise(compliance, sigma_D)
        pairs = [(d, strain), (tau, cellwise(compliance, tau)), (sigma_D + d, strain_D + strain)]
        pairs += [(strain[:, :1], d), (strain[:, :1], sigma_D), (strain, sigma_D)]
        pairs += [(strain_D[:, :1], sigma_D), (strain_D, sigma_D)]
        for k, pair in enumerate(pairs):
            products[part, k] = np.einsum("cken,cken->ck", *pair)
        check.add(part, sigma_D + d)
    np.abs(products[:, :3], out=products[:, :3])
    # The load on every field; then each goal on the forward field, and on its own adjoint.
    work = [load_work(mesh.cells.loads[0], mesh.geometry, u_D)]
    work += list(
        np.transpose(
            [work[0][[0, 0]]]
            + [
                load_work(load, mesh.geometry, u_D[:, [0, column]])
                for column, load in enumerate(mesh.cells.loads)
                if column
            ]
        )
    )
    reduced = total(mesh.comm, np.vstack([pairwise_sum(products), work]))
    e, discretization, size = np.sqrt(reduced[:3])
    cross, forward_work, own_work, mutual, own_energy, of_load, of_goal, on_adjoint = reduced[3:]

    # The stresses must also do the loads' work on the adjoint displacements, which are test
    # functions. That sees small defects that add up, and spans the cut interfaces.
    I_HH1, reach = of_load - mutual, size + e
    missing = np.maximum(
        ratio(np.abs(forward_work - I_HH1), reach[0] * reach),
        ratio(np.abs(own_work - (on_adjoint - own_energy)), reach**2),
    )
    missing[0] = 0.0
    unbalanced, equilibrium = check.defects()
    gaps = continuity.jumps(subdomains, mesh, u_D)
    rounding = RoundOff(mesh, fields, gaps, unbalanced, e)
    constant = np.array([0.0, *constants])
    noise = noise_effect(mesh.comm, mesh.cells, mesh.geometry, u_D, fields.sigma_D, e)
    splits = zip(e, fields.solver_error, discretization, fields.interface_error, strict=True)
    return Certificate(
        u_D=u_D,
        stress=stress,
        cell_total=products[:, 0].copy(),
        cell_discretization=products[:, 1].copy(),
        errors=tuple(ErrorSplit(*map(float, parts)) for parts in splits),
        fe_value=of_goal + constant,
        I_HH1=I_HH1,
        I_HH2=I_HH1 + cross / 2,
        size=size,
        defects=Defects(
            equilibrium,
            missing,
            continuity.relative(mesh.comm, gaps, u_D),
            *tolerances(mesh, fields, size),
        ),
        round_off=rounding.widening(e, np.abs(constant)) + noise,
        doubts=tuple(rounding.doubts),
    )
