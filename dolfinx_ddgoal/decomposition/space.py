"""The finite element space of all of a rank's subdomains, side by side."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_ddgoal.decomposition.hoop import HoopTerms
from dolfinx_ddgoal.decomposition.stiffness import assemble, assemble_springs
from dolfinx_ddgoal.decomposition.ties import Ties
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, Load
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.fem.moduli import Moduli
from dolfinx_ddgoal.fem.rings import RingIntegrals
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks, sum_by
from dolfinx_ddgoal.mesh.refinement import build_mesh

# Work arrays of this many numbers stay in the processor's cache.
_IN_CACHE = 2**17


@dataclass(frozen=True)
class _Block:
    """The cells of one degree, and their `(cells, nodes)` node numbers."""

    degree: int
    cells: Ints
    nodes: Ints


class TornSpace:
    """Lagrange fields on torn cells, with one dolfinx mesh per degree. Nothing here communicates.

    A vector is `(dofs, columns)`, with dof = node * components + component. A cell-wise field is
    `(cells, columns, components, nodes)`: displacements of degree `degree`, and stresses as in
    `CellIntegrals`.

    Attributes:
        degree: the highest degree on any rank.
        stiffness: the block-diagonal stiffness matrix, without supports.
        springs: its part that is due to springs and to `ties`, if this rank has any.
        ties: what holds the nodes of sliding sides, if this rank has any.
        rings: the integrals of a body of revolution. `cells` and `integrals` are then those of
            its plane problem, and `springs` has the hoop terms.
        function_spaces: each block's dolfinx space, if `keep_meshes` is set.
        node_cell, node_point: a cell that has each node, and the node's barycentric place in it.
    """

    def __init__(
        self,
        cells: Cells,
        vertices: Ints,
        degrees: Ints,
        degree: int,
        moduli: Moduli | None = None,
        *,
        keep_meshes: bool = False,
    ) -> None:
        self.rings = None if cells.axis is None else RingIntegrals(cells, degree, moduli)
        if self.rings is not None:
            cells, moduli = self.rings.cells, self.rings.moduli
        self.cells, self.degree = cells, degree
        self.integrals = CellIntegrals(cells, degree, moduli)
        self.geometry = self.integrals.geometry
        self.blocks: list[_Block] = []
        self.function_spaces: list[fem.FunctionSpace] = []
        matrices, springs = [], []
        self.num_nodes = 0
        for own in np.unique(degrees).tolist():
            index = np.flatnonzero(degrees == own)
            msh, rows = build_mesh(MPI.COMM_SELF, vertices[index], cells.x[index])
            V, matrix = assemble(msh, own, self.integrals, index[rows])
            if any(len(kind.cell) for kind in self.integrals.moduli.springs):
                springs.append(assemble_springs(V, self.integrals, index[rows]))
            if keep_meshes:
                self.function_spaces.append(V)
            dofmap = V.dofmap.list
            nodes = np.empty(dofmap.shape, dtype=np.int64)
            nodes[rows] = dofmap + self.num_nodes
            self.blocks.append(_Block(own, index, nodes))
            matrices.append(matrix)
            self.num_nodes += matrix.shape[0] // cells.num_components
        if len(matrices) == 1:
            self.stiffness = matrices[0]
        else:
            self.stiffness = sp.block_diag([sp.csr_array((0, 0)), *matrices], format="csr")
        self.springs = self._users_springs = (
            sp.block_diag(springs, format="csr") if springs else None
        )
        self.ties: Ties | None = None
        if (sliding := self.integrals.sliding) is not None and len(sliding.cell):
            ((_, _, nodes),) = self.side_nodes(sliding.cell * (cells.dim + 1) + sliding.facet)
            self.ties = Ties(sliding, nodes, self.num_dofs)
            self.springs = self.ties.matrix() + self.springs if springs else self.ties.matrix()
        self._hoops: list[HoopTerms] = []
        for block in self.blocks if self.rings is not None and self.rings.has_hoop else ():
            assert self.rings is not None
            self._hoops.append(HoopTerms(self.rings, block.cells, block.degree, block.nodes))
            hoop = self._hoops[-1].matrix(self.num_dofs)
            self.springs = hoop if self.springs is None else self.springs + hoop
        if self.springs is not None:
            self.stiffness = self.stiffness + self.springs
        self.node_cell = np.empty(self.num_nodes, dtype=np.int64)
        self.node_point = np.empty((self.num_nodes, cells.dim + 1))
        for block in self.blocks:
            place = np.empty(self.num_nodes, dtype=np.int64)
            place[block.nodes.ravel()] = np.arange(block.nodes.size)
            own_nodes = slice(block.nodes.min(), block.nodes.max() + 1)
            row, local = np.divmod(place[own_nodes], block.nodes.shape[1])
            self.node_cell[own_nodes] = block.cells[row]
            self.node_point[own_nodes] = polynomials.nodes(cells.dim, block.degree)[local]

    @property
    def num_dofs(self) -> int:
        """The length of a vector."""
        return self.num_nodes * self.cells.num_components

    def side_nodes(self, sides: Ints) -> list[tuple[int, Ints, Ints]]:
        """For each degree: that degree, which of `sides` have it, and their `(sides, nodes)`."""
        cell, facet = np.divmod(sides, self.cells.dim + 1)
        found: list[tuple[int, Ints, Ints]] = []
        for block in self.blocks:
            row = np.minimum(np.searchsorted(block.cells, cell), len(block.cells) - 1)
            which = np.flatnonzero(block.cells[row] == cell)
            local = polynomials.facet_nodes(self.cells.dim, block.degree)[facet[which]]
            found.append((block.degree, which, block.nodes[row[which, None], local]))
        return found

    def traction_vector(self, sides: Ints, traction: Floats) -> Floats:
        """The nodal forces of tractions `(sides, facet nodes, components, columns)`."""
        dim = self.cells.dim
        cell, facet = np.divmod(sides, dim + 1)
        area = self.geometry[cell].areas[np.arange(len(sides)), facet]
        given = polynomials.degree_of(dim - 1, traction.shape[1])
        forces = np.zeros((self.num_nodes, *traction.shape[2:]))
        for degree, which, nodes in self.side_nodes(sides):
            moments = polynomials.apply(polynomials.mass(dim - 1, degree, given), traction[which])
            np.add.at(forces, nodes, moments * area[which, None, None, None])
        return forces.reshape(self.num_dofs, traction.shape[-1])

    def load_vector(self, load: Load) -> Floats:
        """The nodal forces of a load, `(dofs,)`, integrated exactly."""
        dim = self.cells.dim
        cell, facet = np.nonzero(load.traction.any(axis=(2, 3)))
        vector = self.traction_vector(
            cell * (dim + 1) + facet, load.traction[cell, facet, ..., None]
        )
        forces = vector.reshape(self.num_nodes, self.cells.num_components)
        loaded = load.force.any(axis=(1, 2)) | load.prestress.any(axis=(1, 2, 3))
        for block in self.blocks:
            rows = np.flatnonzero(loaded[block.cells])
            index = block.cells[rows]
            geometry = self.geometry[index]
            mass = polynomials.mass(dim, block.degree, load.degrees[0])
            local = np.tensordot(load.force[index], mass, (1, 1)).transpose(0, 2, 1)
            pulled = np.einsum("cnai,cji->cajn", load.prestress[index], geometry.inverse)
            work = polynomials.gradient_moments(dim, block.degree, load.degrees[1])
            local += np.tensordot(pulled, work, 2).transpose(0, 2, 1)
            local *= geometry.volume[:, None, None]
            forces += sum_by(block.nodes[rows].ravel(), _rows(local), self.num_nodes)
        return forces.ravel()

    def values(self, vector: Floats) -> Floats:
        """A vector as a cell-wise field."""
        dim, nodal = self.cells.dim, self._by_node(vector)
        field = np.empty(
            (len(self.cells), *nodal.shape[:0:-1], polynomials.count(dim, self.degree))
        )
        for block in self.blocks:
            for part in chunks(len(block.cells), field[0].size, _IN_CACHE):
                own = np.take(nodal, block.nodes[part], axis=0).transpose(0, 3, 2, 1)
                field[block.cells[part]] = polynomials.elevate(own, dim, self.degree, axis=3)
        return field

    def stress(self, vector: Floats) -> Floats:
        """Hε(vector), as a cell-wise field."""
        integrals, nodal = self.integrals, self._by_node(vector)
        nodes = polynomials.count(self.cells.dim, integrals.stress_degree)
        shape = (vector.shape[1], integrals.stress_components, nodes)
        field = np.empty((len(self.cells), *shape))
        for block in self.blocks:
            for part in chunks(len(block.cells), 2 * int(np.prod(shape)), _IN_CACHE):
                own = np.take(nodal, block.nodes[part], axis=0).transpose(0, 3, 2, 1)
                field[block.cells[part]] = integrals.stress(block.cells[part], own)
        return field

    def internal_forces(self, stress: Floats) -> Floats:
        """The vector of ∫ stress:ε(φ).

        Unlike `stiffness @ u`, its round-off is in proportion to the stress, not to the
        displacement, which in a stiff or slender part is nearly rigid.
        """
        dim, width = self.cells.dim, self.cells.num_components
        forces = np.zeros((self.num_nodes, width, stress.shape[1]))
        for block in self.blocks:
            work = polynomials.gradient_moments(dim, block.degree, self.integrals.stress_degree)
            local = np.empty((*block.nodes.shape, *forces.shape[1:]))
            for part in chunks(len(block.cells), 2 * stress[0].size, _IN_CACHE):
                index = block.cells[part]
                pulled = self.integrals.flux(index, stress[index])
                pulled = pulled.reshape(len(index), -1, width, *work.shape[:2])
                local[part] = np.tensordot(pulled, work, 2).transpose(0, 3, 2, 1)
            forces += sum_by(block.nodes.ravel(), _rows(local), self.num_nodes)
        return forces.reshape(self.num_dofs, stress.shape[1])

    def resistance(self, vector: Floats, stress: Floats) -> Floats:
        """`internal_forces` of a displacement's stress, and the forces of its springs."""
        forces = self.internal_forces(stress)
        for hoop in self._hoops:
            forces += hoop.resistance(vector)
        if self.ties is not None:
            forces += self.ties.resistance(vector)
        return forces if self._users_springs is None else forces + self._users_springs @ vector

    def _by_node(self, vector: Floats) -> Floats:
        return vector.reshape(self.num_nodes, self.cells.num_components, vector.shape[1])


def _rows(local: Floats) -> Floats:
    return local.reshape(local.shape[0] * local.shape[1], *local.shape[2:])
