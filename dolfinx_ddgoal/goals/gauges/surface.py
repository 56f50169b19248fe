"""A mean in a surface gauge, as the work of a traction. See docs/theory/surface_gauges.md.

Stokes's theorem gives the gradient along the surface, and the known load gives the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure import cubature
from dolfinx_ddgoal.enclosure.domains import Domain
from dolfinx_ddgoal.enclosure.piecewise import Formula, Piecewise
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.axis import HOOP
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.goals.gauges import traces
from dolfinx_ddgoal.goals.gauges.patches import SurfaceWeight
from dolfinx_ddgoal.goals.gauges.weighting import Weighting
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, Ints
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads import smooth
from dolfinx_ddgoal.reader.loads.functionals import Functional, check_term
from dolfinx_ddgoal.reader.loads.truncation import CONSTANT, FORCE, Truncations
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Factors

# Of the largest factor, what is round-off in the search for independent parts.
_DEPENDENT = 1e-13


@dataclass(frozen=True)
class Reading:
    """An expression in the gauge: `plain` + `on_gradient` : G + `on_traction` · F / |N|.

    Attributes:
        plain: the weighted mean of its terms without a derivative.
        has_values: whether any of those has the unknown.
        gradient_error, traction_error: bounds on the errors of the two factors.
    """

    plain: Functional
    has_values: bool
    on_gradient: Floats
    on_traction: Floats
    gradient_error: float
    traction_error: float


@dataclass(frozen=True)
class Reduction:
    """Some expressions as `offset + factors @ by_load + basis @ z`, for the loads' factors.

    Attributes:
        basis: orthonormal.
        errors: `(loads,)` bounds on the length of the error of each row of `by_load`.
    """

    basis: Floats
    offset: Floats
    by_load: Floats
    errors: Floats


class Rosette:
    """What a surface gauge knows of the model. All its methods are collective.

    G is the gradient along the surface, and F = ∫ w (t + s n − k u) ds is ∫ w Hε n ds. In
    axisymmetric elasticity G is 3×3, and has the hoop strain too.
    """

    def __init__(self, weighting: Weighting, weight: SurfaceWeight, cells: Cells) -> None:
        sides, physics = weighting.entities, cells.material_physics
        self._comm, self._shape = sides.fine.comm, physics.strain_basis.shape[1:]
        self._weighting, self._weight, self._cells = weighting, weight, cells
        on, own, values = weight.traces, weight.index, weight.values
        self._sizes = sides.fine.sizes(sides.rows, True)
        self._length = float(np.hypot.reduce(weight.normal))
        self._moments = moments = (
            self._sizes[:, None]
            * values
            @ polynomials.mass(cells.dim - 1, *[traces.DEGREE[cells.dim]] * 2)
        )
        self._shares = np.sum(moments * on.stretch[own], axis=1)
        hooke = total(self._comm, np.tensordot(moments, on.hooke[own], 2))
        self._hooke = np.einsum(
            "eai,ef,fbj->aibj", physics.strain_basis, hooke, physics.strain_basis
        )
        _, lost, spring_error = self._lost(0)
        self._hooke_error = lost + 16 * EPS * np.linalg.norm(hooke)
        self._spring_error = spring_error / self._length
        forces = [self.force(load) for load in range(cells.num_loads)]
        self._forces, self._force_errors = map(np.array, zip(*forces, strict=True))
        self._has_springs = self._comm.allreduce(bool(on.has_spring[own].any()), MPI.LOR)
        self._degree = cells.order + traces.DEGREE[cells.dim] - 1 - (cells.axis is None)
        self._stokes = self._stokes_field()

    def force(self, load: int) -> tuple[Floats, float]:
        """∫ w (t + s n) ds / |N| for one load, and a bound on its error."""
        traction = self._weight.traces.traction[load, self._weight.index]
        force = total(self._comm, np.tensordot(self._moments, traction, 2))
        return force / self._length, float(self._lost(load)[0]) / self._length

    def read(self, parts: list[Part], subject: str, is_affine: bool) -> Reading:
        """An expression, from its parts where the weight is not zero."""
        comm, physics, opening = self._comm, self._cells.physics, messages.capital(subject)
        with together(comm):
            for symbols in {symbols for part in parts for symbols in part.factors}:
                check_term("cell", symbols, opening, self._shape[0], is_affine)
        has_values = any(s and not s[0].axes for part in parts for s in part.factors)
        rest = [part.with_factors(_without_derivatives) for part in parts]
        plain = self._weighting.functional(rest, subject, physics.components, is_affine)
        slope, error, caveats = self._slope(parts, subject)
        plain = replace(plain, caveats=tuple(dict.fromkeys(plain.caveats + caveats)))

        # The whole gradient is G + a ⊗ m, where (H : (G + a ⊗ m)) m = F / |N|.
        normal, width = (
            _longer(self._weight.normal / self._length, self._shape[1]),
            physics.components,
        )
        across = (self._hooke @ normal)[..., :width]
        compliance = np.linalg.inv(np.einsum("aib,i->ab", across[:width], normal))
        on_traction = compliance @ (slope @ normal)[:width]
        on_gradient = slope - across @ on_traction

        softness = float(np.linalg.norm(compliance))
        error += 16 * EPS * float(np.linalg.norm(slope))
        is_finite = np.isfinite(error + self._force_errors.sum())
        if not (softness * self._hooke_error < 0.5 and is_finite):
            raise UnsupportedError(
                f"{opening} cannot be certified: the load, the material or the expression is "
                "singular in the surface gauge, or has a feature there that is too narrow for the "
                "mesh to show. Use a larger gauge, or `ddg.goals.near`."
            )
        error += self._hooke_error * float(np.linalg.norm(on_traction))
        error /= 1 - softness * self._hooke_error
        gradient_error = (1 + float(np.linalg.norm(across @ compliance))) * error
        for mirror in self._weight.mirrors:
            flip = np.eye(len(normal)) - 2 * np.outer(*[_longer(mirror, len(normal))] * 2)
            on_gradient = (on_gradient + physics.on_forces(flip) @ on_gradient @ flip) / 2
            on_traction = (on_traction + physics.on_forces(flip)[:width, :width] @ on_traction) / 2
        tidy = _tidied(on_gradient, normal, gradient_error)
        gradient_error += float(np.linalg.norm(tidy - on_gradient))
        has_values = comm.allreduce(has_values, MPI.LOR)
        return Reading(plain, has_values, tidy, on_traction, gradient_error, softness * error)

    def functional(self, reading: Reading) -> Functional:
        """An expression's mean."""
        found = self._with_errors(reading.plain, [reading])
        found = self._with_work(found, reading.on_gradient, reading.on_traction)
        return replace(found, constant=self._known(reading), by_load=self._by_load(reading))

    def independent(
        self, readings: Sequence[Reading], along: Floats | None
    ) -> tuple[list[Functional], Reduction]:
        """The fewest functionals z that give some expressions without values.

        Args:
            along: the direction that the first column of the basis should take, if it can.

        Returns:
            z, each with the truncation of all the expressions, and the way back.
        """
        on_gradient = np.array([own.on_gradient for own in readings])
        on_traction = np.array([own.on_traction for own in readings])
        blocks = [on_gradient.reshape(len(readings), -1), on_traction * self._has_springs]
        basis = _basis(np.hstack([b / (np.abs(b).max() or 1.0) for b in blocks]), along)
        # What the basis misses is one more error of the factors.
        missed = [np.linalg.norm(block - basis @ (basis.T @ block)) for block in blocks]
        first = replace(
            readings[0],
            gradient_error=readings[0].gradient_error + float(missed[0]),
            traction_error=readings[0].traction_error + float(missed[1]),
        )
        truncation = np.sum([_padded(own.plain.load.truncation) for own in readings], axis=0)
        caveats = tuple(dict.fromkeys(c for own in readings for c in own.plain.caveats))
        load = replace(first.plain.load, truncation=truncation)
        empty = self._with_errors(Functional(load, (), 0.0, caveats), [first, *readings[1:]])
        found = [
            self._with_work(empty, np.tensordot(own, on_gradient, 1), own @ on_traction)
            for own in basis.T
        ]
        by_load, errors = np.stack([self._by_load(own) for own in readings], axis=2)
        offset = np.array([self._known(own) for own in readings])
        return found, Reduction(basis, offset, by_load, errors.sum(axis=1))

    def _lost(self, load: int) -> Floats:
        """Bounds on the errors of the weighted integrals of a load, the material, the springs."""
        sides, on, own = self._weighting.entities, self._weight.traces, self._weight.index
        # What the reader truncated on a coarse side lies, at worst, where the weight is highest.
        highest = bernstein(self._weight.values, self._cells.dim - 1).max(axis=1)
        first = np.unique(sides.parents(True)[0], return_index=True)[1]
        lost = traces.truncated(sides, self._cells, self._cells.columns.loads[load])[:, first].sum(
            axis=1
        )
        lost *= highest.max(initial=0.0)
        errors = np.array([on.traction_error[load, own], on.hooke_error[own]])
        lost[:2] += errors @ (highest * self._sizes)
        return total(self._comm, lost)

    def _by_load(self, reading: Reading) -> Floats:
        """`(2, loads)` what each load adds to an expression, and bounds on the errors."""
        factor, sizes = np.linalg.norm(reading.on_traction), np.linalg.norm(self._forces, axis=1)
        errors = reading.traction_error * (sizes + self._force_errors)
        errors += factor * (self._force_errors + 16 * EPS * sizes)
        return np.array([self._forces @ reading.on_traction, errors])

    def _known(self, reading: Reading) -> float:
        """The constant part. Across a mirror, it is u less its prescribed value that is odd."""
        means = polynomials.mass(self._cells.dim - 1, 0, self._degree)[0]
        resultant = total(self._comm, np.einsum("s,n,sni->i", self._sizes, means, self._stokes))
        at_rest = _longer(self._weight.rest, self._shape[0]) @ reading.on_gradient @ resultant
        return float(reading.plain.constant - at_rest)

    def _stokes_field(self) -> Floats:
        """S, per unit straight area, with G = ∫ u ⊗ S: `(sides, nodes, dim)`.

        A hoop strain adds an entry, which is the factor of u_r in it.
        """
        sides, dim, order = self._weighting.entities, self._cells.dim, self._cells.order
        points, values = polynomials.nodes(dim - 1, self._degree), self._weight.values
        if not len(sides.rows):
            return np.zeros((0, len(points), self._shape[1]))
        pieces = sides.fine.pieces[sides.cell]
        nodes = polynomials.facet_nodes(dim, order)[sides.facet]
        places = np.take_along_axis(pieces.maps.local, nodes[..., None], axis=1)
        table = polynomials.lagrange_gradient(order, points)
        tangents = polynomials.apply(table, places - places[:, :1])
        table = polynomials.lagrange_gradient(traces.DEGREE[dim], points)
        rise = polynomials.apply(table, values) * sides.radius_at(points)[..., None]
        if (axis := self._cells.axis) is not None:
            rise += (values @ points.T)[..., None] * tangents[..., axis.radial]
        slope = np.einsum("snie,sne->sni", np.linalg.pinv(tangents), rise)
        areas = pieces.normals(sides.facet, self._degree)
        normal = self._weight.normal / self._length
        field = areas * (slope @ normal)[..., None] - slope * (areas @ normal)[..., None]
        if self._shape[1] > dim:
            field = np.dstack([field, values @ points.T * (areas @ normal)])
        return field / (self._length * self._sizes[:, None, None])

    def _slope(self, parts: list[Part], subject: str) -> tuple[Floats, float, tuple[str, ...]]:
        """The weighted means of the factors of the gradient, their error, and their caveats."""
        sides, shape = self._weighting.entities, self._shape
        slope, errors, varies = np.zeros((3, *shape))
        for part in parts:
            own, restricted = sides.inside(part.rows, part.kind != "cell")
            varies += part.slivers is not None
            for symbols, factor in part.factors.items():
                if symbols and symbols[0].axes:
                    key, factor = (
                        (symbols[0].component, *symbols[0].axes),
                        factor.on(restricted.rows),
                    )
                    varies[key] += bool(factor.degree or factor.doubts)
                    slope[key] += np.sum(self._shares[own] * factor.values[:, 0])
                    errors[key] += np.sum(self._shares[own] * factor.margin)
        slope, errors, varies = total(self._comm, [slope, errors, varies])
        caveats: tuple[str, ...] = ()
        for key in map(tuple, np.argwhere(varies).tolist()):
            alone = [part.with_factors(partial(_as_constant, key)) for part in parts]
            found = self._weighting.functional(alone, subject, self._cells.num_components, True)
            lost = sides.fine.geometry.volume @ _padded(found.load.truncation)[:, CONSTANT]
            slope[key], errors[key] = found.constant, self._comm.allreduce(float(lost))
            caveats += found.caveats
        return slope, float(errors.sum()), caveats

    def _with_errors(self, found: Functional, readings: Sequence[Reading]) -> Functional:
        """With what the errors of the factors and of the springs leave unknown, as truncation."""
        sides, cells = self._weighting.entities, self._cells
        on_gradient = sum(own.gradient_error for own in readings)
        on_traction = sum(own.traction_error for own in readings)
        size = on_traction + sum(float(np.linalg.norm(own.on_traction)) for own in readings)
        density = self._shares / self._sizes / sides.radius.mean(axis=1)
        force = on_gradient * np.abs(bernstein(self._stokes, cells.dim - 1)).sum(axis=2).max(
            axis=1, initial=0.0
        )
        constant = force * np.abs(self._weight.rest).sum()
        force += density * size * self._spring_error
        for own, formulas in self._springs():
            for formula in formulas.values():
                peaks = cubature.peaks(formula, cells.dim - 1, self._sizes[own])
                force[own] += on_traction * peaks
        truncations = Truncations(sides.fine)
        truncations.add(FORCE, True, sides.rows, force)
        truncations.add(CONSTANT, True, sides.rows, constant)
        truncation = _padded(found.load.truncation) + truncations.so_far
        return replace(found, load=replace(found.load, truncation=truncation))

    def _with_work(self, found: Functional, on_gradient: Floats, on_traction: Floats) -> Functional:
        """With the tractions that stand for these factors of G and of F."""
        sides, dim, terms = self._weighting.entities, self._cells.dim, list(found.terms)
        stokes, traction = self._stokes @ on_gradient.T, found.load.traction
        if (axis := self._cells.axis) is not None and not axis.is_scalar:
            stokes[..., axis.radial] += stokes[..., HOOP]
        stokes = stokes[..., : traction.shape[-1]]
        if dim == 2 or self._cells.order == 1:
            degree = max(found.load.degrees[2], self._degree)
            traction = polynomials.elevate(traction, dim - 1, degree, 2).copy()
            traction[sides.cell, sides.facet] += polynomials.elevate(stokes, dim - 1, degree)
        elif len(stokes):
            # As a polynomial load, its small last terms would raise the degree of all stresses.
            parts = [Piecewise.of(Domain(2, 3), own).formula for own in np.moveaxis(stokes, 2, 0)]
            terms.append(
                smooth.Term(smooth.TRACTION, sides.rows, {(j,): f for j, f in enumerate(parts)})
            )
        for own, formulas in self._springs():
            sums: dict[tuple[int, ...], list[Formula]] = {}
            for (i, j), formula in formulas.items():
                factor = Piecewise.of(Domain(dim - 1, dim), -on_traction[None, [i]])
                sums.setdefault((j,), []).append(formula * factor.formula)
            summed = {key: reduce(add, own) for key, own in sums.items()}
            terms.append(smooth.Term(smooth.TRACTION, sides.rows[own], summed))
        return replace(found, load=replace(found.load, traction=traction), terms=tuple(terms))

    def _springs(self) -> Iterator[tuple[Ints, dict[tuple[int, int], Formula]]]:
        """Batches of the weight's sides, each with the entries of w k / |N|."""
        domain = Domain(self._cells.dim - 1, self._cells.dim)
        for term in traces.springs_of(self._cells) if self._has_springs else ():
            own, restricted = self._weighting.entities.inside(term.rows, True)
            if len(own) and term.matrix.entries:
                weight = Piecewise.of(domain, self._weight.values[own] / self._length).formula
                upper = {k: restricted.formula(f) * weight for k, f in term.matrix.entries.items()}
                yield own, upper | {(j, i): formula for (i, j), formula in upper.items()}


def _longer(vector: Floats, size: int) -> Floats:
    return np.pad(vector, (0, size - len(vector)))


def _padded(truncation: Floats) -> Floats:
    return truncation if truncation.shape[1] else np.zeros((len(truncation), 4))


def _without_derivatives(factors: Factors) -> Factors:
    return {s: factor for s, factor in factors.items() if not (s and s[0].axes)}


def _as_constant(key: tuple[int, ...], factors: Factors) -> Factors:
    found = [f for s, f in factors.items() if s and (s[0].component, *s[0].axes) == key]
    return {(): found[0]} if found else {}


def _tidied(factor: Floats, normal: Floats, error: float) -> Floats:
    """A factor of G without the round-off that would do work on a free rigid motion."""
    along = np.eye(len(normal)) - np.outer(normal, normal)
    factor = factor @ along
    if np.linalg.norm(factor) <= error:
        return 0 * factor
    if len(factor) > 1 and np.linalg.norm(factor - factor.T) <= 2 * error:
        factor = along @ factor
        return (factor + factor.T) / 2
    return factor


def _basis(matrix: Floats, along: Floats | None) -> Floats:
    """Orthonormal columns that span those of a matrix, as near to the axes as they can be."""
    vectors, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    vectors = vectors[:, : max(1, np.count_nonzero(sizes > _DEPENDENT * sizes[0]))]
    left, found = vectors @ vectors.T, []
    for _ in vectors.T:
        own = left[np.diag(left).round(9).argmax()]
        if along is not None and np.linalg.norm(left @ along) > 0.1 * np.linalg.norm(along):
            own = left @ along
        found.append(own / np.linalg.norm(own))
        left = left - np.outer(found[-1], found[-1])
    return np.array(found).T
