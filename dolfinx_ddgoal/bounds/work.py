"""The work of a load on displacements, cell by cell so that a rigid part costs no digits."""

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Floats, chunks, pairwise_sum


def load_work(load: Load, geometry: Geometry, u: Floats) -> Floats:
    """This rank's part of the work on each field of `(cells, columns, components, nodes)`."""
    dim = geometry.inverse.shape[-1]
    degree = polynomials.degree_of(dim, u.shape[-1])
    force_degree, prestress_degree, traction_degree = load.degrees
    work = np.zeros(u.shape[:2])
    loaded = np.flatnonzero(load.force.any(axis=(1, 2)) | load.prestress.any(axis=(1, 2, 3)))
    for part in chunks(len(loaded), int(np.prod(u.shape[1:]))):
        rows = loaded[part]
        own = u[rows]
        forces = np.tensordot(load.force[rows], polynomials.mass(dim, force_degree, degree), (1, 0))
        pulled = np.einsum("cnai,cji->cajn", load.prestress[rows], geometry.inverse[rows])
        pulled = np.tensordot(
            pulled, polynomials.gradient_moments(dim, degree, prestress_degree), 2
        )
        work[rows] = geometry.volume[rows, None] * (
            np.einsum("can,ckan->ck", forces, own)
            + np.einsum("can,ckan->ck", pulled, own - own[..., :1])
        )
    cell, facet = np.nonzero(load.traction.any(axis=(2, 3)))
    mass = polynomials.mass(dim - 1, degree, traction_degree)
    trace = u[cell[:, None], :, :, polynomials.facet_nodes(dim, degree)[facet]]
    area = geometry[cell].areas[np.arange(len(cell)), facet]
    np.add.at(
        work, cell, np.einsum("s,sna,snka->sk", area, mass @ load.traction[cell, facet], trace)
    )
    return pairwise_sum(work)
