"""The paper's transfers between a master interface and the finer subdomains behind it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from dolfinx_ddgoal.decomposition.interface import Interface
from dolfinx_ddgoal.decomposition.space import TornSpace
from dolfinx_ddgoal.decomposition.tearing import TornMesh
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Floats


class Transfer:
    """N carries master displacements to the subdomains and M master forces, with NᵀM = I.

    Attributes:
        sides: the sides of the solved cells that lie on the interface.
        master_side: for each, its index in `Interface.sides`.
        within: `(sides, dim, dim)` its vertices in that master facet's barycentric coordinates.
        boundary: the subdomain dofs on the interface that no support holds.
        N: `(boundary, interface size)`.
        prescribed: `(boundary,)` N applied to the values of the supported master nodes.
    """

    def __init__(
        self, mesh: TornMesh, interface: Interface, space: TornSpace, constrained: Bools
    ) -> None:
        self._space, self._master_constrained = space, interface.constrained.ravel()
        self.sides, coarse, self.within = mesh.lineage.sides(mesh.on_interface)
        self.master_side = np.searchsorted(interface.sides, coarse)
        nodal = sp.csr_array((space.num_nodes, len(interface.piece)))
        for degree, which, nodes in space.side_nodes(self.sides):
            node, first = np.unique(nodes, return_index=True)
            row, local = np.divmod(first, nodes.shape[1])
            points = polynomials.nodes(mesh.cells.dim - 1, degree)[local]
            points = np.einsum("nv,nvw->nw", points, self.within[which[row]])
            table = polynomials.lagrange(interface.degree, points)
            # Where a fine node is a master node, N is exactly the identity.
            table = np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)
            copies = interface.copies[self.master_side[which[row]]]
            rows = np.repeat(node, table.shape[1])
            nodal = nodal + sp.csr_array((table.ravel(), (rows, copies.ravel())), shape=nodal.shape)
        full = self._per_component(nodal)
        self.boundary = np.flatnonzero((np.diff(full.indptr) > 0) & ~constrained)
        full = full[self.boundary]
        self.prescribed = full @ interface.prescribed.ravel()
        self.N = sp.csr_array(full @ sp.diags_array((~self._master_constrained).astype(float)))
        self.is_conforming = len(self.boundary) == np.count_nonzero(~self._master_constrained)

    def M(self, forces: Floats) -> Floats:
        """The fine nodal forces of the traction that has these master moments."""
        if self.is_conforming:
            return self.N @ forces
        return self._mixed_mass @ self._master_mass.solve(forces)

    def M_transpose(self, displacement: Floats) -> Floats:
        """The L² projection of fine displacements onto the master interface."""
        if self.is_conforming:
            return self.N.T @ displacement
        return self._master_mass.solve(self._mixed_mass.T @ displacement)

    @cached_property
    def _mixed_mass(self) -> sp.csr_array:
        space, dim = self._space, self._space.cells.dim
        area = space.geometry.areas.ravel()[self.sides]
        mass = sp.csr_array((space.num_nodes, space.num_nodes))
        for degree, which, nodes in space.side_nodes(self.sides):
            local = area[which, None, None] * polynomials.mass(dim - 1, degree, degree)
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
            mass = mass + sp.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), mass.shape)
        return self._per_component(mass)[self.boundary][:, self.boundary] @ self.N

    @cached_property
    def _master_mass(self) -> SuperLU:
        unused = sp.diags_array(self._master_constrained.astype(float))
        return splu(sp.csc_array(self.N.T @ self._mixed_mass + unused))

    def _per_component(self, nodal: sp.csr_array) -> sp.csr_array:
        return sp.kron(nodal, sp.eye_array(self._space.cells.num_components), format="csr")
