"""Refuses meshes whose cells do not join as those of a solid do."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh import topology
from dolfinx_ddgoal.mesh.numbering import fans_over_ranks
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import Sharing
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader.messages import point


def determinant(rows: Floats) -> Floats:
    """Of `(..., dim, dim)` matrices, for `dim` 2 or 3."""
    if rows.shape[-1] == 2:
        return rows[..., 0, 0] * rows[..., 1, 1] - rows[..., 0, 1] * rows[..., 1, 0]
    return np.einsum("...i,...i->...", rows[..., 0, :], np.cross(rows[..., 1, :], rows[..., 2, :]))


def orientation(x: Floats) -> Floats:
    """The sign of the Jacobian of straight simplices."""
    return np.sign(determinant(x[:, 1:] - x[:, :1]))


def checked_facets(
    comm: MPI.Comm, vertices: Ints, shared: Bools, x: Floats, turn: Floats, shift: Floats
) -> Facets:
    """The facets of a mesh that neither branches, folds nor hinges. Collective.

    Args:
        comm: the mesh's communicator.
        vertices: `(cells, dim + 1)` global numbers, ascending along each row.
        shared: `(cells, dim + 1)`, true at least where another rank has the vertex too.
        x: `(cells, dim + 1, dim)` coordinates, less `shift`.
        turn: `(cells,)` the sign of each cell's Jacobian.
        shift: `(dim,)`.
    """
    facets = Facets(comm, vertices)
    branching = _branching(facets, vertices, shared)
    side = turn.astype(np.int8)[:, None] * (-1) ** np.arange(vertices.shape[1], dtype=np.int8)
    folded = facets.across(side) == side
    with together(comm):
        if branching.any():
            where = point(x[branching.any(axis=1).argmax()].mean(axis=0) + shift)
            raise InputError(
                f"A facet near {where} belongs to three cells or more. Remove the cells that "
                "overlap or are listed twice."
            )
    with together(comm):
        if folded.any():
            where = point(x[folded.any(axis=1).argmax()].mean(axis=0) + shift)
            raise InputError(
                f"The cell near {where} is inverted, or its neighbour is: they overlap. If the "
                "cells are curved, call ddg.mend(mesh) first, or pass the part's STEP file as "
                "shape=. If they overlap even when straight, mesh the part again."
            )
    hinged = _hinged(facets, vertices, shared)
    with together(comm):
        if hinged.any():
            raise UnsupportedError(
                f"Parts of the mesh are joined only at a point or along an edge, at "
                f"{point(x[hinged][0] + shift)}. Such a joint carries load on a mesh but none in "
                "the exact problem. Give it a width, or give each part a vertex of its own."
            )
    return facets


def _branching(facets: Facets, vertices: Ints, shared: Bools) -> Bools:
    """The sides of facets that have more than two cells."""
    opposite = facets.opposite.ravel()
    branching = (opposite >= 0) & (opposite[opposite] != np.arange(opposite.size))
    if facets.comm.size > 1:
        sides = np.flatnonzero(
            shared[:, polynomials.facet_vertices(shared.shape[1] - 1)].all(axis=2)
        )
        sharing = Sharing(facets.comm, topology.facet_keys(vertices)[sides])
        branching[sides] |= sharing.sum(np.ones(len(sides))) > 2
    return branching.reshape(vertices.shape)


def _hinged(facets: Facets, vertices: Ints, shared: Bools) -> Bools:
    """The corners whose vertex has a star that is not connected through facets."""
    comm = facets.comm
    fan, label = fans_over_ranks(facets)
    count = len(label)
    vertex, is_shared = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=bool)
    vertex[fan], is_shared[fan] = vertices, shared
    _, group, fans_at_vertex = np.unique(vertex, return_inverse=True, return_counts=True)
    hinged = fans_at_vertex[group] > 1
    if comm.size > 1:
        lowest = Sharing(comm, vertex[is_shared]).reduce(label[is_shared], np.minimum)
        hinged[is_shared] = lowest != label[is_shared]
    return hinged[fan]
