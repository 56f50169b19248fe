"""Where a stress is likely to be infinite: at vertices in 2D and edges in 3D, called ridges.

This only words notes and steers the search for a hot spot, so no interval depends on it.
"""

from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, ratio
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import Sharing

# Curved cells that follow a smooth boundary meet at kinks below this angle.
_KINK = np.radians(5)
# A gauge takes kinks below this angle for the mesh's: those of 12 straight cells to a turn.
SHARP = np.radians(32)
# Moduli that differ by more than this share are those of two materials, for a gauge.
JUMP = 0.05
# From about this angle on, a solid's corner between a clamped face and a free one is singular.
_CLAMPED = np.radians(60)
NAMES = ("a re-entrant corner", "the end of a support", "a corner of a material")


@dataclass(frozen=True)
class Singularities:
    """This rank's singular ridges, and the kinks of its free surface.

    Attributes:
        ends: `(ridges, 2, dim)`; in 2D both are the vertex.
        kind: `(ridges,)` an index into the names, or one beyond them for a mere kink.
        kink: `(ridges,)` its angle, with the mirror image on a plane of symmetry; or 0.
        side: `(ridges,)` a side at it, which is on the free surface if it is a kink.
    """

    ends: Floats
    kind: Ints
    kink: Floats
    side: Ints

    @classmethod
    def of(cls, comm: MPI.Comm, cells: Cells, for_gauges: bool = False) -> "Singularities":
        """Of a conforming mesh. Collective.

        Args:
            for_gauges: tell kinks from corners, and give true places, not those on the straight
                simplices.
        """
        slack, jump = (SHARP, JUMP) if for_gauges else (_KINK, 1e-9)
        dim = cells.dim
        # Two facets of a cell meet at the ridge of the other vertices.
        pairs = np.array(list(combinations(range(dim + 1), 2)))
        local = np.array([np.delete(np.arange(dim + 1), pair) for pair in pairs])
        ridges = Sharing(comm, cells.vertices[:, local].reshape(-1, dim - 1))
        angle = _angles(cells, pairs, local).ravel()
        outer = ~Facets(comm, cells.vertices).inner[:, pairs].reshape(-1, 2)
        fixed, rollers = (own[:, pairs].reshape(-1, 2) for own in _supports(cells))
        stiffness = np.repeat(cells.stiffness, len(pairs))
        is_stiffest = stiffness >= (1 - jump) * ridges.reduce(stiffness, np.maximum)
        if cells.is_graded is not None:
            # Its typical values differ between cells even where a graded material is smooth.
            is_stiffest |= ridges.sum(1.0 * np.repeat(cells.is_graded, len(pairs))) > 0
        own = [angle, angle * is_stiffest, angle * ~is_stiffest, outer.sum(axis=1)]
        whole, stiff, soft, faces = ridges.sum(np.column_stack(own)).T
        most = ridges.reduce(np.where(outer, fixed, -1).max(axis=1), np.maximum)
        least = ridges.reduce(np.where(outer, fixed, 2**62).min(axis=1), np.minimum)

        is_clamped = (least == 0) & (most == 2**dim - 1)
        square = np.pi / 2 + max(_KINK, slack / 2)
        is_roller = ridges.sum(1.0 * (outer & rollers).any(axis=1)) > 0
        is_roller = most == 0 if cells.physics.is_scalar else is_roller
        kink = np.where(most == 0, np.abs(whole - np.pi), np.pi)
        kink = np.minimum(kink, np.where(is_roller, np.abs(2 * whole - np.pi), np.pi))
        is_free = outer & (fixed == 0)
        kink *= (faces == 2) & is_free.any(axis=1) & (kink > 1e-6) & (kink < SHARP) & for_gauges
        kinds = [
            (faces > 0) & (whole > np.pi + slack),
            (most > least) & (whole > np.where(is_clamped, _CLAMPED, square)),
            (soft > 0) & ((faces > 0) | (np.abs(stiff - np.pi) > slack)),
            kink > 0,
        ]
        found = np.flatnonzero(np.any(kinds, axis=0))
        cell, ridge = np.divmod(found, len(pairs))
        corners = cells.places(slice(None), np.eye(dim + 1)) if for_gauges else cells.x
        ends = corners[cell[:, None], local[ridge][:, [0, -1]]]
        side = cell * (dim + 1) + pairs[ridge, is_free[found].argmax(axis=1)]
        return cls(ends, np.argmax(kinds, axis=0)[found], kink[found], side)

    def distances(self, point: Floats) -> Floats:
        """Of each ridge from a point, or from each of `(points, 1, dim)`."""
        along, arm = self.ends[:, 1] - self.ends[:, 0], point - self.ends[:, 0]
        share = ratio(np.sum(arm * along, axis=-1), np.sum(along**2, axis=1)).clip(0, 1)
        return np.linalg.norm(arm - share[..., None] * along, axis=-1)

    def near(self, comm: MPI.Comm, point: Floats, reach: float) -> str | None:
        """What kind of singular ridge lies within reach of a point, if any. Collective."""
        close = self.distances(point) <= reach
        kind = comm.allreduce(int(self.kind[close].min(initial=len(NAMES))), MPI.MIN)
        return NAMES[kind] if kind < len(NAMES) else None


def _supports(cells: Cells) -> tuple[Ints, Bools]:
    """A number for each side's kind of support, and whether it is a roller."""
    kinds = cells.fixed @ (1 << np.arange(cells.num_components))
    if cells.sliding is not None:
        kinds += cells.sliding.sum(axis=2) << cells.dim
    rollers = kinds > 0
    rollers[rollers] = cells.roller_axes(*np.nonzero(rollers)).any(axis=1)
    return kinds, rollers


def _angles(cells: Cells, pairs: Ints, local: Ints) -> Floats:
    """Between the two facets at the middle of each ridge, `(cells, ridges)`."""
    middles = np.eye(cells.dim + 1)[local].mean(axis=1)
    inverse = np.linalg.inv(Maps.of(cells.x, cells.bend).jacobian(middles))
    normals = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
    normals /= np.linalg.norm(normals, axis=3, keepdims=True)
    first, second = (normals[:, np.arange(len(pairs)), facet] for facet in pairs.T)
    return np.arccos(np.clip(-np.sum(first * second, axis=2), -1, 1))
