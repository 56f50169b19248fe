"""Which degree a run starts with."""

from itertools import combinations
from math import comb

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.decomposition.footprint import Forecast, bytes_per_cell, shortage
from dolfinx_ddgoal.decomposition.partition import estimated_dofs
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import limits, polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.exchanges import Sharing

# By dimension: the degree that reaches usual tolerances fastest, and the unknowns up to which a
# first solve at a higher degree costs little if the user's degree would have done.
_PREFERRED = {2: 3, 3: 2}
_SMALL_DOFS = {2: 50_000, 3: 20_000}
# Likewise for a hot spot. A lower degree misplaces it, and needs more memory for a few percent.
_HOT_SPOT = {2: (3, 50_000), 3: (3, 300_000)}


def least_degree(cells: Cells, degree: int, options: Options) -> int:
    """The degree asked for, or more if the supports' values or the cells' rigid modes need it."""
    asked = int(options.degree or degree)
    limit = limits.MAX_DEGREE[cells.dim]
    highest = max(asked, *(options.enrich or {0: 0}).values())
    if highest > limit:
        raise UnsupportedError(
            f"Degree {highest} is above the limit of {limit} in {cells.dim}D. Pass degree={limit} "
            "or less, in enrich too: the exact value does not depend on it."
        )
    for tag, own in (options.enrich or {}).items():
        if own < asked:
            raise InputError(
                f"enrich gives subdomain {tag} degree {own}, below the degree {asked} of the "
                "interfaces. Lower degree= and enrich the others instead."
            )
    if cells.directions is not None and cells.directions.degree:
        # A linear pressure cannot give a side every resultant that a turning direction allows.
        asked = max(asked, 2)
    return max(asked, cells.order, polynomials.degree_of(cells.dim - 1, cells.prescribed.shape[2]))


def first_degree(
    comm: MPI.Comm, cells: Cells, least: int, options: Options, has_hot_spot: bool = False
) -> int:
    """A higher degree if the run may choose it and the mesh is small. Collective."""
    if not options.chooses_degree:
        return least
    dim, count = cells.dim, comm.allreduce(len(cells))
    preferred, small = _HOT_SPOT[dim] if has_hot_spot else (_PREFERRED[dim], _SMALL_DOFS[dim])
    # Half of `max_dofs` leaves room to refine.
    room = min(small, (options.max_dofs or np.inf) / 2)
    children = 2.0 ** (dim * min(max((options.refine or {}).values(), default=0), 64))
    for degree in range(preferred, least, -1):
        if children * estimated_dofs(count, dim, cells.num_components, degree) > room:
            continue
        needed = children * count / comm.size * float(bytes_per_cell(cells, np.array([degree]))[0])
        fits = not shortage(comm, Forecast()(needed), "about")
        if fits and children * _count_dofs(comm, cells, degree) <= room:
            return degree
    return least


def _count_dofs(comm: MPI.Comm, cells: Cells, degree: int) -> int:
    """Exactly, since a thin mesh has far more than its number of cells suggests."""
    nodes = 0
    for dim in range(min(cells.dim + 1, degree)):
        local = np.array(list(combinations(range(cells.dim + 1), dim + 1)))
        entities = Sharing(comm, cells.vertices[:, local].reshape(-1, dim + 1))
        nodes += comb(degree - 1, dim) * entities.size
    return nodes * cells.num_components
