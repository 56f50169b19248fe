"""What a finite element stress leaves unbalanced: the data that every recovery starts from."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, chunks
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.recovery.stress_space.sources import Moments
from dolfinx_ddgoal.solvers.fields import Fields


class GluedMesh:
    """The solved cells, glued together again wherever the interface is not cut. Collective.

    Args:
        cut: `(master cells,)` the pieces that stay apart.
        degree: of the tractions that the recovery chooses.

    Attributes:
        vertices: `(cells, dim + 1)` global numbers; a cut piece has its own.
        moments: of a degree that holds every load exactly.
    """

    def __init__(self, subdomains: Subdomains, cut: Bools, degree: int) -> None:
        mesh = subdomains.mesh
        self.comm: MPI.Comm = mesh.comm
        self.integrals = subdomains.space.rings or subdomains.space.integrals
        self.remainders = subdomains.remainders
        self.cells = self.integrals.cells
        self.geometry = self.integrals.geometry
        self.degree = degree
        self.solution_degrees = subdomains.degrees
        self.cut, self.vertices, self.facets = cut, mesh.master.vertices, mesh.facets
        self.is_cut = self.comm.allreduce(bool(cut.any()), MPI.LOR)
        if self.is_cut:
            self.vertices = mesh.glued_vertices(cut)
            self.facets = Facets(self.comm, self.vertices)
        needed = [max(f + 1, s, t) for f, s, t in (load.degrees for load in self.cells.loads)]
        # Springs on cells and a hoop stress are body forces of the displacement's degree.
        if self.cells.axis or any(own.facet is None for own in self.integrals.moduli.springs):
            needed.append(self.integrals.degree + 1)
        self.moments = Moments(self.cells.dim, max(degree, *needed))

    @property
    def compliance(self) -> Floats:
        """H⁻¹, `(cells, strains, strains)`."""
        return self.integrals.compliance

    def chunks(self, degree: int) -> list[slice]:
        """Runs of cells whose stresses of that degree fit in the processor's cache."""
        cells = self.cells
        size = cells.hooke.shape[1] * (cells.dim + 1) * polynomials.count(cells.dim, degree)
        return list(chunks(len(cells), size * len(cells.loads), budget=2**17))

    def applied(self, fields: Fields, part: slice | Ints, moments: Moments) -> Floats:
        """The sources of the loads, of `support_forces`, and of cut neighbours' tractions."""
        geometry = self.geometry[part]
        sources = moments.of_loads(geometry, self.cells.loads, part)
        for forces in fields.support_forces:
            sources += moments.of_loads(geometry, forces.loads, part)
        if fields.hoop is not None and fields.hoop.stress is not None:
            sources += moments.of_loads(geometry, fields.hoop.loads(part), slice(None))
        cell, facet = np.divmod(fields.cut_sides, self.cells.dim + 1)
        rows = np.arange(part.start, part.stop) if isinstance(part, slice) else part
        here = np.flatnonzero(np.isin(cell, rows))
        if len(here):
            side = np.searchsorted(rows, cell[here]), facet[here]
            tractions = moments.of_traction(fields.cut_tractions[here].transpose(0, 3, 2, 1))
            moments.on_facets(sources)[side] += (
                tractions * geometry.areas[side][:, None, None, None]
            )
        return sources

    def unbalanced(self, fields: Fields) -> Floats:
        """The sources that σ̂ − σ_N must balance. Collective.

        Each traction jump is shared between its two cells, the stiffer taking more. The cells are
        not yet in equilibrium: the recoveries find tractions to pass between them.
        """
        cells, moments = self.cells, self.moments
        sources = np.empty((len(cells), len(cells.loads), cells.num_components, moments.size))
        for part in self.chunks(moments.degree):
            internal = moments.of_stress(self.geometry[part], fields.sigma_N[part], cells.physics)
            sources[part] = self.applied(fields, part, moments) - internal
        stiffness = cells.stiffness
        share = stiffness[:, None] / (stiffness[:, None] + self.facets.neighbours(stiffness))
        self.facets.sum_across(moments.on_facets(sources), share[:, :, None] * ~cells.fixed)
        return sources
