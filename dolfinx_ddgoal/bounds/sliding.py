"""The energy of a field w that closes the gaps u·m at sliding supports, so that u − w meets them.

w is built on the vertices, then on the edges of a solid, and last on the sides themselves.
docs/theory/sliding.md derives it.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from math import factorial, prod

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.bounds.checks import CONTINUITY_TOLERANCE
from dolfinx_ddgoal.bounds.continuity import relative
from dolfinx_ddgoal.bounds.work import load_work
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein, bernstein_basis
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.fem.sliding import PARALLEL, SlidingSides
from dolfinx_ddgoal.kernels.arrays import (
    EPS,
    Floats,
    Ints,
    chunks,
    largest,
    ratio,
    sum_by,
    unique_rows,
)
from dolfinx_ddgoal.parallel.exchanges import Route, Sharing, total
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.solvers.fields import Fields

# A part of a gap below this share of the displacement is round-off, and is left open.
_NOISE = 64 * EPS

_CONTRADICTION = (
    "No displacement was found that meets all the supports where a sliding one meets another. A "
    "value that is prescribed at the rim of a sliding face must slide along that face too."
)


@dataclass(frozen=True)
class Closure:
    """What is known of w.

    Attributes:
        norms: `(cells, columns)` bounds on its energy norm, springs included.
        gaps: `(cells, columns)` what it leaves open: round-off, unless supports contradict.
        doubts: for each column, a sentence if they do.
    """

    norms: Floats
    gaps: Floats
    doubts: list[tuple[str, ...]]


def closure(comm: MPI.Comm, integrals: CellIntegrals, u: Floats) -> Closure:
    """For cell-wise displacements of any degree. Collective."""
    if integrals.sliding is None:
        return Closure(np.zeros(u.shape[:2]), np.zeros(u.shape[:2]), [()] * u.shape[1])
    w = _ClosingField(comm, integrals, integrals.sliding, u)
    is_closed = relative(comm, w.gaps, u) <= CONTINUITY_TOLERANCE
    return Closure(w.norms, w.gaps, [() if own else (_CONTRADICTION,) for own in is_closed])


def reaction_work(mesh: GluedMesh, fields: Fields) -> Floats:
    """That of each column's sliding reactions on each u_D, `(columns, columns)`. Collective."""
    if fields.sliding is None:
        return np.zeros((len(mesh.cells.loads),) * 2)
    own = [load_work(load, mesh.geometry, fields.u_D) for load in fields.sliding.loads]
    return total(mesh.comm, np.array(own))


@dataclass(frozen=True)
class _Blend:
    """Polynomials on the entities of one dimension, which vanish on their rims.

    Attributes:
        values: `(near cells, entities, inner nodes, components, columns)`.
    """

    dim: int
    degree: int
    values: Floats

    def at(self, rows: Ints | slice, points: Floats) -> Floats:
        """Their extensions, summed, at points of some cells: `(rows, points, ...)`."""
        table = _extension(self.dim, self.degree, points)
        return np.moveaxis(np.tensordot(self.values[rows], table, ((1, 2), (0, 2))), 3, 1)


class _ClosingField:
    """w, with `norms` and `gaps` as in `Closure`. Construction is collective."""

    def __init__(
        self, comm: MPI.Comm, integrals: CellIntegrals, sides: SlidingSides, u: Floats
    ) -> None:
        self._comm, self._integrals, self._sides, self._u = comm, integrals, sides, u
        cells, dim = integrals.cells, integrals.cells.dim
        marks = np.zeros(cells.vertices.shape, dtype=np.int64)
        marks[sides.cell[:, None], polynomials.facet_vertices(dim)[sides.facet]] = 1
        marks = Sharing(comm, cells.vertices.ravel()).reduce(marks.ravel(), np.maximum)
        self._near = np.flatnonzero(marks.reshape(cells.vertices.shape).any(axis=1))
        self._own = np.searchsorted(self._near, sides.cell)
        self._blends: list[_Blend] = []
        self._degree = polynomials.degree_of(dim, u.shape[-1])
        self._blends.append(self._on_shared(0, 1))
        if dim == 3:
            self._degree += sides.degree
            if self._degree > 1:
                self._blends.append(self._on_shared(1, self._degree))
        self._degree += sides.degree
        self.norms, self.gaps = np.zeros((2, *u.shape[:2]))
        self._measure(*self._on_sides())

    def _open(self, points: Floats) -> Floats:
        """(u − w)·m so far, at points of the sides: `(sides, points, slots, columns)`."""
        sides, u = self._sides, self._u
        degree = polynomials.degree_of(sides.dim + 1, u.shape[-1])
        rest = np.empty((len(sides.cell), len(points), u.shape[2], u.shape[1]))
        for facet, inside in enumerate(polynomials.on_facets(points)):
            own = sides.facet == facet
            values = np.tensordot(u[sides.cell[own]], polynomials.lagrange(degree, inside), (3, 1))
            rest[own] = values.transpose(0, 3, 2, 1)
            for blend in self._blends:
                rest[own] -= blend.at(self._own[own], inside)
        return sides.at(points) @ rest

    def _on_shared(self, dim: int, degree: int) -> _Blend:
        """Close the gaps on vertices or edges. One rank solves each, for all that have it."""
        comm, sides, cells = self._comm, self._sides, self._integrals.cells
        nodes = polynomials.nodes(dim, degree + sides.degree) if dim else np.ones((1, 1))
        basis = polynomials.lagrange(degree, nodes)[:, _inner(dim, degree)] if dim else nodes
        within, corners = _entities(sides.dim, dim), polynomials.facet_vertices(cells.dim)
        points = (nodes @ np.eye(cells.dim)[within]).reshape(-1, cells.dim)
        stopped, facet = np.nonzero(cells.fixed.any(axis=2))
        keys = [
            cells.vertices[sides.cell[:, None, None], corners[sides.facet][:, within]],
            cells.vertices[stopped[:, None, None], corners[facet][:, within]],
            cells.vertices[self._near][:, _entities(cells.dim, dim)],
        ]
        keys = [own.reshape(-1, dim + 1) for own in keys]
        routes = [Route(comm, own.sum(axis=1) % comm.size) for own in keys]
        arrived = [route.forward(own) for route, own in zip(routes, keys, strict=True)]
        first, number = unique_rows(np.concatenate(arrived))
        slides, fixes, asks = np.split(number, np.cumsum([len(own) for own in arrived[:2]]))

        m, gaps = (
            routes[0].forward(x.reshape(len(keys[0]), len(nodes), *x.shape[2:]))
            for x in (sides.at(points), self._open(points))
        )
        size = routes[0].forward(np.repeat(largest(self._u[sides.cell]), len(within), axis=0))
        is_fixed = np.zeros((len(first), cells.dim), dtype=bool)
        fixed = np.repeat(cells.fixed[stopped, facet], len(within), axis=0)
        np.logical_or.at(is_fixed, fixes, routes[1].forward(fixed))
        values = np.zeros((len(first), basis.shape[1], cells.dim, gaps.shape[-1]))
        order = np.argsort(slides, kind="stable")
        entity, start, count = np.unique(slides[order], return_index=True, return_counts=True)
        for alike in np.unique(count):
            own, rows = (
                entity[count == alike],
                order[start[count == alike, None] + np.arange(alike)],
            )
            matrix = np.einsum("erqja,qn,ea->erqjna", m[rows], basis, 1.0 * ~is_fixed[own])
            matrix = matrix.reshape(len(own), -1, basis.shape[1] * cells.dim)
            found = _least(matrix, gaps[rows].reshape(*matrix.shape[:2], -1), size[rows[:, 0]])
            values[own] = found.reshape(-1, *values.shape[1:]) * ~is_fixed[own, None, :, None]
        shape = len(self._near), len(_entities(cells.dim, dim)), *values.shape[1:]
        return _Blend(dim, degree, routes[2].backward(values[asks]).reshape(shape))

    def _on_sides(self) -> tuple[Floats, Floats]:
        """Add Aρ, for the gaps ρ that are left inside the sides, and bound the rest of w.

        Returns:
            For each side, the rest's root mean square gradient on the reference cell, `(sides,
            columns)`, and its largest components, `(sides, components, columns)`.
        """
        sides, degree, frames = self._sides, self._degree, self._sides.frames
        dim, gaps = sides.dim + 1, self._open(polynomials.nodes(sides.dim, self._degree))
        inner = _inner(sides.dim, degree)
        rho, eta = gaps[:, inner], np.where(frames.turning < 1, frames.turning, np.nan)[:, None]
        values = np.zeros((len(self._near), dim + 1, rho.shape[1], dim, rho.shape[3]))
        # Entities are listed by their vertices, so the last side comes first.
        values[self._own, dim - sides.facet] = frames.inverse[:, None] @ rho
        self._blends.append(_Blend(sides.dim, degree, values))

        bubble = gaps * inner[:, None, None]
        peak = np.linalg.norm(bernstein(bubble, sides.dim), axis=2).max(axis=1)
        leak = bernstein(frames.unreached[:, None] @ frames.variation, sides.dim)
        left = np.abs(gaps - bubble + frames.unreached[:, None] @ bubble).max(axis=(1, 2))
        left += np.linalg.norm(leak, axis=(2, 3)).max(axis=1)[:, None] * peak / (1 - eta)
        np.maximum.at(self.gaps, sides.cell, left)

        slope = np.zeros(peak.shape)
        for facet in range(dim + 1 if sides.degree else 0):
            own = sides.facet == facet
            value, gradient = (
                np.sqrt(
                    np.abs(np.einsum("snjk,snjk->sk", rho[own], polynomials.apply(g, rho[own])))
                )
                for g in _grams(dim, degree, facet)
            )
            turn = polynomials.apply(_slopes(dim, sides.degree, facet), frames.variation[own])
            turn = np.sqrt(np.sum(bernstein(turn, dim) ** 2, axis=(2, 3, 4)).max(axis=1))[:, None]
            slope[own] = (eta[own] * gradient + turn * value / (1 - eta[own])) / (1 - eta[own])
        reach = np.linalg.norm(frames.inverse, axis=2)
        slope *= np.linalg.norm(reach, axis=1)[:, None]
        return slope, reach[:, :, None] * (peak * eta / (1 - eta))[:, None]

    def _measure(self, slope: Floats, height: Floats) -> None:
        """Fill `norms`, given the figures of `_on_sides`."""
        integrals, near = self._integrals, self._near
        cells, dim, moduli = integrals.cells, integrals.cells.dim, integrals.moduli
        slope, peaks = (sum_by(self._own, x, len(near)) for x in (slope, height))
        own_degree = (dim - 1) * (cells.order - 1)
        points, weights = polynomials.quadrature(dim, 2 * (self._degree - 1 + own_degree))
        nodes = polynomials.nodes(dim, self._degree)
        for part in chunks(len(near), len(points) * dim**2 * slope.shape[1], 2**22):
            rows, maps = near[part], integrals.maps[near[part]]
            w = sum(blend.at(part, nodes) for blend in self._blends)
            assert isinstance(w, np.ndarray)
            peaks[part] += np.abs(bernstein(w, dim)).max(axis=1)
            cofactors = maps.cofactors(maps.jacobian(points))
            strain = integrals.weighted_strain(cofactors, w.transpose(0, 3, 2, 1), points)
            energy = np.sum(strain * (cells.hooke[rows, None] @ strain), axis=2) @ weights
            cofactors = maps.cofactors(maps.jacobian(polynomials.nodes(dim, own_degree)))
            steepest = np.linalg.norm(bernstein(cofactors, dim), 2, axis=(2, 3)).max(axis=1)
            steepest *= np.sqrt(np.linalg.eigvalsh(cells.hooke[rows])[:, -1])
            least = bernstein(maps.nodal_density, dim).min(axis=1)[:, None]
            norms = np.sqrt(np.abs(energy)) + steepest[:, None] * slope[part]
            self.norms[rows] = norms**2 / least
        if moduli.graded is not None:
            self.norms[moduli.graded.rows] *= moduli.graded.high[:, None]
        for springs in moduli.springs:
            own = np.isin(springs.cell, near)
            k = np.abs(bernstein(springs.k[own], springs.dim)).max(axis=1) + springs.remainder[own]
            peak = peaks[np.searchsorted(near, springs.cell[own])]
            energy = (
                np.sum(peak * (k @ peak), axis=1) * springs.measure(integrals.geometry)[own, None]
            )
            np.add.at(self.norms, springs.cell[own], energy)
        np.sqrt(self.norms, out=self.norms)


def _least(matrix: Floats, right: Floats, size: Floats) -> Floats:
    """The least solutions, but for what is round-off beside `size`, `(systems, columns)`."""
    left, values, vectors = np.linalg.svd(matrix, full_matrices=False)
    parts = left.swapaxes(1, 2) @ right
    parts *= (values > PARALLEL)[..., None] & (np.abs(parts) > _NOISE * size[:, None])
    return vectors.swapaxes(1, 2) @ ratio(parts, values[..., None])


@cache
def _entities(dim: int, own: int) -> Ints:
    """The vertices of a simplex's entities of dimension `own`."""
    return np.array(list(combinations(range(dim + 1), own + 1)))


def _inner(dim: int, degree: int) -> np.ndarray:
    """Which nodes are not on the rim."""
    return polynomials.nodes(dim, degree).all(axis=1)


def _extension(dim: int, degree: int, points: Floats) -> Floats:
    """Each entity's inner nodal functions at points of the cell, `(entities, points, nodes)`.

    They keep their Bernstein form, so they vanish on every facet that lacks the entity.
    """
    along = points[:, _entities(points.shape[1] - 1, dim)].swapaxes(0, 1)
    if dim == 0:
        return along
    powers, coefficients = bernstein_basis(dim, degree)
    powers, coefficients = powers[powers.all(axis=1)], coefficients[powers.all(axis=1)]
    weights = [factorial(degree) / prod(map(factorial, p)) for p in powers]
    basis = np.prod(along[:, :, None] ** powers, axis=-1) * weights
    return basis @ coefficients[:, _inner(dim, degree)]


@cache
def _grams(dim: int, degree: int, facet: int) -> tuple[Floats, Floats]:
    """The mean products over the reference cell of a side's extensions, and of their gradients."""
    nodal = _extension(dim - 1, degree, polynomials.nodes(dim, degree))[dim - facet]
    points, weights = polynomials.quadrature(dim, 2 * degree)
    values = polynomials.lagrange(degree, points) @ nodal
    slopes = polynomials.lagrange_gradient(degree, points) @ nodal
    return values.T * weights @ values, np.einsum("q,qjm,qjn->mn", weights, slopes, slopes)


@cache
def _slopes(dim: int, degree: int, facet: int) -> Floats:
    """The reference gradient of a side's nodal basis, `(nodes, dim, side's nodes)`.

    The basis is extended as a constant along the line from the side's centre to the far vertex.
    """
    nodes = polynomials.nodes(dim, degree)
    nodal = polynomials.lagrange(degree, np.delete(nodes, facet, 1) + nodes[:, facet, None] / dim)
    return polynomials.lagrange_gradient(degree, polynomials.nodes(dim, degree - 1)) @ nodal
