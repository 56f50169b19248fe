"""The terms of the hoop strain in the stiffness of a body of revolution. No communication."""

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.fem.rings import RingIntegrals
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, sum_by


class HoopTerms:
    """On the cells of one degree, with the very rule that gives the recovery its hoop stress.

    Args:
        nodes: `(cells, nodes)` their numbers.
    """

    def __init__(self, rings: RingIntegrals, cells: Ints, degree: int, nodes: Ints) -> None:
        self._local, self._axial = rings.hoop_matrices(cells, degree), 1 - rings.axis.radial
        self._dofs = (2 * nodes[..., None] + np.arange(2)).reshape(len(cells), -1)

    def matrix(self, size: int) -> sp.csr_array:
        """For vectors of that length."""
        dofs = self._dofs.astype(np.int32)
        test, trial = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
        return sp.csr_array((self._local.ravel(), (test.ravel(), trial.ravel())), (size, size))

    def resistance(self, vector: Floats) -> Floats:
        """That matrix times `(dofs, columns)`. A motion along the axis costs no digits here."""
        own = vector[self._dofs]
        own[:, self._axial :: 2] -= own[:, self._axial, None].copy()
        forces = (self._local @ own).reshape(self._dofs.size, vector.shape[1])
        return sum_by(self._dofs.ravel(), forces, len(vector))
