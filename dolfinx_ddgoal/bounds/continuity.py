"""How far a displacement is from being continuous and meeting its supports."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.decomposition.tractions import MasterFacets
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.columns import FORWARD
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, largest, ratio
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.recovery.problem import GluedMesh


def jumps(subdomains: Subdomains, mesh: GluedMesh, u: Floats) -> Floats:
    """The largest jump, or miss of a support, on each cell's facets: `(cells, columns)`.

    Collective.

    Args:
        u: `(cells, columns, components, nodes)`.
    """
    cells, degree = mesh.cells, polynomials.degree_of(mesh.cells.dim, u.shape[-1])
    worst = _on_facets(mesh, u, cells.fixed, cells.prescribed)
    if mesh.is_cut:
        facets = MasterFacets(subdomains)
        trace = facets.trace(u)
        beyond = facets.to_fine(facets.across(facets.to_master(trace)), degree)
        np.maximum.at(worst, facets.cell, np.abs(trace - beyond).max(axis=(1, 2)))
    return worst


def jumps_of_correction(mesh: GluedMesh, cut_sides: Ints, w: Floats) -> Floats:
    """Likewise for a field that must vanish on the supports and on cut interfaces. Collective."""
    fixed = mesh.cells.fixed.copy()
    fixed[np.divmod(cut_sides, mesh.cells.dim + 1)] = True
    return _on_facets(mesh, w, fixed, None)


def _on_facets(mesh: GluedMesh, u: Floats, fixed: Bools, prescribed: Floats | None) -> Floats:
    dim = mesh.cells.dim
    degree = polynomials.degree_of(dim, u.shape[-1])
    on_facets = polynomials.facet_nodes(dim, degree)
    gaps = np.zeros((len(u), dim + 1, *u.shape[1:3]))
    for nodes in on_facets.T:
        trace = np.ascontiguousarray(u[..., nodes].transpose(0, 3, 1, 2))
        np.maximum(gaps, np.abs(trace - mesh.facets.across(trace)), out=gaps)
    gaps[~mesh.facets.inner] = 0.0
    worst = largest(gaps.transpose(0, 2, 1, 3))

    cell, facet = np.nonzero(fixed.any(axis=2))
    missed = u[cell[:, None], :, :, on_facets[facet]]
    if prescribed is not None:
        missed[:, :, FORWARD] -= polynomials.elevate(prescribed[cell, facet], dim - 1, degree)
    missed *= fixed[cell, facet][:, None, None]
    np.maximum.at(worst, cell, np.abs(missed).max(axis=(1, 3)))
    return worst


def relative(comm: MPI.Comm, gaps: Floats, u: Floats) -> Floats:
    """Each column's largest jump over its largest value. Collective."""
    extremes = [values.max(axis=0, initial=0.0) for values in (gaps, largest(u))]
    return ratio(*total(comm, extremes, MPI.MAX))
