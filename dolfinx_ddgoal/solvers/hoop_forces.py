"""The hoop stress of a body of revolution, as a load on the stress in the plane."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.kernels.arrays import Floats


@dataclass(frozen=True)
class HoopForces:
    """It starts as that of u_N, and the recovery may change it.

    Attributes:
        change: u_N − u_D, a cell-wise field.
        stress: `(cells, columns, nodes)` σ_θθ per unit straight area. Diffusion has none.
        radial: the component that it pulls on.
    """

    change: Floats
    stress: Floats | None
    radial: int

    def loads(self, rows: slice | np.ndarray) -> tuple[Load, ...]:
        """−σ_θθ e_r on some cells, for each column."""
        assert self.stress is not None
        own = self.stress[rows]
        force, count = -own[..., None] * np.eye(2)[self.radial], len(own)
        rest = np.zeros((count, 1, 2, 2)), np.zeros((count, 3, 1, 2)), np.zeros((count, 0))
        return tuple(Load(column, *rest) for column in force.swapaxes(0, 1))
