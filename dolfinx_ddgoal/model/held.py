"""Tells which facets are supports, from the dofs that Dirichlet conditions hold.

A facet with a dof of its own is a support when all its dofs are held. One without (degree 1, or
degree 2 on tetrahedra) may have them all held through its neighbours alone, and the rules here
sort that out. docs/models.md states them for users.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.core.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.core.parallel import Sharing

# Facets whose normals are within 20 degrees are parts of one smooth face.
SMOOTH = np.cos(np.radians(20))


@dataclass(frozen=True)
class Touched:
    """The facets of the user's cells that have a held dof. An inner one is there once per cell.

    Attributes:
        dofs: `(facets, facet dofs)` global numbers.
        normal: `(facets, dim)` of unit length, outward.
        inner: `(facets,)`.
        loaded: `(facets, components)` whether the load has a traction there.
        tagged: `(facets, components)` whether it has a tag whose facets have all their dofs held.
        held: `(facets, facet dofs, components)` whether any condition holds the dof.
        by_condition: `(facets, conditions, components)` whether that one holds all the dofs.
    """

    dofs: Ints
    normal: Floats
    inner: Bools
    loaded: Bools
    tagged: Bools
    held: Bools
    by_condition: Bools


class _Meetings:
    """Answers, for each dof of each facet, whether some facet of a kind has that dof too."""

    def __init__(self, comm: MPI.Comm, facets: Touched) -> None:
        self._shape = facets.dofs.shape
        self._sharing = Sharing(comm, facets.dofs.ravel())

    def any(self, marked: Bools) -> Bools:
        """`(facets, ...)` to `(facets, facet dofs, ...)`. A facet meets itself."""
        sums = self._sharing.sum(np.repeat(marked, self._shape[1], axis=0).astype(float))
        return sums.reshape(*self._shape, *marked.shape[1:]) > 0


class _Angles:
    """As `_Meetings`, among some of the facets only, and by the angle at which two meet."""

    def __init__(self, comm: MPI.Comm, facets: Touched, among: Bools) -> None:
        self._shape = facets.held.shape
        self._facet, self._dof = np.nonzero(np.repeat(among[:, None], self._shape[1], axis=1))
        self._sharing = Sharing(comm, facets.dofs[self._facet, self._dof])
        normal, names = facets.normal[self._facet], np.sort(facets.dofs[self._facet], axis=1)
        rows, other_normal, other_names = self._sharing.pairs(normal, names)
        self._crease = np.abs(np.einsum("pi,pi->p", normal[rows], other_normal)) < SMOOTH
        self._smooth = ~self._crease & np.any(names[rows] != other_names, axis=1)

    def implied(self, marked: Bools) -> Bools:
        """Whether each dof of a facet is on a marked facet beyond a crease."""
        return self._meet(marked, self._crease).all(axis=1)

    def continued(self, marked: Bools) -> Bools:
        """Whether another facet of the same smooth face, and a marked one, touches a facet."""
        return self._meet(marked, self._smooth).any(axis=1)

    def _meet(self, marked: Bools, chosen: Bools) -> Bools:
        rows, marks = self._sharing.pairs(marked[self._facet])
        pair, component = np.nonzero(marks & chosen[:, None])
        found = np.zeros(self._shape, dtype=bool)
        found[self._facet[rows[pair]], self._dof[rows[pair]], component] = True
        return found


def find_supports(comm: MPI.Comm, facets: Touched, has_own_dofs: bool) -> tuple[Bools, Bools]:
    """Which components are supported, and where that is a guess: `(facets, components)` each."""
    covered = facets.held.all(axis=1)
    if has_own_dofs:
        return covered, np.zeros_like(covered)
    meetings = _Meetings(comm, facets)
    outer = ~facets.inner[:, None]
    fixed = outer & facets.by_condition.any(axis=1)

    # A corner of a free face may lie wholly on the supported faces around it.
    boundary = _Angles(comm, facets, ~facets.inner)
    implied = boundary.implied(covered)
    unsure = np.zeros_like(covered)
    if comm.allreduce(bool(np.any(fixed & implied)), MPI.LOR):
        anchored = boundary.continued(fixed & ~implied)
        while True:
            exposed = fixed & implied & boundary.continued(~fixed)
            if not comm.allreduce(bool(np.any(exposed & ~anchored)), MPI.LOR):
                break
            fixed &= ~exposed | anchored
        # Its plane does not tell, if that is partly supported or has no other facet.
        alone = ~boundary.continued(np.ones_like(fixed)) & meetings.any(outer & ~fixed).any(axis=1)
        unsure = exposed | (fixed & implied & alone)
    # One facet between two conditions on the same face may be a gap or a seam.
    unsure |= outer & covered & ~fixed & ~implied & meetings.any(fixed).all(axis=1)

    # An inner facet that merely joins vertices of a condition's outer supports is not one.
    explained = meetings.any(facets.by_condition & fixed[:, None]).all(axis=1)
    inside = ~outer & np.any(facets.by_condition & ~explained, axis=1)
    if comm.allreduce(bool(inside.any()), MPI.LOR):
        # Nor is one that cuts the corner between supports which run on in their own planes.
        fixed |= inside & _Angles(comm, facets, inside.any(axis=1)).continued(inside)
        fixed |= inside & ~meetings.any(fixed).all(axis=1)
        # One that is left out, but lies in the plane of an inner support, may be part of it.
        planes = _Angles(comm, facets, facets.inner & covered.any(axis=1))
        unsure |= ~outer & covered & ~fixed & planes.continued(fixed)

    # A traction or the user's tags may single out facets that their neighbours would hold anyway.
    for apart in (facets.loaded, ~facets.tagged):
        unsure |= fixed & apart & meetings.any(fixed & ~apart).all(axis=1)
    return fixed, unsure
