"""The error in constitutive relation of a displacement that was not solved for here."""

import numpy as np

from dolfinx_ddgoal.bounds.curved_products import of_differences
from dolfinx_ddgoal.bounds.remainders import Remainders, lifted
from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Floats
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress
from dolfinx_ddgoal.recovery.stress_space import split


def squared_distances(stress: AdmissibleStress, u: Floats) -> Floats:
    """(‖σ̂ − Hε(u)‖ + δ)² on each cell, `(cells, columns)`, for a cell-wise displacement."""
    mesh, dim = stress.mesh, stress.mesh.cells.dim
    given = polynomials.degree_of(dim, u.shape[-1])
    degree = max(given - 1, stress.recovered.degree)
    gradients = polynomials.lagrange_gradient(given, polynomials.nodes(dim, given - 1))
    table = gradients.transpose(2, 1, 0) @ split.from_nodal(dim, given - 1, degree)
    squares = np.empty(u.shape[:2])
    for part in mesh.chunks(degree):
        gradient = np.tensordot(u[part] - u[part, ..., :1], table, 1)
        law = mesh.cells.hooke[part] @ mesh.cells.physics.strain_map(mesh.geometry[part])
        own = law[:, None] @ gradient.reshape(*gradient.shape[:2], -1, table.shape[-1])
        gap = split.elevated(stress[part], dim, stress.recovered.degree, degree) - own
        squares[part] = np.einsum("cken,cken->ck", gap, mesh.compliance[part, None] @ gap)
    norms = np.sqrt(np.abs(squares) * mesh.geometry.volume[:, None])
    for rows in stress.curved_chunks():
        mapped = stress.on_curved(rows)
        norms[rows] = of_differences(mesh.integrals, rows, mapped.tau, u[rows])[0].norm
        norms[rows] += lifted(mesh, rows, mapped.leftover)
    return (norms + Remainders.of_loads(mesh).delta) ** 2
