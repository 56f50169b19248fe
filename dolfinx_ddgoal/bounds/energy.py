"""The error in constitutive relation of a displacement that was not solved for here."""

import numpy as np

from dolfinx_ddgoal.bounds.curved_products import Differences
from dolfinx_ddgoal.bounds.graded import graded_remainders
from dolfinx_ddgoal.bounds.remainders import Remainders, lifted
from dolfinx_ddgoal.bounds.rings import ring_distances
from dolfinx_ddgoal.bounds.sliding import closure
from dolfinx_ddgoal.bounds.springs import squared_norms
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress
from dolfinx_ddgoal.recovery.rings import RevolvedStress
from dolfinx_ddgoal.recovery.stress_space import split


def squared_distances(stress: AdmissibleStress, u: Floats) -> Floats:
    """(‖σ̂ − Hε(u)‖ + δ)² and the springs' like, `(cells, columns)`, for a cell-wise u."""
    integrals, dim = stress.mesh.integrals, stress.mesh.cells.dim
    squares = (
        ring_distances(stress, u) if isinstance(stress, RevolvedStress) else _distances(stress, u)
    ) ** 2
    if (springs := stress.fields.springs) is not None:
        given = polynomials.degree_of(dim, u.shape[-1])
        u_D, change = (
            polynomials.elevate(x, dim, given, 3) for x in (stress.fields.u_D, springs.change)
        )
        squares += squared_norms(integrals, u_D - u + change, springs.slack)
    return (np.sqrt(squares) + closure(stress.mesh.comm, integrals, u).norms) ** 2


def _distances(stress: AdmissibleStress, u: Floats) -> Floats:
    """‖σ̂ − Hε(u)‖ + δ."""
    mesh, dim = stress.mesh, stress.mesh.cells.dim
    given = polynomials.degree_of(dim, u.shape[-1])
    integrals = mesh.integrals
    squares: Floats = np.empty(u.shape[:2])
    projected = given - (integrals.moduli.graded is None)
    degree = max(stress.recovered.degree, projected)
    for part in mesh.chunks(degree):
        own = integrals.projected_stress(np.arange(part.start, part.stop), u[part], projected)
        own = np.tensordot(own, split.from_nodal(dim, projected, degree), 1)
        gap = split.elevated(stress[part], dim, stress.recovered.degree, degree) - own
        squares[part] = np.einsum("cken,cken->ck", gap, mesh.compliance[part, None] @ gap)
    norms = np.sqrt(np.abs(squares) * mesh.geometry.volume[:, None])
    for rows in stress.curved_chunks():
        mapped = stress.on_curved(rows)
        norms[rows] = Differences(mesh.integrals, rows, mapped.tau, u[rows]).products().norm
        norms[rows] += lifted(mesh, rows, mapped.leftover)
    norms += Remainders.of_loads(mesh, stress.fields).delta
    return norms + graded_remainders(integrals, u, norms, projected)[0]
