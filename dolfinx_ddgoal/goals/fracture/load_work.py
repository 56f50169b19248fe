"""L(q w), the work of the load near a crack tip on the weighted dual field."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_sh_jacobi

from dolfinx_ddgoal.enclosure import cubature
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.goals.fracture.dual_field import DualField, Field, Polar
from dolfinx_ddgoal.goals.fracture.tips import Complexes, as_complex, side_ends
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints, ratio
from dolfinx_ddgoal.mesh.proximity import distance_to_origin
from dolfinx_ddgoal.reader.loads.truncation import FORCE, PEAK_PRESTRESS, PRESTRESS


@dataclass(frozen=True)
class _Integral:
    """Of the real part of a polynomial times a field, over some triangles or segments.

    Attributes:
        cell: the cell that each belongs to.
        z, factor: its vertices in the tip's frame, and the polynomial's nodal values.
    """

    cell: Ints
    z: Complexes
    size: Floats
    factor: Complexes
    field: Field

    def only(self, where: Bools) -> "_Integral":
        return _Integral(
            self.cell[where], self.z[where], self.size[where], self.factor[where], self.field
        )

    def regular(self) -> Iterator["_Integral"]:
        """The same sum, over simplices that do not hold the tip."""
        is_loaded, at_tip = self.factor.any(axis=1), self.z == 0
        if np.any(away := is_loaded & ~at_tip.any(axis=1)):
            yield self.only(away)
        for vertex, here in enumerate(at_tip.T & is_loaded):
            if here.any():
                yield self.only(here)._along_rays(vertex)

    def _along_rays(self, vertex: int) -> "_Integral":
        """The field is a power of the distance from that vertex, so a Jacobi rule is exact."""
        dim = self.z.shape[1] - 1
        degree = polynomials.degree_of(dim, self.factor.shape[1])
        power = sum(self.field[0][1:]) + dim - 1
        shares, weights = roots_sh_jacobi(degree // 2 + 1, power + 1, power + 1)
        far = polynomials.nodes(1, degree) if dim == 2 else np.ones((1, 1))
        far, apex = np.insert(far, vertex, 0.0, axis=1), np.eye(dim + 1)[vertex]
        table = polynomials.lagrange(degree, apex + shares[:, None, None] * (far - apex))
        factor = dim * self.factor @ np.tensordot(weights, table, 1).T
        # The far end of a segment stands as a segment of no length.
        z = np.delete(self.z, vertex, axis=1)[:, [0, -1]]
        return _Integral(self.cell, z, self.size, factor, self.field)


def load_work(
    load: Load, geometry: Geometry, z: Complexes, q: Floats, dual: DualField
) -> tuple[float, Floats, Bools]:
    """The work on some cells, a bound on its error on each, and where there is no such bound.

    Args:
        z, q: `(cells, 3)` the vertices in the tip's frame, and the weight there.
    """
    work, errors, failed = 0.0, np.zeros(len(z)), np.zeros(len(z), dtype=bool)
    for whole in _integrals(load, geometry, z, q, dual):
        for own in whole.regular():
            formula = Polar(own.z, z[own.cell].mean(axis=1)).real((own.factor, own.field))
            count, corners = own.z.shape
            within = np.broadcast_to(np.eye(corners), (count, corners, corners))
            found = cubature.project([formula], np.arange(count), within, own.size, 0)
            terms = own.size * found.values[:, 0, 0]
            work += float(terms.sum())
            rounding = EPS * (own.factor.shape[1] + np.log2(2 * count)) * np.abs(terms)
            np.add.at(errors, own.cell, own.size * found.error[:, 0] + rounding)
            failed[own.cell[found.failed]] = True
    return work, errors, failed


def truncated_work(
    load: Load, x: Floats, reach: float, q: float, slope: float, dual: DualField
) -> Floats:
    """A bound on the work of what the reader truncated of the load, on each of some triangles.

    Args:
        load, x: the load on them, and their vertices as seen from the tip.
        reach: the disc's radius. Nothing is taken to be nearer to the tip than its round-off.
        q, slope: bounds on the weight and on its gradient.
    """
    on_value, on_gradient = _growth(reach, q, slope, dual)
    distance = np.maximum(distance_to_origin(x), EPS * reach)
    truncation, geometry = load.truncation, Geometry.of(x)
    force, prestress = truncation[:, [FORCE, PRESTRESS]].T * geometry.volume
    # The mean of r^(−1/2) over a triangle or a side is at most that at ⅛ of the least height.
    height = 2 * geometry.volume / geometry.areas.max(axis=1)
    nearest = distance if load.has_slivers else np.maximum(distance, height / 8)
    # The integral of |s| r^(−3/2): its peak bounds that within any radius, and its mean beyond.
    peak = truncation[:, PEAK_PRESTRESS if load.has_slivers else PRESTRESS]
    radius = np.maximum(np.sqrt(ratio(prestress, peak)), distance)
    steep = 4 * np.pi * peak * np.sqrt(radius) * (radius > distance) + prestress / radius**1.5
    return on_value * force / np.sqrt(nearest) + on_gradient * steep


def bounded_work(
    bounds: Load, geometry: Geometry, reach: float, q: float, slope: float, dual: DualField
) -> Floats:
    """The same for any load whose components are everywhere within `bounds`, of degree 0."""
    on_value, on_gradient = _growth(reach, q, slope, dual)
    # A falling power of r has its largest integral on a disc, or a segment, centred at the tip.
    radius = np.sqrt(geometry.volume / np.pi)
    work = on_value * bounds.force.sum(axis=(1, 2)) * 4 / 3 * np.pi * radius**1.5
    work += on_gradient * bounds.prestress.sum(axis=(1, 2, 3)) * 4 * np.pi * np.sqrt(radius)
    on_sides = bounds.traction.sum(axis=(2, 3)) * np.sqrt(8 * geometry.areas)
    return work + on_value * on_sides.sum(axis=1)


def _growth(reach: float, q: float, slope: float, dual: DualField) -> tuple[float, float]:
    """Bounds on |q w| r^(1/2) and on |∇(q w)| r^(3/2) in the disc."""
    on_w, by_z, by_conjugate = (
        sum(abs(c) for c, _, _ in field) for field in (dual.w, dual.by_z, dual.by_conjugate)
    )
    return on_w * q, np.sqrt(2) * (by_z + by_conjugate) * q + on_w * slope * reach


def gradient_of(q: Floats, geometry: Geometry) -> Complexes:
    """Of a linear function on each cell, `(cells, 1)`."""
    return as_complex((q[:, None, 1:] - q[:, None, :1]) @ geometry.inverse)


def _integrals(
    load: Load, geometry: Geometry, z: Complexes, q: Floats, dual: DualField
) -> Iterator[_Integral]:
    """The product of two vectors is the real part of the conjugate of one times the other."""
    cell, volume, slope = np.arange(len(z)), geometry.volume, gradient_of(q, geometry)
    on_x, on_y = (np.conj(as_complex(load.prestress[..., axis])) for axis in range(2))
    for factor, field in (
        (_weighted(np.conj(as_complex(load.force)), q), dual.w),
        (on_x * slope.real + on_y * slope.imag, dual.w),
        (_weighted(on_x + 1j * on_y, q), dual.by_z),
        (_weighted(on_x - 1j * on_y, q), dual.by_conjugate),
    ):
        yield _Integral(cell, z, volume, factor, field)
    traction = np.conj(as_complex(load.traction)).reshape(3 * len(z), -1)
    factor = _weighted(traction, side_ends(q).reshape(-1, 2))
    ends = side_ends(z).reshape(-1, 2)
    yield _Integral(np.repeat(cell, 3), ends, geometry.areas.ravel(), factor, dual.w)


def _weighted(values: Complexes, q: Floats) -> Complexes:
    """Polynomials times linear functions."""
    dim = q.shape[1] - 1
    degree = polynomials.degree_of(dim, values.shape[1]) + 1
    return polynomials.elevate(values, dim, degree) * (q @ polynomials.nodes(dim, degree).T)
