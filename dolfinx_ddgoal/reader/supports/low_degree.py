"""Tells which facets are supports, where facets have no dofs of their own.

A condition stores dofs, not facets, so any facet whose dofs it all holds is a *candidate*. Each
connected group of candidates is read as the simplest kind of set that has exactly its dofs: one
tag, whole boundaries, whole faces and tags, or smooth patches. The reading is certain only if each
piece of that set holds a dof that no other piece explains.
"""

from dataclasses import dataclass, fields

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.parallel.exchanges import Sharing, offset
from dolfinx_ddgoal.reader.supports import patches
from dolfinx_ddgoal.reader.supports.patches import Joints, Patches

# In degrees: facets that bend by no more than this are one face.
SMOOTH = 20
# The same round a hole and on a whole boundary, whose curves may be coarsely meshed.
ROUNDED = 40
# A rim that turns inwards by more than this is concave.
CONCAVE = 10


@dataclass(frozen=True)
class Touched:
    """The user's facets: outer ones with a constrained dof, and inner ones with only such dofs.

    Attributes:
        dofs: `(facets, facet dofs)` global numbers, those of the corners first.
        x: `(facets, corners, dim)`.
        normal: `(facets, dim)` outward, of any length.
        inner: `(facets,)`.
        tags: `(facets, sets of tags)` from 1, and zero for none.
        tag_sizes: likewise, how many facets of the whole mesh have that tag.
        loaded: `(facets, components)` whether the load has a traction there.
        covered: `(facets, components)` whether the conditions together hold all the dofs.
        by_condition: `(facets, conditions, components)` whether that one holds all the dofs.
    """

    dofs: Ints
    x: Floats
    normal: Floats
    inner: Bools
    tags: Ints
    tag_sizes: Ints
    loaded: Bools
    covered: Bools
    by_condition: Bools

    def __getitem__(self, rows: np.ndarray) -> "Touched":
        return Touched(*(getattr(self, field.name)[rows] for field in fields(self)))


def find_supports(comm: MPI.Comm, touched: Touched) -> tuple[Bools, Bools]:
    """Which components are supported, and where that is a guess: `(facets, components)` each.

    An inner facet is given once by each of its cells. Collective.
    """
    twins = Sharing(comm, np.sort(touched.dofs, axis=1))
    place = offset(comm, len(touched.dofs)) + np.arange(len(touched.dofs))
    first = twins.reduce(place, np.minimum) == place
    facets = touched[first]
    ridges = _Ridges(comm, facets)
    found = np.zeros((*touched.covered.shape, 2), dtype=np.int8)
    for k in range(found.shape[1]):
        arrays = (facets.by_condition, facets.covered, facets.loaded)
        if k and comm.allreduce(all(np.all(a[..., k] == a[..., k - 1]) for a in arrays), MPI.LAND):
            found[:, k] = found[:, k - 1]
        else:
            found[first, k] = np.column_stack(_read_component(comm, facets, ridges, k))
    found = twins.reduce(found, np.maximum)
    return found[..., 0] > 0, found[..., 1] > 0


class _Ridges:
    """The ridges of the facets. All arrays are `(facets, ridges of a facet, ...)`.

    Attributes:
        names: global numbers.
        inward: unit vectors into the facet.
        outer_facets: how many meet there.
        smooth: whether those are two facets of one face.
    """

    def __init__(self, comm: MPI.Comm, facets: Touched) -> None:
        self._comm, self._inner = comm, facets.inner
        ends = np.sort(facets.dofs[:, patches.RIDGES[facets.x.shape[1]]], axis=2)
        self.names = Sharing(comm, ends.reshape(-1, ends.shape[2])).number.reshape(ends.shape[:2])
        self.inward = patches.inward(facets.x)
        joints = Joints(comm, self.names, np.zeros(len(ends), dtype=np.int64))
        self.outer_facets = joints.count(~facets.inner)
        outer = ~facets.inner[:, None, None]
        both = joints.sum(self.inward * outer)
        hollow = joints.sum((both @ facets.normal[..., None]) * outer)[..., 0] > 0
        self.smooth = patches.bends_at_most(np.where(hollow, ROUNDED, SMOOTH), both)
        self.smooth &= self.outer_facets == 2

    def continuing(self, asked: Bools, fixed: Bools) -> Bools:
        """The `asked` facets that run on smoothly from a `fixed` one, both inner or both outer."""
        found = np.zeros_like(asked)
        if self._comm.allreduce(bool(asked.any()), MPI.LOR):
            facet, ridge = np.nonzero(np.broadcast_to((asked | fixed)[:, None], self.names.shape))
            keys = np.column_stack([self.names[facet, ridge], self._inner[facet]])
            inward = self.inward[facet, ridge]
            row, other, is_fixed = Sharing(self._comm, keys).pairs(inward, fixed[facet])
            found[facet[row[is_fixed & patches.bends_at_most(SMOOTH, inward[row] + other)]]] = True
        return found & asked


def _read_component(
    comm: MPI.Comm, facets: Touched, ridges: _Ridges, component: int
) -> tuple[Bools, Bools]:
    """The supports of one component and the facets in doubt, `(facets,)` each."""
    candidates = _Candidates(comm, facets, ridges, component)
    chosen, doubtful, spare = candidates.reading()

    def on_facets(marked: Bools) -> Bools:
        return np.bincount(candidates.facet[marked], minlength=len(facets.inner)) > 0

    unsure = on_facets(doubtful) & ~on_facets(chosen & ~doubtful)
    fixed = on_facets(chosen & ~spare)
    # Of the pieces that no dof needs, those that run on from a support are likelier to be meant.
    fixed |= ridges.continuing(on_facets(spare) & ~facets.loaded[:, component], fixed)
    # A facet that only several conditions hold together may be a gap between them, or a seam.
    joint = facets.covered[:, component] & ~facets.by_condition[:, :, component].any(axis=1)
    return fixed, unsure | ridges.continuing(joint, fixed)


class _Candidates:
    """One row for each facet and each condition that holds all its dofs in one component.

    Rows of different conditions never meet, so each condition is read by itself.
    """

    def __init__(self, comm: MPI.Comm, facets: Touched, ridges: _Ridges, component: int) -> None:
        self.comm = comm
        self.facet, self.condition = facet, _ = np.nonzero(facets.by_condition[:, :, component])
        self.names, self.x, self.outer = facets.dofs[facet], facets.x[facet], ~facets.inner[facet]
        self.tags, self.tag_sizes = facets.tags[facet], facets.tag_sizes[facet]
        self.loaded = facets.loaded[facet, component]
        self.every = np.ones(len(facet), dtype=bool)
        self.dofs = Joints(comm, self.names, self.condition)
        self.ridges = Joints(comm, ridges.names[facet], 2 * self.condition + self.outer)

        outer, meeting = self.outer[:, None], self.ridges.count(self.every)
        outer_facets, smooth = ridges.outer_facets[facet], ridges.smooth[facet]
        both = self.ridges.sum(ridges.inward[facet])
        self.smooth = (meeting == 2) & np.where(outer, smooth, patches.bends_at_most(SMOOTH, both))
        self.rounded = (meeting == 2) & patches.bends_at_most(ROUNDED, both)
        # At the rim, a face or an inner surface could run on, but the candidates end.
        self.rim = (meeting == 1) & np.where(outer, smooth, outer_facets == 0)
        self.closed = (outer & (meeting == outer_facets)).all(axis=1)

    def reading(self) -> tuple[Bools, Bools, Bools]:
        """The rows of the simplest reading, those in doubt, and those it can do without."""
        groups = self.dofs.patches(self.every[:, None])
        mark = Sharing(self.comm, np.column_stack([self.tags, self.loaded, groups.label]))
        tagged = self._in_whole_tag()
        boundary = self.ridges.patches(self.outer[:, None]).all(self.closed)
        surfaces = self.ridges.patches(self.smooth)
        face = self.outer & ~surfaces.any(self.rim.any(axis=1))

        def explains(kind: Bools) -> Bools:
            return groups.all((self.dofs.count(kind) > 0).all(axis=1))

        as_tag = explains(tagged) & groups.agree(mark.number, tagged)
        as_boundary = ~as_tag & explains(boundary)
        as_faces = explains(face | tagged)
        # Several tags do not tell whether a facet between them is meant too.
        kinds = [tagged, boundary, face | surfaces.any(tagged)]
        chosen = tagged | np.select([as_tag, as_boundary, as_faces], kinds, True)

        # A tag is one piece, and the others end wherever a tag or a traction does.
        joined = (self.smooth | as_boundary[:, None]) & self.ridges.agree(mark.number, chosen)
        pieces = self.ridges.patches(joined & chosen[:, None])
        label = np.where(tagged, pieces.count + mark.number, pieces.label)
        pieces = Patches(self.comm, label, pieces.count + mark.size)
        needless, spare = self._needless(pieces, chosen)
        doubtful = needless | self._in_a_bend(pieces, chosen & ~tagged & ~face & ~as_boundary)
        if self.comm.allreduce(bool(as_boundary.any()), MPI.LOR):
            # Its larger faces alone may be meant, as the long sides of a strip one cell thick.
            faces = self.ridges.patches(self.rounded)
            doubtful |= self._needless(faces, as_boundary & boundary)[1] & ~tagged
        return chosen, doubtful, spare

    def _in_whole_tag(self) -> Bools:
        """The rows with a tag that carries no traction and has only the condition's candidates."""
        found = ~self.every
        for tag, size in zip(self.tags.T, self.tag_sizes.T, strict=True):
            alike = Sharing(self.comm, np.column_stack([tag, self.condition]))
            found |= (tag > 0) & (alike.sum(1.0 * ~self.loaded) == size)
        return found

    def _needless(self, pieces: Patches, among: Bools) -> tuple[Bools, Bools]:
        """The pieces with no dof of their own, and those of them that the rest fully explain."""
        needed = among & pieces.any(among & self.dofs.agree(pieces.label, among).any(axis=1))
        explained = pieces.all((self.dofs.count(needed) > 0).all(axis=1))
        return among & ~needed, among & ~needed & explained

    def _in_a_bend(self, pieces: Patches, partial: Bools) -> Bools:
        """The triangles with no dof of their own beside a concave bend of a patch's rim.

        The two legs of such a bend hold all the corners of a triangle between them.
        """
        if self.x.shape[1] != 3 or not self.comm.allreduce(bool(partial.any()), MPI.LOR):
            return ~self.every
        corners = Joints(self.comm, self.names[:, :3], pieces.label)
        concave = corners.sum(patches.corner_angles(self.x)) > 180 + CONCAVE
        beside = (self.rim & concave[:, patches.RIDGES[3]].any(axis=2)).any(axis=1)
        return partial & beside & (self.dofs.count(self.every) > 1).all(axis=1)
