"""A correction of u_D of one more degree, which lowers its error and so narrows the interval.

Any continuous field that vanishes on the supports would do, so nothing here needs to be exact.
docs/theory/improved_displacement.md describes it.
"""

from dataclasses import replace

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.maps import points_last
from dolfinx_ddgoal.fem.rings import RingIntegrals
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints, chunks, sum_by, unique_rows
from dolfinx_ddgoal.kernels.compiled import cellwise, stacked
from dolfinx_ddgoal.kernels.small import applied, positive_inverse
from dolfinx_ddgoal.mesh.numbering import node_keys
from dolfinx_ddgoal.parallel.exchanges import Sharing, total
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.solvers.fields import Fields

# The iterations end when one gains less than this share of all before it, or after so many.
_LEAST_GAIN, _MOST_ITERATIONS = 2e-3, 40


def correction(mesh: GluedMesh, fields: Fields) -> Floats:
    """`(cells, columns, components, nodes)`, from a few conjugate gradients. Collective.

    It vanishes on supports, springs and cut interfaces, and in graded cells.
    Only on a sliding side whose directions are constant does it slide.
    """
    cells, moments = mesh.cells, mesh.moments
    if isinstance(rings := mesh.integrals, RingIntegrals) and rings.has_hoop and fields.hoop:
        fields = replace(fields, hoop=replace(fields.hoop, stress=rings.hoop_force(fields.u_D)))
    space, work = _RicherSpace(mesh, _still(mesh, fields)), moments.work(mesh.degree + 1)
    found = np.empty((len(cells), len(cells.loads), *space.dofs.shape[1:]))
    for part in mesh.chunks(moments.degree):
        internal = moments.of_stress(mesh.geometry[part], fields.sigma_D[part], cells.physics)
        found[part] = np.tensordot(mesh.applied(fields, part, moments) - internal, work, 1)
    for column in range(found.shape[1]):
        found[:, column] = _relaxed(space, space.assembled(found[:, column])).ravel()[space.dofs]
    return found


def _still(mesh: GluedMesh, fields: Fields) -> Bools:
    """`(cells, components, nodes)` where the correction vanishes."""
    cells, moduli, degree = mesh.cells, mesh.integrals.moduli, mesh.degree + 1
    is_still = np.zeros(
        (len(cells), cells.num_components, polynomials.count(cells.dim, degree)), bool
    )
    on_sides = cells.fixed.copy()
    on_sides[np.divmod(fields.cut_sides, cells.dim + 1)] = True
    if (sides := mesh.integrals.sliding) is not None:
        on_sides[sides.cell[sides.is_turning], sides.facet[sides.is_turning]] = True
    for facet, nodes in enumerate(polynomials.facet_nodes(cells.dim, degree)):
        is_still[:, :, nodes] |= on_sides[:, facet, :, None]
    for springs in moduli.springs:
        is_still[springs.cell[:, None], :, springs.nodes(degree)] = True
    if (graded := mesh.integrals.material.graded) is not None:
        is_still[graded.rows] = True
    return is_still


def _relaxed(space: "_RicherSpace", residual: Floats) -> Floats:
    """A field whose forces are nearly these."""
    field, gained = np.zeros(residual.shape), 0.0
    direction = space.preconditioned(residual)
    size = total(space.comm, np.vdot(residual, direction))
    for _ in range(_MOST_ITERATIONS):
        forces = space.forces(direction)
        if not (energy := total(space.comm, np.vdot(forces, direction))) > 0:
            break
        step = size / energy
        field += step * direction
        gained += step * size
        if step * size <= _LEAST_GAIN * gained:
            break
        residual -= step * forces
        answer = space.preconditioned(residual)
        before, size = size, total(space.comm, np.vdot(residual, answer))
        direction = answer + size / before * direction
    return field


class _RicherSpace:
    """The continuous fields of one more degree, as `(nodes, components)` on each rank. Collective.

    Args:
        is_still: `(cells, components, nodes)` where they vanish.
    """

    def __init__(self, mesh: GluedMesh, is_still: Bools) -> None:
        self.comm, cells, degree = mesh.comm, mesh.cells, mesh.degree + 1
        dim, width = cells.dim, cells.num_components
        keys = node_keys(mesh.vertices, degree)
        first, nodes = unique_rows(keys)
        self._sharing, self._shape = Sharing(mesh.comm, keys[first]), (len(first), width)
        nodes = nodes.reshape(len(cells), polynomials.count(dim, degree))
        self.dofs = width * nodes[:, None] + np.arange(width)[:, None]

        points, weights = polynomials.quadrature(dim, 2 * mesh.degree)
        table = polynomials.lagrange_gradient(degree, points).transpose(2, 1, 0)
        self._table = table = table * np.sqrt(weights)
        integrals, basis = mesh.integrals, cells.physics.strain_basis
        affine = integrals.nearest_affine
        strain = cells.physics.strain_map(affine)
        law = (
            stacked(strain.swapaxes(1, 2), stacked(cells.hooke, strain))
            * affine.volume[:, None, None]
        )
        self._batches: list[tuple[Ints, Ints, Floats, tuple[Floats, ...]]] = []
        straight, size = np.flatnonzero(~cells.is_curved), width * table[0].size
        for rows in (straight[part] for part in chunks(len(straight), size, 2**16)):
            self._batches.append((rows, self.dofs[rows], law[rows], ()))
        basis = basis.reshape(len(basis), -1)
        for rows in (integrals.curved[part] for part in chunks(len(integrals.curved), size, 2**16)):
            maps = integrals.maps[rows]
            pull = points_last(maps.cofactors(maps.jacobian(points)))
            pull = pull / np.sqrt(maps.density(points))[:, None, None]
            pulls = np.ascontiguousarray(pull.swapaxes(1, 2)), np.ascontiguousarray(pull)
            self._batches.append(
                (rows, self.dofs[rows], basis.T @ cells.hooke[rows] @ basis, pulls)
            )

        law = law.reshape(len(cells), width, dim, width, dim)
        blocks = np.tensordot(law, np.einsum("niq,njq->ijn", table, table), ((2, 4), (0, 1)))
        blocks = np.moveaxis(blocks, 3, 1).reshape(-1, width, width)
        blocks = self._sharing.sum(sum_by(nodes.ravel(), blocks, len(first)))
        is_free = self._sharing.sum(self.assembled(is_still.astype(float))) == 0
        both = is_free[:, :, None] & is_free[:, None]
        self._jacobi = positive_inverse(np.where(both, blocks, np.eye(width))) * both
        if (sides := integrals.sliding) is not None:
            on_sides = nodes[sides.cell[:, None], polynomials.facet_nodes(dim, degree)[sides.facet]]
            held, free = self._sliding(sides.directions[:, 0], on_sides, is_free)
            within = free.swapaxes(1, 2) @ blocks[held] @ free
            within += np.eye(width) * ~free.any(axis=1)[:, None]
            self._jacobi[held] = free @ positive_inverse(within) @ free.swapaxes(1, 2)

    def _sliding(self, directions: Floats, nodes: Ints, is_free: Bools) -> tuple[Ints, Floats]:
        """The nodes of sliding sides on any rank, and their free axes as columns, or zeros.

        Args:
            directions, nodes: `(sides, slots, dim)` and `(sides, facet nodes)`.
        """
        count, width = self._shape
        m, nodes = directions.repeat(nodes.shape[1], axis=0), nodes.ravel()
        gram = self._sharing.sum(sum_by(nodes, m.swapaxes(1, 2) @ m, count))
        rows = np.flatnonzero(gram.any(axis=(1, 2)))
        sizes, axes = np.linalg.eigh(gram[rows] + np.eye(width) * ~is_free[rows, None])
        free = axes * (sizes < 1e-10)[:, None] * is_free[rows, :, None]
        # Directions that are nearly parallel leave an axis that is only nearly free.
        leaks = np.abs(m @ free[np.searchsorted(rows, nodes)]).max(axis=(1, 2)) > 16 * EPS
        is_tight = self._sharing.sum(sum_by(nodes, 1.0 * leaks, count))[rows] == 0
        return rows, free * is_tight[:, None, None]

    def assembled(self, forces: Floats) -> Floats:
        """This rank's part of the sum of `(cells, components, nodes)`."""
        size = self._shape[0] * self._shape[1]
        sums = np.bincount(self.dofs.ravel(), forces.ravel(), size)
        # On a rank without cells, bincount gives integers.
        return sums.astype(float, copy=False).reshape(self._shape)

    def forces(self, field: Floats) -> Floats:
        """This rank's part of the stiffness times a field."""
        forces, table = np.empty(self.dofs.shape), self._table.reshape(len(self._table), -1)
        for rows, dofs, law, pulls in self._batches:
            shape = (*dofs.shape[:2], *self._table.shape[1:])
            gradient = (field.ravel()[dofs].reshape(-1, len(table)) @ table).reshape(shape)
            if pulls:
                gradient = applied(pulls[0], gradient)
            flux = cellwise(law, gradient.reshape(len(dofs), 1, -1, shape[3])).reshape(shape)
            if pulls:
                flux = applied(pulls[1], flux)
            forces[rows] = (flux.reshape(-1, table.shape[1]) @ table.T).reshape(dofs.shape)
        return self.assembled(forces)

    def preconditioned(self, residual: Floats) -> Floats:
        """Each node's answer to its own force."""
        return np.einsum("nab,nb->na", self._jacobi, self._sharing.sum(residual))
