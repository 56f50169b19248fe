"""σ̂ itself, and how far it is from equilibrium."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Floats, ratio
from dolfinx_ddgoal.core.compiled import cellwise
from dolfinx_ddgoal.core.parallel import total
from dolfinx_ddgoal.recovery import split
from dolfinx_ddgoal.recovery.cell_problems import Recovered
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.reference import body_on_split
from dolfinx_ddgoal.recovery.sources import Moments
from dolfinx_ddgoal.solvers.fields import Fields


@dataclass(frozen=True)
class AdmissibleStress:
    """σ̂ = σ_N + τ. Stresses on the split are `(cells, columns, strains, coefficients)`."""

    mesh: GluedMesh
    sigma_N: Floats
    recovered: Recovered

    def on_split(self, stress: Floats) -> Floats:
        """A cell-wise stress in the basis of τ, projected if its degree is higher."""
        dim = self.mesh.cells.dim
        given = polynomials.degree_of(dim, stress.shape[-1])
        return np.tensordot(stress, split.from_nodal(dim, given, self.recovered.degree), 1)

    def __getitem__(self, part: slice) -> Floats:
        return self.recovered.correction(part) + self.on_split(self.sigma_N[part])


class EquilibriumCheck:
    """Holds a stress against the loads: divergence, inner jumps and every facet's traction.

    It starts from the final coefficients, and reuses nothing that the recovery solved for. Feed it
    every cell through `add`, and then call `defects` on all ranks.
    """

    def __init__(self, mesh: GluedMesh, fields: Fields, degree: int) -> None:
        cells = mesh.cells
        self._mesh, self._fields, self._moments = mesh, fields, Moments(cells.dim, degree)
        self._terms = split.equilibrium(cells.dim, degree)
        self._table = self._terms.stacked
        columns = len(cells.loads)
        shape = (len(cells), cells.dim + 1, columns, cells.num_components, self._moments.per_facet)
        self._tractions = np.empty(shape)
        # Takes the square of a force on a cell to the integral of a squared stress.
        self._weight = mesh.geometry.volume / mesh.geometry.areas.max(axis=1) ** 2
        self._inside, self._scale = np.empty((len(cells), columns)), np.zeros(columns)

    def add(self, part: slice, stress: Floats) -> None:
        """Check σ̂ on some cells."""
        mesh, moments, geometry = self._mesh, self._moments, self._mesh.geometry[part]
        width, dim = mesh.cells.num_components, mesh.cells.dim
        pull = mesh.cells.physics.strain_map(geometry) * geometry.volume[:, None, None]
        pulled = cellwise(pull.transpose(0, 2, 1), stress)
        terms = np.tensordot(pulled.reshape(*stress.shape[:2], width, dim, -1), self._table, 2)
        ends = np.cumsum([self._terms.divergence.shape[2], self._terms.outflow.shape[2]])
        divergence, outflow, jumps = np.split(terms, ends, axis=3)

        sources = mesh.applied(self._fields, part, moments)
        weight = self._weight[part]
        self._scale += weight @ (_squares(sources) + _squares(outflow))
        self._scale += geometry.volume @ _squares(self._fields.sigma_D[part])
        body = body_on_split(dim, moments.degree - 1)
        divergence += np.tensordot(sources[..., : moments.in_body], body, 1)
        self._inside[part] = _squares(divergence) + _squares(jumps)
        sources[..., moments.in_body :] -= outflow
        self._tractions[part] = moments.on_facets(sources)

    def defects(self) -> tuple[Floats, Floats]:
        """The force left over on each cell, `(cells, columns)`, and their norm, relative."""
        mismatch = self._tractions
        self._mesh.facets.sum_across(mismatch, 1.0 - self._mesh.cells.fixed)
        squares = self._inside + np.einsum("cfkam,cfkam->ck", mismatch, mismatch)
        norms = np.sqrt(total(self._mesh.comm, [self._weight @ squares, self._scale]))
        return np.sqrt(squares), ratio(*norms)


def _squares(values: Floats) -> Floats:
    return np.einsum("ckam,ckam->ck", values, values)
