"""What a correction w of u_D changes in the products. docs/theory/improved_displacement.md."""

import numpy as np

from dolfinx_ddgoal.bounds import curved_products
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, pairwise_sum
from dolfinx_ddgoal.kernels.compiled import cellwise
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress


class Improvement:
    """The products of d* = d − Hε(w). `cell_products` shows it every cell.

    Attributes:
        products: `(cells, 1 + loads, columns)` (d*, d*), and then (d*_l, d*) for each load l.
        unbalanced: `(cells, columns)` the δ_K of the loads' own remainders.
    """

    def __init__(self, stress: AdmissibleStress, w: Floats) -> None:
        self._stress, self.w, self._loads = stress, w, stress.mesh.cells.columns.loads
        self.products = np.empty((len(w), 1 + len(self._loads), w.shape[1]))
        self._shift, self._error = np.zeros((2, len(w), len(self._loads), w.shape[1]))
        self.unbalanced: Floats = np.zeros(w.shape[:2])

    def on_straight(self, part: slice, d: Floats, compliance: Floats) -> None:
        """For d on the split, and H⁻¹ times the volume."""
        mesh = self._stress.mesh
        strain = mesh.integrals.strain(
            part, self.w[part], polynomials.nodes(mesh.cells.dim, mesh.degree)
        )
        d = d - self._stress.on_split(cellwise(mesh.cells.hooke[part], strain))
        strain = cellwise(compliance, d)
        self.products[part, 0] = np.abs(np.einsum("cken,cken->ck", d, strain))
        self.products[part, 1:] = np.einsum("clen,cken->clk", strain[:, self._loads], d)

    def on_curved(
        self,
        rows: Ints,
        tau: Floats,
        sources: Floats,
        gaps: curved_products.Differences,
        error: Floats,
    ) -> None:
        """For σ̂ as `MappedStress` has it, and the error of the products of d."""
        mesh, found = self._stress.mesh, gaps.products(less=self.w[rows])
        maps, degree = mesh.integrals.maps[rows], mesh.degree + 1
        left = np.tensordot(sources, mesh.moments.work(degree), 1)
        left -= curved_products.nodal_forces(maps, mesh.cells.physics, tau, degree)
        self.record(rows, found.bounding(self._loads), error + found.error, left)

    def record(self, rows: Ints, products: Floats, error: Floats, left: Floats) -> None:
        """Given the errors of the products of d and of d* together, and R as nodal forces."""
        w, loads = self.w[rows], self._loads
        self.products[rows], self._error[rows] = products, error / 2
        self._shift[rows] = sum(
            np.einsum("clan,ckan->clk", x[:, loads], y) for x, y in ((left, w), (w, left))
        )

    def totals(self, norms: Floats, cross: Floats) -> tuple[Floats, Floats]:
        """What I_HH2 gains, and a bound on what that leaves out, `(loads, columns)`. Collective.

        Args:
            norms: `(cells, columns)` those of d.
            cross: the products (d_l, d).
        """
        loads, delta = self._loads, self.unbalanced
        size = (norms + np.sqrt(self.products[:, 0])) * self.w.any(axis=(2, 3))
        unknown = self._error.sum(axis=0) + delta[:, loads].T @ size + size[:, loads].T @ delta
        shift = pairwise_sum(self._shift - self.products[:, 1:] / 2)
        shift, unknown = total(self._stress.mesh.comm, [shift, unknown])
        return shift + cross / 2, unknown
