"""The forces on one cell, as moments: the data of its local problem.

Sources of degree m are `(cells, columns, components, moments)`. The moments are integrals against
`polynomials.orthonormal`: first of a body force of degree m − 1, then of a traction of degree m on
each facet.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.kernels.compiled import cellwise


@dataclass(frozen=True)
class Moments:
    """The layout of sources, and the tables that fill it."""

    dim: int
    degree: int

    @property
    def in_body(self) -> int:
        """How many moments the body force has."""
        return polynomials.count(self.dim, self.degree - 1)

    @property
    def per_facet(self) -> int:
        """How many each traction has."""
        return polynomials.count(self.dim - 1, self.degree)

    @property
    def size(self) -> int:
        """How many there are in all."""
        return self.in_body + (self.dim + 1) * self.per_facet

    def on_facets(self, sources: Floats) -> Floats:
        """A view of the tractions as `(cells, dim + 1, columns, components, per_facet)`."""
        tractions = sources[..., self.in_body :]
        return np.moveaxis(
            tractions.reshape(*sources.shape[:3], self.dim + 1, self.per_facet), 3, 1
        )

    def of_lower(self, degree: int) -> Ints:
        """Where the moments of a lower degree stand among these."""
        lower = Moments(self.dim, degree)
        starts = self.in_body + self.per_facet * np.arange(self.dim + 1)
        facets = starts[:, None] + np.arange(lower.per_facet)
        return np.concatenate([np.arange(lower.in_body), facets.ravel()])

    def work(self, degree: int) -> Floats:
        """The work of each moment on the nodal basis of that degree, `(size, nodes)`."""
        return _work(self, degree)

    def of_traction(self, values: Floats) -> Floats:
        """The moments per unit area of facet polynomials `(..., nodes)`."""
        given = polynomials.degree_of(self.dim - 1, values.shape[-1])
        return np.tensordot(values, _against(self.dim - 1, given, self.degree), 1)

    def of_stress(self, geometry: Geometry, stress: Floats, physics: Physics) -> Floats:
        """The sources of v -> ∫ stress:ε(v), for a cell-wise stress."""
        pull = physics.strain_map(geometry, stress.shape[2]) * geometry.volume[:, None, None]
        pulled = cellwise(pull.transpose(0, 2, 1), stress)
        shape = (*stress.shape[:2], physics.components, self.dim, stress.shape[-1])
        return self.of_flux(pulled.reshape(shape))

    def of_loads(self, geometry: Geometry, loads: tuple[Load, ...], part: slice | Ints) -> Floats:
        """The sources of the loads on some of their cells; `geometry` is of those cells."""
        volume = geometry.volume
        sources = np.zeros((len(volume), len(loads), loads[0].force.shape[-1], self.size))
        for column, load in enumerate(loads):
            force, prestress = load.force[part], load.prestress[part]
            if force.any():
                table = _against(self.dim, load.degrees[0], self.degree - 1)
                body = np.tensordot(force * volume[:, None, None], table, (1, 0))
                sources[:, column, :, : self.in_body] += body
            if prestress.any():
                pull = geometry.inverse * volume[:, None, None]
                sources[:, column] += self.of_flux(pull[:, None] @ prestress.transpose(0, 2, 3, 1))
            if load.traction[part].any():
                moments = self.of_traction(load.traction[part].transpose(0, 1, 3, 2))
                self.on_facets(sources)[:, :, column] += moments * geometry.areas[..., None, None]
        return sources

    def of_flux(self, pulled: Floats) -> Floats:
        """The sources of the mean of pulled:∇v on the reference cell, `(..., dim, nodes)`."""
        given = polynomials.degree_of(self.dim, pulled.shape[-1])
        return np.tensordot(pulled, _by_parts(self, given), 2)


@cache
def _against(dim: int, given: int, degree: int) -> Floats:
    """The mean products of the nodal basis of degree `given` and the orthonormal one."""
    points, weights = polynomials.quadrature(dim, given + degree)
    return (polynomials.lagrange(given, points).T * weights) @ polynomials.orthonormal(
        degree, points
    )


@cache
def _work(moments: Moments, degree: int) -> Floats:
    dim = moments.dim
    points, weights = polynomials.quadrature(dim - 1, degree + moments.degree)
    tests = polynomials.orthonormal(moments.degree, points).T * weights
    facets = tests @ polynomials.lagrange(degree, polynomials.on_facets(points))
    return np.vstack([_against(dim, degree, moments.degree - 1).T, *facets])


@cache
def _by_parts(moments: Moments, given: int) -> Floats:
    """−div q and q·n for q = φ_n e_j on a reference cell of volume one: `(j, n, moments)`."""
    dim = moments.dim
    points, weights = polynomials.quadrature(dim, given + moments.degree)
    tests = polynomials.orthonormal(moments.degree - 1, points) * weights[:, None]
    body = -np.einsum("qjn,qm->jnm", polynomials.lagrange_gradient(given, points), tests)
    normals = -dim * np.vstack([-np.ones(dim), np.eye(dim)])
    traces = moments.work(given)[moments.in_body :]
    facets = np.einsum("mj,mn->jnm", np.repeat(normals, moments.per_facet, axis=0), traces)
    return np.concatenate([body, facets], axis=2)
