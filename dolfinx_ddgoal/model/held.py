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
        self._normal = np.repeat(facets.normal, self._shape[1], axis=0)
        self._names = np.repeat(np.sort(facets.dofs, axis=1), self._shape[1], axis=0)

    def any(self, marked: Bools) -> Bools:
        """`(facets, ...)` to `(facets, facet dofs, ...)`. A facet meets itself."""
        sums = self._sharing.sum(np.repeat(marked, self._shape[1], axis=0).astype(float))
        return sums.reshape(*self._shape, *marked.shape[1:]) > 0

    def by_angle(self, marked: Bools) -> tuple[Bools, Bools]:
        """As `any`, among the other facets: those that continue it, and those beyond a crease."""
        rows, normal, names, marks = self._sharing.pairs(
            self._normal, self._names, np.repeat(marked, self._shape[1], axis=0)
        )
        smooth = np.abs(np.einsum("pi,pi->p", normal, self._normal[rows])) > SMOOTH
        other = np.any(names != self._names[rows], axis=1)
        found = np.zeros((2, len(self._normal), marked.shape[1]), dtype=bool)
        for result, chosen in zip(found, (smooth & other, ~smooth), strict=True):
            pair, component = np.nonzero(marks & chosen[:, None])
            result[rows[pair], component] = True
        along, across = found.reshape(2, *self._shape, marked.shape[1])
        return along, across

    def continued(self, marked: Bools) -> Bools:
        """Whether a marked facet of the same smooth face touches each facet."""
        return self.by_angle(marked)[0].any(axis=1)


def find_supports(comm: MPI.Comm, facets: Touched, has_own_dofs: bool) -> tuple[Bools, Bools]:
    """Which components are supported, and where that is a guess: `(facets, components)` each."""
    covered = facets.held.all(axis=1)
    if has_own_dofs:
        return covered, np.zeros_like(covered)
    meetings = _Meetings(comm, facets)
    outer = ~facets.inner[:, None]
    fixed = outer & facets.by_condition.any(axis=1)

    # A corner of a free face may lie wholly on the supported faces around it.
    implied = meetings.by_angle(outer & covered)[1].all(axis=1)
    unsure = np.zeros_like(covered)
    if comm.allreduce(bool(np.any(fixed & implied)), MPI.LOR):
        anchored = meetings.continued(fixed & ~implied)
        while True:
            exposed = fixed & implied & meetings.continued(outer & ~fixed)
            if not comm.allreduce(bool(np.any(exposed & ~anchored)), MPI.LOR):
                break
            fixed &= ~exposed | anchored
        # Its plane does not tell, if that is partly supported or has no other facet.
        alone = ~meetings.continued(outer) & meetings.any(outer & ~fixed).any(axis=1)
        unsure = exposed | (fixed & implied & alone)
    # One facet between two conditions on the same face may be a gap or a seam.
    unsure |= outer & covered & ~fixed & ~implied & meetings.any(fixed).all(axis=1)

    # An inner facet that merely joins vertices of a condition's outer supports is not one.
    explained = meetings.any(facets.by_condition & fixed[:, None]).all(axis=1)
    inside = ~outer & np.any(facets.by_condition & ~explained, axis=1)
    if comm.allreduce(bool(inside.any()), MPI.LOR):
        # Nor is one that cuts the corner between supports which run on in their own planes.
        fixed |= inside & meetings.continued(inside)
        fixed |= inside & ~meetings.any(fixed).all(axis=1)

    # A traction or the user's tags may single out facets that their neighbours would hold anyway.
    for apart in (facets.loaded, ~facets.tagged):
        unsure |= fixed & apart & meetings.any(fixed & ~apart).all(axis=1)
    return fixed, unsure
