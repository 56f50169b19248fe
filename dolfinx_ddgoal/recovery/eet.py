"""Element equilibration (Ladevèze and Leguillon), with cell problems in the strict stress space."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Floats
from dolfinx_ddgoal.core.moments import least_flow
from dolfinx_ddgoal.decomposition.space import TornSpace
from dolfinx_ddgoal.recovery.stress_space.cell_problems import CellProblems, StrictStress


def equilibrate_elements(problems: CellProblems, space: TornSpace, sources: Floats) -> StrictStress:
    """The stress for the sources of `GluedMesh.unbalanced`, on a mesh with every interface cut.

    At each node, the moments on the facets around it change as little as they can so that each
    cell's sources do no work on that node's shape function: the prolongation condition. Then the
    cells are in equilibrium. There is no communication.
    """
    mesh, cells = problems.mesh, problems.mesh.cells
    dim, width = cells.dim, cells.num_components
    component = np.arange(width)
    for block in space.blocks:
        local = polynomials.facet_nodes(dim, block.degree)
        nodes = block.nodes.shape[1]
        # A part is one component of one node of one cell; a row is a part on one of its facets.
        part = (block.cells[:, None, None] * nodes + local)[..., None] * width + component
        opposite = mesh.facets.opposite[block.cells]
        neighbour, facet = np.divmod(opposite, dim + 1)
        other = (neighbour[..., None] * nodes + local[facet])[..., None] * width + component
        fixed = np.broadcast_to(cells.fixed[block.cells][:, :, None], part.shape)
        other = np.where(fixed, -1, other)
        is_link = fixed | (opposite >= 0)[..., None, None]

        work = np.tensordot(sources[block.cells], mesh.moments.work(block.degree), 1)
        demand = -work.transpose(0, 3, 2, 1)
        softness = 1 / cells.stiffness
        pair = softness[block.cells, None, None, None] + np.where(
            fixed, 0.0, softness[neighbour][..., None, None]
        )
        # The squared area makes the distance one between tractions, as in the classical method.
        area = mesh.geometry.areas
        area = np.where(
            opposite >= 0, np.maximum(area[neighbour, facet], area[block.cells]), area[block.cells]
        )
        flow = np.zeros((*part.shape, demand.shape[-1]))
        points = polynomials.nodes(dim, block.degree)
        is_vertex = np.count_nonzero(points, axis=1) == 1
        for chosen in (~is_vertex, is_vertex):
            rows = is_link & chosen[local][..., None]
            links = np.bincount(part[rows])[part[rows]]
            flow[rows] = least_flow(
                MPI.COMM_SELF,
                group=part[rows],
                part=part[rows],
                other=other[rows],
                weight=(area[..., None, None] ** 2 / pair)[rows],
                demand=demand[:, local][rows] / links[:, None],
                supported=np.zeros(len(links), dtype=bool),
            )
            # Where a subdomain touches itself along an edge, no facet leads from one side to the
            # other. What is left there goes to the edge's ends, with the same resultant and moment.
            shares = points[is_vertex] @ points.T * chosen
            demand[:, is_vertex] += np.einsum("vn,cnak->cvak", shares, demand)
            demand[:, is_vertex] -= np.einsum("vfn,cfnak->cvak", shares[:, local], flow)
        mass = polynomials.mass(dim - 1, block.degree, block.degree)
        to_moments = mesh.moments.of_traction(np.linalg.inv(mass))
        change = np.tensordot(flow, to_moments, (2, 0)).transpose(0, 1, 3, 2, 4)
        mesh.moments.on_facets(sources)[block.cells] += change
    return StrictStress(problems, sources)
