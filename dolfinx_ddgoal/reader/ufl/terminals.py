"""The values of coordinates, normals and Functions on a batch of cells or facets."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import mul
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc
from dolfinx import fem

from dolfinx_ddgoal.enclosure import degrees, nonlinear, rounding
from dolfinx_ddgoal.enclosure.domains import Domain, Doubts
from dolfinx_ddgoal.enclosure.piecewise import Piecewise, select
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.mesh.lineage import restrict
from dolfinx_ddgoal.parallel.exchanges import Route
from dolfinx_ddgoal.reader.mesh import coefficients
from dolfinx_ddgoal.reader.mesh.simplices import Pieces, Simplices

# Functions, each with the array to read it from.
type Data = list[tuple[fem.Function, Floats]]


@dataclass(frozen=True)
class Batch:
    """All that an integrand can ask of some cells, or of one facet of each.

    Attributes:
        facet: `(rows,)` the facet of each simplex, or `None` for the simplices themselves.
        dofs: for each Function, by its UFL count, `(rows, scalar dofs, block)`.
        is_curved: whether the cells are read with their maps. Otherwise all are straight.
        first, within: if the pieces are refined, the simplices as first read that hold them, and
            `(rows, dim + 1, dim + 1)` their barycentric vertices in those.
        fields: as in `Simplices`.
    """

    pieces: Pieces
    facet: Ints | None
    dofs: dict[int, Floats]
    shift: Floats
    is_curved: bool = False
    first: Pieces | None = None
    within: Floats | None = None
    fields: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, simplices: Simplices, data: Data, cells: Ints, facet: Ints | None) -> "Batch":
        """From this rank's simplices."""
        parents = simplices.parent[cells]
        dofs = {
            f.count(): array[coefficients.cell_dofs(f.function_space, parents)] for f, array in data
        }
        fields = {count: values[cells] for count, values in simplices.fields.items()}
        batch = cls(simplices.pieces[cells], facet, dofs, simplices.shift, fields=fields)
        if simplices.first is None or (lineage := simplices.lineage) is None:
            return batch
        first = simplices.first.pieces[lineage.parent[cells]]
        return replace(batch, first=first, within=lineage.corners[cells])

    @classmethod
    def beyond(cls, simplices: Simplices, data: Data, sides: Ints) -> "Batch":
        """The other side of some inner sides, on whichever rank it is. Collective."""
        facets, corners = simplices.facets, simplices.dim + 1
        rank = facets.neighbours(np.full(len(simplices), simplices.comm.rank)).ravel()[sides]
        twin = facets.across(np.arange(facets.inner.size).reshape(-1, corners)).ravel()[sides]
        route = Route(simplices.comm, rank)
        asked = cls.of(simplices, data, route.forward(twin) // corners, None)
        return replace(asked.map(route.backward), facet=twin % corners)

    def __getitem__(self, rows: slice | Ints) -> "Batch":
        return self.map(lambda array: array[rows])

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Batch":
        """The batch with `function` applied to each array."""
        return replace(
            self,
            pieces=self.pieces.map(function),
            facet=None if self.facet is None else function(self.facet),
            dofs={count: function(values) for count, values in self.dofs.items()},
            fields={count: function(values) for count, values in self.fields.items()},
            first=None if self.first is None else self.first.map(function),
            within=None if self.within is None else function(self.within),
        )

    @property
    def domain(self) -> Domain:
        """What the integrand is a polynomial on."""
        dim = self.pieces.x.shape[-1]
        return Domain(dim if self.facet is None else dim - 1, dim, self.is_curved)

    def evaluate(self, terminal: Any, order: int) -> np.ndarray:
        """A terminal's gradient of that order, as an array of `Piecewise` in its UFL shape."""
        if (
            self.is_curved
            and isinstance(terminal, uc.FacetNormal)
            and self.facet is not None
            and not order
        ):
            zeros = [Piecewise.of(self.domain, np.zeros((1, 1)))] * len(self.shift)
            return np.array((self._curved_normal + zeros)[: len(self.shift)], dtype=object)
        doubts: Doubts = {}
        truncation = None
        if isinstance(terminal, ufl.Coefficient):
            values, doubts, truncation = self._function(terminal, order)
        else:
            values = self._geometry(terminal)
        round_off = self._round_off(terminal, values, order)
        if not (self.is_curved and order and values.shape[1] > 1):
            for _ in range(order):
                values = self._gradient(values)
            return self._scalars(terminal, values, doubts, truncation, round_off)
        # Each derivative is a polynomial over a power of the density.
        power = 0
        for _ in range(order):
            values, power = self._curved_gradient(values, power)
            values = self._padded(values)
        weight = reduce(mul, [self._reciprocal_density] * power)
        scale = degrees.bound(self.pieces.maps.nodal_density, self.domain.mesh_dim) ** power
        truncation = None if truncation is None else truncation * scale
        scalars = self._scalars(terminal, values, doubts, truncation, (round_off.T * scale).T)
        return scalars * np.array(weight, dtype=object)

    def _round_off(self, terminal: Any, values: Floats, order: int) -> Floats:
        """That of a terminal's gradient of that order, `(rows, *shape)`, given its values."""
        dim, flat = self.domain.mesh_dim, values.reshape(*values.shape[:2], -1)
        found: Floats = np.zeros((len(flat), flat.shape[2]))
        if not isinstance(terminal, ufl.Coefficient):
            if self.is_curved or not isinstance(terminal, uc.SpatialCoordinate):
                found += np.transpose(
                    [4 * rounding.last_digit(own, dim) for own in np.moveaxis(flat, 2, 0)]
                )
        elif terminal.count() not in self.fields:
            space, dofs = terminal.function_space, self.dofs[terminal.count()]
            own = coefficients.round_off(space.ufl_element().basix_element, dofs, dim, not order)
            found += own[:, coefficients.block_of_component(space).ravel()]
        # A restriction to refined cells, and each derivative, applies one more table.
        if tables := order + (self.within is not None and isinstance(terminal, ufl.Coefficient)):
            for k, own in enumerate(np.moveaxis(flat, 2, 0)):
                found[:, k] += tables * rounding.tabulated(own, dim, own.shape[1])
        found = found.reshape(values[:, 0].shape)
        if not order:
            return found
        if self.within is None:
            found /= rounding.lebesgue(dim, flat.shape[1])  # The errors at the nodes.
        steps = np.abs(Geometry.of(self.pieces.x).inverse).sum(axis=1)
        if self.is_curved:
            steps[:] = np.linalg.norm(steps, axis=1, keepdims=True)
        degree = polynomials.degree_of(dim, flat.shape[1])
        for k in range(order):
            left = degree if self.is_curved else max(degree - k, 0)
            slope = rounding.lebesgue(dim, polynomials.count(dim, left), 1)
            found = self._padded(np.einsum("r...,rj->r...j", found, slope * steps))
        return found

    def _scalars(
        self,
        terminal: Any,
        values: Floats,
        doubts: Doubts,
        truncation: Floats | None,
        round_off: Floats | None = None,
    ) -> np.ndarray:
        """Polynomials on the cells, as `Piecewise` on the domain."""
        dim = self.pieces.x.shape[-1]
        if self.facet is not None and values.shape[1] > 1:
            nodes = polynomials.facet_nodes(dim, polynomials.degree_of(dim, values.shape[1]))
            values = values[np.arange(len(values))[:, None], nodes[self.facet]]
        scalars = np.empty(values.shape[2:], dtype=object)
        for index in np.ndindex(scalars.shape):
            own = np.ascontiguousarray(values[:, :, *index])
            # However little a datum varies, a later difference may leave nothing else of it.
            if isinstance(terminal, ufl.Coefficient) and np.all(own == own[:, :1]):
                own = own[:, :1]
            lost = None if round_off is None else round_off[:, *index]
            scalars[index] = Piecewise.of(self.domain, own, doubts, truncation, lost)
        return scalars

    def _function(self, function: Any, order: int) -> tuple[Floats, Doubts, Floats | None]:
        """Its values, and the truncation of its derivatives of that order."""
        if (own := self.fields.get(function.count())) is not None:
            own = np.pad(own, [(0, 0), (0, 0), (0, sum(function.ufl_shape or [1]) - own.shape[2])])
            return own.reshape(*own.shape[:2], *function.ufl_shape), {}, None
        space, dofs = function.function_space, self.dofs[function.count()]
        pieces = self.pieces if self.first is None else self.first
        element = space.ufl_element().basix_element
        components = coefficients.block_of_component(space)
        truncation: Floats
        if isinstance(function, coefficients.LinearOnSimplices):
            values = dofs[np.arange(len(dofs))[:, None], pieces.corner]
            inexact, truncation = np.zeros(len(dofs), dtype=bool), np.zeros(len(dofs))
        else:
            values, inexact, truncation = coefficients.enclosed(element, dofs, pieces, not order)
            truncation += coefficients.skew_truncation(element, values, pieces, self.shift)
        if self.within is not None:
            values = values[:, :1] + restrict(values - values[:, :1], self.within)
        if order and truncation.any():
            degree = polynomials.degree_of(self.domain.mesh_dim, values.shape[1])
            truncation = truncation * coefficients.steepness(degree, self.pieces) ** order
        name = f"the Function '{function.name}' on cells that are not parallelograms or boxes"
        return values[:, :, components], {name: inexact} if inexact.any() else {}, truncation

    def _geometry(self, terminal: Any) -> Floats:
        x, hull = self.pieces.x, self.pieces.hull
        rows, is_simplex = np.arange(len(x)), hull.shape[1] == x.shape[1]
        # The sizes of cells and facets stay those of the user's mesh.
        users = x if self.first is None else self.first.x
        match terminal:
            case uc.SpatialCoordinate() if self.is_curved:
                nodes = polynomials.nodes(x.shape[2], self.pieces.maps.order)
                return (
                    self._padded(x[:, :1] + nodes @ (x - x[:, :1]) + self.pieces.bend) + self.shift
                )
            case _ if self.is_curved:
                pass
            case uc.SpatialCoordinate():
                return self._padded(x) + self.shift
            case uc.FacetNormal() if self.facet is not None:
                normal = Geometry.of(x).normals[rows, self.facet][:, None]
                return self._padded(normal / np.linalg.norm(normal, axis=2, keepdims=True))
            case uc.FacetArea() if self.facet is not None and (is_simplex or x.shape[2] == 2):
                facet = self.facet
                if self.within is not None:
                    local = polynomials.facet_vertices(x.shape[2])[facet]
                    facet = self.within[rows[:, None], local].any(axis=1).argmin(axis=1)
                return Geometry.of(users).areas[rows, facet][:, None]
            case uc.CellVolume() if is_simplex:
                return Geometry.of(users).volume[:, None]
            case uc.CellDiameter():
                lengths = np.linalg.norm(hull[:, :, None] - hull[:, None], axis=3)
                return degrees.largest(lengths)[:, None]
        raise UnsupportedError(
            f"{type(terminal).__name__} cannot be read in this integral. Interpolate it into a "
            "DG Function, and use that."
        )

    def _gradient(self, values: Floats) -> Floats:
        dim = self.pieces.x.shape[-1]
        degree = polynomials.degree_of(dim, values.shape[1])
        if degree == 0:
            return np.zeros((*values.shape, len(self.shift)))
        table = polynomials.lagrange_gradient(degree, polynomials.nodes(dim, degree - 1))
        reference = np.moveaxis(polynomials.apply(table, values - values[:, :1]), 2, -1)
        gradient = reference.reshape(len(values), -1, dim) @ Geometry.of(self.pieces.x).inverse
        return self._padded(gradient.reshape(reference.shape))

    def _curved_gradient(self, values: Floats, power: int) -> tuple[Floats, int]:
        """The gradient of `values` over a power of the density, in the same form."""
        maps, dim = self.pieces.maps, self.pieces.maps.dim
        given = polynomials.degree_of(dim, values.shape[1])
        nodes = polynomials.nodes(
            dim, given - 1 + maps.cofactor_degree + bool(power) * maps.density_degree
        )
        flat = values.reshape(*values.shape[:2], -1)
        slope = polynomials.apply(polynomials.lagrange_gradient(given, nodes), flat - flat[:, :1])
        if power:
            table = polynomials.lagrange_gradient(maps.density_degree, nodes)
            rise = polynomials.apply(table, maps.nodal_density)[..., None]
            slope *= maps.density(nodes)[..., None, None]
            slope -= power * rise * (polynomials.lagrange(given, nodes) @ flat)[:, :, None]
        gradient = slope.swapaxes(2, 3) @ maps.cofactors(maps.jacobian(nodes))
        power += 2 if power else 1
        return gradient.reshape(len(values), len(nodes), *values.shape[2:], dim), power

    @cached_property
    def _reciprocal_density(self) -> Piecewise:
        density = self._scalars(None, self.pieces.maps.nodal_density, {}, None).item()
        return nonlinear.applied(np.reciprocal, lambda: "a gradient on curved cells", density)

    @cached_property
    def _curved_normal(self) -> list[Piecewise]:
        assert self.facet is not None
        pieces, degree = self.pieces, self.pieces.maps.cofactor_degree
        normals, fine = (pieces.normals(self.facet, k * degree) for k in (1, 2))
        squares = Piecewise.of(self.domain, np.sum(fine**2, axis=2))
        half = Piecewise.of(self.domain, np.full((1, 1), -0.5))
        scale = nonlinear.applied(np.power, lambda: "the normal of a curved facet", squares, half)
        straight = Geometry.of(pieces.x).normals[np.arange(len(pieces)), self.facet]
        straight /= np.linalg.norm(straight, axis=1, keepdims=True)
        # A bent cell may lie on either side of its straight simplex's facet.
        straight *= np.sign(np.sum(straight * normals[:, 0], axis=1, keepdims=True))
        return [
            select(
                pieces.facet(self.facet).is_curved,
                Piecewise.of(self.domain, np.ascontiguousarray(normals[..., i])) * scale,
                Piecewise.of(self.domain, straight[:, i, None]),
            )
            for i in range(normals.shape[2])
        ]

    def _padded(self, vectors: Floats) -> Floats:
        """With a zero z component, if the mesh is plane but stored with three coordinates."""
        if vectors.shape[-1] == len(self.shift):
            return vectors
        return np.concatenate([vectors, np.zeros_like(vectors[..., :1])], axis=-1)
