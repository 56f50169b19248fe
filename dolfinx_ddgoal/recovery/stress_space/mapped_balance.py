"""The forces that a mapped stress J τ Jᵀ / |det J| exerts, at quadrature points."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.maps import Maps, points_last
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.kernels.compiled import cellwise
from dolfinx_ddgoal.kernels.small import applied
from dolfinx_ddgoal.recovery.stress_space import split
from dolfinx_ddgoal.recovery.stress_space.sources import Moments


def by_part(values: Floats, table: Floats) -> Floats:
    """The same table on each part or facet, which follow each other along the last axis."""
    return (values.reshape(-1, len(table)) @ table).reshape(*values.shape[:-1], -1)


@dataclass(frozen=True)
class Tables:
    """Points at which the squared residuals are integrated exactly, and maps to and from them."""

    inside: Floats
    weights: Floats
    rim: Floats
    on_facet: Floats
    rim_weights: Floats
    force: Floats
    traction: Floats
    values: Floats
    equilibrium: Floats
    ends: Ints
    divergence: Floats
    outflow: Floats
    onto_body: Floats
    onto_rim: Floats


@cache
def balance_tables(
    physics: Physics, order: int, moments: Moments, degree: int, finest: int = 0
) -> Tables:
    """For maps of that order, these sources, a τ of that degree, and tractions up to `finest`."""
    dim = physics.dim
    points, weights = polynomials.quadrature(dim, 2 * (degree + order - 2))
    on_facet, rim_weights = polynomials.quadrature(dim - 1, 2 * max(degree + order - 1, finest))
    inside, terms = split.in_parts(points), split.equilibrium(dim, degree)
    values = polynomials.orthonormal(degree, points).T * np.sqrt(dim + 1)
    divergence = values[: polynomials.count(dim, degree - 1)]
    outflow = polynomials.orthonormal(degree, on_facet).T
    return Tables(
        inside=inside,
        weights=np.tile(weights, dim + 1) / (dim + 1),
        rim=polynomials.on_facets(on_facet).reshape(-1, dim + 1),
        on_facet=on_facet,
        rim_weights=rim_weights,
        force=polynomials.orthonormal(moments.degree - 1, inside).T,
        traction=outflow[: moments.per_facet],
        values=values,
        equilibrium=terms.stacked.reshape(-1, terms.stacked.shape[2]),
        ends=np.cumsum([terms.divergence.shape[2], terms.outflow.shape[2]]),
        divergence=divergence,
        outflow=outflow,
        onto_body=-(divergence * weights).T / (dim + 1),
        onto_rim=(outflow * rim_weights).T,
    )


@dataclass(frozen=True)
class Balance:
    """The equilibrium of some curved cells. Forces are `(cells, columns, components, points)`.

    Attributes:
        inside, rim: how J and its inverse act on forces there, each `(cells, m, m, points)`.
        curvature: D²F as a map from τ to a force, inside. It has one point if it is constant.
    """

    physics: Physics
    tables: Tables
    inside: tuple[Floats, Floats]
    rim: tuple[Floats, Floats]
    curvature: Floats

    @classmethod
    def of(cls, maps: Maps, physics: Physics, tables: Tables) -> "Balance":
        """At the points of the tables."""

        def at(points: Floats) -> tuple[Floats, Floats]:
            if physics.is_scalar:
                return (np.ones((len(maps), 1, 1, len(points))),) * 2
            jacobian = maps.jacobian(points)
            inverse = points_last(maps.cofactors(jacobian))
            inverse /= maps.density(points)[:, None, None]
            return points_last(jacobian), inverse

        curvature = np.zeros((len(maps), physics.components, physics.num_strains, 1))
        if not physics.is_scalar:
            hessian = points_last(maps.hessian(tables.inside[: 1 if maps.order == 2 else None]))
            basis = physics.strain_basis.reshape(physics.num_strains, -1)
            curvature = basis @ hessian.reshape(len(maps), maps.dim, basis.shape[1], -1)
        return cls(physics, tables, at(tables.inside), at(tables.rim), curvature)

    def __getitem__(self, rows: Bools) -> "Balance":
        inside, rim = ((own[0][rows], own[1][rows]) for own in (self.inside, self.rim))
        return replace(self, inside=inside, rim=rim, curvature=self.curvature[rows])

    def effect(self, tau: Floats) -> tuple[Floats, Floats, Floats]:
        """div(J τ) and −J τ n at the points, and the jumps of τ."""
        physics, tables = self.physics, self.tables
        tensor = physics.strain_basis.reshape(physics.num_strains, -1).T @ tau
        rows = tensor.reshape(*tau.shape[:2], physics.components, -1)
        divergence, outflow, jumps = np.split(
            np.tensordot(rows, tables.equilibrium, 1), tables.ends, axis=3
        )
        body = applied(self.inside[0], by_part(divergence, tables.divergence))
        if self.curvature.shape[3] == 1:
            body += by_part(cellwise(self.curvature[..., 0], tau), tables.values)
        else:
            body += applied(self.curvature, by_part(tau, tables.values))
        return body, applied(self.rim[0], by_part(-outflow, tables.outflow)), jumps

    def on_reference(self, body: Floats, rim: Floats) -> tuple[Floats, Floats]:
        """The part of J⁻¹ times such forces that a τ can balance, and the square of the whole."""
        tables = self.tables
        body, rim = applied(self.inside[1], body), applied(self.rim[1], rim)
        parts = by_part(body, tables.onto_body), by_part(rim, tables.onto_rim)
        square = np.einsum("ckaq,ckaq,q->ck", body, body, tables.weights)
        weights = np.tile(tables.rim_weights, self.physics.dim + 1)
        return np.concatenate(parts, 3), square + np.einsum("ckaq,ckaq,q->ck", rim, rim, weights)
