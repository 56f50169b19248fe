"""The work that the springs on some boundary facets do on a rigid motion."""

from typing import Any

import numpy as np
import ufl
from dolfinx import mesh

from dolfinx_ddgoal.kernels.arrays import Bools
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import library_call
from dolfinx_ddgoal.reader.mesh import measures
from dolfinx_ddgoal.reader.mesh.ghosts import Ghosts
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl import forms


def on_sides(simplices: Simplices, form: Any, chosen: Bools) -> tuple[ufl.Form, Bools]:
    """A form's boundary integrals, cut down to the chosen sides; and where they act. Collective."""
    found, acts = [], np.zeros(chosen.shape, dtype=bool)
    for integral in forms.with_tags(forms.integrals_of(form, "a form")):
        if integral.integral_type() != "exterior_facet":
            continue
        counts = measures.weights(simplices, integral, "a form") * chosen
        acts |= counts > 0
        # A measure may list a facet several times.
        for least in range(max(simplices.comm.allgather(int(counts.max(initial=0))))):
            tags = _tags(simplices, counts > least)
            found.append(integral.reconstruct(subdomain_id=1, subdomain_data=tags))
    return ufl.Form(found), acts


def is_anywhere(simplices: Simplices, sides: Bools) -> bool:
    """Whether any rank has one. Collective."""
    return bool(total(simplices.comm, np.count_nonzero(sides)))


def _tags(simplices: Simplices, sides: Bools) -> mesh.MeshTags:
    topology, dim = simplices.mesh.topology, simplices.dim
    with library_call(simplices.comm):
        topology.create_connectivity(dim, dim - 1)
    ghosts = Ghosts(simplices.comm, topology.index_map(dim - 1))
    (cell, facet), of_cells = np.nonzero(sides), topology.connectivity(dim, dim - 1)
    places = of_cells.offsets[simplices.parent[cell]] + simplices.parent_facet[cell, facet]
    marks = np.zeros(ghosts.size, dtype=bool)
    marks[of_cells.array[places]] = True
    facets = np.flatnonzero(ghosts.combined(marks, np.logical_or)).astype(np.int32)
    return mesh.meshtags(simplices.mesh, dim - 1, facets, 1)
