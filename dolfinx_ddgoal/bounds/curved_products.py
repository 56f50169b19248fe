"""Energy products on curved cells, each with a bound on what quadrature leaves out.

A stress there is a polynomial over the density w, so a product is the mean of a polynomial over w.
A Gauss rule that is exact for that polynomial times the Taylor polynomial of 1 / w is off by at
most 2η times the two norms, where η bounds the relative error of the Taylor polynomial.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import reciprocal_tails, taylor_sizes
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.fem.maps import Maps, points_last
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks
from dolfinx_ddgoal.kernels.compiled import cellwise, kernel
from dolfinx_ddgoal.kernels.small import applied
from dolfinx_ddgoal.recovery.stress_space import split

# The η aimed at in products of errors, where it is a share of the half-width, and in products of
# whole stresses, where it is a share of the goal. Then the most extra degrees of a rule.
_FOR_ERRORS, _FOR_STRESSES = 3e-3, 1e-13
_MOST_EXTRA = {2: 48, 3: 20}


@dataclass(frozen=True)
class Products:
    """The products of some columns.

    Attributes:
        own: `(cells, columns)` the computed product of each with itself.
        with_loads: `(cells, loads, columns)` those with the loads' columns.
        error: a bound on the error of `with_loads`.
        excess: `(cells, 1)`; the squared norm of any sum of columns is at most this times the
            computed one.
    """

    own: Floats
    with_loads: Floats
    error: Floats
    excess: Floats

    @property
    def norm(self) -> Floats:
        """An upper bound on each column's norm."""
        return np.sqrt(np.abs(self.own) * self.excess)

    def bounding(self, loads: list[int]) -> Floats:
        """`own` and then `with_loads`, raised so as to bound the norm of any sum of the loads."""
        with_loads = self.with_loads.copy()
        with_loads[..., loads] *= self.excess[..., None]
        return np.hstack([self.norm[:, None] ** 2, with_loads])


def of_displacements(integrals: CellIntegrals, rows: Ints, u: Floats) -> Products:
    """The products a(u, v) of `(rows, columns, components, nodes)`."""
    maps = integrals.maps[rows]
    degree = polynomials.degree_of(maps.dim, u.shape[-1]) - 1 + maps.cofactor_degree
    if material := integrals.material_degree(rows):
        return _in_graded(integrals, rows, u, degree + material)
    nodes = polynomials.nodes(maps.dim, degree)
    gradient = integrals.weighted_gradient(maps.cofactors(maps.jacobian(nodes)), u, nodes)
    root = np.linalg.cholesky(integrals.cells.hooke[rows]).swapaxes(1, 2)
    values = cellwise(root @ integrals.physics.strain_basis.reshape(len(root[0]), -1), gradient)
    return _integrate(maps, 1, values, integrals.cells.columns.loads, _FOR_STRESSES)


def _in_graded(integrals: CellIntegrals, rows: Ints, u: Floats, degree: int) -> Products:
    """With the polynomial that stands for the material, a product pairs a strain with a stress."""
    maps, nodes = integrals.maps[rows], polynomials.nodes(integrals.cells.dim, degree)
    strain = integrals.weighted_strain(maps.cofactors(maps.jacobian(nodes)), u, nodes)
    root = np.linalg.cholesky(integrals.cells.hooke[rows])[:, None]
    stress = np.linalg.inv(root) @ integrals.law(rows, nodes, strain)
    strain = root.swapaxes(2, 3) @ strain
    loads = integrals.cells.columns.loads
    both = np.concatenate([strain[:, loads], stress, strain + stress, strain - stress], axis=1)
    found = _integrate(maps, 1, both, list(range(len(loads))), _FOR_STRESSES)
    _, sums, differences = np.split(found.own[:, len(loads) :], 3, axis=1)
    stresses = np.s_[..., len(loads) : len(loads) + u.shape[1]]
    return Products(
        (sums - differences) / 4, found.with_loads[stresses], found.error[stresses], found.excess
    )


class Differences:
    """The stresses J τ Jᵀ / w − Hε(u) on some curved cells, for τ on the split.

    Args:
        room: the displacements that `less` takes may have so many degrees more than u.
    """

    def __init__(
        self, integrals: CellIntegrals, rows: Ints, tau: Floats, u: Floats, room: int = 0
    ) -> None:
        self._integrals, self._rows, self._maps = integrals, rows, integrals.maps[rows]
        maps, physics, dim = self._maps, integrals.physics, integrals.physics.dim
        given = polynomials.degree_of(dim, tau.shape[-1] // (dim + 1))
        self._degree = max(
            given + (1 if physics.is_scalar else 2) * (maps.order - 1), self._degree_of(u) + room
        )
        nodes = polynomials.nodes(dim, self._degree)
        self._root = np.linalg.cholesky(integrals.compliance[rows]).swapaxes(1, 2)
        jacobian = points_last(maps.jacobian(split.in_parts(nodes)))
        self._values = cellwise(self._root, physics.pushed(jacobian, split.values_at(tau, nodes)))
        self._values -= np.tensordot(*self._stress(u), 1)

    def products(self, less: Floats | None = None) -> Products:
        """Their products, or those that are left if u gains the displacement `less`."""
        values = self._values
        if less is not None:
            values = values - np.tensordot(*self._stress(less), 1)
        loads = self._integrals.cells.columns.loads
        return _integrate(self._maps, self._maps.dim + 1, values, loads, _FOR_ERRORS)

    def change(self, less: Floats) -> Floats:
        """An estimate of what their squared norms gain then, with the mean density."""
        (stress, onto_parts), dim, low = self._stress(less), self._maps.dim, self._degree_of(less)
        mass = polynomials.mass(dim, self._degree, self._degree)
        mixed = (mass @ onto_parts.T.reshape(dim + 1, len(mass), -1)).reshape(-1, len(onto_parts))
        work = np.tensordot(self._values, -2 * mixed / (dim + 1), 1)
        work += np.tensordot(stress, polynomials.mass(dim, low, low), 1)
        return np.einsum("cken,cken->ck", work, stress) / self._maps.mean.volume[:, None]

    def _degree_of(self, u: Floats) -> int:
        """That of w Hε(u)."""
        own = polynomials.degree_of(self._maps.dim, u.shape[-1]) - 1 + self._maps.cofactor_degree
        return own + self._integrals.material_degree(self._rows)

    def _stress(self, u: Floats) -> tuple[Floats, Floats]:
        """w Hε(u) at its own nodes, and the table from those to the nodes of the parts."""
        maps, degree = self._maps, self._degree_of(u)
        assert degree <= self._degree
        nodes = polynomials.nodes(maps.dim, degree)
        cofactors = maps.cofactors(maps.jacobian(nodes))
        stress = self._integrals.weighted_stress(self._rows, cofactors, u, nodes)
        return cellwise(self._root, stress), _onto_parts(maps.dim, degree, self._degree)


@cache
def _onto_parts(dim: int, degree: int, target: int) -> Floats:
    return polynomials.lagrange(degree, split.in_parts(polynomials.nodes(dim, target))).T


def nodal_forces(maps: Maps, physics: Physics, tau: Floats, degree: int) -> Floats:
    """The exact work of J τ Jᵀ / w on the basis of a degree: `(cells, columns, components, nodes)`.

    It is the mean of J τ : ∇φ on the reference cell, which is a polynomial.
    """
    dim = maps.dim
    given = polynomials.degree_of(dim, tau.shape[-1] // (dim + 1))
    points, weights = polynomials.quadrature(dim, given + maps.order + degree - 2)
    inside, flux = split.in_parts(points), split.values_at(tau, points)
    if not physics.is_scalar:
        # τ is symmetric, so J may act on its last index.
        flux = physics.strain_basis.reshape(physics.num_strains, -1).T @ flux
        flux = flux.reshape(len(tau), -1, dim, len(inside))
        flux = applied(points_last(maps.jacobian(inside)), flux)
    flux = flux.reshape(*tau.shape[:2], dim, physics.components, len(inside))
    table = polynomials.lagrange_gradient(degree, inside) * np.tile(weights, dim + 1)[:, None, None]
    return np.tensordot(flux, table / (dim + 1), ((2, 4), (1, 0)))


def _integrate(maps: Maps, parts: int, values: Floats, loads: list[int], aim: float) -> Products:
    """For polynomials `(cells, columns, entries, parts * nodes)` on equal parts of each cell."""
    dim, (count, columns, entries, _) = maps.dim, values.shape
    values = values.reshape(count, columns, entries, parts, -1)
    degree = polynomials.degree_of(dim, values.shape[-1])
    centre, terms = taylor_sizes(maps.nodal_density, dim)
    # A Gauss rule of even degree is exact for the next one too.
    tails = reciprocal_tails(terms / centre[:, None], _MOST_EXTRA[dim] + 1)[:, 1::2]
    level = np.where(tails[:, -1] <= aim, np.argmax(tails <= aim, axis=1), tails.shape[1] - 1)
    own, with_loads = np.empty((count, columns)), np.empty((count, len(loads), columns))
    for step in np.unique(level).tolist():
        table, density, weights = _rule(dim, degree, step, maps.density_degree, parts)
        alike = np.flatnonzero(level == step)
        for part in chunks(len(alike), len(weights) * columns * entries, 2**17):
            rows = alike[part]
            at = np.tensordot(values[rows], table, 1).reshape(len(rows), columns, entries, -1)
            sums = _sums(at, weights / (maps.nodal_density[rows] @ density), np.array(loads))
            own[rows], with_loads[rows] = sums[:, 0], sums[:, 1:]
    eta = tails[np.arange(count), level, None]
    excess = (1 + eta) / np.where(eta < 1, 1 - eta, np.nan)
    norm = np.sqrt(own * excess)
    return Products(own, with_loads, (2 * eta * norm[:, loads])[..., None] * norm[:, None], excess)


@lru_cache(maxsize=48)
def _rule(
    dim: int, degree: int, step: int, density: int, parts: int
) -> tuple[Floats, Floats, Floats]:
    """The bases of the integrand on a part, and of the density on the cell; and the weights."""
    points, weights = polynomials.quadrature(dim, 2 * (degree + step) + 1)
    in_cell = points if parts == 1 else split.in_parts(points)
    tables = polynomials.lagrange(degree, points).T, polynomials.lagrange(density, in_cell).T
    return *tables, np.tile(weights, parts) / parts


@kernel
def _sums(values: Floats, weights: Floats, loads: Ints) -> Floats:
    """The weighted products of each column with itself, and then with each of the loads."""
    sums = np.zeros((values.shape[0], 1 + len(loads), values.shape[1]))
    for c, slot, k in np.ndindex(sums.shape):
        other = loads[slot - 1] if slot else k
        for e in range(values.shape[2]):
            product = 0.0
            for q in range(values.shape[3]):
                product += weights[c, q] * values[c, k, e, q] * values[c, other, e, q]
            sums[c, slot, k] += product
    return sums
