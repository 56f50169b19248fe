"""The tractions Σ p m that sliding supports may exert, with a polynomial p for each direction m.

The recovery chooses each p, and the stress space takes the projection of p m. See
docs/theory/sliding.md. Nothing here communicates.
"""

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.sliding import PARALLEL, SlidingSides
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, ratio
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.solvers.fields import Fields
from dolfinx_ddgoal.solvers.support_forces import (
    SupportForces,
    curved_degree,
    projected_tractions,
    side_loads,
)


def projectors(directions: Floats, is_free: Bools, degree: int) -> Floats:
    """Onto the moments that some sides' supports allow, `(sides, block, block)`.

    A block has the moments up to that degree, component by component.
    """
    free, table, inverse = _tables(directions, is_free, degree)
    return table @ inverse + np.eye(free.shape[1]) * ~free[:, None]


def _tables(directions: Floats, is_free: Bools, degree: int) -> tuple[Bools, Floats, Floats]:
    """The free entries of a block, the map to those from the moments of p, and its inverse."""
    (count, nodes, slots, width), dim = directions.shape, directions.shape[3] - 1
    own = polynomials.degree_of(dim, nodes)
    points, weights = polynomials.quadrature(dim, own + 2 * degree)
    basis = polynomials.orthonormal(degree, points)
    triple = np.einsum("q,qi,qn,ql->inl", weights, polynomials.lagrange(own, points), basis, basis)
    table = np.tensordot(directions * is_free[:, None, None], triple, (1, 0))
    size = basis.shape[1]
    table = table.transpose(0, 2, 3, 4, 1).reshape(count, width * size, size * slots)
    left, values, right = np.linalg.svd(table, full_matrices=False)
    kept = ratio(1.0 * (values > PARALLEL), values)
    inverse = right.swapaxes(1, 2) * kept[:, None] @ left.swapaxes(1, 2)
    return np.repeat(is_free, size, axis=1), table, inverse


class SlidingTractions:
    """For the sides of one mesh. A traction is `(sides, nodes, components, columns)`."""

    def __init__(self, mesh: GluedMesh, sides: SlidingSides) -> None:
        self._mesh, self._sides = mesh, sides
        self._inverse = _tables(sides.directions, sides.is_free, mesh.degree)[2]
        self._nodes = polynomials.nodes(sides.dim, mesh.degree)

    def start(self, sources: Floats) -> Floats:
        """Let the supports take what they can of the sources, which are overwritten.

        Returns:
            What to add to their `vertex_imbalance`. The solver's forces lie along the directions at
            the nodes, and a star can be balanced only if its share of the traction does too.
        """
        sides, moments = self._sides, self._mesh.moments
        p = self._pressure(-moments.on_facets(sources)[sides.cell, sides.facet])
        traction = self._of_degree(self._projected(p)[0])
        moments.on_facets(sources)[sides.cell, sides.facet] += self._moments(traction)
        mass = polynomials.mass(sides.dim, self._mesh.degree, self._mesh.degree)
        forces = sides.at(self._nodes).swapaxes(2, 3) @ polynomials.apply(mass, p)
        return self._shares(forces - polynomials.apply(mass, traction))

    def _shares(self, forces: Floats) -> Floats:
        """The vertices' shares of nodal forces on the sides, less equal shares of their sum."""
        mesh, sides, dim = self._mesh, self._sides, self._mesh.cells.dim
        local = polynomials.lagrange(mesh.cells.order, polynomials.on_facets(self._nodes))
        corners = mesh.integrals.maps.local[sides.cell]
        arms = (local[sides.facet] @ corners)[:, :, None] - corners[:, None, : dim + 1]
        hats = polynomials.on_facets(self._nodes)[sides.facet]
        shares = (hats - hats.mean(axis=1, keepdims=True)) * sides.area[:, None, None]
        own = np.einsum(
            "snv,snak,snvam->svkm", shares, forces, mesh.cells.physics.rigid_modes(arms)
        )
        found = np.zeros((len(mesh.cells), *own.shape[1:]))
        np.add.at(found, sides.cell, own)
        return found

    def forces(self, fields: Fields, sources: Floats) -> SupportForces:
        """Those that the recovery chose, given the sources of its σ̂ − σ_N.

        The sources gain the moments of a higher degree than the stars vary.
        """
        mesh, sides, moments = self._mesh, self._sides, self._mesh.moments
        rows, place = np.unique(sides.cell, return_inverse=True)
        chosen = sources[rows]
        if len(rows):
            chosen -= mesh.applied(fields, rows, moments)
            chosen += moments.of_stress(
                mesh.geometry[rows], fields.sigma_N[rows], mesh.cells.physics
            )
        found = self._projected(self._pressure(moments.on_facets(chosen)[place, sides.facet]))
        finer = np.s_[sides.cell, sides.facet, :, :, len(self._nodes) :]
        moments.on_facets(sources)[finer] += self._moments(found[0])[..., len(self._nodes) :]
        loads, remainders = (side_loads(mesh.cells, sides.cell, sides.facet, x) for x in found)
        return SupportForces(loads, remainders)

    def _pressure(self, moments: Floats) -> Floats:
        """`(sides, nodes, slots, columns)` the p nearest to `(sides, columns, components, any)`."""
        (count, columns, width, _), size = moments.shape, len(self._nodes)
        block = moments[..., :size].reshape(count, columns, width * size).swapaxes(1, 2)
        p = self._inverse @ block / self._sides.area[:, None, None]
        p = p.reshape(count, size, self._sides.directions.shape[2], columns)
        return polynomials.apply(polynomials.orthonormal(self._mesh.degree, self._nodes), p)

    def _projected(self, p: Floats) -> tuple[Floats, Floats]:
        """The traction nearest to Σ p m, and the root mean square of the rest."""
        sides, degree = self._sides, self._mesh.degree
        if not sides.degree:
            traction = sides.directions.swapaxes(2, 3) @ p
            return traction, np.zeros_like(traction[:, :1])
        rule = 2 * max(degree + sides.degree, curved_degree(self._mesh.cells, degree))
        points = polynomials.quadrature(sides.dim, rule)[0]
        table = polynomials.lagrange(degree, points)
        values = sides.at(points).swapaxes(2, 3) @ polynomials.apply(table, p)
        return projected_tractions(self._mesh.cells, sides.cell, values, degree, rule)

    def _of_degree(self, traction: Floats) -> Floats:
        """Its projection on the displacement's degree, which is all that the stars vary."""
        dim, degree = self._sides.dim, self._mesh.degree
        given = polynomials.degree_of(dim, traction.shape[1])
        masses = polynomials.mass(dim, degree, degree), polynomials.mass(dim, degree, given)
        return polynomials.apply(np.linalg.solve(*masses), traction)

    def _moments(self, traction: Floats) -> Floats:
        moments = self._mesh.moments.of_traction(traction.transpose(0, 3, 2, 1))
        return moments * self._sides.area[:, None, None, None]
