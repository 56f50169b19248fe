"""The stiff springs by which the solver holds the nodes of sliding sides. No communication."""

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.sliding import PENALTY, SlidingSides
from dolfinx_ddgoal.kernels.arrays import Floats, Ints


class Ties:
    """The energy ∫ k g² on each side, where g interpolates the gaps u·m at the nodes.

    Args:
        nodes: `(sides, facet nodes)` their numbers.
    """

    def __init__(self, sides: SlidingSides, nodes: Ints, num_dofs: int) -> None:
        degree, width = polynomials.degree_of(sides.dim, nodes.shape[1]), sides.dim + 1
        m = sides.at(polynomials.nodes(sides.dim, degree))
        dofs = np.broadcast_to(nodes[:, :, None, None] * width + np.arange(width), m.shape)
        starts = np.arange(0, m.size + 1, width)
        self._gaps = sp.csr_array((m.ravel(), dofs.ravel(), starts), (len(starts) - 1, num_dofs))
        self.nodes, k = nodes, PENALTY * sides.stiffness
        mass = np.kron(polynomials.mass(sides.dim, degree, degree), np.eye(m.shape[2]))
        self._weights = sp.csr_array(sp.kron(sp.diags_array(k * sides.area), mass))

    def matrix(self) -> sp.csr_array:
        """Their stiffness."""
        return sp.csr_array(self._gaps.T @ self._weights @ self._gaps)

    def resistance(self, vector: Floats) -> Floats:
        """`matrix() @ vector`, with all its round-off along the directions."""
        return self._gaps.T @ (self._weights @ (self._gaps @ vector))
