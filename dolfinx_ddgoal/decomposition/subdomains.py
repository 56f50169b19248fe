"""The substructured problem, as the interface solvers take it."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.decomposition.interface import Interface, Scaling, constrain
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.decomposition.rigid_modes import Kernels, find_kernels
from dolfinx_ddgoal.decomposition.space import TornSpace
from dolfinx_ddgoal.decomposition.transfer import Transfer
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import FreeBody, Load
from dolfinx_ddgoal.fem.columns import FORWARD
from dolfinx_ddgoal.fem.moduli import Moduli
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, ratio, sum_by
from dolfinx_ddgoal.parallel.exchanges import total

# A piece with a greater contrast gets no `resisted_modes`. They would move its stiff part rigidly,
# and their energy would be lost in that part's round-off.
_CONTRAST = 1e6


class Subdomains:
    """The matrices, loads and rigid modes of this rank's subdomains. Construction is collective.

    Attributes:
        nested: `(master cells,)` true in the pieces that are finer than their interface.
        is_nested: whether there is such a piece on any rank.
        constrained: `(dofs,)` true on the support facets of the dof's own piece.
        pins: dofs that, once constrained too, make the Neumann problems regular.
        interface_pins: the same among the entries of an interface vector.
        is_whole_body: `(dofs,)` true in the pieces that have no interface.
        lifting: `(dofs,)` a continuous field with the prescribed values. The solvers add to it.
        loads: `(dofs, columns)`.
        remainders, caveats: as in `Projected`, for `space.cells`; none if all is exact.
        modes: `(dofs, coarse)` the rigid modes that make up the coarse problems.
        interface_modes: `(interface size, coarse)` the same on the master interface.
        kernels, dof_piece, copy_piece: what those two are made from.
        num_dofs: over all ranks, counting a node of the master interface once.
    """

    def __init__(self, layout: Layout, free_bodies: tuple[FreeBody, ...]) -> None:
        mesh, degree = layout.mesh, layout.degree
        self.mesh, self.comm = mesh, mesh.comm
        cells, width = mesh.cells, mesh.cells.num_components
        degrees = layout.degrees[mesh.master.tag]
        self.nested = mesh.is_refined | (degrees > degree)
        self.is_nested = self.comm.allreduce(bool(self.nested.any()), MPI.LOR)
        self.degrees = degrees[mesh.lineage.parent]
        highest = self.comm.allreduce(int(degrees.max(initial=degree)), MPI.MAX)
        self.remainders: tuple[Load, ...] = ()
        self.caveats: tuple[tuple[str, ...], ...] = ((),) * len(cells.loads)
        # The weight r adds a degree to the data.
        weighted = highest + (cells.axis is not None)
        if cells.smooth is not None:
            projected = cells.smooth.project(cells, weighted)
            cells = replace(cells, loads=projected.loads)
            self.remainders, self.caveats = projected.remainders, projected.caveats
        moduli = Moduli()
        if cells.varying is not None:
            cells, moduli = cells.varying.project(cells, weighted)
            self.caveats = tuple(own + moduli.caveats for own in self.caveats)
        self.space = space = TornSpace(cells, mesh.vertices, self.degrees, highest, moduli)
        self.interface = interface = Interface(mesh, degree)

        self.constrained, self.lifting = constrained_dofs(space)
        self.transfer = transfer = Transfer(mesh, interface, space, self.constrained)
        self.lifting[transfer.boundary] = transfer.prescribed
        self.loads = np.column_stack([space.load_vector(load) for load in cells.loads])
        diagonal = space.stiffness.diagonal()
        if space.ties is not None:
            # With one weight for all its components, an average of sliding motions slides too.
            by_node = diagonal.reshape(-1, width)
            by_node[space.ties.nodes] = by_node[space.ties.nodes].mean(axis=2, keepdims=True)
        fine_stiffness = diagonal[transfer.boundary]
        # Refining a subdomain does not stiffen it: weigh by the mean of its fine diagonal.
        spread = transfer.N.multiply(transfer.N).T
        self.scaling = Scaling(
            interface, spread @ fine_stiffness / np.maximum(spread.sum(axis=1), 1.0)
        )

        kernels = find_kernels(mesh.master, mesh.piece, mesh.num_pieces)
        piece = mesh.piece[mesh.lineage.parent]
        dof_piece, modes = node_modes(space, kernels, piece, self.constrained)
        copy_piece, copy_modes = self._copy_modes(kernels)
        self.pins = kernels.pins(dof_piece, modes)
        self.interface_pins = kernels.pins(copy_piece, copy_modes)
        self.is_whole_body = ~np.isin(dof_piece, interface.piece)
        self._resisted = kernels.complement()
        if free_bodies:
            body = np.empty(mesh.num_pieces, dtype=np.int64)
            body[piece] = cells.body
            weight = sum_by(piece, cells.stiffness * space.geometry.volume, mesh.num_pieces)
            kernels = kernels.anchored(self.comm, body, weight, free_bodies)
            modes = node_modes(space, kernels, piece, self.constrained)[1]
            copy_modes = self._copy_modes(kernels)[1]
        self.kernels, self.dof_piece, self.copy_piece = kernels, dof_piece, copy_piece
        self.modes = kernels.matrix(dof_piece, modes)
        self.interface_modes = kernels.matrix(copy_piece, copy_modes)
        inside = space.num_nodes - len(interface.piece)
        self.num_dofs = width * (self.comm.allreduce(inside) + interface.sharing.size)

    def resisted_modes(self) -> sp.csr_array:
        """As `interface_modes`, the rigid modes that supports resist, cut off at the supports."""
        kernels, mesh = self._resisted, self.mesh
        softest, stiffest = np.full(mesh.num_pieces, np.inf), np.zeros(mesh.num_pieces)
        np.minimum.at(softest, mesh.piece, mesh.master.stiffness)
        np.maximum.at(stiffest, mesh.piece, mesh.master.stiffness)
        kernels = replace(kernels, count=kernels.count * (stiffest <= _CONTRAST * softest))
        piece, modes = self._copy_modes(kernels)
        sizes = np.zeros(kernels.basis.shape[:2])
        np.maximum.at(sizes, piece, np.abs(modes))
        return kernels.matrix(piece, ratio(modes, sizes[piece]))

    def global_modes(self) -> Floats:
        """The rigid motions of the whole model, as interface vectors. Collective."""
        kernels, x = self._resisted, self.mesh.master.x
        low = total(self.comm, x.min(axis=(0, 1), initial=np.inf), MPI.MIN)
        high = total(self.comm, x.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
        common = replace(
            kernels,
            centre=np.broadcast_to((low + high) / 2, kernels.centre.shape),
            radius=np.full(len(kernels.radius), np.max(high - low)),
            basis=np.broadcast_to(np.eye(kernels.basis.shape[1]), kernels.basis.shape),
        )
        return self._copy_modes(common)[1]

    def guess(self) -> Floats:
        """The traces to start from: `Cells.guess` less the lifting, or zero. Collective."""
        interface, cells = self.interface, self.mesh.cells
        if cells.guess is None:
            return np.zeros((interface.size, self.loads.shape[1]))
        node = self.transfer.boundary // interface.width
        degree = polynomials.degree_of(cells.dim, cells.guess.shape[1])
        table = polynomials.lagrange(degree, self.space.node_point[node])
        values = cells.guess[
            self.space.node_cell[node], :, :, self.transfer.boundary % interface.width
        ]
        fine = np.einsum("bn,bnc->bc", table, values)
        fine[:, FORWARD] -= self.transfer.prescribed
        return self.scaling.average(self.transfer.M_transpose(fine))

    def _copy_modes(self, kernels: Kernels) -> tuple[Ints, Floats]:
        """As `node_modes`, for the entries of an interface vector."""
        interface, dim = self.interface, self.mesh.cells.dim
        cell, facet = np.divmod(interface.sides[interface.copy_side], dim + 1)
        points = polynomials.on_facets(polynomials.nodes(dim - 1, interface.degree))
        points = points[facet, interface.copy_node]
        modes = kernels.at(interface.piece, self.mesh.master, cell, points)
        modes[interface.constrained] = 0.0
        piece = np.repeat(interface.piece, interface.width)
        return piece, modes.reshape(interface.size, modes.shape[-1])


def constrained_dofs(space: TornSpace) -> tuple[np.ndarray, Floats]:
    """Which dofs lie on support facets, and their values: two `(dofs,)` arrays."""
    cells = space.cells
    supports = np.flatnonzero(cells.fixed.any(axis=2))
    constrained, values = np.zeros(space.num_dofs, dtype=bool), np.zeros(space.num_dofs)
    for _, which, nodes in space.side_nodes(supports):
        side = np.divmod(supports[which], cells.dim + 1)
        here = constrain(
            nodes, cells.fixed[side], cells.prescribed[side], cells.dim, space.num_nodes
        )
        constrained |= here[0].ravel()
        values += here[1].ravel()
    return constrained, values


def node_modes(
    space: TornSpace, kernels: Kernels, piece: Ints, constrained: np.ndarray
) -> tuple[Ints, Floats]:
    """Each dof's piece, given each cell's, and that piece's modes at the dof: `(dofs, modes)`."""
    owner = piece[space.node_cell]
    modes = kernels.at(owner, space.cells, space.node_cell, space.node_point)
    modes = modes.reshape(space.num_dofs, modes.shape[-1])
    modes[constrained] = 0.0
    return np.repeat(owner, kernels.physics.components), modes
