"""Names the springs that are so stiff that they probably stand for a support."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.moduli import Springs

# Times the cell's modulus over its height. Where the direction turns, far less locks the face.
_PENALTY, _TURNING_PENALTY = 1e8, 1e3

_NOTE = (
    "A spring or Robin term is up to {:.0e} times as stiff as the cells under it, which spoils the "
    "bound. If it is a penalty that stands for a support, take it out of `a` and `L`, and put "
    "the exact form in `bcs`: `fem.dirichletbc(value, dofs, V)`{}."
)
_SLIDING = ", or `ddg.supports.sliding(ds(FACE))` for no motion along the normal"


def penalty_note(comm: MPI.Comm, cells: Cells, springs: Sequence[Springs]) -> tuple[str, ...]:
    """A sentence if there is such a spring on facets. Collective."""
    is_scalar = cells.physics.is_scalar
    for own in (kind for kind in springs if kind.facet is not None):
        geometry = Geometry.of(cells.x[own.cell])
        height = cells.dim * geometry.volume / geometry.areas[np.arange(len(own.cell)), own.facet]
        size = np.abs(own.k).max(axis=(1, 2, 3))
        contrast = size * height / cells.stiffness[own.cell]
        if cells.axis is not None:
            contrast /= cells.axis.radius(cells.x[own.cell]).mean(axis=1)
        turns = cells.is_curved[own.cell] & (not is_scalar)
        contrast *= contrast > np.where(turns, _TURNING_PENALTY, _PENALTY)
        if most := comm.allreduce(float(contrast.max(initial=0.0)), MPI.MAX):
            return (_NOTE.format(most, "" if is_scalar else _SLIDING),)
    return ()
