"""Tear a partitioned mesh into facet-connected pieces, and refine inside some of them."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Bools, Ints
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.mesh.refinement import refine
from dolfinx_ddgoal.mesh.splitting import split_distorted
from dolfinx_ddgoal.mesh.topology import Facets, fans, linked_cells
from dolfinx_ddgoal.parallel.exchanges import offset

# An automatic partition is also cut where the stiffness jumps by more than this: the
# preconditioners are robust to jumps between subdomains, not inside one.
_MATERIAL_JUMP = 100.0


@dataclass(frozen=True)
class TornMesh:
    """This rank's subdomains. The solvers see each facet-connected piece as a subdomain.

    Attributes:
        master: the cells of the conforming mesh, which carry the interfaces.
        facets: its facets.
        on_interface: `(master cells, dim + 1)`.
        piece: `(master cells,)` from 0 to `num_pieces - 1` on each rank.
        torn: `(master cells, dim + 1)` vertex numbers of this rank, one per fan within a piece.
        cells: the cells solved on: `master`, refined here and there.
        vertices: their torn vertex numbers. Neighbours list shared vertices in the same order.
        lineage: where they lie in `master`.
    """

    master: Cells
    facets: Facets
    on_interface: Bools
    piece: Ints
    num_pieces: int
    torn: Ints
    cells: Cells
    vertices: Ints
    lineage: Lineage

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the mesh."""
        return self.facets.comm

    @property
    def is_refined(self) -> Bools:
        """For each master cell, whether a cell of its piece is refined."""
        split = np.bincount(self.lineage.parent, minlength=len(self.master)) > 1
        return np.isin(self.piece, self.piece[split])

    def glued_vertices(self, cut: Bools) -> Ints:
        """Global vertex numbers of `cells` that keep apart only the pieces marked `cut`.

        Collective. `cut` is per master cell, and includes the refined pieces.
        """
        vertices = self.master.vertices[self.lineage.parent]
        first = self.comm.allreduce(int(vertices.max(initial=0)), MPI.MAX) + 1
        first += offset(self.comm, int(self.vertices.max(initial=0)) + 1)
        apart = cut[self.lineage.parent]
        vertices[apart] = self.vertices[apart] + first
        return vertices

    def refined(self, marked: Bools) -> "TornMesh":
        """Refine the marked `cells`. It stops at the interfaces, so ranks do not communicate."""
        if not marked.any():
            return self
        torn = replace(self.cells, vertices=self.vertices)
        cells, lineage = refine(MPI.COMM_SELF, torn, marked)
        cells, further = split_distorted(MPI.COMM_SELF, cells)
        lineage = lineage if cells.bend is None else lineage.then(further)
        # Pieces that stay whole keep the master's vertex order, which their neighbours share.
        whole = replace(self, lineage=self.lineage.then(lineage))
        kept = ~whole.is_refined[whole.lineage.parent]
        kept_parent = lineage.parent[kept]
        order = np.broadcast_to(np.arange(cells.dim + 1), cells.vertices.shape).copy()
        order[kept] = lineage.corners[kept].argmax(axis=1)
        vertices = np.take_along_axis(cells.vertices, order, axis=1)
        lineage.corners[kept] = np.eye(cells.dim + 1)
        for new, old in zip(cells.arrays(), self.cells.arrays(), strict=True):
            new[kept] = old[kept_parent]
        return replace(self, cells=cells, vertices=vertices, lineage=self.lineage.then(lineage))


def tear(comm: MPI.Comm, cells: Cells, *, at_materials: bool) -> TornMesh:
    """Tear cells whose subdomains each lie on one rank. Collective."""
    facets = Facets(comm, cells.vertices)
    neighbour = facets.opposite // (cells.dim + 1)
    linked = (facets.opposite >= 0) & (cells.tag[neighbour] == cells.tag[:, None])
    # A piece has rigid modes only if it is in one place, so periodic facets are interfaces.
    linked &= ~cells.is_periodic
    joins = linked
    if at_materials:
        level = np.log(cells.stiffness)
        joins = linked & (np.abs(level[neighbour] - level[:, None]) <= np.log(_MATERIAL_JUMP))
    num_pieces, piece = linked_cells(facets.opposite, joins)
    linked &= piece[neighbour] == piece[:, None]
    torn = fans(facets.opposite, linked)[1]
    return TornMesh(
        master=cells,
        facets=facets,
        on_interface=facets.inner & ~linked,
        piece=piece,
        num_pieces=num_pieces,
        torn=torn,
        cells=cells,
        vertices=torn,
        lineage=Lineage.identity(len(cells), cells.dim),
    )
