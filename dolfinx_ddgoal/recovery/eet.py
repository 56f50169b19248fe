"""Element equilibration (Ladevèze and Leguillon), with cell problems in the strict stress space."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.decomposition.space import TornSpace
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.moments import least_flow, vertices_last
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stress_space.cell_problems import CellProblems, StrictStress


def equilibrate_elements(problems: CellProblems, space: TornSpace, sources: Floats) -> StrictStress:
    """The stress for the sources of `GluedMesh.unbalanced`, on a mesh with every interface cut.

    At each node, the moments on the facets around it change as little as they can so that each
    cell's sources do no work on that node's shape function: the prolongation condition. Then the
    cells are in equilibrium. There is no communication.
    """
    mesh = problems.mesh
    for block in space.blocks:
        mass = polynomials.mass(mesh.cells.dim - 1, block.degree, block.degree)
        to_moments = mesh.moments.of_traction(np.linalg.inv(mass))
        change = np.tensordot(_flow(mesh, block.cells, block.degree, sources), to_moments, (2, 0))
        mesh.moments.on_facets(sources)[block.cells] += change.transpose(0, 1, 3, 2, 4)
    return StrictStress(problems, sources)


def _flow(mesh: GluedMesh, own: Ints, degree: int, sources: Floats) -> Floats:
    """The change of some cells' moments, `(cells, dim + 1, facet nodes, components, columns)`."""
    cells = mesh.cells
    dim, width = cells.dim, cells.num_components
    component = np.arange(width)
    local = polynomials.facet_nodes(dim, degree)
    nodes = polynomials.count(dim, degree)
    # A part is one component of one node of one cell; a row is a part on one of its facets.
    part = (own[:, None, None] * nodes + local)[..., None] * width + component
    opposite = mesh.facets.opposite[own]
    neighbour, facet = np.divmod(opposite, dim + 1)
    other = (neighbour[..., None] * nodes + local[facet])[..., None] * width + component
    fixed = np.broadcast_to(cells.fixed[own][:, :, None], part.shape)
    other = np.where(fixed, -1, other)
    is_link = fixed | (opposite >= 0)[..., None, None]

    work = np.tensordot(sources[own], mesh.moments.work(degree), 1)
    demand = -work.transpose(0, 3, 2, 1)
    softness = 1 / cells.stiffness
    pair = softness[own, None, None, None] + np.where(
        fixed, 0.0, softness[neighbour][..., None, None]
    )
    # The squared area makes the distance one between tractions, as in the classical method.
    area = mesh.geometry.areas
    area = np.where(opposite >= 0, np.maximum(area[neighbour, facet], area[own]), area[own])
    flow = np.zeros((*part.shape, demand.shape[-1]))

    def distribute(chosen: Bools) -> Floats:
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
        return np.einsum("mfn,cfnak->cmak", np.eye(nodes)[chosen][:, local], flow, optimize=True)

    vertices_last(polynomials.nodes(dim, degree), demand, distribute)
    return flow
