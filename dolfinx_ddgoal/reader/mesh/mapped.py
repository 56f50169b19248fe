"""Whether distorted quadrilaterals or hexahedra must be read with their maps."""

from collections.abc import Sequence

from mpi4py import MPI

from dolfinx import fem

from dolfinx_ddgoal.reader.mesh import coefficients
from dolfinx_ddgoal.reader.mesh.simplices import Simplices


def needs_maps(simplices: Simplices, functions: Sequence[fem.Function]) -> bool:
    """Whether some data are polynomial only in the cells' reference coordinates. Collective."""
    comm, is_distorted = simplices.comm, ~simplices.pieces.affine
    if not comm.allreduce(bool(is_distorted.any()), MPI.LOR):
        return False
    pieces, parents = simplices.pieces[is_distorted], simplices.parent[is_distorted]
    for function in functions:
        coefficients.check_function(function, simplices)
        space = function.function_space
        dofs = coefficients.owners_values(function)[coefficients.cell_dofs(space, parents)]
        element = space.ufl_element().basix_element
        is_inexact = len(dofs) > 0 and coefficients.enclosed(element, dofs, pieces)[1].any()
        if comm.allreduce(bool(is_inexact), MPI.LOR):
            return True
    return False
