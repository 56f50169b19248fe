"""Polynomials on the master interface: tractions from nodal reactions, and displacement traces."""

import numpy as np

from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.moments import least_flow, vertices_last
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, sum_by
from dolfinx_ddgoal.parallel.exchanges import offset


class MasterFacets:
    """Moves polynomials between the master interface facets and the solved cells' sides in them.

    Both are `(sides, facet nodes, components, columns)`: the master ones of the interface's degree,
    in the order of `Interface.sides`; the fine ones in the order of `Transfer.sides`.
    """

    def __init__(self, subdomains: Subdomains) -> None:
        self.subdomains, self._transfer = subdomains, subdomains.transfer
        mesh, interface = subdomains.mesh, subdomains.interface
        self._dim, self._degree = mesh.cells.dim, interface.degree
        self._master = np.divmod(interface.sides, self._dim + 1)
        self.cell, self.facet = np.divmod(self._transfer.sides, self._dim + 1)
        areas = Geometry.of(mesh.master.x[self._master[0]]).areas
        own = areas[np.arange(len(areas)), self._master[1]]
        self.area = (own + self.across(own)) / 2
        self._inverse_mass = np.linalg.inv(polynomials.mass(self._dim - 1, *[self._degree] * 2))

    def across(self, values: np.ndarray) -> np.ndarray:
        """What the other side of each master facet has. Collective."""
        mesh = self.subdomains.mesh
        return mesh.facets.across_sides(self.subdomains.interface.sides, values)

    def trace(self, field: Floats) -> Floats:
        """The values of a cell-wise `(cells, columns, components, nodes)` on the fine sides."""
        degree = polynomials.degree_of(self._dim, field.shape[-1])
        points = polynomials.on_facets(polynomials.nodes(self._dim - 1, degree))
        tables = polynomials.lagrange(degree, points)
        return np.einsum("smn,skan->smak", tables[self.facet], field[self.cell])

    def to_master(self, fine: Floats) -> Floats:
        """The L² projection of fine polynomials."""
        given = polynomials.degree_of(self._dim - 1, fine.shape[1])
        points, weights = polynomials.quadrature(self._dim - 1, given + self._degree)
        within = self._transfer.within
        tests = polynomials.lagrange(self._degree, points @ within) * weights[:, None]
        tests = tests * np.abs(np.linalg.det(within))[:, None, None]
        table = self._inverse_mass @ tests.transpose(0, 2, 1) @ polynomials.lagrange(given, points)
        local = np.einsum("smn,snak->smak", table, fine)
        return sum_by(self._transfer.master_side, local, len(self.area))

    def to_fine(self, master: Floats, degree: int) -> Floats:
        """The master polynomials at the fine sides' nodes of some degree."""
        points = polynomials.nodes(self._dim - 1, degree) @ self._transfer.within
        table = polynomials.lagrange(self._degree, points)
        return np.einsum("smn,snak->smak", table, master[self._transfer.master_side])

    def tractions(self, stress: Floats, reactions: Floats) -> Floats:
        """Opposite tractions on the two sides of each facet whose nodal forces are `reactions`.

        Of all such, they have the moments nearest to those of the traction of `stress`. The paper
        inverts a mass matrix, which cannot share a cross point's reaction among its facets.
        Collective.

        Args:
            stress: a cell-wise finite element stress.
            reactions: a balanced interface vector.
        """
        interface, mesh = self.subdomains.interface, self.subdomains.mesh
        width, columns = interface.width, reactions.shape[1]
        own = self._own_traction(stress)
        # The softer side's traction is the more accurate.
        softness = 1 / mesh.master.stiffness[self._master[0], None, None, None]
        mean = (own * softness - self.across(own * softness)) / (softness + self.across(softness))
        mass = polynomials.mass(self._dim - 1, self._degree, self._degree)
        moments = polynomials.apply(mass, mean) * self.area[:, None, None, None]

        demand = -moments
        demand[interface.copy_side, interface.copy_node] += reactions.reshape(-1, width, columns)
        component = np.arange(width)
        part = interface.copies[..., None] * width + component
        numbered = part + offset(interface.comm, interface.size)
        group = interface.sharing.number[interface.copies][..., None] * width + component
        other, area = self.across(numbered), np.broadcast_to(self.area[:, None, None], part.shape)
        flow = np.zeros(demand.shape)

        def distribute(chosen: Bools) -> Floats:
            flow[:, chosen] = least_flow(
                interface.comm,
                group=group[:, chosen].ravel(),
                part=numbered[:, chosen].ravel(),
                other=other[:, chosen].ravel(),
                weight=area[:, chosen].ravel(),
                demand=demand[:, chosen].reshape(-1, columns),
                supported=interface.constrained.ravel()[part[:, chosen].ravel()],
            ).reshape(flow[:, chosen].shape)
            return flow[:, chosen]

        vertices_last(polynomials.nodes(self._dim - 1, self._degree), demand, distribute)
        change = polynomials.apply(self._inverse_mass, flow)
        return mean + change / self.area[:, None, None, None]

    def _own_traction(self, stress: Floats) -> Floats:
        """What each side needs from its neighbour: (σ − prestress)·n less its own facet load."""
        space = self.subdomains.space
        cells, rows = space.cells, np.arange(len(self.cell))
        normal = space.geometry[self.cell].normals[rows, self.facet]
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        basis = cells.physics.gradient_basis[: stress.shape[2]]
        pull = np.einsum("eai,si->sae", basis, normal)
        traction = self.to_master(np.einsum("sae,smek->smak", pull, self.trace(stress)))
        for column, load in enumerate(cells.loads):
            prestress = self.trace(load.prestress.transpose(0, 3, 2, 1))
            applied = self.to_master(np.einsum("smai,si->sma", prestress, normal)[..., None])
            applied += self.to_master(load.traction[self.cell, self.facet, ..., None])
            traction[..., column] -= applied[..., 0]
        return traction
