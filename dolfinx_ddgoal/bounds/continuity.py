"""How far a displacement is from being continuous and meeting its supports."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Floats, ratio
from dolfinx_ddgoal.core.parallel import total
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.decomposition.tractions import MasterFacets
from dolfinx_ddgoal.recovery.problem import GluedMesh


def continuity_defect(subdomains: Subdomains, mesh: GluedMesh, u: Floats) -> Floats:
    """Each column's largest jump over its largest value. Only column 0 has support values.

    Collective.

    Args:
        u: `(cells, columns, components, nodes)`.
    """
    cells, dim = mesh.cells, mesh.cells.dim
    degree = polynomials.degree_of(dim, u.shape[-1])
    # One uneven mean of each facet's values shows a wrong value, and two that are swapped.
    weights = np.sqrt(np.arange(2.0, 2 + polynomials.count(dim - 1, degree)))
    weights /= weights.sum()
    table = np.zeros((u.shape[-1], dim + 1))
    table[polynomials.facet_nodes(dim, degree), np.arange(dim + 1)[:, None]] = weights
    means = np.ascontiguousarray(np.tensordot(u, table, 1).transpose(0, 3, 1, 2))
    jumps = [(means - mesh.facets.across(means))[mesh.facets.inner]]

    held = np.nonzero(cells.fixed.any(axis=2))
    missed = means[held]
    missed[:, 0] -= weights @ polynomials.elevate(cells.prescribed[held], dim - 1, degree)
    jumps.append(missed * cells.fixed[held][:, None])

    if mesh.is_cut:
        facets = MasterFacets(subdomains)
        trace = facets.trace(u)
        beyond = facets.to_fine(facets.across(facets.to_master(trace)), degree)
        jumps.append(np.abs(trace - beyond).max(axis=1).transpose(0, 2, 1))
    largest = np.max([np.abs(jump).max(axis=0, initial=0.0).max(axis=1) for jump in jumps], axis=0)
    size = np.abs(u).max(axis=0, initial=0.0).max(axis=(1, 2))
    return ratio(*total(mesh.comm, [largest, size], MPI.MAX))
