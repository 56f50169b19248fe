"""Where a stress is likely to be infinite: at vertices in 2D and edges in 3D, called ridges.

This only words a note, so no interval depends on it.
"""

from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, ratio
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import Sharing

# Curved cells that follow a smooth boundary meet at kinks below this angle.
_KINK = np.radians(5)
# From about this angle on, a solid's corner between a clamped face and a free one is singular.
_CLAMPED = np.radians(60)
_NAMES = ("a re-entrant corner", "the end of a support", "a corner of a material")


@dataclass(frozen=True)
class Singularities:
    """This rank's singular ridges, on the straight simplices.

    Attributes:
        ends: `(ridges, 2, dim)`; in 2D both are the vertex.
        kind: `(ridges,)` an index into the names.
    """

    ends: Floats
    kind: Ints

    @classmethod
    def of(cls, comm: MPI.Comm, cells: Cells) -> "Singularities":
        """Of a conforming mesh. Collective."""
        dim = cells.dim
        # Two facets of a cell meet at the ridge of the other vertices.
        pairs = np.array(list(combinations(range(dim + 1), 2)))
        local = np.array([np.delete(np.arange(dim + 1), pair) for pair in pairs])
        ridges = Sharing(comm, cells.vertices[:, local].reshape(-1, dim - 1))
        angle = _angles(cells, pairs, local).ravel()
        outer = ~Facets(comm, cells.vertices).inner[:, pairs].reshape(-1, 2)
        fixed = (cells.fixed @ (1 << np.arange(cells.num_components)))[:, pairs].reshape(-1, 2)
        stiffness = np.repeat(cells.stiffness, len(pairs))
        is_stiffest = stiffness >= (1 - 1e-9) * ridges.reduce(stiffness, np.maximum)
        if cells.is_graded is not None:
            # Its typical values differ between cells even where a graded material is smooth.
            is_stiffest |= ridges.sum(1.0 * np.repeat(cells.is_graded, len(pairs))) > 0
        own = [angle, angle * is_stiffest, angle * ~is_stiffest, outer.sum(axis=1)]
        whole, stiff, soft, faces = ridges.sum(np.column_stack(own)).T
        most = ridges.reduce(np.where(outer, fixed, -1).max(axis=1), np.maximum)
        least = ridges.reduce(np.where(outer, fixed, 2**dim).min(axis=1), np.minimum)

        is_clamped = (least == 0) & (most == 2**dim - 1)
        kinds = [
            (faces > 0) & (whole > np.pi + _KINK),
            (most > least) & (whole > np.where(is_clamped, _CLAMPED, np.pi / 2 + _KINK)),
            (soft > 0) & ((faces > 0) | (np.abs(stiff - np.pi) > _KINK)),
        ]
        found = np.flatnonzero(np.any(kinds, axis=0))
        cell, ridge = np.divmod(found, len(pairs))
        ends = cells.x[cell[:, None], local[ridge][:, [0, -1]]]
        return cls(ends, np.argmax(kinds, axis=0)[found])

    def near(self, comm: MPI.Comm, point: Floats, reach: float) -> str | None:
        """What kind of singular ridge lies within reach of a point, if any. Collective."""
        along, arm = self.ends[:, 1] - self.ends[:, 0], point - self.ends[:, 0]
        share = ratio(np.sum(arm * along, axis=1), np.sum(along**2, axis=1)).clip(0, 1)
        close = np.linalg.norm(arm - share[:, None] * along, axis=1) <= reach
        kind = comm.allreduce(int(self.kind[close].min(initial=len(_NAMES))), MPI.MIN)
        return _NAMES[kind] if kind < len(_NAMES) else None


def _angles(cells: Cells, pairs: Ints, local: Ints) -> Floats:
    """Between the two facets at the middle of each ridge, `(cells, ridges)`."""
    middles = np.eye(cells.dim + 1)[local].mean(axis=1)
    inverse = np.linalg.inv(Maps.of(cells.x, cells.bend).jacobian(middles))
    normals = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
    normals /= np.linalg.norm(normals, axis=3, keepdims=True)
    first, second = (normals[:, np.arange(len(pairs)), facet] for facet in pairs.T)
    return np.arccos(np.clip(-np.sum(first * second, axis=2), -1, 1))
